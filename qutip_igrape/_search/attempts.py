"""Descents for a stage's goals at one duration: their starts, their seeds and their workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._model.limits import pulse_fits
from .._model.pulse import change_points
from .._model.shaping import even_edges
from .._runtime.workers import Workers
from .descent import Descent
from .duration import Found, slots_of
from .goal import Goal
from .problem import Problem

#: Sizes of the random starts, in radians, in the order in which they are tried.
_SIZES = (1.0, 3.0, 0.3, 6.0, 1.5)
#: For lowering the power, and a running cost: the most iterations, and the most work.
_QUIET, _LOSSY = (60, 2e7), (1500, 1e8)


def _freedoms(goal: Goal, levels: int) -> int:
    """The real numbers that fix a goal's kets, if they have no structure."""
    kets = min(goal.trajectories[0].ket.size // levels, levels)
    return kets * (2 * levels - kets)


def kind_of(goal: Goal) -> tuple[Any, ...]:
    """Goals of one kind can start from each other's pulse."""
    window, first = goal.window, goal.trajectories[0]
    places = tuple(map(window.sites.index, window.subsystem))
    return window.cost, len(first.block.controls), places, first.ket.shape


def pace_of(goal: Goal) -> tuple[Any, ...]:
    """Goals that take about as long: those of one kind, and their mirror images."""
    cost, controls, places, shape = kind_of(goal)
    return cost, controls, len(places), shape


@dataclass
class StageAttempts:
    problem: Problem
    workers: Workers
    goals: Sequence[Goal]
    seed: tuple[int, ...]
    stage: tuple[int, int]
    hints: Mapping[tuple[Any, ...], np.ndarray] = field(default_factory=dict)  # by kind
    size: float = 1.0  # of the first random start
    refines: bool = False  # restarts get finer runs, as they must if no more time is to be had
    spent: float = 0.0
    _calls: int = 0

    def may_go_on(self, slots: int) -> bool:
        return not self.workers.monitor.stop_reason and all(
            pulse_fits(slots, len(goal.trajectories[0].block.controls)) for goal in self.goals
        )

    def descent(
        self, goal: Goal, slots: int, patience: float, start: Any = None, finer: int = 1
    ) -> Descent:
        problem, sites = self.problem, goal.window.sites
        controls = problem.layout.controls(sites)
        hold = problem.timing.hold(sites, slots)
        # A gate needs more variables than it has freedoms. A state seldom does, so it tries fewer.
        ample = slots * len(controls) // (2 * _freedoms(goal, problem.model.dim(sites)))
        is_gate = getattr(problem.initial, "batch", 1) > 1
        edges = even_edges(slots, max(min(hold, ample), 1 if is_gate else hold // finer, 1))
        if start is not None:
            changes = change_points(
                start if goal.switches is None else np.hstack([start, goal.switches])
            )
            gaps = zip(changes, np.diff(changes))
            edges = np.unique(
                np.concatenate([a + even_edges(n, np.diff(edges).max()) for a, n in gaps])
            )
        shaping = problem.shaping(controls, edges)
        return Descent(goal, shaping, patience, self.stage, start=start, refinements=2)

    def run(
        self, slots: int, like: Found | None, starts: int, patience: float, guesses: Any = None
    ) -> Found:
        first = []
        for place, goal in enumerate(self.goals):
            descent = self.descent(goal, slots, patience, guesses[place] if guesses else None)
            descent = replace(descent, size=self.size)
            hint = like[place].amps if like else self.hints.get(kind_of(goal))
            first.append(replace(descent, hint=None if hint is None else _stretched(hint, slots)))
        found = self.dispatch([[descent] for descent in first])
        sizes = _SIZES[1 : starts + bool(like)]
        # In waves of two, which can run side by side.
        for number, wave in enumerate(sizes[k : k + 2] for k in range(0, len(sizes), 2)):
            failed = [i for i, goal in enumerate(self.goals) if found[i].cost > goal.most]
            if failed and not self.workers.monitor.stop_reason:
                finer = 2 ** (number + 1) if self.refines else 1
                fresh = (self.descent(self.goals[i], slots, patience, finer=finer) for i in failed)
                again = self.dispatch([[replace(one, size=s) for s in wave] for one in fresh])
                for place, solution in zip(failed, again):
                    found[place] = min(found[place], solution, key=lambda one: one.cost)
        return found

    def tidied(self, found: Found) -> Found:
        """The same goals met with a lower running cost, or with less power if there is none."""
        descents = {}
        for place, (goal, solution) in enumerate(zip(self.goals, found)):
            descent = self.descent(goal, slots_of(found), 1000, solution.amps)
            most, work = _LOSSY if goal.has_losses else _QUIET
            iterations = min(most, int(work / descent.work))
            if solution.cost <= goal.most and (goal.has_losses or iterations >= 20):
                descents[place] = replace(descent, tidy=max(iterations, 20), refinements=0)
        if self.workers.monitor.stop_reason:
            return found
        found = list(found)
        for place, tidy in zip(descents, self.dispatch([[d] for d in descents.values()])):
            if tidy.cost <= self.goals[place].most:
                found[place] = found[place].continued_by(tidy)
        return found

    def dispatch(self, groups: Sequence[Sequence[Descent]]) -> Found:
        """Of each group, the first solution that is good enough, or else the best."""
        self._calls += 1
        jobs = [
            [replace(one, seed=(*self.seed, self._calls, place, k)) for k, one in enumerate(group)]
            for place, group in enumerate(groups)
        ]
        results = self.workers.run(jobs)
        for group, tried in zip(jobs, results):
            self.spent += sum(job.work * (5 + len(one.history)) for job, one in zip(group, tried))
        return [min(tried, key=lambda one: one.cost) for tried in results]


def _stretched(amps: np.ndarray, slots: int) -> np.ndarray:
    """The same shape and area in another number of slots."""
    places = ((np.arange(slots) + 0.5) * len(amps) / slots).astype(int)
    return amps[places] * (len(amps) / slots)
