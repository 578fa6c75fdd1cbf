"""The compiled loops of `kicks.py`.

Small matrices lie in flat arrays as [row, column, real or imaginary, lane]. The lanes are
different intervals of time, so one pass serves `LANES` of them. A ket lies in `work` as in
`kernels.py`: its driven sites' levels count the rows, and all else fills the lanes of a row.
"""

from typing import NamedTuple

import numpy as np

from .jit import helper, kernel
from .kernels import recur
from .simd import LANES, fma, load, splat, store, total
from .table import Table

#: Doubles in one entry of a small matrix.
ENTRY = 2 * LANES
#: The kets in `work`. Those after each interval's turns follow them.
STATE, SPARE, OTHER_SPARE, HISTORY = range(4)


class Layout(NamedTuple):
    """Of a ket, and of the matrices of its driven sites."""

    levels: np.ndarray  # [site]
    strides: np.ndarray  # [site]: the doubles from one of its levels to the next
    starts: np.ndarray  # [site]: where its matrices begin, in `turns` and in `overlaps`
    size: int  # doubles in a plane, without its spare block


class Intervals(NamedTuple):
    """Each is a kick, and then free motion. One more kick ends the pulse."""

    kicks: np.ndarray  # [interval + 1]: their lengths in time
    kick_order: int  # of the Taylor series for one
    rest: np.ndarray  # [kind, real or imaginary, amplitude]: the diagonal part of the free motion
    kinds: np.ndarray  # [interval]
    turns: np.ndarray  # each driven site's unitaries
    overlaps: np.ndarray  # each driven site's ``tr_others |ket><costate|`` after the turns
    keeps_history: bool


class Polynomial(NamedTuple):
    """A site's unitary over one segment, in the angles of its controls.

    Segments of one length are a *kind*. The first terms are 1 for their own kind, and else 0. Each
    other term is its parent times one angle.
    """

    levels: int
    kinds: int
    controls: int
    parents: np.ndarray  # [term]
    factors: np.ndarray  # [term]: the control
    coefficients: np.ndarray  # [term, entry of the matrix]


@helper
def _product(
    first: np.ndarray,
    left: int,
    second: np.ndarray,
    right: int,
    result: np.ndarray,
    out: int,
    levels: int,
    is_adjoint: bool,
) -> None:
    """``result[out] = first[left] @ second[right]``; or the same with the adjoint of the first."""
    row_step = ENTRY if is_adjoint else ENTRY * levels
    inner_step = ENTRY * levels if is_adjoint else ENTRY
    sign = splat(-1.0 if is_adjoint else 1.0)
    for row in range(levels):
        for column in range(levels):
            rr = ii = ri = ir = splat(0.0)
            for inner in range(levels):
                one = left + row * row_step + inner * inner_step
                other = right + ENTRY * (inner * levels + column)
                rr = fma(load(first, one), load(second, other), rr)
                ii = fma(load(first, one + LANES), load(second, other + LANES), ii)
                ri = fma(load(first, one), load(second, other + LANES), ri)
                ir = fma(load(first, one + LANES), load(second, other), ir)
            at = out + ENTRY * (row * levels + column)
            store(result, at, rr - sign * ii)
            store(result, at + LANES, fma(sign, ir, ri))


@helper
def _copy(source: np.ndarray, start: int, result: np.ndarray, out: int, size: int) -> None:
    for at in range(0, size, LANES):
        store(result, out + at, load(source, start + at))


@helper
def _fill_terms(turn: Polynomial, inputs: np.ndarray, first: int, terms: np.ndarray) -> None:
    _copy(inputs, first, terms, 0, LANES * turn.kinds)
    for term in range(turn.kinds, len(turn.parents)):
        angle = load(inputs, first + LANES * (turn.kinds + turn.factors[term]))
        store(terms, LANES * term, angle * load(terms, LANES * turn.parents[term]))


@helper
def _combine(
    matrix: np.ndarray, source: np.ndarray, start: int, result: np.ndarray, out: int
) -> None:
    """``result[out] = matrix.T @ source[start]``. Four columns at a time keep the CPU busy."""
    rows, columns = matrix.shape
    last = columns - 1
    for column in range(0, columns, 4):
        second = np.uintp(min(column + 1, last))
        third = np.uintp(min(column + 2, last))
        fourth = np.uintp(min(column + 3, last))
        a = b = c = d = splat(0.0)
        for row in range(rows):
            value = load(source, start + LANES * row)
            weights = matrix[np.uintp(row)]
            a = fma(splat(weights[np.uintp(column)]), value, a)
            b = fma(splat(weights[second]), value, b)
            c = fma(splat(weights[third]), value, c)
            d = fma(splat(weights[fourth]), value, d)
        store(result, out + LANES * column, a)
        store(result, out + LANES * np.intp(second), b)
        store(result, out + LANES * np.intp(third), c)
        store(result, out + LANES * np.intp(fourth), d)


@kernel
def exponentiate(
    turn: Polynomial,
    inputs: np.ndarray,
    segments: int,
    work: np.ndarray,
    unitaries: np.ndarray,
    turns: np.ndarray,
) -> None:
    """One site's `unitaries` over the segments, and their product over each interval.

    `inputs` is [block, segment, kind or control, lane]: 1 for its kind, and then its angles.
    """
    size = ENTRY * turn.levels**2
    for block in range(len(turns) // size):
        for segment in range(segments):
            number = block * segments + segment
            _fill_terms(turn, inputs, LANES * (turn.kinds + turn.controls) * number, work)
            _combine(turn.coefficients, work, 0, unitaries, size * number)
            if segment:
                _product(unitaries, size * number, turns, size * block, work, 0, turn.levels, False)
                _copy(work, 0, turns, size * block, size)
            else:
                _copy(unitaries, size * number, turns, size * block, size)


@kernel
def differentiate(
    turn: Polynomial,
    inputs: np.ndarray,
    segments: int,
    work: np.ndarray,
    unitaries: np.ndarray,
    overlaps: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """``Re tr(dU @ U^+ @ M)`` for each angle, as [block, segment, control, lane].

    The overlap M is carried back through its interval by the site's own unitaries U.
    """
    size = ENTRY * turn.levels**2
    count = len(turn.parents)
    by_term = LANES * count
    by_unitary = 2 * by_term
    overlap = by_unitary + size
    for block in range(len(overlaps) // size):
        _copy(overlaps, size * block, work, overlap, size)
        for segment in range(segments - 1, -1, -1):
            number = block * segments + segment
            own = size * number
            _product(work, overlap, unitaries, own, work, by_unitary, turn.levels, True)
            if segment:
                _product(work, by_unitary, unitaries, own, work, overlap, turn.levels, True)
            first = LANES * (turn.kinds + turn.controls) * number
            _fill_terms(turn, inputs, first, work)
            _combine(turn.coefficients.T, work, by_unitary, work, by_term)
            for term in range(count - 1, turn.kinds - 1, -1):
                slope = load(work, by_term + LANES * term)
                parent = LANES * turn.parents[term]
                angle = load(inputs, first + LANES * (turn.kinds + turn.factors[term]))
                store(work, by_term + parent, fma(slope, angle, load(work, by_term + parent)))
                at = LANES * (turn.controls * number + turn.factors[term])
                store(slopes, at, fma(slope, load(work, parent), load(slopes, at)))


@helper
def _matrix_at(layout: Layout, site: int, interval: int) -> int:
    block_size = ENTRY * layout.levels[site] ** 2
    return layout.starts[site] + block_size * (interval // LANES) + interval % LANES


@kernel
def _kick(table: Table, work: np.ndarray, size: int, time: float, order: int) -> None:
    """``state = exp(-1j * time * couplings) @ state``, by Horner's rule."""
    last = 2 * table.plane * STATE
    for power in range(order, 1, -1):
        out = 2 * table.plane * (SPARE + power % 2)
        for at in range(LANES, LANES + size, LANES):
            store(work, out + at, load(work, at))
            store(work, out + at + table.plane, load(work, at + table.plane))
        recur(table, work, last, out, time / power)
        last = out
    recur(table, work, last, 2 * table.plane * STATE, time)


@kernel
def _turn(
    layout: Layout,
    turns: np.ndarray,
    work: np.ndarray,
    plane: int,
    site: int,
    interval: int,
    ket: int,
    out: int,
    is_adjoint: bool,
) -> None:
    """``out = turn @ ket`` for one site, or the same with the adjoint."""
    levels = layout.levels[site]
    stride = layout.strides[site]
    matrix = _matrix_at(layout, site, interval)
    row_step = ENTRY if is_adjoint else ENTRY * levels
    column_step = ENTRY * levels if is_adjoint else ENTRY
    sign = splat(-1.0 if is_adjoint else 1.0)
    for outer in range(LANES, LANES + layout.size, levels * stride):
        for first in range(outer, outer + stride, LANES):
            for row in range(levels):
                rr = ii = ri = ir = splat(0.0)
                entry = np.uintp(matrix + row * row_step)
                at = ket + first
                for _ in range(levels):
                    real = splat(turns[entry])
                    imaginary = splat(turns[entry + np.uintp(LANES)])
                    rr = fma(real, load(work, at), rr)
                    ri = fma(real, load(work, at + plane), ri)
                    ir = fma(imaginary, load(work, at), ir)
                    ii = fma(imaginary, load(work, at + plane), ii)
                    entry += np.uintp(column_step)
                    at += stride
                store(work, out + first + row * stride, rr - sign * ii)
                store(work, out + first + row * stride + plane, fma(sign, ir, ri))


@helper
def _rest(factors: np.ndarray, work: np.ndarray, plane: int, ket: int, sign: float) -> None:
    """``state = factors * ket``; with their conjugates if `sign` is -1."""
    size = len(factors) // 2
    for at in range(0, size, LANES):
        real = load(factors, at)
        imaginary = splat(sign) * load(factors, size + at)
        ket_real = load(work, ket + LANES + at)
        ket_imaginary = load(work, ket + LANES + at + plane)
        store(work, LANES + at, real * ket_real - imaginary * ket_imaginary)
        store(work, LANES + at + plane, fma(real, ket_imaginary, imaginary * ket_real))


@kernel
def forward(
    table: Table, layout: Layout, intervals: Intervals, work: np.ndarray, first: int, stop: int
) -> None:
    """Carry the state through these intervals."""
    plane = table.plane
    sites = len(layout.levels)
    for interval in range(first, stop):
        _kick(table, work, layout.size, intervals.kicks[interval], intervals.kick_order)
        ket = 2 * plane * STATE
        for site in range(sites):
            out = 2 * plane * (SPARE + site % 2)
            if site == sites - 1 and intervals.keeps_history:
                out = 2 * plane * (HISTORY + interval)
            _turn(layout, intervals.turns, work, plane, site, interval, ket, out, False)
            ket = out
        _rest(intervals.rest[intervals.kinds[interval]], work, plane, ket, 1.0)
    if stop == len(intervals.kinds):
        _kick(table, work, layout.size, intervals.kicks[stop], intervals.kick_order)


@kernel
def _overlap(
    layout: Layout, overlaps: np.ndarray, work: np.ndarray, plane: int, site: int, interval: int
) -> None:
    levels = layout.levels[site]
    stride = layout.strides[site]
    entry = _matrix_at(layout, site, interval)
    for row in range(levels):
        ket = 2 * plane * (HISTORY + interval) + row * stride
        for column in range(levels):
            bra = column * stride
            rr = ii = ri = ir = splat(0.0)
            for outer in range(LANES, LANES + layout.size, levels * stride):
                for at in range(outer, outer + stride, LANES):
                    rr = fma(load(work, ket + at), load(work, bra + at), rr)
                    ii = fma(load(work, ket + at + plane), load(work, bra + at + plane), ii)
                    ri = fma(load(work, ket + at), load(work, bra + at + plane), ri)
                    ir = fma(load(work, ket + at + plane), load(work, bra + at), ir)
            overlaps[entry] = total(rr + ii)
            overlaps[entry + LANES] = total(ir - ri)
            entry += ENTRY


@kernel
def backward(
    table: Table, layout: Layout, intervals: Intervals, work: np.ndarray, first: int, stop: int
) -> None:
    """Carry the co-state, which has the state's place, back, and fill in the overlaps."""
    plane = table.plane
    ket = 2 * plane * STATE
    for interval in range(stop - 1, first - 1, -1):
        _kick(table, work, layout.size, -intervals.kicks[interval + 1], intervals.kick_order)
        _rest(intervals.rest[intervals.kinds[interval]], work, plane, ket, -1.0)
        for site in range(len(layout.levels)):
            _overlap(layout, intervals.overlaps, work, plane, site, interval)
        last = ket
        for site in range(len(layout.levels)):
            is_last = site > 0 and site == len(layout.levels) - 1
            out = ket if is_last else 2 * plane * (SPARE + site % 2)
            _turn(layout, intervals.turns, work, plane, site, interval, last, out, True)
            last = out
        if last != ket:
            for at in range(0, 2 * plane, LANES):
                store(work, ket + at, load(work, last + at))
