"""Run a kernel on a team of threads, compiling it first if no cache has it."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba.core import event

from .kernels import EVEN, EVEN_MIRROR, FLAG, Member
from .simd import LANES
from .table import Table, aligned_zeros

#: Fewer blocks than this to a thread cost more in barriers than they save.
_BLOCKS_PER_CHUNK = 128
_MAX_CHUNKS = 16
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


class Team:
    """Up to `threads` threads, each with its share of a table's blocks."""

    def __init__(self, table: Table, threads: int) -> None:
        blocks = len(table.starts) // 3
        self.chunks = min(max(blocks // _BLOCKS_PER_CHUNK, 1), _MAX_CHUNKS)
        edges = blocks * np.arange(self.chunks + 1) // self.chunks
        size = min(threads, self.chunks)
        self._flags = np.zeros(FLAG * size, np.int64)
        mirror = 2 * table.plane * (EVEN_MIRROR - EVEN) if size > 1 else 0
        source = table.source.copy() if mirror else table.source
        self.members = []
        for rank in range(size):
            first, stop = self.chunks * rank // size, self.chunks * (rank + 1) // size
            patterns, products = (aligned_zeros(len(table.patterns)) for _ in range(2))
            patterns[:] = table.patterns
            share = edges[first : stop + 1]
            if mirror:
                runs = source[table.starts[3 * share[0]] : table.starts[3 * share[-1]]]
                runs[(runs < (share[0] + 1) * LANES) | (runs > share[-1] * LANES)] += mirror
            member = Member(rank, self._flags, first, share, mirror, source, patterns, products)
            self.members.append(member)

    def run(self, call: Callable[[Member], None]) -> None:
        """``call(member)`` for every member, at the same time."""
        if len(self.members) == 1:
            call(self.members[0])
            return

        failures: list[Exception] = []

        def work(member: Member) -> None:
            try:
                call(member)
            except Exception as error:
                failures.append(error)
            finally:
                self._flags[FLAG * member.rank] = _GIVEN_UP

        self._flags[:] = 0
        helpers = [threading.Thread(target=work, args=(member,)) for member in self.members[1:]]
        try:
            for helper in helpers:
                helper.start()
            _move_off_this_core(helpers)
            call(self.members[0])
        finally:
            # After a Ctrl-C, nobody may be left waiting for a member that never comes.
            self._flags[0] = _GIVEN_UP
            for rank, helper in enumerate(helpers, 1):
                if helper.ident is None:
                    self._flags[FLAG * rank] = _GIVEN_UP
            for helper in helpers:
                if helper.ident is not None:
                    helper.join()
        if failures:
            raise failures[0]
