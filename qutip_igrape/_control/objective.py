"""What a descent lowers: a cost of where the trajectories end, and one of the way there."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from .._engine import costs
from .._engine.running import Running, RunningTrace
from .._model.oscillators import padded
from .noise import WindowNoise
from .twins import Twins

#: An ensemble's cost is this norm of its members' costs: smooth, and never below the worst.
_ENSEMBLE_NORM = 4
_PHASE_SEARCH = {"gtol": 1e-9, "ftol": 0.0}
_SCANNED_ANGLES = 2 * np.pi * np.arange(8) / 8


@dataclass(frozen=True, eq=False)
class Readout:
    """What is done to a final state before it is judged: a change of basis, then free phases."""

    #: The bras of the dressed states, as a matrix on the sites: one, or one for each system.
    frames: tuple[np.ndarray | sparse.csr_array, ...] = ()
    numbers: tuple[np.ndarray, ...] = ()  # each phase's diagonal generator, broadcastable to a ket
    is_open: bool = False

    def _framed(self, kets: np.ndarray, matrix: np.ndarray | sparse.csr_array) -> np.ndarray:
        count = len(kets)
        levels = matrix.shape[0]
        size = round((kets.size // count) ** 0.5)
        for side, before in ((matrix, count), (matrix.conj(), count * size))[: 1 + self.is_open]:
            rows = kets.reshape(before, levels, -1).swapaxes(0, 1)
            kets = (
                (side @ rows.reshape(levels, -1))
                .reshape(rows.shape)
                .swapaxes(0, 1)
                .reshape(kets.shape)
            )
        return kets

    def _in_frames(self, kets: np.ndarray, is_adjoint: bool) -> np.ndarray:
        """The members take the systems in turn. A lone one is the first system."""
        frames = [frame.conj().T if is_adjoint else frame for frame in self.frames[: len(kets)]]
        if len(frames) < 2:
            return self._framed(kets, frames[0]) if frames else kets
        framed = np.empty(kets.shape, complex)
        for system, frame in enumerate(frames):
            framed[system :: len(frames)] = self._framed(kets[system :: len(frames)], frame)
        return framed

    def _turn(self, phases: np.ndarray) -> np.ndarray:
        return np.exp(-1j * sum(map(np.multiply, phases, self.numbers)))

    def __call__(self, kets: np.ndarray, phases: np.ndarray) -> np.ndarray:
        kets = self._in_frames(kets, False)
        return self._turn(phases) * kets if self.numbers else kets

    def back(self, costates: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The adjoint."""
        costates = self._turn(-phases) * costates if self.numbers else costates
        return self._in_frames(costates, True)


class Value(NamedTuple):
    smooth: float  # which is lowered
    error: float  # which must meet the goal: the worst member's cost, or the weighted mean
    costates: np.ndarray
    phase_slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Objective:
    cost: costs.Cost
    wanted: float  # the error to aim for
    most: float  # and the most to accept
    readout: Readout = field(default_factory=Readout)
    weights: np.ndarray | None = None  # of the members, adding up to 1
    guide: costs.Cost | None = None  # is added at first, where `cost` has no slope
    hand_over: float = 0.0  # the error at which the guide ends
    running: Running | RunningTrace | None = None
    power: float = 0.0  # the weight of the integral of u**2
    noise: WindowNoise | None = None
    is_infidelity: bool = True  # so that it lies between 0 and 1
    twins: Twins | None = None  # given if each member is followed by one with more levels

    @property
    def has_losses(self) -> bool:
        return bool(self.running or self.noise or self.power)

    def __call__(self, finals: np.ndarray, phases: np.ndarray, guided: bool = False) -> Value:
        """``sum(w_m L_m)``, or ``(sum L_m^4)^(1/4)`` with no weights, for the members' costs L_m.

        Its derivative by a phase is ``2 Im <costate|n|ket>``.
        """
        kets = self.readout(finals, phases)
        values, costates = costs.of_members(self.cost, kets)
        errors = values
        if self.twins:
            errors, values, costates = self.twins.judged(kets, values, costates)
        error = float(errors.max() if self.weights is None else self.weights @ errors)
        members = len(values)
        if guided and self.guide:
            extra, more = costs.of_members(self.guide, kets[:members])
            values = values + extra
            costates = costates + padded(more, [len(kets)])
        smooth = float(values[0])
        if members > 1:
            shares = self.weights
            if shares is None:
                values = np.maximum(values, 1e-30)
                shares = (values / np.linalg.norm(values, _ENSEMBLE_NORM)) ** (_ENSEMBLE_NORM - 1)
            smooth = float(shares @ values)
            costates = (costates.T * np.tile(shares, len(kets) // members)).T
        slopes = np.array([2 * np.vdot(costates, n * kets).imag for n in self.readout.numbers])
        return Value(smooth, error, self.readout.back(costates, phases), slopes)

    def best_phases(self, finals: np.ndarray, hint: np.ndarray | None = None) -> np.ndarray:
        """Downhill from zero, unless a scan of each phase in turn or the `hint` leads lower."""
        best = scanned = np.zeros(len(self.readout.numbers))
        if not len(best):
            return best

        def value(phases: np.ndarray) -> tuple[float, np.ndarray]:
            return (found := self(finals, phases)).smooth, found.phase_slopes

        for direction in np.eye(len(best)):
            trials = scanned + np.outer(_SCANNED_ANGLES, direction)
            scanned = min(trials, key=lambda phases: value(phases)[0])
        lowest = np.inf
        hints = [hint] if hint is not None and len(hint) else []
        for start in (best, scanned, *hints):
            found = minimize(value, start, jac=True, method="L-BFGS-B", options=_PHASE_SEARCH)
            if found.fun < lowest - 1e-10:
                best = found.x
                lowest = found.fun
        return best
