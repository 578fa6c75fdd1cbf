"""`Shape`: a family of pulses that the user writes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime import checks
from .._runtime.user_function import UserFunctionError


@dataclass(frozen=True, eq=False, repr=False)
class Shape:
    """A family of pulses, optimised over its own parameters.

    Parameters
    ----------
    function : callable
        ``function(t, p)`` returns the amplitudes [len(t), control] at the middles `t` of the slots.
        It is plain NumPy, and is differentiated numerically.
    start : list of float
        The first `p`. Its pulse must keep the system's bounds.
    bounds : list of (low, high), optional
        One pair for each parameter; None means unbounded.
    """

    function: Any
    start: Any
    bounds: Any = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable, but got {checks.brief(self.function)}.")
        start = np.atleast_1d(checks.reals("start", self.start))
        if start.ndim != 1 or not start.size:
            raise ValueError(f"start must list the parameters, but has shape {start.shape}.")
        pairs: Any = [(None, None)] * len(start) if self.bounds is None else self.bounds
        if not checks.is_sequence(pairs) or [np.shape(p) for p in pairs] != [(2,)] * len(start):
            raise ValueError(f"bounds must give (low, high) for each of {len(start)} parameters.")
        limits = [[-np.inf if a is None else a, np.inf if b is None else b] for a, b in pairs]
        bounds = checks.reals("bounds", limits, finite=False)
        for index in np.flatnonzero((start < bounds[:, 0]) | (start > bounds[:, 1])):
            raise ValueError(f"start[{index}] is outside its bounds {limits[index]}; move it in.")
        vars(self).update(start=start, bounds=bounds)

    @classmethod
    def _restored(cls, start: np.ndarray, bounds: np.ndarray) -> "Shape":
        return cls(_unsaved, start, bounds)

    def _sampled(self, times: np.ndarray, parameters: np.ndarray, controls: int) -> np.ndarray:
        try:
            given = self.function(times.copy(), parameters.copy())
        except Exception as error:  # the user's own code
            raise UserFunctionError(
                f"shape's function failed at p = {checks.brief(parameters)}: {error!r}. Mend it, "
                "or keep p where it works with bounds."
            ) from error
        try:
            amps = checks.reals("what shape's function returns", given)
        except ValueError as error:
            raise UserFunctionError(f"at p = {checks.brief(parameters)}, {error}") from None
        is_lone_control = controls == 1 and amps.shape == times.shape
        if amps.shape != (len(times), controls) and not is_lone_control:
            raise ValueError(
                f"shape's function must return [len(t), control], {(len(times), controls)}, but "
                f"returned shape {amps.shape}. Join the controls with numpy.column_stack."
            )
        return amps.reshape(len(times), controls)

    def __repr__(self) -> str:
        return f"Shape({len(self.start)} parameters)"


def _unsaved(times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    raise LookupError("a saved result holds no code; give Shape(function, result.parameters)")
