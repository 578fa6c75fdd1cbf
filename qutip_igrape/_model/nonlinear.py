"""Terms ``function(u) * operator`` of the Hamiltonian, which are not linear in the controls.

A model holds each one's tangent, ``f(rest) + slopes @ (u - rest)``, in its drift and its controls.
So a run is planned as for any other system. What is left of the function is the coefficient of one
more generator, and the sum is exact.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._runtime.user_function import UserFunctionError, called, real_values
from .terms import Terms

#: From the amplitudes [time, control] to the values [time].
Function = Callable[[np.ndarray], np.ndarray]
_PROBES = 32
_DECADES = 12
_STEP = 1e-6  # of a control's range, for the derivative


@dataclass(frozen=True, eq=False)
class Recorded:
    """A saved function: its values at the amplitudes of one pulse."""

    controls: np.ndarray  # those that it depends on
    amps: np.ndarray
    values: np.ndarray

    def __call__(self, amps: np.ndarray) -> np.ndarray:
        distances, places = KDTree(self.amps).query(amps[:, self.controls])
        if (distances > 1e-9 * abs(self.amps).max()).any():
            raise UserFunctionError(
                "system comes from a saved result, which holds its nonlinear functions only at the "
                "amplitudes of its own pulse. Build the system again from the functions."
            )
        return self.values[places]


@dataclass(frozen=True, eq=False)
class _Scaled:
    function: Function
    scale: np.ndarray

    def __call__(self, amps: np.ndarray) -> np.ndarray:
        return self.function(self.scale * amps)


@dataclass(frozen=True, eq=False)
class Nonlinear:
    name: str
    terms: Terms
    function: Function | None  # None only in a checkpoint's hash
    lower: np.ndarray
    upper: np.ndarray
    at_rest: float = 0.0
    #: For each control, the steepest secant from rest. It is 0 only if the function ignores it.
    slopes: np.ndarray | None = None

    @property
    def rest(self) -> np.ndarray:
        return np.clip(0.0, self.lower, self.upper)

    @property
    def tangent(self) -> np.ndarray:
        return np.zeros(len(self.lower)) if self.slopes is None else self.slopes

    def reads(self, controls: Sequence[int]) -> bool:
        return bool(self.tangent[list(controls)].any())

    def values(self, amps: np.ndarray) -> np.ndarray:
        assert self.function is not None
        name = f"the function of {self.name}"
        given = called(name, self.function, amps.copy())
        return real_values(name, given, (len(amps),), "one value for each row of u [time, control]")

    def scaled(self, scale: np.ndarray) -> "Nonlinear":
        """The same term, where each control arrives so many times as strong."""
        assert self.function is not None
        part = replace(self, function=_Scaled(self.function, scale), slopes=scale * self.tangent)
        return replace(part, at_rest=float(part.values(self.rest[None])[0]))

    def probes(self) -> np.ndarray:
        """[probe, control]: all over the bounds, or within 1 of rest where there are none."""
        low = np.where(np.isfinite(self.lower), self.lower, self.rest - 1)
        high = np.where(np.isfinite(self.upper), self.upper, self.rest + 1)
        shares = np.random.default_rng(0).random((_PROBES, len(low)))
        return np.vstack([low, high, low + shares * (high - low)])

    def with_tangent(self) -> "Nonlinear":
        """With no bounds, a term may set in only at large amplitudes, so those are probed too."""
        probes = self.probes()
        slopes = self._secants(probes)
        is_unbounded = np.isinf(self.upper - self.lower)
        for _ in range(_DECADES if is_unbounded.any() else 0):
            if slopes.all():
                break
            probes = np.where(is_unbounded, self.rest + 10 * (probes - self.rest), probes)
            with suppress(UserFunctionError), np.errstate(all="ignore"):
                slopes = np.where(slopes == 0, self._secants(probes, slopes == 0), slopes)
        return replace(self, at_rest=float(self.values(self.rest[None])[0]), slopes=slopes)

    def _secants(self, probes: np.ndarray, is_wanted: np.ndarray | None = None) -> np.ndarray:
        values = self.values(probes)
        slopes = np.zeros(len(self.lower))
        for control in range(len(slopes)) if is_wanted is None else np.flatnonzero(is_wanted):
            resting = probes.copy()
            resting[:, control] = rest = self.rest[control]
            changes = values - self.values(resting)
            best = np.argmax(abs(changes))
            if changes[best]:
                slopes[control] = float(f"{changes[best] / (probes[best, control] - rest):.3g}")
        return slopes

    def require_known(self, controls: Sequence[int], amps: np.ndarray) -> None:
        """The probes may have missed a narrow feature, on which this pulse then lands."""
        is_read = self.tangent[list(controls)] != 0
        if is_read.all() or not len(amps):
            return
        true, assumed = (self.values(self._whole(controls, own)) for own in (amps, amps * is_read))
        if not np.allclose(true, assumed, rtol=1e-12, atol=0):
            raise UserFunctionError(
                f"the function of {self.name} depends on one of the controls "
                f"{np.compress(~is_read, controls).tolist()} in a range too narrow for us to have "
                "seen. Give bounds that fit that range."
            )

    def _whole(self, controls: Sequence[int], amps: np.ndarray) -> np.ndarray:
        whole = np.tile(self.rest, (len(amps), 1))
        whole[:, list(controls)] += amps
        return whole

    def remainder(self, controls: Sequence[int], amps: np.ndarray) -> np.ndarray:
        """``f(u) - f(rest) - slopes @ (u - rest)``. `amps` are counted from rest."""
        values = self.values(self._whole(controls, amps))
        return values - self.at_rest - amps @ self.tangent[list(controls)]

    def remainder_slopes(self, controls: Sequence[int], amps: np.ndarray) -> np.ndarray:
        """[time, control], by central differences that do not leave the bounds."""
        whole = self._whole(controls, amps)
        slopes = np.zeros(amps.shape)
        for column, control in enumerate(controls):
            if not self.tangent[control]:
                continue
            now = whole[:, control]
            span = self.upper[control] - self.lower[control]
            step = _STEP * (span if np.isfinite(span) else abs(now).max() or 1.0)
            below = whole.copy()
            above = whole.copy()
            below[:, control] = np.maximum(now - step, np.minimum(now, self.lower[control]))
            above[:, control] = np.minimum(now + step, np.maximum(now, self.upper[control]))
            secant = (self.values(above) - self.values(below)) / (above - below)[:, control]
            slopes[:, column] = secant - self.tangent[control]
        return slopes

    def recorded(self, amps: np.ndarray) -> "Nonlinear":
        """With its values at rest and at these amplitudes of all controls, for a file."""
        rows = np.unique(np.vstack([self.rest, self.rest + amps]), axis=0)
        controls = np.flatnonzero(self.tangent) if self.tangent.any() else np.arange(1)
        return replace(self, function=Recorded(controls, rows[:, controls], self.values(rows)))
