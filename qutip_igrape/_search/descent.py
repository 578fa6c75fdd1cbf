"""One descent towards one goal, in qtrl. It depends on its fields alone, and can run anywhere."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from .._engine import costs
from .._model.shaping import Shaping
from .._qtrl.damped import DampedOptimizer
from .._qtrl.fidcomp import FidCompGiven, FidCompRunning, ensemble_cost
from .._qtrl.optimizer import Halt, StepOptimizer
from .._results.step import Solution
from .._runtime.monitor import Monitor, Progress
from .evolution import Evolution
from .goal import Goal

_MAX_ITERATIONS = 5000
#: Iterations over which progress is measured; fewer would take a saddle for a stall.
_WINDOW, _DAMPED_WINDOW = 40, 8
#: A cost that falls by this share in half a window, faster than before, is leaving a saddle.
#: Saddles lie above the second number, where even damped steps are given the long window.
_LEAVING, _SADDLE = 0.01, 0.3
#: The work up to which a guide that led nowhere is followed by a try without it.
_CHEAP = 20_000
#: The guide ends at this cost, or once the goal's own cost is off its plateau.
_GUIDE_GOAL, _OFF_PLATEAU = 0.016, 0.1
#: Finer runs can close a gap of this factor to the goal; a wider one needs time, not detail.
_REFINABLE = 30
#: The infidelity that a cheap model may have: far from the goal, and as a multiple of the goal.
_ROUGH, _ACCURATE = 3e-2, 2
#: A corrected model is optimised to this share of the goal, since the correction drifts.
_AIM = 0.94
#: A running cost has settled once a window of iterations gains less than this share of it.
_SETTLED = 0.004


class _AbandonedError(Exception):
    """The run was stopped in the middle of a propagation."""


@dataclass(frozen=True, eq=False)
class Descent:
    goal: Goal
    shaping: Shaping
    patience: float  # it stalls when, at its recent rate, it would need more iterations than this
    stage: tuple[int, int] = (0, 0)  # which, and of how many
    seed: tuple[int, ...] = ()
    size: float = 1.0  # of the random start, in radians
    start: np.ndarray | None = None  # [slot, control], in place of a random start
    hint: np.ndarray | None = None  # the same, but only if it is the better start
    refinements: int = 0  # how often the runs may be halved after a near miss
    tidy: int = 0  # iterations to spend on the running cost, or on the power if there is none

    @property
    def work(self) -> int:
        """Roughly, what an iteration costs; the constant stands for the Python around it."""
        turns = self.goal.rate * self.shaping.slots * self.shaping.dt
        runs = max(len(self.shaping.edges), turns / 4)
        return int(2000 + sum(8 + one.ket.size for one in self.goal.trajectories) * runs)

    def suffices(self, result: Solution) -> bool:
        return result.cost <= self.goal.most

    def __call__(self, monitor: Monitor) -> Solution:
        run = _Run(self, monitor)
        with suppress(_AbandonedError):
            run.reach()
            if self.tidy and not run.halted and run.cost <= self.goal.most:
                run.tidy()
            run.inspect()
        return run.solution()


class _Run:
    def __init__(self, descent: Descent, monitor: Monitor) -> None:
        self._descent, self._goal, self._monitor = descent, descent.goal, monitor
        self._evolution = Evolution(descent.goal, descent.shaping, self._pause)
        self._history: list[float] = []
        self._results: list[Any] = []
        self._facts: dict[str, float] = {}
        self._guided, self._iteration, self._window = 0, 0, _WINDOW
        self._tolerance = min(_ACCURATE * descent.goal.wanted, _ROUGH)
        self.halted, self.cost = False, math.inf
        self._finals = [one.ket for one in self._goal.trajectories]
        if descent.start is None:
            self._variables = descent.shaping.random(
                np.random.default_rng(descent.seed), descent.size
            )
        else:
            self._variables = descent.shaping.fit(descent.start)

    def _pause(self) -> None:
        if self._monitor.stop_reason:
            raise _AbandonedError

    def _take(self, variables: np.ndarray, finals: list[np.ndarray]) -> None:
        self._variables, self._finals = variables, finals
        self.cost = ensemble_cost(self._goal.cost, finals)[0]

    def reach(self) -> None:
        """Optimise with the guide, then with the goal's own cost, then on finer runs if need be."""
        descent, goal, evolution = self._descent, self._goal, self._evolution
        guided = goal.guide is not None and descent.start is None
        # Among few states, a start over the whole range has an overlap with any target.
        guided &= descent.size < math.inf or goal.trajectories[0].ket.size > 32
        evolution.calibrate(self._variables, _ROUGH if guided else self._tolerance)
        if descent.hint is not None:
            starts = self._variables, descent.shaping.fit(descent.hint)
            costs_ = [ensemble_cost(goal.cost, evolution.finals(start))[0] for start in starts]
            self._variables = starts[int(np.argmin(costs_))]
        if guided and goal.guide is not None:
            start = self._variables
            computer = partial(FidCompGiven, cost=costs.Sum(goal.cost, goal.guide))
            self._optimise("guide", computer, max(goal.wanted, _GUIDE_GOAL), self._guide_is_done)
            self._guided = len(self._history) - 1
            if self.cost > 0.9:  # the goal's own cost has no slope here, but it may at the start
                if self.halted or descent.work > _CHEAP or len(goal.window.sites) > 2:
                    return
                self._variables = start
            evolution.calibrate(self._variables, self._tolerance)
        self._converge()
        for _ in range(descent.refinements):
            is_last_word = goal.window.cost == "polish" and descent.work <= _CHEAP
            is_near = self.cost < _REFINABLE * goal.wanted or is_last_word
            if self.cost > goal.wanted and is_near and self._halve_runs():
                self._converge()

    def _guide_is_done(self, history: list[float], wanted: float) -> bool:
        if self._goal.may_hand_over and self.cost <= _OFF_PLATEAU:
            return True
        return self._stalls(history, wanted)

    def _stalls(self, history: list[float], wanted: float) -> bool:
        window = self._window if history[-1] < _SADDLE else _WINDOW
        if len(history) <= window:
            return False
        first, middle, last = (math.log(history[-1 - k]) for k in (window, window // 2, 0))
        if middle - last > max(first - middle, _LEAVING) and history[-1] > _OFF_PLATEAU:
            return False  # it is gathering speed, as it does when it leaves a saddle
        rate = (first - last) / _WINDOW
        return rate * self._descent.patience < math.log(history[-1] / wanted)

    def _converge(self) -> None:
        """On the goal's own cost. A cheap model is corrected until the true cost meets the goal."""
        goal, evolution = self._goal, self._evolution
        computer = partial(FidCompGiven, cost=goal.cost)
        if self._descent.start is not None and evolution.is_rough:
            evolution.anchor(self._variables)
            wanted = _AIM * goal.wanted
        else:  # there is no use in getting much nearer than the model is
            wanted = goal.wanted + evolution.is_rough * self._tolerance / 2
        for rounds in count():
            self._optimise("cost", computer, wanted, self._stalls)
            if self.halted or not evolution.is_rough:
                return
            believed = self.cost
            self._take(self._variables, evolution.anchor(self._variables))
            if believed > wanted or self.cost <= goal.wanted:
                return
            if (rounds > 1 and self.cost > 1.2 * believed) or rounds > 5:
                evolution.refine(1.4)
                if evolution.is_rough:
                    evolution.anchor(self._variables)
            wanted = _AIM * goal.wanted

    def _halve_runs(self) -> bool:
        old, edges = self._evolution.shaping, self._evolution.shaping.edges
        if self.halted or old.bandwidth or len(edges) > old.slots:
            return False
        new = replace(old, edges=np.union1d(edges, (edges[1:] + edges[:-1]) // 2))
        self._evolution.shaping, self._variables = new, new.fit(old.per_slot(self._variables))
        return True

    def tidy(self) -> None:
        """Among pulses that meet the goal, seek the least running cost, or else the least power."""
        goal, shaping = self._goal, self._evolution.shaping
        before = self._variables, self._finals, len(self._history)
        if goal.running:
            self._evolution.keep_paths()
        energy = shaping.dt * ((shaping.per_slot(self._variables) * shaping.norms) ** 2).sum()
        power = np.full(len(shaping.norms), goal.power)
        if not goal.has_losses:
            # The error at the optimum is about the square of the penalty.
            power = 0.5 * math.sqrt(goal.wanted) * shaping.norms**2 / (energy or 1.0)

        def settled(history: list[float], _: float) -> bool:
            gain = history[max(-1 - _WINDOW, -len(history))] / history[-1] - 1
            return len(history) >= self._descent.tidy or (
                len(history) > _WINDOW and gain < _SETTLED
            )

        weight, most = 1.0, max(goal.wanted, self.cost)
        for _ in range(4 if goal.has_losses else 1):
            computer = partial(
                FidCompRunning, cost=goal.cost, running=goal.running, power=power, weight=weight
            )
            self._optimise("loss", computer, -math.inf, settled)
            if self.cost <= most:
                break
            weight *= max(math.sqrt(self.cost / (0.8 * most)), 1.3)
        self._converge()
        if self.cost > most:
            self._take(*before[:2])
            del self._history[before[2] :]
        if goal.has_losses:
            shaped, dynamics = self._evolution.dynamics(sampled=bool(goal.running))
            dynamics.fid_computer = judge = FidCompRunning(dynamics, goal.cost, goal.running, power)
            dynamics.initialize_controls(shaped.amps(self._variables), init_tslots=False)
            judge.get_fid_err()
            self._facts["running_cost"] = judge.loss

    def inspect(self) -> None:
        """Note how far the pulse fills the top level of each truncated oscillator."""
        if self._goal.oscillators and not self.halted and self.cost <= self._goal.most:
            peaks = self._evolution.peaks(self._variables)
            for place in self._goal.oscillators:
                top = peaks.take(-1, axis=1 + place).reshape(len(peaks), -1).sum(axis=1)
                self._facts[f"top_level_{self._goal.window.sites[place]}"] = float(top.max())

    def _optimise(
        self,
        phase: str,
        computer: Callable[[Any], Any],
        wanted: float,
        is_done: Callable[[list[float], float], bool],
    ) -> None:
        if self.halted:
            return
        goal, (stage, stages) = self._goal, self._descent.stage
        # A polish that starts far off has no zero to head for, which least squares rely on.
        is_far = goal.window.cost == "polish" and self.cost > _OFF_PLATEAU
        damped = phase == "cost" and self._evolution.has_jacobian and not is_far
        self._window = _DAMPED_WINDOW if damped else _WINDOW
        shaping, dynamics = self._evolution.dynamics(phase == "loss" and bool(goal.running), damped)
        dynamics.fid_computer = computer(dynamics)
        dynamics.initialize_controls(shaping.amps(self._variables), init_tslots=False)
        if not self._history:
            self._history.append(dynamics.fid_computer.get_fid_err())
            self._take(self._variables, dynamics.final_kets)

        def watch(history: list[float]) -> None:
            self._iteration += 1
            self._take(optimizer.variables, dynamics.final_kets)
            self._history.append(history[-1])
            now = Progress(
                stage,
                stages,
                goal.window.sites,
                phase,
                self._iteration,
                history[-1],
                goal.wanted,
                0,
            )
            if reason := self._monitor.report(now):
                self.halted = True
                raise Halt(reason)
            if is_done(history, wanted):
                raise Halt("Stalled" if phase == "cost" else f"The {phase} phase is over")

        optimizer = (DampedOptimizer if damped else StepOptimizer)(
            dynamics, shaping, wanted, self._variables, watch
        )
        optimizer.termination_conditions.max_iterations = _MAX_ITERATIONS
        self._results.append(result := optimizer.run_optimization())
        self._history += optimizer.costs[result.num_iter :]
        self._take(optimizer.variables, dynamics.final_kets)

    def solution(self) -> Solution:
        """Its cost is infinite if the run was stopped before even one propagation."""
        last = vars(self._results[-1]) if self._results else {}
        record = {name: value for name, value in last.items() if np.isscalar(value)} | self._facts
        for total in ("num_iter", "num_fid_func_calls", "wall_time"):
            record[total] = sum(getattr(result, total) for result in self._results)
        history = np.array([*self._history[:-1], self.cost])
        record |= {"initial_fid_err": history[0], "fid_err": self.cost, "fidelity": 1 - self.cost}
        amps = self._evolution.shaping.per_slot(self._variables)
        return Solution(amps, self.cost, history, self._guided, self._finals[0], record)
