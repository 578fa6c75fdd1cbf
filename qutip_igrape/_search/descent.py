"""One try at one step: a self-contained task that any thread or remote worker can run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._engine import costs
from .._engine.propagator import Propagator
from .._model import terms as _terms
from .._model.convert import as_qobj
from .._model.model import Block
from .._model.shaping import Shaping
from .._model.states import Ket
from .._qtrl.dynamics import DynamicsMatrixFree
from .._qtrl.fidcomp import FidCompGuided, FidCompKet, FidCompPartialOverlap, FidCompPurity
from .._qtrl.optimizer import Halt, ShapedOptimizer

#: Sees the phase and the cost after each iteration; returns a reason to stop, or None.
Watch = Callable[[str, float], str | None]

_MAX_ITERATIONS = 5000
#: Iterations that a step may still need, at its present rate, before it counts as stalled. A step
#: that could simply be made longer gives up sooner.
_PATIENCE_FREE, _PATIENCE_FIXED, _PATIENCE_GUIDED = 1000, 3000, 2000
_GUIDE_WEIGHT = 4
#: The guide ends at this mean excitation, or once the step's own cost is off its plateau.
_GUIDE_GOAL, _OFF_PLATEAU = 4e-3, 0.1
#: Finer runs can close a gap of this factor to the goal; a wider one needs time, not detail.
_REFINABLE = 30


@dataclass(frozen=True, eq=False)
class Task:
    blocks: tuple[Block, ...]  # one for each member of the ensemble
    kets: tuple[np.ndarray, ...]
    backwards: bool
    subsystem: tuple[int, ...]
    aim: np.ndarray | None  # the subsystem's wanted ket; None asks only that it be pure
    guide: tuple[np.ndarray, ...] | None  # each site's home ket
    shaping: Shaping
    goal: float
    fixed_duration: bool
    seed: tuple[int, ...] = ()
    size: float = 1.0  # of the random start, in radians
    start: np.ndarray | None = None  # [slot, control], in place of a random start
    hint: np.ndarray | None = None  # the same, but only if it is the better start
    switches: np.ndarray | None = None  # [slot, switched coupler]

    @property
    def work(self) -> int:
        """Roughly, what an iteration costs."""
        return sum(ket.size for ket in self.kets) * len(self.shaping.taus)

    def is_met_already(self) -> bool:
        dims = self.kets[0].shape
        if self.aim is None:
            cost = costs.impurity(dims, self.subsystem)
        else:
            cost = costs.missed_overlap(dims, self.subsystem, self.aim.ravel())
        return all(cost(ket)[0] <= 1e-3 * self.goal for ket in self.kets)


@dataclass(frozen=True, eq=False)
class Outcome:
    amps: np.ndarray  # [slot, control], in the order of optimisation
    cost: float
    history: np.ndarray
    guide_iterations: int
    final: np.ndarray
    record: dict[str, Any]  # the plain attributes of qtrl's OptimResult


def attempt(task: Task, watch: Watch, threads: int = 1) -> Outcome:
    """Optimise with the guide, then with the step's own cost, then on finer runs if need be."""
    run = _Attempt(task, watch, threads)
    if task.guide is not None and task.start is None and run.cost() > task.goal:
        run.optimise("guide")
    guide_iterations = len(run.history)
    run.optimise("cost")
    if task.fixed_duration and task.goal < run.cost() < _REFINABLE * task.goal and run.refine():
        run.optimise("cost")

    first, last = run.results[0], run.results[-1]
    record = {name: value for name, value in vars(last).items() if np.isscalar(value)}
    for total in ("num_iter", "num_fid_func_calls", "wall_time"):
        record[total] = sum(getattr(result, total) for result in run.results)
    record["initial_fid_err"] = first.initial_fid_err
    amps = run.shaping.per_slot(run.dynamics.ctrl_amps)
    history = np.array([first.initial_fid_err, *run.history])
    final = run.dynamics.final_kets[0]
    return Outcome(amps, last.fid_err, history, guide_iterations, final, record)


class _Attempt:
    def __init__(self, task: Task, watch: Watch, threads: int) -> None:
        self._task, self._watch, self.shaping = task, watch, task.shaping
        self.history: list[float] = []
        self.results: list[Any] = []
        self._halted = False
        # The search needs only a small part of the goal's accuracy; the pulse is verified exactly.
        digits = math.floor(math.log10(1e-2 * task.goal / len(task.shaping.taus)))
        tolerance = 10.0 ** max(digits, -14)
        self._propagators = [
            Propagator(ket.shape, block.drift, block.controls, tolerance=tolerance, threads=threads)
            for block, ket in zip(task.blocks, task.kets)
        ]
        if task.start is None:
            self._variables = self.shaping.random(np.random.default_rng(task.seed), task.size)
        else:
            self._variables = self.shaping.fit(task.start)
        self._build()
        if task.hint is not None:
            unhinted, hinted = self.cost(), self.shaping.fit(task.hint)
            self.dynamics.update_ctrl_amps(self.shaping.amps(hinted))
            if self.cost() < unhinted:
                self._variables = hinted
            self.dynamics.update_ctrl_amps(self.shaping.amps(self._variables))

    def _build(self) -> None:
        task, shaping = self._task, self.shaping
        switches = None if task.switches is None else task.switches[shaping.segments[:-1]]
        self.dynamics = dynamics = DynamicsMatrixFree(
            self._propagators, task.kets, shaping.taus, len(shaping.norms), switches
        )
        dynamics.dyn_gen_phase = 1j if task.backwards else -1j
        self._own: FidCompKet
        if task.aim is None:
            self._own = FidCompPurity(dynamics, task.subsystem)
        else:
            self._own = FidCompPartialOverlap(dynamics, task.subsystem, as_qobj(Ket(task.aim)))
        dynamics.fid_computer = self._own
        dynamics.initialize_controls(shaping.amps(self._variables), init_tslots=False)

    def cost(self) -> float:
        """The step's own cost, whichever is being optimised."""
        self._own.flag_system_changed()
        return self._own.get_fid_err()

    def refine(self) -> bool:
        """Halve the runs of held amplitude, if there are any."""
        edges = self.shaping.edges
        if self._halted or len(self.shaping.taus) == edges[-1]:
            return False
        per_slot = self.shaping.per_slot(self.dynamics.ctrl_amps)
        self.shaping = replace(self.shaping, edges=np.union1d(edges, (edges[1:] + edges[:-1]) // 2))
        self._variables = self.shaping.fit(per_slot)
        self._build()
        return True

    def optimise(self, phase: str) -> None:
        task = self._task
        computer, goal, hand_over = self._own, task.goal, False
        patience = _PATIENCE_FIXED if task.fixed_duration else _PATIENCE_FREE
        if phase == "guide" and task.guide is not None:
            computer = FidCompGuided(self._own, _mean_excitation(task.guide))
            goal, patience = max(goal, _GUIDE_WEIGHT * _GUIDE_GOAL), _PATIENCE_GUIDED
            # When freezing in fixed slots, the next step has no time for a large remainder.
            freezes = task.aim is not None and len(task.subsystem) < len(task.guide)
            hand_over = not (freezes and task.fixed_duration)

        def watch(cost: float) -> None:
            if reason := self._watch(phase, cost):
                self._halted = True
                raise Halt(reason)
            if hand_over and self.cost() <= _OFF_PLATEAU:
                raise Halt("The guide has done its work")

        self.dynamics.fid_computer = computer
        computer.flag_system_changed()
        optimizer = ShapedOptimizer(
            self.dynamics,
            self.shaping,
            goal,
            variables=self._variables,
            patience=patience,
            watch=watch,
        )
        optimizer.termination_conditions.max_iterations = _MAX_ITERATIONS
        if self._halted or not self._variables.size:
            optimizer.termination_conditions.max_fid_func_calls = 0
        self.results.append(optimizer.run_optimization())
        self.history += optimizer.costs
        assert optimizer.variables is not None
        self._variables = optimizer.variables


def _mean_excitation(home: tuple[np.ndarray, ...]) -> costs.Cost:
    """The guide: the mean probability of finding a site away from home, weighted."""
    away: _terms.Terms = {
        (site,): sparse.coo_array(np.eye(len(ket)) - np.outer(ket, ket.conj()))
        for site, ket in enumerate(home)
    }
    operator = _terms.embed(away, [len(ket) for ket in home]).tocsr()
    return costs.expectation(operator * (_GUIDE_WEIGHT / len(home)))
