"""One descent towards one goal, in qtrl. It depends on its fields alone, and can run anywhere."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._engine import costs
from .._engine.exact import ExactPropagator
from .._model.shaping import Shaping
from .._qtrl.dynamics import DynamicsMatrixFree
from .._qtrl.fidcomp import FidCompGiven
from .._qtrl.optimizer import Halt, StepOptimizer
from .._results.step import Solution
from .._runtime.monitor import Monitor, Progress
from .goal import GUIDE_WEIGHT, Goal

_MAX_ITERATIONS = 5000
#: Iterations that a step may still need, at its present rate, before it counts as stalled. A step
#: that could simply be made longer gives up sooner.
_PATIENCE_FREE, _PATIENCE_FIXED, _PATIENCE_GUIDED = 1000, 3000, 2000
#: The guide ends at this mean excitation, or once the step's own cost is off its plateau.
_GUIDE_GOAL, _OFF_PLATEAU = 4e-3, 0.1
#: Finer runs can close a gap of this factor to the goal; a wider one needs time, not detail.
_REFINABLE = 30


@dataclass(frozen=True, eq=False)
class Descent:
    goal: Goal
    shaping: Shaping
    fixed_duration: bool
    stage: tuple[int, int] = (0, 0)  # which, and of how many
    seed: tuple[int, ...] = ()
    size: float = 1.0  # of the random start, in radians
    start: np.ndarray | None = None  # [slot, control], in place of a random start
    hint: np.ndarray | None = None  # the same, but only if it is the better start

    @property
    def work(self) -> int:
        """Roughly, what an iteration costs."""
        return sum(one.ket.size for one in self.goal.trajectories) * len(self.shaping.taus)

    def suffices(self, result: Solution) -> bool:
        return result.cost <= self.goal.most

    def __call__(self, monitor: Monitor) -> Solution:
        """Optimise with the guide, then with the goal's own cost, then on finer runs if need be."""
        run, wanted = _Run(self, monitor), self.goal.wanted
        if self.goal.guide is not None and self.start is None and run.cost() > wanted:
            run.optimise("guide")
        guide_iterations = len(run.history)
        run.optimise("cost")
        if self.fixed_duration and wanted < run.cost() < _REFINABLE * wanted and run.refine():
            run.optimise("cost")

        first, last = run.results[0], run.results[-1]
        record = {name: value for name, value in vars(last).items() if np.isscalar(value)}
        for total in ("num_iter", "num_fid_func_calls", "wall_time"):
            record[total] = sum(getattr(result, total) for result in run.results)
        record["initial_fid_err"] = first.initial_fid_err
        amps, final = run.shaping.per_slot(run.dynamics.ctrl_amps), run.dynamics.final_kets[0]
        history = np.array([first.initial_fid_err, *run.history])
        return Solution(amps, last.fid_err, history, guide_iterations, final, record)


class _Run:
    def __init__(self, descent: Descent, monitor: Monitor) -> None:
        self._descent, self._goal, self._monitor = descent, descent.goal, monitor
        self.shaping = descent.shaping
        self.history: list[float] = []
        self.results: list[Any] = []
        self._halted, self._iteration = False, 0
        # The search needs only a small part of the goal's accuracy; the pulse is verified exactly.
        digits = math.floor(math.log10(1e-2 * self._goal.wanted / len(self.shaping.taus)))
        self._propagators = [
            ExactPropagator(
                one.ket.shape, one.block.drift, one.block.controls, 10.0 ** max(digits, -14)
            )
            for one in self._goal.trajectories
        ]
        if descent.start is None:
            self._variables = self.shaping.random(np.random.default_rng(descent.seed), descent.size)
        else:
            self._variables = self.shaping.fit(descent.start)
        self._build()
        if descent.hint is not None:
            unhinted, hinted = self.cost(), self.shaping.fit(descent.hint)
            self.dynamics.update_ctrl_amps(self.shaping.amps(hinted))
            if self.cost() < unhinted:
                self._variables = hinted
            self.dynamics.update_ctrl_amps(self.shaping.amps(self._variables))

    def _build(self) -> None:
        goal, shaping = self._goal, self.shaping
        switches = None if goal.switches is None else goal.switches[shaping.segments[:-1]]
        kets = [one.ket for one in goal.trajectories]
        self.dynamics = dynamics = DynamicsMatrixFree(
            self._propagators, kets, shaping.taus, len(shaping.norms), switches
        )
        dynamics.dyn_gen_phase = 1j if goal.backwards else -1j
        dynamics.fid_computer = self._own = FidCompGiven(dynamics, goal.cost)
        dynamics.initialize_controls(shaping.amps(self._variables), init_tslots=False)

    def cost(self) -> float:
        """The goal's own cost, whichever is being optimised."""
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
        goal, fixed, window = self._goal, self._descent.fixed_duration, self._goal.window
        computer, wanted, hand_over = self._own, goal.wanted, False
        patience = _PATIENCE_FIXED if fixed else _PATIENCE_FREE
        if phase == "guide" and goal.guide is not None:
            computer = FidCompGiven(self.dynamics, costs.Sum(goal.cost, goal.guide))
            wanted, patience = max(wanted, GUIDE_WEIGHT * _GUIDE_GOAL), _PATIENCE_GUIDED
            # When freezing in fixed slots, the next step has no time for a large remainder.
            hand_over = not (
                fixed and window.cost == "overlap" and window.subsystem != window.sites
            )

        def watch(cost: float) -> None:
            self._iteration += 1
            stage, stages = self._descent.stage
            now = Progress(
                stage, stages, window.sites, phase, self._iteration, cost, goal.wanted, 0
            )
            if reason := self._monitor.report(now):
                self._halted = True
                raise Halt(reason)
            if hand_over and self.cost() <= _OFF_PLATEAU:
                raise Halt("The guide has done its work")

        self.dynamics.fid_computer = computer
        computer.flag_system_changed()
        optimizer = StepOptimizer(
            self.dynamics, self.shaping, wanted, self._variables, patience, watch
        )
        optimizer.termination_conditions.max_iterations = _MAX_ITERATIONS
        if self._halted or not self._variables.size:
            optimizer.termination_conditions.max_fid_func_calls = 0
        self.results.append(optimizer.run_optimization())
        self.history += optimizer.costs
        assert optimizer.variables is not None
        self._variables = optimizer.variables
