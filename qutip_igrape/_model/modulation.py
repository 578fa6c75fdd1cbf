"""Operators that depend on time, as constant ones with prescribed coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .terms import Terms

#: A real coefficient at each of some times.
Function = Callable[[np.ndarray], np.ndarray]
DRIFT = -1
_MAX_STEPS = 1024
#: The panels into which a pulse is cut at least, to integrate a coefficient: in a search, and in
#: a check. Each has five points, and a feature that falls between all of them is not seen.
SEARCH_PANELS = 2**10
CHECK_PANELS = 2**13
#: A panel is halved until Simpson's rule on it is good to this share of its own area, or to the
#: second share of the whole pulse's.
_PANEL_ERROR = 1e-7
_PULSE_ERROR = 1e-12
_MAX_PANELS = 2**18
_POINTS = np.linspace(0, 1, 5)
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6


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

    @property
    def duration(self) -> float:
        return self.step * len(self.values)


@dataclass(frozen=True, eq=False)
class Modulation:
    """``function(t) * terms``, a part of the drift or of the control `owner`."""

    owner: int
    terms: Terms
    function: Function | None  # None stands for 1

    def recorded(self, steps: int, step: float) -> "Modulation":
        """For a file: with its values on the halves of these steps of Magnus's rule."""
        if self.function is None:
            return self
        values = magnus_values([self.function], steps, step, CHECK_PANELS)[:, 0]
        return replace(self, function=Samples(step / 2, values))


def magnus_values(
    functions: Sequence[Function], steps: int, step: float, panels: int = SEARCH_PANELS
) -> np.ndarray:
    """[2 * steps, function]: the commutator-free Magnus rule of fourth order.

    Each step becomes two halves with the constants ``mean -/+ 4 * first moment``.
    """
    columns = []
    for function in functions:
        if isinstance(function, Samples):  # which went through this rule before it was saved
            _require_covered(function, steps * step)
            columns.append(function(step / 2 * (np.arange(2 * steps) + 0.5)))
        else:
            means, moments = _moments(function, steps, step, panels)
            columns.append(np.column_stack([means - 4 * moments, means + 4 * moments]).ravel())
    return np.transpose(columns)


def _require_covered(samples: Samples, duration: float) -> None:
    if duration > samples.duration * (1 + 1e-9):
        raise ValueError(
            f"system comes from a saved result, which holds its functions of time only as samples "
            f"up to t = {samples.duration:g}, and the pulse lasts {duration:g}. Build the system "
            "again from its QobjEvo, or give an evo_time that is no longer."
        )


def _moments(
    function: Function, steps: int, step: float, panels: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the means of f and of ``f * (t - middle) / step``.

    The panels are halved around a jump or a kick, so those count with their true area.
    """
    width = 1 / -(-panels // steps)  # times are counted in steps
    starts = width * np.arange(round(steps / width))
    means = np.zeros(steps)
    moments = np.zeros(steps)
    peak = 0.0
    while len(starts):
        # A jump on a panel's edge belongs to one side, and the pulse's end is not passed.
        times = starts[:, None] + width * np.clip(_POINTS, 1e-9, 1 - 1e-9)
        values = function(step * times.ravel()).reshape(times.shape)
        peak = max(peak, abs(values).max())
        errors = width * abs(values @ (_BOOLE - _SIMPSON))
        is_done = errors <= peak * (_PANEL_ERROR * width + _PULSE_ERROR * steps)
        if len(starts) > _MAX_PANELS:
            is_done[:] = True
        owners = times[is_done, 2].astype(int)
        weighted = width * values[is_done] * _BOOLE
        means += np.bincount(owners, weighted.sum(axis=1), steps)
        arms = times[is_done] - owners[:, None] - 0.5
        moments += np.bincount(owners, (weighted * arms).sum(axis=1), steps)
        width /= 2
        starts = np.append(starts[~is_done], starts[~is_done] + width)
    return means, moments


def resolving_steps(functions: Sequence[Function], slots: int, dt: float) -> int:
    """Steps to a slot within which each coefficient typically covers under half of its range."""
    golden = np.arange(64) * (5**0.5 - 1) / 2 % 1  # no period hides from these
    steps = 1
    times = slots * dt * (np.arange(64) + golden) / 65
    for function in functions:
        values = function(times)
        while steps < _MAX_STEPS:
            changes = abs(function(np.minimum(times + golden * dt / steps, slots * dt)) - values)
            if np.median(changes) <= np.ptp(values) / 6:
                break
            steps *= 2
    return steps
