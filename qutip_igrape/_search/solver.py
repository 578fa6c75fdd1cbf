"""Solve one stage: restart what stalls at a fixed duration, lengthen it at a free one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model.limits import pulse_fits
from .._model.pulse import Pulse, change_points
from .._model.shaping import even_edges
from .._results.step import Solution
from .._runtime.workers import Workers
from .budget import Budget
from .checkpoint import Checkpoint
from .descent import Descent
from .goal import Goal
from .problem import Problem

#: A growth that did not help is followed by a leap: the estimate may have missed a slow scale.
_GROWTH, _LEAP, _FRUITLESS_GROWTHS, _MAX_STRETCH = 1.5, 2.5, 3, 300
#: Sizes of the random starts after a stall, in waves that run side by side.
_RESTARTS = ((3.0, 0.3), (6.0, 1.5))


def excess(goals: Sequence[Goal], found: Sequence[Solution]) -> float:
    """At most 1 if every solution is good enough."""
    return max(solution.cost / goal.most for goal, solution in zip(goals, found))


class Solver:
    def __init__(self, problem: Problem, workers: Workers, checkpoint: Checkpoint) -> None:
        self._problem, self._workers, self._checkpoint = problem, workers, checkpoint
        self.seed, self.budget, self._recalled = checkpoint.seed, Budget(problem), False
        self._calls = 0
        # A sweep's next window is much like the last, so it takes over its duration and pulse.
        self._stretch = 1.0
        self._hints: dict[tuple[int, ...], np.ndarray] = {}

    def worth_retrying(self, goals: Sequence[Goal], found: Sequence[Solution]) -> bool:
        stopped = self._workers.monitor.stop_reason or self._recalled
        return bool(found) and excess(goals, found) > 1 and self.budget.error > 0 and not stopped

    def solve(self, goals: Sequence[Goal], clock: int) -> list[Solution]:
        """A solution for each goal, all of one length; or none, if the stage needs no time."""
        problem, done = self._problem, self.budget.slots
        saved = self._checkpoint.recall(problem, goals)
        self._recalled = saved is not None
        if saved is not None:
            return saved
        if self._workers.monitor.stop_reason and any(done):
            return []  # the stages that are left just idle; but a result needs one step
        if slots := self.budget.fixed_slots():
            return self._restarted(goals, self._try(goals, slots, clock))
        pulse_can_spare_it = any(done) or len(done) + 1 < len(problem.plan.stages)
        if pulse_can_spare_it and all(goal.is_met_already() for goal in goals):
            return []
        earlier = problem.guess.stage_slots if problem.guess else ()
        if len(earlier) == len(problem.plan.stages) and earlier[len(done)] > problem.ramp:
            leg_start = 0 if goals[0].backwards else len(problem.plan.legs[0].stages)
            first = self._try(goals, earlier[len(done)], sum(earlier[leg_start : len(done)]))
        else:
            first = self._try(goals, math.ceil(self._stretch * self._estimate(goals)))
        return self._lengthened(goals, first)

    def close(self, goals: Sequence[Goal], found: Sequence[Solution]) -> int:
        """End a stage with these solutions, and return its slots."""
        if found and not self._recalled and not self._workers.monitor.stop_reason:
            self._checkpoint.keep(self._problem, goals, found)
        for goal, solution in zip(goals, found):
            self.budget.charge(goal.window, solution.cost)
        if self._problem.plan.strategy == "sweep" and found and excess(goals, found) <= 1:
            # Shrinking a little each time keeps one hard window from slowing all the rest.
            self._stretch = max(1.0, 0.93 * len(found[0].amps) / self._estimate(goals))
            for goal, solution in zip(goals, found):
                self._hints[_likeness(goal, len(solution.amps))] = solution.amps
        self.budget.slots.append(len(found[0].amps) if found else self.budget.fixed_slots() or 0)
        return self.budget.slots[-1]

    def polish(self, goal: Goal, pulse: Pulse) -> Solution:
        problem, sites = self._problem, goal.window.sites
        controls = problem.layout.controls(sites)
        start, hold = pulse.amps(controls), problem.scales.hold(sites, pulse.num_tslots, problem.dt)
        changes = change_points(np.hstack([start, pulse.switches(problem.model)]))
        edges = [a + even_edges(b - a, hold) for a, b in itertools.pairwise(changes)]
        shaping = problem.shaping(controls, np.unique(np.concatenate(edges)))
        if (found := self._checkpoint.recall(problem, [goal])) is None:
            found = self._run([[Descent(goal, shaping, True, start=start)]])
            if not self._workers.monitor.stop_reason:
                self._checkpoint.keep(problem, [goal], found)
        return found[0]

    def _estimate(self, goals: Sequence[Goal]) -> int:
        return self._problem.estimate(tuple(goal.window for goal in goals))

    def _lengthened(self, goals: Sequence[Goal], best: list[Solution]) -> list[Solution]:
        slots, fruitless = len(best[0].amps), 0
        longest, controls = _MAX_STRETCH * slots, max(one.amps.shape[1] for one in best)
        while fruitless < _FRUITLESS_GROWTHS and self.worth_retrying(goals, best):
            slots = math.ceil(slots * (_LEAP if fruitless else _GROWTH))
            if slots > longest or not pulse_fits(slots, controls):
                break
            found = self._try(goals, slots)
            better = excess(goals, found) <= max(1, 0.98 * excess(goals, best))
            best, fruitless = (found, 0) if better else (best, fruitless + 1)
        return best

    def _restarted(self, goals: Sequence[Goal], found: list[Solution]) -> list[Solution]:
        for sizes in _RESTARTS:
            if not self.worth_retrying(goals, found):
                break
            failed = [i for i, goal in enumerate(goals) if found[i].cost > goal.most]
            again = [
                [replace(self._last[i], size=s, start=None, hint=None) for s in sizes]
                for i in failed
            ]
            for place, solution in zip(failed, self._run(again)):
                found[place] = min(found[place], solution, key=lambda one: one.cost)
        return found

    def _try(self, goals: Sequence[Goal], slots: int, clock: int | None = None) -> list[Solution]:
        """One descent for each goal, from the user's guess at that slot of its leg if given."""
        problem, guess, self._last = self._problem, self._problem.guess, []
        sites = [site for goal in goals for site in goal.window.sites]
        for goal in goals:
            edges = even_edges(slots, problem.scales.hold(sites, slots, problem.dt))
            controls, start = problem.layout.controls(goal.window.sites), None
            if guess and clock is not None:
                pulse = guess.pulse.reversed() if goal.backwards else guess.pulse
                # With no drive at all, the gradient often vanishes by symmetry.
                if (amps := pulse.amps(controls, clock, clock + slots)).any():
                    start, edges = amps, np.union1d(edges, change_points(amps))
            shaping, hint = (
                problem.shaping(controls, edges),
                self._hints.get(_likeness(goal, slots)),
            )
            self._last.append(Descent(goal, shaping, bool(problem.slots), start=start, hint=hint))
        return self._run([[descent] for descent in self._last])

    def _run(self, groups: Sequence[Sequence[Descent]]) -> list[Solution]:
        """Of each group, the first solution that is good enough, or else the best."""
        self._calls += 1
        stage = len(self.budget.slots), len(self._problem.plan.stages)
        seed = self.seed, self._calls
        jobs = [
            [replace(one, stage=stage, seed=(*seed, place, k)) for k, one in enumerate(group)]
            for place, group in enumerate(groups)
        ]
        return [min(tried, key=lambda one: one.cost) for tried in self._workers.run(jobs)]


def _likeness(goal: Goal, slots: int) -> tuple[int, ...]:
    """Goals that agree in this can start from each other's pulse."""
    window, first = goal.window, goal.trajectories[0]
    places = map(window.sites.index, window.subsystem)
    return slots, len(first.block.controls), *places, *first.ket.shape
