"""Run a kernel on a team of threads, compiling it first if no cache has it."""

import ctypes
import os
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba.core import event

from .kernels import EVEN, EVEN_MIRROR, FLAG, Member, Schedule
from .simd import LANES
from .table import Table, aligned_zeros

#: Fewer blocks than this to a thread cost more in barriers than they save.
_BLOCKS_PER_CHUNK = 128
_MAX_CHUNKS = 16
_CALLS_PER_TRIAL = 12
_GIVEN_UP = 2**62


class _CompileNotice(event.Listener):
    """Says once why the first call is slow. Numba sends this event only on a cache miss."""

    shown = False

    def on_start(self, happened: Any) -> None:
        if not self.shown and happened.data["dispatcher"].__module__.startswith(__package__):
            self.shown = True
            print("qutip_igrape: compiling its kernels, a few seconds...", file=sys.stderr)

    def on_end(self, happened: Any) -> None:
        """Numba requires this method."""


event.register("numba:compile", _CompileNotice())


def _move_off_this_core(helpers: list[threading.Thread]) -> None:
    """Linux, above all in a virtual machine, may leave new threads on a busy core for 50 ms."""
    if sys.platform == "linux":
        with suppress(OSError):  # there is no other core, or a helper has already failed
            others = os.sched_getaffinity(0) - {ctypes.CDLL(None).sched_getcpu()}
            for helper in helpers:
                os.sched_setaffinity(helper.native_id or 0, others)


class Referee:
    """Picks the faster of two ways to do a recurring job, and now and then tries the other."""

    def __init__(self) -> None:
        self._paces = [0.0, 0.0]
        self._calls, self._last = 0, -1

    def pick(self) -> int:
        self._calls += 1
        return int(np.argmin(self._paces)) ^ (self._calls % _CALLS_PER_TRIAL == 0)

    def record(self, way: int, pace: float) -> None:
        # A way that is in use is smoothed; the other's old figure says nothing about now.
        self._paces[way] = (pace + 2 * self._paces[way]) / 3 if way == self._last else pace
        self._last = way


class Team:
    """Up to `threads` threads, each with its share of a table's blocks.

    On a busy machine they mostly wait for each other, so one works alone while that is faster.
    """

    def __init__(self, table: Table, threads: int) -> None:
        blocks = len(table.starts) // 3
        self.chunks = min(max(blocks // _BLOCKS_PER_CHUNK, 1), _MAX_CHUNKS)
        edges = blocks * np.arange(self.chunks + 1) // self.chunks
        self._table = table
        self._members = _share_out(table, edges, min(threads, self.chunks))
        self.alone = (_share_out(table, edges, 1) if self._members[1:] else self._members)[0]
        self._referees: dict[Any, Referee] = defaultdict(Referee)

    def run(self, kernel: Callable[..., None], schedule: Schedule, *arrays: np.ndarray) -> None:
        def call(member: Member) -> None:
            kernel(self._table, schedule, member, *arrays)

        if len(self._members) == 1:
            call(self.alone)
            return
        referee, began = self._referees[kernel], time.perf_counter()
        if works_alone := referee.pick():
            call(self.alone)
        else:
            _run_together(call, self._members)
        products = 1 + schedule.order[schedule.rung].sum()
        referee.record(works_alone, (time.perf_counter() - began) / products)


def _share_out(table: Table, edges: np.ndarray, size: int) -> list[Member]:
    flags, chunks = np.zeros(FLAG * size, np.int64), len(edges) - 1
    mirror = 2 * table.plane * (EVEN_MIRROR - EVEN) if size > 1 else 0
    source = table.source.copy() if mirror else table.source
    members = []
    for rank in range(size):
        first, stop = chunks * rank // size, chunks * (rank + 1) // size
        patterns, products = (aligned_zeros(len(table.patterns)) for _ in range(2))
        patterns[:] = table.patterns
        share = edges[first : stop + 1]
        if mirror:
            runs = source[table.starts[3 * share[0]] : table.starts[3 * share[-1]]]
            runs[(runs < (share[0] + 1) * LANES) | (runs > share[-1] * LANES)] += mirror
        members.append(Member(rank, flags, first, share, mirror, source, patterns, products))
    return members


def _run_together(call: Callable[[Member], None], members: list[Member]) -> None:
    flags = members[0].flags
    failures: list[Exception] = []

    def work(member: Member) -> None:
        try:
            call(member)
        except Exception as error:
            failures.append(error)
        finally:
            flags[FLAG * member.rank] = _GIVEN_UP

    flags[:] = 0
    helpers = [threading.Thread(target=work, args=(member,)) for member in members[1:]]
    try:
        for helper in helpers:
            helper.start()
        _move_off_this_core(helpers)
        call(members[0])
    finally:
        # After a Ctrl-C, nobody may be left waiting for a member that never comes.
        flags[0] = _GIVEN_UP
        for rank, helper in enumerate(helpers, 1):
            if helper.ident is None:
                flags[FLAG * rank] = _GIVEN_UP
        for helper in helpers:
            if helper.ident is not None:
                helper.join()
    if failures:
        raise failures[0]
