"""The compiled loops: Chebyshev propagation of a ket, and the gradient by its co-state.

All kets live in one flat array, `work`, and are named by their offset in it. A ket is a plane of
real parts and a plane of imaginary parts, each led by one spare block. The first kets have fixed
roles (below); the kets at the quadrature nodes follow.
"""

from typing import NamedTuple

import numba
import numpy as np

from .jit import inline, kernel
from .simd import LANES, fma, load, splat, store, total
from .table import PATTERN, Table

STATE, COSTATE, EVEN, ODD, NODES = range(5)


class Schedule(NamedTuple):
    """How each slot is expanded."""

    amps: np.ndarray  # [slot, control]
    scale: np.ndarray  # [slot]: 2 * tau / rung, which maps H onto [-2, 2]
    rung: np.ndarray  # [slot]: its row in the three arrays below
    order: np.ndarray  # [rung]: the last Chebyshev order, always odd
    series: np.ndarray  # [rung, order, point]: coefficients for the slot's end, then its nodes
    weighted_series: np.ndarray  # the same, with the quadrature weights on the nodes
    kept: int  # the first slots, whose node kets the forward pass stores
    #: Empty, or for each slot: the ket at its end on the way out, and on the way back what a
    #: running cost adds to the co-state there.
    path: np.ndarray
    means: np.ndarray  # [slot, control]: the mean of ``Im <costate|H_a|state>``


@kernel
def recur(table: Table, work: np.ndarray, last: int, out: int, scale: float) -> None:
    """The hot loop, ``out += -1j * scale * H @ last``."""
    plus = splat(scale)
    minus = splat(-scale)
    source = table.source
    patterns = table.current
    for block in range(len(table.starts) // 3):
        # Four sums rather than two, so that no addition waits for the one before it.
        rr = ii = ri = ir = splat(0.0)
        first_real = table.starts[numba.uintp(3 * block + 2)]
        for entry in range(table.starts[numba.uintp(3 * block)], first_real):
            at = last + source[entry]
            pattern = table.pattern[entry]
            re = load(work, at)
            im = load(work, at + table.plane)
            h_re = load(patterns, pattern)
            h_im = load(patterns, pattern + LANES)
            rr = fma(h_re, re, rr)
            ii = fma(h_im, im, ii)
            ri = fma(h_re, im, ri)
            ir = fma(h_im, re, ir)
        for entry in range(first_real, table.starts[numba.uintp(3 * block + 3)]):
            at = last + source[entry]
            h_re = load(patterns, table.pattern[entry])
            rr = fma(h_re, load(work, at), rr)
            ri = fma(h_re, load(work, at + table.plane), ri)
        at = out + (block + 1) * LANES
        store(work, at, fma(plus, ri + ir, load(work, at)))
        store(work, at + table.plane, fma(minus, rr - ii, load(work, at + table.plane)))


@inline
def _refresh(table: Table, amps: np.ndarray) -> None:
    patterns = table.current
    for pattern in table.link_pattern:
        store(patterns, pattern, load(table.patterns, pattern))
        store(patterns, pattern + LANES, load(table.patterns, pattern + LANES))
    for link in range(len(table.link_pattern)):
        amp = splat(amps[table.link_control[link]])
        for part in (0, LANES):
            at = table.link_pattern[link] + part
            value = PATTERN * link + part
            store(patterns, at, fma(amp, load(table.link_values, value), load(patterns, at)))


@kernel
def _cross_slot(
    table: Table,
    work: np.ndarray,
    ket: int,
    scale: float,
    series: np.ndarray,
    first_node: int,
    node_step: int,
) -> None:
    """Carry `ket` across a slot, and leave it at the nodes too unless `node_step` is 0.

    ``exp(-1j * x * H) = sum_k c_k(x) * p_k``, where ``p_k = (-1j)**k * T_k(H)`` obeys
    ``p_(k+1) = -2j * H @ p_k + p_(k-1)`` and the ``c_k`` are real.
    """
    plane = table.plane
    zero = splat(0.0)
    even = 2 * plane * EVEN
    odd = 2 * plane * ODD
    for at in range(LANES, 2 * plane, LANES):
        store(work, even + at, load(work, ket + at))
        store(work, odd + at, zero)
    for order in range(1, len(series), 2):
        if order > 1:
            recur(table, work, odd, even, scale)
        recur(table, work, even, odd, scale if order > 1 else scale / 2)
        for point in range(series.shape[1] if node_step else 1):
            out = first_node + (point - 1) * node_step if point else ket
            c_even = splat(series[order - 1, point])
            c_odd = splat(series[order, point])
            for real in range(LANES, plane, LANES):
                for at in (real, real + plane):
                    value = load(work, out + at) if order > 1 else zero
                    value = fma(c_even, load(work, even + at), value)
                    store(work, out + at, fma(c_odd, load(work, odd + at), value))


@inline
def _contract(table: Table, work: np.ndarray, costates: int, states: int, nodes: int) -> None:
    """Sum ``conj(costate) * state`` over the nodes and the entries, pattern by pattern."""
    plane = table.plane
    products = table.products
    for pattern in table.link_pattern:
        store(products, pattern, splat(0.0))
        store(products, pattern + LANES, splat(0.0))
    for block in range(len(table.starts) // 3):
        for entry in range(table.starts[3 * block], table.starts[3 * block + 1]):
            bra = costates + (block + 1) * LANES
            ket = states + table.source[entry]
            pattern = table.pattern[entry]
            rr = load(products, pattern)
            ri = load(products, pattern + LANES)
            ii = ir = splat(0.0)
            for _ in range(nodes):
                bra_re = load(work, bra)
                bra_im = load(work, bra + plane)
                re = load(work, ket)
                im = load(work, ket + plane)
                rr = fma(bra_re, re, rr)
                ii = fma(bra_im, im, ii)
                ri = fma(bra_re, im, ri)
                ir = fma(bra_im, re, ir)
                bra = bra + 2 * plane
                ket = ket + 2 * plane
            store(products, pattern, rr + ii)
            store(products, pattern + LANES, ri - ir)


@kernel
def forward(table: Table, schedule: Schedule, work: np.ndarray, first: int, stop: int) -> None:
    """Carry the state through these slots."""
    size = 2 * table.plane
    nodes = schedule.series.shape[2] - 1
    for slot in range(first, stop):
        rung = schedule.rung[slot]
        scale = schedule.scale[slot]
        series = schedule.series[rung][: schedule.order[rung] + 1]
        _refresh(table, schedule.amps[slot])
        history = size * (NODES + (2 + slot) * nodes)
        step = size if slot < schedule.kept else 0
        _cross_slot(table, work, size * STATE, scale, series, history, step)
        for at in range(0, size if len(schedule.path) else 0, LANES):
            store(schedule.path, size * slot + at, load(work, size * STATE + at))


@kernel
def backward(table: Table, schedule: Schedule, work: np.ndarray, first: int, stop: int) -> None:
    """Carry the co-state back through these slots, and fill in their means.

    Where the forward pass kept no states, they are recovered by running the state back as well.
    """
    size = 2 * table.plane
    nodes = schedule.series.shape[2] - 1
    costate = size * COSTATE
    costates = size * NODES
    last_node = size * (nodes - 1)
    for slot in range(stop - 1, first - 1, -1):
        rung = schedule.rung[slot]
        scale = -schedule.scale[slot]
        terms = schedule.order[rung] + 1
        _refresh(table, schedule.amps[slot])
        for at in range(0, size if len(schedule.path) else 0, LANES):
            store(
                work, costate + at, load(work, costate + at) + load(schedule.path, size * slot + at)
            )
        states = size * (NODES + (2 + slot) * nodes)
        if slot >= schedule.kept:
            states = size * (NODES + nodes)
            series = schedule.series[rung][:terms]
            _cross_slot(table, work, size * STATE, scale, series, states + last_node, -size)
        series = schedule.weighted_series[rung][:terms]
        _cross_slot(table, work, costate, scale, series, costates + last_node, -size)
        _contract(table, work, costates, states, nodes)
        for link in range(len(table.link_pattern)):
            at = table.link_pattern[link]
            value = PATTERN * link
            re = load(table.products, at)
            im = load(table.products, at + LANES)
            part = fma(load(table.link_values, value), im, splat(0.0))
            part = fma(load(table.link_values, value + LANES), re, part)
            schedule.means[slot, table.link_control[link]] += total(part)
