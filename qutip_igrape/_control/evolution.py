"""The dynamics on which a descent runs: the cheapest whose error, measured, is small enough."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._engine import Propagator
from .._engine.costs import MissedOverlap, plain
from .._engine.exact import EXACT, HISTORY_BYTES
from .._engine.kicks import KickPropagator, can_kick
from .._engine.matrix import MatrixPropagator
from .._engine.parallel import BatchHalves, TimeHalves
from .._engine.splitting import SplittingPropagator, can_split
from .._engine.two_level import TwoLevelPropagator
from .._model.ensemble import Trajectory
from .._model.model import norm
from .._model.sectors import sector_propagator
from .._model.terms import support
from .._runtime.log import log
from .._runtime.monitor import poll
from .flow import Defect, Flow, exact_propagator
from .noise import CoefficientCost
from .parameters import ParameterMap
from .problem import ControlProblem

#: The series is cut at a hundredth of the goal, or of this.
_MAX_GOAL = 3e-3
#: And here, for kets whose small differences make the loss to noise.
_NOISE_TOLERANCE = 1e-10
#: Single precision is too noisy for a smaller cost.
_MIN_SINGLE_GOAL = 3e-6
#: Radians times amplitudes below which measuring a cheap model costs more than it saves.
_MIN_SPLIT_WORK = 1e4
#: The coarsest splitting, in kicks per radian of the fastest site.
_KICKS_PER_RADIAN = 0.25
#: In one segment. Their places are Gauss's, whose rule takes cubic time to find.
_MAX_KICKS = 300
#: The same for sites of more levels. Their couplings must be at most this share of that rate, and
#: a segment at most so many radians long: the series crosses a longer one faster.
_WEAK_KICKS_PER_RADIAN = 0.7
_WEAK_COUPLING = 0.06
_MAX_KICKED_ANGLE = 2.5
#: Each length of a segment needs a polynomial of its own.
_MAX_KICKED_LENGTHS = 4
#: Radians of the fastest site between two samples of a running cost.
_SAMPLE_ANGLE = 2.0
#: A model this much finer stands in for the truth; its error is smaller by the fourth power.
_REFERENCE = 2.5
#: Past this work, an exact propagation costs ten gradients, and a model twice as fine again serves.
_MAX_EXACT_WORK = 2e6
#: The whole unitary pays up to so many levels for each ket of a batch, amplitudes, and runs.
_MAX_LEVELS = 14
_MAX_RESIDUALS = 64
_MAX_RUNS = 400
#: It is kept at every node of the quadrature, whose number grows with the radians of a pulse.
_MAX_STORED_ANGLE = 1e4
#: The work of an iteration from which a second thread pays, and the amplitudes to divide for it.
_MIN_SHARED_WORK = 1e5
_MIN_HALVED = 512


class SearchDynamics:
    def __init__(self, problem: ControlProblem, pause: Callable[[], None], cores: int) -> None:
        self._problem = problem
        self._pause = pause
        self.parameters = problem.parameters
        self._defect: Defect | None = None
        self._is_large = problem.work >= _MIN_SHARED_WORK
        self._cores = cores if self._is_large else 1
        first = problem.trajectories[0]
        objective = problem.objective
        block = first.block
        dims = first.ket.shape
        touched = set().union(*map(support, (block.drift, *block.controls)))
        self._dims = dims[: 1 + max(touched, default=0)]
        levels = math.prod(self._dims)
        size = math.prod(dims)
        is_plain = block.dissipator is None and not first.stacked
        self._is_one = is_plain and len(problem.trajectories) == 1
        is_few = levels**2 <= _MAX_LEVELS * size and size <= _MAX_RESIDUALS
        is_few &= self.parameters.waveform.basis.runs < _MAX_RUNS and bool(
            self.parameters.drive.sent
        )
        is_squares = hasattr(plain(objective.cost), "missed") and not self.parameters.drive.shape
        is_squares = is_squares and not self.parameters.drive.limits.least_mean
        angle = problem.rate * self.parameters.slots * self.parameters.drive.dt
        self.has_jacobian = is_few and self._is_one and is_squares and angle < _MAX_STORED_ANGLE
        pays = angle * size > _MIN_SPLIT_WORK and objective.wanted >= _MIN_SINGLE_GOAL
        blocks = (one.block for one in problem.trajectories)
        self._may_split = is_plain and pays and not self.has_jacobian
        self._may_split = self._may_split and all(
            can_split(dims, b.drift, b.controls) for b in blocks
        )
        self._may_kick = is_plain and pays and not self.has_jacobian and self._is_weakly_coupled()
        self._is_two_level = first.stacked and touched <= {0, len(dims) - 1} and dims[0] == 2
        self._is_two_level &= block.dissipator is None and not objective.twins
        self._needs_path = False
        self._confined = None
        if self._is_one and not (self.has_jacobian or objective.running or objective.noise):
            self._confined = sector_propagator(block, first.ket, self._tolerance, pause)
        if self._confined:
            self._may_split = False
            self._may_kick = False
        self._built: dict[tuple[str, bool], list[Propagator]] = {}

    def _is_weakly_coupled(self) -> bool:
        problem = self._problem
        if problem.rate * abs(self.parameters.taus).max() > _MAX_KICKED_ANGLE:
            return False
        if len(np.unique(self.parameters.taus)) > _MAX_KICKED_LENGTHS:
            return False
        if not all(
            can_kick(t.ket.shape, t.block.drift, t.block.controls) for t in problem.trajectories
        ):
            return False
        drift = problem.trajectories[0].block.drift
        couplings = {sites: matrix for sites, matrix in drift.items() if len(sites) > 1}
        return norm(couplings) <= _WEAK_COUPLING * problem.rate

    @cached_property
    def _tolerance(self) -> float:
        error = 0.01 * min(self._problem.objective.wanted, _MAX_GOAL) / len(self.parameters.taus)
        return max(10.0 ** math.floor(math.log10(error)), EXACT)

    def _density(self, parameters: ParameterMap) -> float | None:
        """Kicks per unit time, if they pay: one costs less than half a product of the series."""
        if self._may_kick:
            per_radian = parameters.fineness * _WEAK_KICKS_PER_RADIAN
            return per_radian * self._problem.rate if per_radian < 8 else None
        if not self._may_split:
            return None
        rate = self._problem.rate
        longest = abs(parameters.taus).max()
        density = parameters.fineness * max(_KICKS_PER_RADIAN * rate, 0.99 / longest)
        pays = density < 2 * len(self._problem.sites) * rate + 20 / longest
        return density if pays and density * longest <= _MAX_KICKS else None

    def _one(self, kind: str, trajectory: Trajectory) -> Propagator:
        poll()
        parts = trajectory.ket.shape, trajectory.block.drift, trajectory.block.controls
        if kind == "kicks":
            return KickPropagator(*parts, trajectory.block.absorption, self._pause)
        if kind == "splitting":
            return SplittingPropagator(*parts, self._pause)
        if kind == "two-level":
            return TwoLevelPropagator(*parts, self._tolerance)
        if kind == "unitary":
            return MatrixPropagator(self._dims, *parts[1:], self._tolerance, self._pause)
        history = HISTORY_BYTES // len(self._problem.trajectories)
        return exact_propagator(
            trajectory, self._tolerance, self._pause, history, self.parameters.drive.sign
        )

    def _build(self, kind: str, overlap_only: bool) -> list[Any]:
        """A large lone trajectory is halved, along its batch or else in time, for two cores."""
        first = self._problem.trajectories[0]
        objective = self._problem.objective
        if self._confined and not self._needs_path:
            return [self._confined]
        log.debug("propagator on sites %s: %s, for its size and terms", self._problem.sites, kind)
        if (
            self._is_one
            and self._is_large
            and first.ket.size >= _MIN_HALVED
            and not self._needs_path
        ):
            if first.ket.ndim > len(self._dims) and first.ket.shape[-1] % 4 == 0:
                half = replace(first, ket=np.split(first.ket, 2, axis=-1)[0])
                return [BatchHalves([self._one(kind, half) for _ in range(2)], self._cores)]
            readout = objective.readout
            cost = plain(objective.cost)
            if overlap_only and isinstance(cost, MissedOverlap) and not readout.numbers:
                aim = cost.aim(first.ket.shape)
                if aim is not None and len(self.parameters.taus) > 1:
                    aim = readout.back(aim[None], np.zeros(0))[0]
                    return [
                        TimeHalves([self._one(kind, first) for _ in range(2)], aim, self._cores)
                    ]
        if overlap_only:
            return self._propagators(kind, False)
        return [self._one(kind, one) for one in self._problem.trajectories]

    def _propagators(self, kind: str, overlap_only: bool) -> list[Propagator]:
        if (kind, overlap_only) not in self._built:
            self._built[kind, overlap_only] = self._build(kind, overlap_only)
        return self._built[kind, overlap_only]

    def _flow(self, parameters: ParameterMap, kind: str = "", overlap_only: bool = False) -> Flow:
        density = None if kind else self._density(parameters)
        if density:
            kind = "kicks" if self._may_kick else "splitting"
        kind = kind or "series"
        kind = "two-level" if self._is_two_level and not self._needs_path else kind
        propagators = self._propagators(kind, overlap_only)
        for propagator in propagators if density else ():
            for part in getattr(propagator, "halves", [propagator]):
                part.density = density
        return Flow(self._problem.trajectories, propagators, self._cores)

    @property
    def is_rough(self) -> bool:
        return self.parameters.is_rough or bool(self._density(self.parameters))

    def finals(self, variables: np.ndarray, finer: float = 1.0, exact: bool = False) -> np.ndarray:
        parameters = self.parameters.refined(finer)
        series = "series" if exact else ""
        spares_a_table = self.has_jacobian and not parameters.is_rough
        flow = self._flow(parameters, "unitary" if spares_a_table else series)
        amps = parameters.coefficients(parameters.waveform.values(variables))
        return flow.propagate(amps, parameters.taus)

    def correct(self, variables: np.ndarray) -> np.ndarray:
        """The true final states. From now on the model is shifted by its defect on this pulse."""
        is_costly = self._density(self.parameters) and self._problem.work > _MAX_EXACT_WORK
        true = self.finals(variables, _REFERENCE * (2 if is_costly else 1), exact=not is_costly)
        self._defect = Defect(self.finals(variables), true, self._problem.objective.readout.is_open)
        return true

    def calibrate(self, variables: np.ndarray, tolerance: float) -> None:
        """Refine the model until its infidelity on this pulse is within `tolerance`."""
        while self.is_rough:
            pairs = zip(self.finals(variables, _REFERENCE), self.finals(variables))
            error = max(
                1 - abs(np.vdot(a, b)) ** 2 / abs(np.vdot(a, a) * np.vdot(b, b)) for a, b in pairs
            )
            if error <= tolerance:
                return
            self.refine(min(max((error / tolerance) ** 0.25, 1.1), 2.0 if error > 0.3 else 8.0))
            if error < 0.3 and error < 300 * tolerance:
                return  # near enough to trust the fourth power

    @cached_property
    def noise(self) -> CoefficientCost | None:
        """It only steers, so the cheap model serves as it is."""
        noise = self._problem.objective.noise
        density = self._density(self.parameters) if self._may_kick else None

        def propagator_for(trajectory: Trajectory) -> Propagator:
            block = trajectory.block
            parts = (trajectory.ket.shape, block.drift, block.controls)
            if not (density and can_kick(*parts)):
                return exact_propagator(trajectory, _NOISE_TOLERANCE, self._pause)
            kicks = KickPropagator(*parts, {}, self._pause)
            kicks.density = density
            return kicks

        if noise is None:
            return None
        return noise.cost(self._problem.rate, propagator_for, self._pause, self._cores)

    def refine(self, factor: float) -> None:
        self.parameters = self.parameters.refined(factor)
        self._defect = None

    def keep_paths(self) -> None:
        if (self._is_large or self._confined) and not self._needs_path:
            self._built.clear()
        self._may_split = False
        self._may_kick = False
        self._needs_path = True
        self._defect = None

    def flow(self, sampled: bool = False, damped: bool = False, overlap_only: bool = False) -> Flow:
        """`overlap_only` allows final states that are right only in the objective's own cost."""
        overlap_only &= self._defect is None
        flow = self._flow(self.parameters, "unitary" if damped else "", overlap_only)
        flow.defect = self._defect
        if sampled:
            angle = self._problem.rate * abs(self.parameters.taus).max()
            flow.samples = max(1, round(angle / _SAMPLE_ANGLE))
        return flow
