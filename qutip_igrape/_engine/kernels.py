"""The compiled loops: Chebyshev propagation of a ket, and the gradient by its co-state.

All kets live in one flat array, `work`, and are named by their offset in it. A ket is a plane of
real parts and a plane of imaginary parts, each led by one spare block. The first kets have fixed
roles (below); the kets at the quadrature nodes follow.

A team of threads shares one call by giving each member a range of blocks. Partial gradients are
kept per fixed chunk of blocks, so the team's size does not change a single bit of the result.
Members read each other's shares from mirror copies, written past the caches: pulling fresh lines
out of a core on another die takes longer than the arithmetic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from .simd import LANES, fma, load, observe, publish, splat, store, stream, total, yield_core
from .table import PATTERN, Table

STATE, COSTATE, EVEN, ODD, EVEN_MIRROR, ODD_MIRROR, NODES = range(7)
#: Spacing of the team's flags: each has its own pair of cache lines.
FLAG = 16
_SPINS_BEFORE_YIELD = 20_000


class Schedule(NamedTuple):
    """How each slot is expanded."""

    amps: np.ndarray  # [slot, control]
    scale: np.ndarray  # [slot]: 2 * tau / rung, which maps H onto [-2, 2]
    rung: np.ndarray  # [slot]: its row in the three arrays below
    order: np.ndarray  # [rung]: the last Chebyshev order, always odd
    series: np.ndarray  # [rung, order, point]: coefficients for the slot's end, then its nodes
    weighted_series: np.ndarray  # the same, with the quadrature weights on the nodes
    kept: int  # the first slots, whose node kets the forward pass stores


class Member(NamedTuple):
    """One thread's share of a call."""

    rank: int
    flags: np.ndarray  # [FLAG * member]: the number of barriers that each has reached
    first_chunk: int
    edges: np.ndarray  # the first block of each of its chunks, and the end of the last
    mirror: int  # the distance from a ket to its mirror, or 0 for a thread that works alone
    source: np.ndarray  # the table's, but leading to the mirror for runs in another's share
    patterns: np.ndarray  # its own copy of the current slot's patterns
    products: np.ndarray  # per pattern: the running sum of conj(costate) * state


def _kernel(function: Callable[..., Any]) -> Any:
    # No kernel allocates, and reference counts on shared arrays would serialise the team.
    options = {"nogil": True, "_nrt": False, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder anywhere
        return numba.njit(**options)(function)


_inline = numba.njit(inline="always")


@_inline
def _barrier(member: Member) -> None:
    flags = member.flags
    if len(flags) > FLAG:
        reached = flags[FLAG * member.rank] + 1
        publish(flags, FLAG * member.rank, reached)
        for other in range(0, len(flags), FLAG):
            spins = 0
            while observe(flags, other) < reached:
                spins += 1
                if spins > _SPINS_BEFORE_YIELD:
                    yield_core()


@_inline
def _share(member: Member, work: Any, at: int, value: Any) -> None:
    store(work, at, value)
    if member.mirror:
        stream(work, at + member.mirror, value)


@_inline
def _block_of_product(table: Table, member: Member, work: Any, ket: int, block: int) -> Any:
    """One block of ``H @ ket``."""
    source, patterns = member.source, member.patterns
    # Four sums rather than two, so that no addition waits for the one before it.
    rr = ii = ri = ir = splat(0.0)
    first_real = table.starts[numba.uintp(3 * block + 2)]
    for entry in range(table.starts[numba.uintp(3 * block)], first_real):
        at, pattern = ket + source[entry], table.pattern[entry]
        re, im = load(work, at), load(work, at + table.plane)
        h_re, h_im = load(patterns, pattern), load(patterns, pattern + LANES)
        rr, ii = fma(h_re, re, rr), fma(h_im, im, ii)
        ri, ir = fma(h_re, im, ri), fma(h_im, re, ir)
    for entry in range(first_real, table.starts[numba.uintp(3 * block + 3)]):
        at, h_re = ket + source[entry], load(patterns, table.pattern[entry])
        rr, ri = fma(h_re, load(work, at), rr), fma(h_re, load(work, at + table.plane), ri)
    return rr - ii, ri + ir


@_kernel
def recur(table: Table, member: Member, work: Any, last: int, out: int, scale: float) -> None:
    """The hot loop, ``out += -1j * scale * H @ last``, on the member's blocks."""
    plus, minus = splat(scale), splat(-scale)
    for block in range(member.edges[0], member.edges[-1]):
        re, im = _block_of_product(table, member, work, last, block)
        at = out + (block + 1) * LANES
        _share(member, work, at, fma(plus, im, load(work, at)))
        _share(member, work, at + table.plane, fma(minus, re, load(work, at + table.plane)))


@_inline
def _refresh(table: Table, patterns: Any, amps: Any) -> None:
    for pattern in table.link_pattern:
        store(patterns, pattern, load(table.patterns, pattern))
        store(patterns, pattern + LANES, load(table.patterns, pattern + LANES))
    for link in range(len(table.link_pattern)):
        amp = splat(amps[table.link_control[link]])
        for part in (0, LANES):
            at, value = table.link_pattern[link] + part, PATTERN * link + part
            store(patterns, at, fma(amp, load(table.link_values, value), load(patterns, at)))


@_kernel
def _cross_slot(
    table: Table,
    member: Member,
    work: Any,
    ket: int,
    scale: float,
    series: Any,
    first_node: int,
    node_step: int,
) -> None:
    """Carry `ket` across a slot, and leave it at the nodes too unless `node_step` is 0.

    ``exp(-1j * x * H) = sum_k c_k(x) * p_k``, where ``p_k = (-1j)**k * T_k(H)`` obeys
    ``p_(k+1) = -2j * H @ p_k + p_(k-1)`` and the ``c_k`` are real.
    """
    plane = table.plane
    even, odd = 2 * plane * EVEN, 2 * plane * ODD
    start, stop = (member.edges[0] + 1) * LANES, (member.edges[-1] + 1) * LANES
    zero = splat(0.0)
    for real in range(start, stop, LANES):
        for at in (real, real + plane):
            _share(member, work, even + at, load(work, ket + at))
            store(work, odd + at, zero)
    for order in range(1, len(series), 2):
        _barrier(member)
        if order > 1:
            recur(table, member, work, odd, even, scale)
            _barrier(member)
        recur(table, member, work, even, odd, scale if order > 1 else scale / 2)
        for point in range(series.shape[1] if node_step else 1):
            out = first_node + (point - 1) * node_step if point else ket
            c_even, c_odd = splat(series[order - 1, point]), splat(series[order, point])
            for real in range(start, stop, LANES):
                for at in (real, real + plane):
                    value = load(work, out + at) if order > 1 else zero
                    value = fma(c_even, load(work, even + at), value)
                    store(work, out + at, fma(c_odd, load(work, odd + at), value))
    _barrier(member)


@_inline
def _contract(
    table: Table, member: Member, work: Any, costates: int, states: int, nodes: int, chunk: int
) -> None:
    """Sum ``conj(costate) * state`` over the nodes and a chunk's entries, pattern by pattern."""
    plane, products = table.plane, member.products
    for pattern in table.link_pattern:
        store(products, pattern, splat(0.0))
        store(products, pattern + LANES, splat(0.0))
    for block in range(member.edges[chunk], member.edges[chunk + 1]):
        for entry in range(table.starts[3 * block], table.starts[3 * block + 1]):
            bra, ket = costates + (block + 1) * LANES, states + table.source[entry]
            pattern = table.pattern[entry]
            rr, ri = load(products, pattern), load(products, pattern + LANES)
            ii = ir = splat(0.0)
            for _ in range(nodes):
                bra_re, bra_im = load(work, bra), load(work, bra + plane)
                re, im = load(work, ket), load(work, ket + plane)
                rr, ii = fma(bra_re, re, rr), fma(bra_im, im, ii)
                ri, ir = fma(bra_re, im, ri), fma(bra_im, re, ir)
                bra, ket = bra + 2 * plane, ket + 2 * plane
            store(products, pattern, rr + ii)
            store(products, pattern + LANES, ri - ir)


@_kernel
def forward(table: Table, schedule: Schedule, member: Member, work: Any) -> None:
    """Carry the state through every slot."""
    size, nodes = 2 * table.plane, schedule.series.shape[2] - 1
    for slot in range(len(schedule.rung)):
        rung, scale = schedule.rung[slot], schedule.scale[slot]
        series = schedule.series[rung][: schedule.order[rung] + 1]
        _refresh(table, member.patterns, schedule.amps[slot])
        history, step = size * (NODES + (2 + slot) * nodes), size if slot < schedule.kept else 0
        _cross_slot(table, member, work, size * STATE, scale, series, history, step)


@_kernel
def backward(table: Table, schedule: Schedule, member: Member, work: Any, means: Any) -> None:
    """Carry the co-state back, adding each slot's mean of ``Im <costate|H_a|state>`` to `means`.

    Where the forward pass kept no states, they are recovered by running the state back as well.
    """
    size, nodes = 2 * table.plane, schedule.series.shape[2] - 1
    costates, last_node = size * NODES, size * (nodes - 1)
    for slot in range(len(schedule.rung) - 1, -1, -1):
        rung, scale = schedule.rung[slot], -schedule.scale[slot]
        terms = schedule.order[rung] + 1
        _refresh(table, member.patterns, schedule.amps[slot])
        states = size * (NODES + (2 + slot) * nodes)
        if slot >= schedule.kept:
            states, series = size * (NODES + nodes), schedule.series[rung][:terms]
            _cross_slot(table, member, work, size * STATE, scale, series, states + last_node, -size)
        series = schedule.weighted_series[rung][:terms]
        _cross_slot(table, member, work, size * COSTATE, scale, series, costates + last_node, -size)
        for chunk in range(len(member.edges) - 1):
            _contract(table, member, work, costates, states, nodes, chunk)
            for link in range(len(table.link_pattern)):
                at, value = table.link_pattern[link], PATTERN * link
                re, im = load(member.products, at), load(member.products, at + LANES)
                part = fma(load(table.link_values, value), im, splat(0.0))
                part = fma(load(table.link_values, value + LANES), re, part)
                means[member.first_chunk + chunk, slot, table.link_control[link]] += total(part)
