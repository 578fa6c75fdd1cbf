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


@helper
def _product(work: np.ndarray, left: int, right: int, out: int, levels: int, factor: float) -> None:
    """``out = factor * left @ right``."""
    scale = splat(factor)
    for row in range(levels):
        for column in range(levels):
            rr = ii = ri = ir = splat(0.0)
            for inner in range(levels):
                first = left + ENTRY * (row * levels + inner)
                second = right + ENTRY * (inner * levels + column)
                rr = fma(load(work, first), load(work, second), rr)
                ii = fma(load(work, first + LANES), load(work, second + LANES), ii)
                ri = fma(load(work, first), load(work, second + LANES), ri)
                ir = fma(load(work, first + LANES), load(work, second), ir)
            at = out + ENTRY * (row * levels + column)
            store(work, at, scale * (rr - ii))
            store(work, at + LANES, scale * (ri + ir))


@helper
def _generator(
    work: np.ndarray, operators: np.ndarray, angles: np.ndarray, first_angle: int
) -> None:
    """Put ``sum(angle * operator)`` at the start of `work`."""
    for entry in range(operators.shape[1]):
        value = splat(0.0)
        for owner in range(operators.shape[0]):
            angle = load(angles, first_angle + LANES * owner)
            value = fma(splat(operators[owner, entry]), angle, value)
        store(work, LANES * entry, value)


@kernel
def exponentiate(
    operators: np.ndarray,
    angles: np.ndarray,
    levels: int,
    segments: int,
    order: int,
    work: np.ndarray,
    turns: np.ndarray,
) -> None:
    """One site's unitary over each interval: the product of ``exp(-1j H tau)`` of its segments.

    `operators` [owner, entry] are ``-1j`` times the drift and the controls. `angles` is
    [block, segment, owner, lane], and holds each one's coefficient times tau.
    """
    size = ENTRY * levels * levels
    for block in range(len(turns) // size):
        turn = size * block
        for at in range(0, size, LANES):
            is_diagonal = at % (ENTRY * (levels + 1)) == 0
            store(turns, turn + at, splat(1.0 if is_diagonal else 0.0))
        for segment in range(segments):
            _generator(
                work, operators, angles, LANES * len(operators) * (block * segments + segment)
            )
            term = size
            for at in range(0, size, LANES):
                store(work, term + at, load(turns, turn + at))
            for power in range(1, order + 1):
                last = term
                term = 3 * size - term
                _product(work, 0, last, term, levels, 1.0 / power)
                for at in range(0, size, LANES):
                    store(turns, turn + at, load(turns, turn + at) + load(work, term + at))


@kernel
def differentiate(
    operators: np.ndarray,
    angles: np.ndarray,
    levels: int,
    segments: int,
    order: int,
    work: np.ndarray,
    overlaps: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """The derivatives by the `angles`: the mean over a segment of ``2 Re tr(operator @ M(t))``.

    Within an interval the overlap M follows the site's own motion. Only ``M - M^+`` counts, and
    the commutators that carry it back are the terms of its mean too.
    """
    size = ENTRY * levels * levels
    term = size
    product = 2 * size
    mean = 3 * size
    now = 4 * size
    for block in range(len(overlaps) // size):
        for row in range(levels):
            for column in range(levels):
                at = ENTRY * (row * levels + column)
                own = size * block + at
                mirrored = size * block + ENTRY * (column * levels + row)
                store(work, now + at, load(overlaps, own) - load(overlaps, mirrored))
                imaginary = load(overlaps, own + LANES) + load(overlaps, mirrored + LANES)
                store(work, now + at + LANES, imaginary)
        for segment in range(segments - 1, -1, -1):
            first_angle = LANES * len(operators) * (block * segments + segment)
            _generator(work, operators, angles, first_angle)
            for at in range(0, size, LANES):
                store(work, term + at, load(work, now + at))
                store(work, mean + at, load(work, now + at))
            for power in range(1, order + 1):
                _product(work, 0, term, product, levels, -1.0 / power)
                share = splat(1.0 / (power + 1))
                for row in range(levels):
                    for column in range(levels):
                        at = ENTRY * (row * levels + column)
                        mirrored = product + ENTRY * (column * levels + row)
                        real = load(work, product + at) - load(work, mirrored)
                        imaginary = load(work, product + at + LANES) + load(work, mirrored + LANES)
                        for place, value in ((at, real), (at + LANES, imaginary)):
                            store(work, term + place, value)
                            store(work, now + place, load(work, now + place) + value)
                            store(work, mean + place, fma(share, value, load(work, mean + place)))
            for owner in range(len(operators)):
                slope = splat(0.0)
                for entry in range(operators.shape[1]):
                    weight = splat(-operators[owner, entry])
                    slope = fma(weight, load(work, mean + LANES * entry), slope)
                store(slopes, first_angle + LANES * owner, slope)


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
