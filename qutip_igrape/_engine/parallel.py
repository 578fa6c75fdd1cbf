"""Independent propagations side by side. How they are divided never depends on the cores."""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from . import Propagator

_Returned = TypeVar("_Returned")


@cache
def _pool(process: int) -> futures.Executor:
    """A forked `process` needs threads of its own."""
    return futures.ThreadPoolExecutor(thread_name_prefix="qutip_igrape")


def _other_cores() -> set[int]:
    """Linux wakes a thread on its caller's core, and leaves it there for tens of milliseconds."""
    if sys.platform != "linux":
        return set()
    return os.sched_getaffinity(0) - {ctypes.CDLL(None).sched_getcpu()}


def side_by_side(calls: Sequence[Callable[[], _Returned]], cores: int) -> list[_Returned]:
    """Each call's result. The caller works too, and takes over what no helper has begun."""
    if cores < 2 or len(calls) < 2:
        return [call() for call in calls]
    results: list[Any] = [None] * len(calls)
    waiting = iter(list(enumerate(calls)))
    errors = list[BaseException]()

    def work() -> None:
        try:
            for place, call in waiting:
                if errors:
                    break
                results[place] = call()
        except BaseException as error:  # raised in the caller, below
            errors.append(error)

    def help_on(free: set[int]) -> None:
        with suppress(OSError):
            if free:
                os.sched_setaffinity(0, free)  # of this thread alone
        work()

    pool = _pool(os.getpid())
    free = _other_cores()
    helpers = [pool.submit(help_on, free) for _ in range(min(cores, len(calls)) - 1)]
    work()
    futures.wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[0]
    return results


class BatchHalves:
    """Two propagators as one: each carries half of the batch on a ket's last axis."""

    def __init__(self, halves: Sequence[Propagator], cores: int) -> None:
        self.halves = halves
        self._cores = cores

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, **options: bool
    ) -> np.ndarray:
        parts = zip(self.halves, np.split(ket, 2, axis=-1))
        calls = [partial(half.propagate, part, amps, taus, **options) for half, part in parts]
        return np.concatenate(side_by_side(calls, self._cores), axis=-1)

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        parts = zip(self.halves, np.split(costate, 2, axis=-1))
        return np.add(*side_by_side([partial(h.gradient, part) for h, part in parts], self._cores))


class TimeHalves:
    """Two propagators as one, for a cost that depends on ``<aim|final ket>`` alone.

    One carries the ket through the first half of the pulse, and the other carries `aim` back
    through the second. What is returned as the final ket has only that overlap right.
    """

    def __init__(self, halves: Sequence[Propagator], aim: np.ndarray, cores: int) -> None:
        self.halves = halves
        self._aim = aim
        self._cores = cores
        other = np.zeros_like(aim)
        other.flat[np.argmin(abs(aim))] = 1
        other -= np.vdot(aim, other) * aim
        self._orthogonal = other / np.linalg.norm(other)

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, **options: bool
    ) -> np.ndarray:
        early, late = self.halves
        half = len(taus) // 2
        calls = [
            partial(early.propagate, ket, amps[:half], taus[:half], **options),
            partial(late.propagate, self._aim, amps[half:][::-1], -taus[half:][::-1], **options),
        ]
        self._ket, self._bra = side_by_side(calls, self._cores)
        overlap = np.vdot(self._bra, self._ket)
        return overlap * self._aim + np.sqrt(max(1 - abs(overlap) ** 2, 0)) * self._orthogonal

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        early, late = self.halves
        weight = np.vdot(self._aim, costate)
        calls = [
            partial(early.gradient, weight * self._bra),
            partial(late.gradient, np.conj(weight) * self._ket),
        ]
        first, second = side_by_side(calls, self._cores)
        return np.vstack([first, second[::-1]])
