"""The dynamics on which a descent runs: the cheapest whose error, measured, is small enough."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._engine.exact import EXACT, HISTORY_BYTES, ExactPropagator
from .._engine.matrix import MatrixPropagator
from .._engine.splitting import SplittingPropagator, can_split
from .._model.shaping import Shaping, ramp_slots
from .._qtrl.dynamics import DynamicsMatrixFree
from .goal import Goal

#: Single precision is too noisy for a smaller cost.
_MIN_SINGLE_GOAL = 3e-6
#: Radians times amplitudes below which measuring a cheap model costs more than it saves.
_MIN_SPLIT_WORK = 1e4
#: The coarsest models: kicks per radian of the fastest site, and Magnus steps per ramp.
_KICKS_PER_RADIAN, _STEPS_PER_RAMP = 0.25, 6
#: Radians of the fastest site between two samples of a running cost.
_SAMPLE_ANGLE = 1.0
#: A model this much finer stands in for the truth; its error is smaller by the fourth power.
_JUDGE = 2.5
#: The whole unitary pays up to so many levels for each ket of a batch, amplitudes, and runs.
_MAX_LEVELS, _MAX_RESIDUALS, _MAX_RUNS = 14, 64, 400


class Evolution:
    def __init__(self, goal: Goal, shaping: Shaping, pause: Callable[[], None]) -> None:
        self._goal, self._pause, self.shaping = goal, pause, shaping
        self._fineness, self._defects = 1.0, list[np.ndarray]()
        self._parts = [(t.ket.shape, t.block.drift, t.block.controls) for t in goal.trajectories]
        dims, drift, controls = self._parts[0]
        touched = [site for terms in (drift, *controls) for sites in terms for site in sites]
        self._dims = dims[: 1 + max(touched, default=0)]
        levels, size = math.prod(self._dims), math.prod(dims)
        is_few = levels**2 <= _MAX_LEVELS * size and size <= _MAX_RESIDUALS
        is_few &= len(shaping.edges) <= _MAX_RUNS
        self.has_jacobian = is_few and len(self._parts) == 1 and bool(controls)
        is_dear = goal.rate * shaping.slots * shaping.dt * size > _MIN_SPLIT_WORK
        may_split = is_dear and goal.wanted >= _MIN_SINGLE_GOAL and not self.has_jacobian
        self._may_split = may_split and can_split(dims, drift, controls)

    @cached_property
    def _tolerance(self) -> float:
        error = 0.01 * self._goal.wanted / len(self._shaped(self._fineness).taus)
        return max(10.0 ** math.floor(math.log10(error)), EXACT)

    @cached_property
    def _exact(self) -> list[ExactPropagator]:
        rest = self._tolerance, self._pause, HISTORY_BYTES // len(self._parts)
        return [ExactPropagator(*part, *rest) for part in self._parts]

    @cached_property
    def _split(self) -> list[SplittingPropagator]:
        return [SplittingPropagator(*part, self._pause) for part in self._parts]

    @cached_property
    def _matrix(self) -> list[MatrixPropagator]:
        return [MatrixPropagator(self._dims, *self._parts[0][1:], self._tolerance, self._pause)]

    def _shaped(self, fineness: float) -> Shaping:
        if not (shaping := self.shaping).bandwidth:
            return shaping
        stride = int(ramp_slots(shaping.bandwidth, shaping.dt) / (_STEPS_PER_RAMP * fineness))
        return replace(shaping, stride=stride)

    def _density(self, shaping: Shaping, fineness: float) -> float | None:
        """Kicks per unit time, if they pay: one costs less than half a product of the series."""
        if not self._may_split:
            return None
        goal, longest = self._goal, shaping.taus.max()
        density = fineness * max(_KICKS_PER_RADIAN * goal.rate, 0.99 / longest)
        return density if density < 2 * len(goal.window.sites) * goal.rate + 20 / longest else None

    def _model(self, fineness: float, exact: bool = False) -> tuple[Shaping, list[Any]]:
        shaping = self._shaped(fineness)
        if exact or not (density := self._density(shaping, fineness)):
            return shaping, self._exact
        for propagator in self._split:
            propagator.density = density
        return shaping, self._split

    @property
    def is_rough(self) -> bool:
        shaping = self._shaped(self._fineness)
        return shaping.stride > 2 or bool(self._density(shaping, self._fineness))

    def _inputs(self, shaping: Shaping, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        amps, goal = shaping.amps(variables), self._goal
        if goal.switches is not None:
            amps = np.hstack([amps, shaping.per_segment(goal.switches)])
        return amps, -shaping.taus if goal.backwards else shaping.taus

    def finals(
        self, variables: np.ndarray, finer: float = 1.0, exact: bool = False
    ) -> list[np.ndarray]:
        if self.has_jacobian and not self.shaping.bandwidth:  # spares building a second table
            shaping, propagators = self.shaping, self._matrix
        else:
            shaping, propagators = self._model(finer * self._fineness, exact)
        inputs = self._inputs(shaping, variables)
        kets = [
            p.propagate(one.ket, *inputs) for p, one in zip(propagators, self._goal.trajectories)
        ]
        return [ket / np.linalg.norm(ket) for ket in kets]

    def anchor(self, variables: np.ndarray) -> list[np.ndarray]:
        """The true final kets. From now on the model is shifted by what it misses on this pulse."""
        true, rough = self.finals(variables, _JUDGE, exact=True), self.finals(variables)
        phases = [np.exp(-1j * np.angle(np.vdot(*pair))) for pair in zip(rough, true)]
        self._defects = [phase * a - b for phase, a, b in zip(phases, true, rough)]
        return true

    def calibrate(self, variables: np.ndarray, tolerance: float) -> None:
        """Refine the model until its infidelity on this pulse is within `tolerance`."""
        while self.is_rough:
            pairs = zip(self.finals(variables, _JUDGE), self.finals(variables))
            error = max(1 - abs(np.vdot(*pair)) ** 2 for pair in pairs)
            if error <= tolerance:
                return
            self.refine(min(max((error / tolerance) ** 0.25, 1.1), 2.0 if error > 0.3 else 8.0))
            if error < 0.3 and error < 300 * tolerance:
                return  # near enough to trust the fourth power

    def refine(self, factor: float) -> None:
        self._fineness, self._defects = factor * self._fineness, []

    def keep_paths(self) -> None:
        self._may_split, self._defects = False, []

    def peaks(self, variables: np.ndarray) -> np.ndarray:
        """The populations of the first member's basis states, at each of many times."""
        self.keep_paths()
        shaping, (propagator, *_) = self._model(self._fineness)
        ket = self._goal.trajectories[0].ket
        propagator.propagate(ket, *self._inputs(shaping, variables), with_path=True)
        return abs(propagator.path().reshape(-1, *ket.shape)) ** 2

    def dynamics(
        self, sampled: bool = False, damped: bool = False
    ) -> tuple[Shaping, DynamicsMatrixFree]:
        goal, shaping = self._goal, self._shaped(self._fineness)
        propagators = self._matrix if damped else self._model(self._fineness)[1]
        switches = None if goal.switches is None else shaping.per_segment(goal.switches)
        kets = [one.ket for one in goal.trajectories]
        dynamics = DynamicsMatrixFree(propagators, kets, shaping.taus, len(shaping.norms), switches)
        dynamics.dyn_gen_phase = 1j if goal.backwards else -1j
        dynamics.defects = self._defects
        if sampled:
            dynamics.samples = max(1, round(goal.rate * shaping.taus.max() / _SAMPLE_ANGLE))
        return shaping, dynamics
