"""Operators that depend on time, as constant ones with prescribed coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .terms import Terms

#: A real coefficient at each of some times.
Function = Callable[[np.ndarray], np.ndarray]
DRIFT = -1
_MAX_STEPS = 1024
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True, eq=False)
class Samples:
    """A coefficient that is constant on each step; a function is saved as one."""

    step: float
    values: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        places = np.asarray(times) / self.step * (1 + 4e-16)  # an edge starts its step
        return self.values[np.clip(places, 0, len(self.values) - 1).astype(int)]

    def at(self, time: float) -> float:
        """The same for one time, as fast as a solver needs it."""
        return self.values[max(min(int(time / self.step * (1 + 4e-16)), len(self.values) - 1), 0)]


@dataclass(frozen=True, eq=False)
class Modulation:
    """``function(t) * terms``, a part of the drift or of the control `owner`."""

    owner: int
    terms: Terms
    function: Function | None  # None stands for 1


def magnus_values(functions: Sequence[Function], steps: int, step: float) -> np.ndarray:
    """[2 * steps, function]: the commutator-free Magnus rule of fourth order.

    Each step becomes two halves with the constants ``mean -/+ 4 * first moment``.
    """
    times = step * (np.arange(steps)[:, None] + (_NODES + 1) / 2)
    halves = np.transpose([1 - 2 * _NODES, 1 + 2 * _NODES]) * _WEIGHTS[:, None] / 2
    columns = []
    for function in functions:
        if isinstance(function, Samples):  # which went through this rule before it was saved
            columns.append(function(step / 2 * (np.arange(2 * steps) + 0.5)))
        else:
            columns.append((function(times.ravel()).reshape(times.shape) @ halves).ravel())
    return np.transpose(columns)


def resolving_steps(functions: Sequence[Function], slots: int, dt: float) -> int:
    """Steps to a slot within which each coefficient typically covers under half of its range."""
    golden = np.arange(64) * (5**0.5 - 1) / 2 % 1
    steps = 1  # no period hides from these
    times = slots * dt * (np.arange(64) + golden) / 65
    for function, values in ((function, function(times)) for function in functions):
        while steps < _MAX_STEPS:
            changes = abs(function(times + golden * dt / steps) - values)
            if np.median(changes) <= np.ptp(values) / 6:
                break
            steps *= 2
    return steps
