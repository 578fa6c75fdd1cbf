"""The dynamics on which a descent runs: the cheapest whose error, measured, is small enough."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.exact import HISTORY_BYTES, ExactPropagator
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


class Evolution:
    def __init__(self, goal: Goal, shaping: Shaping, pause: Callable[[], None]) -> None:
        self._goal, self._pause, self.shaping = goal, pause, shaping
        self._fineness, self._exact = 1.0, list[ExactPropagator]()
        self._split: list[SplittingPropagator] = []
        self._defects: list[np.ndarray] = []
        parts = [(one.ket.shape, one.block.drift, one.block.controls) for one in goal.trajectories]
        turns = goal.rate * shaping.slots * shaping.dt
        is_dear = turns * goal.trajectories[0].ket.size > _MIN_SPLIT_WORK
        if goal.wanted >= _MIN_SINGLE_GOAL and is_dear and can_split(*parts[0]):
            self._split = [SplittingPropagator(*part, pause) for part in parts]

    def _model(self, fineness: float, exact: bool = False) -> tuple[Shaping, list[Any]]:
        shaping, goal = self.shaping, self._goal
        if shaping.bandwidth:
            stride = int(ramp_slots(shaping.bandwidth, shaping.dt) / (_STEPS_PER_RAMP * fineness))
            shaping = replace(shaping, stride=stride)
        density = fineness * max(_KICKS_PER_RADIAN * goal.rate, 0.99 / shaping.taus.max())
        # A kick costs less than half a product of the exact series.
        pays = density < 2 * len(goal.window.sites) * goal.rate + 20 / shaping.taus.max()
        if self._split and pays and not exact:
            for propagator in self._split:
                propagator.density = density
            return shaping, self._split
        if not self._exact:
            # The search needs only a small part of the goal's accuracy.
            digits = math.floor(math.log10(1e-2 * goal.wanted / len(shaping.taus)))
            rest = 10.0 ** max(digits, -14), self._pause, HISTORY_BYTES // len(goal.trajectories)
            self._exact = [
                ExactPropagator(one.ket.shape, one.block.drift, one.block.controls, *rest)
                for one in goal.trajectories
            ]
        return shaping, self._exact

    @property
    def is_rough(self) -> bool:
        shaping, propagators = self._model(self._fineness)
        return shaping.stride > 2 or propagators is self._split

    def _inputs(self, shaping: Shaping, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        amps, goal = shaping.amps(variables), self._goal
        if goal.switches is not None:
            amps = np.hstack([amps, shaping.per_segment(goal.switches)])
        return amps, -shaping.taus if goal.backwards else shaping.taus

    def finals(self, variables: np.ndarray, finer: float = 1.0, exact: bool = False) -> list[np.ndarray]:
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
        self._split, self._defects = [], []

    def peaks(self, variables: np.ndarray) -> np.ndarray:
        """The populations of the first member's basis states, at each of many times."""
        self.keep_paths()
        shaping, (propagator, *_) = self._model(self._fineness)
        ket = self._goal.trajectories[0].ket
        propagator.propagate(ket, *self._inputs(shaping, variables), with_path=True)
        return abs(propagator.path().reshape(-1, *ket.shape)) ** 2

    def dynamics(self, sampled: bool = False) -> tuple[Shaping, DynamicsMatrixFree]:
        goal, (shaping, propagators) = self._goal, self._model(self._fineness)
        switches = None if goal.switches is None else shaping.per_segment(goal.switches)
        kets = [one.ket for one in goal.trajectories]
        dynamics = DynamicsMatrixFree(propagators, kets, shaping.taus, len(shaping.norms), switches)
        dynamics.dyn_gen_phase = 1j if goal.backwards else -1j
        dynamics.defects = self._defects
        if sampled:
            dynamics.samples = max(1, round(goal.rate * shaping.taus.max() / _SAMPLE_ANGLE))
        return shaping, dynamics
