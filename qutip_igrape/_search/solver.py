"""Solve a plan's stages one by one: recall each from the checkpoint, or find it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.pulse import Pulse
from .._results.step import Solution
from .._runtime.workers import Workers
from . import duration
from .attempts import StageAttempts, kind_of, pace_of
from .budget import BUDGET_USED, Budget
from .checkpoint import Checkpoint
from .duration import HASTY, SHARED, THOROUGH, USUAL, Found, excess, slots_of
from .goal import Goal
from .problem import Problem

#: At a fixed duration: the random starts that a goal gets, and the patience with each.
_STARTS, _PATIENCE = 5, 3000
_MANY_WINDOWS = 40
#: A window that took more iterations is near its shortest, and a hasty search leaves it there.
_EASY = 20


class Solver:
    def __init__(
        self, problem: Problem, workers: Workers, checkpoint: Checkpoint, share: float = BUDGET_USED
    ) -> None:
        self._problem, self._workers, self._checkpoint = problem, workers, checkpoint
        self.seed, self.budget, self._recalled = checkpoint.seed, Budget(problem, share), False
        # A sweep's next window is much like the last, so it takes over its duration and pulse.
        self._stretch: dict[tuple[Any, ...], float] = {}
        self._late: set[tuple[Any, ...]] = set()
        self._hints: dict[tuple[Any, ...], np.ndarray] = {}

    @property
    def stopped(self) -> bool:
        return bool(self._workers.monitor.stop_reason)

    def worth_retrying(self, goals: Sequence[Goal], found: Found) -> bool:
        settled = self.stopped or self._recalled or not found
        return not settled and excess(goals, found) > 1 and self.budget.error > 0

    def solve(self, goals: Sequence[Goal], clock: int) -> Found:
        """A solution for each goal, all of one length; or none, if the stage only idles."""
        problem, done = self._problem, self.budget.slots
        saved = self._checkpoint.recall(problem, goals)
        self._recalled = saved is not None
        if saved is not None:
            if notes := self._checkpoint.notes:
                self._stretch, self._late = dict(notes[0]), set(notes[1])
            return saved
        if slots := self.budget.fixed_slots():
            found = self._at_fixed_duration(goals, slots, clock)
        else:
            pulse_can_spare_it = any(done) or len(done) + 1 < len(problem.plan.stages)
            if pulse_can_spare_it and all(goal.is_met_already() for goal in goals):
                return []
            found = self._at_free_duration(goals)
        return found if all(math.isfinite(one.cost) for one in found) else []

    def close(self, goals: Sequence[Goal], found: Found) -> int:
        """End a stage with these solutions, and return its slots."""
        problem, budget = self._problem, self.budget
        if found and not self._recalled and not self.stopped:
            self._checkpoint.keep(problem, goals, found, (dict(self._stretch), list(self._late)))
        for goal, solution in zip(goals, found):
            budget.charge(goal.window, solution.cost)
        if problem.plan.strategy == "sweep" and found and excess(goals, found) <= 1:
            self._hints |= {kind_of(goal): one.amps for goal, one in zip(goals, found)}
        idle = budget.fixed_slots() or int(self.stopped and not any(budget.slots))
        budget.slots.append(slots_of(found) if found else idle)
        return budget.slots[-1]

    def polish(self, goal: Goal, pulse: Pulse) -> Solution:
        problem, attempts = self._problem, self._attempts([goal], 2)
        if (found := self._checkpoint.recall(problem, [goal])) is None:
            start = pulse.amps(problem.layout.controls(goal.window.sites))
            found = attempts.dispatch([[attempts.descent(goal, len(start), _PATIENCE, start)]])
            found = attempts.tidied(found) if goal.has_losses else found
            if not self.stopped:
                self._checkpoint.keep(problem, [goal], found)
        return found[0]

    def _attempts(self, goals: Sequence[Goal], purpose: int = 0) -> StageAttempts:
        stage = len(self.budget.slots), len(self._problem.plan.stages)
        seed = self.seed, stage[0], purpose
        return StageAttempts(self._problem, self._workers, goals, seed, stage, self._hints)

    def _estimate(self, goal: Goal) -> int:
        return self._problem.timing.estimate((goal.window,)) - self._problem.timing.ramp

    def _expected(self, goal: Goal) -> int:
        slots = self._stretch.get(pace_of(goal), 1.0) * self._estimate(goal)
        return math.ceil(slots) + self._problem.timing.ramp

    def _guesses(self, goals: Sequence[Goal], first: int, slots: int) -> list[Any] | None:
        """Each goal's stretch of the user's pulse, counted from the start of its leg."""
        if not (guess := self._problem.guess):
            return None
        pulse = guess.pulse.reversed() if goals[0].backwards else guess.pulse
        controls = (self._problem.layout.controls(goal.window.sites) for goal in goals)
        # With no drive at all, the gradient often vanishes by symmetry.
        return [
            a if a.any() else None for a in (pulse.amps(c, first, first + slots) for c in controls)
        ]

    def _at_fixed_duration(self, goals: Sequence[Goal], slots: int, clock: int) -> Found:
        problem, attempts = self._problem, self._attempts(goals)
        starts = _STARTS if self.budget.error > 0 else 1
        found, attempts.refines = None, True
        # Counted slots ask for the paper's method, as fast as it goes; but one site is cheap.
        counted = problem.options.num_tslots is not None and len(problem.sites) > 1
        if counted and all(problem.timing.scales.is_balanced(g.window.sites) for g in goals):
            attempts.size = 1.0 if goals[0].has_losses else math.inf
        if not problem.guess and (frugal := self.budget.frugal_slots()):
            found = attempts.run(frugal, None, 1, USUAL.patience)
        if found is None or (excess(goals, found) > 1 and not self.stopped):
            found = attempts.run(slots, None, starts, _PATIENCE, self._guesses(goals, clock, slots))
        quiet = not counted and not problem.guess and problem.plan.strategy != "sweep"
        return attempts.tidied(found) if quiet or goals[0].has_losses else found

    def _at_free_duration(self, goals: Sequence[Goal]) -> Found:
        problem, attempts, index = self._problem, self._attempts(goals), len(self.budget.slots)
        earlier = problem.guess.stage_slots if problem.guess else ()
        if len(earlier) == len(problem.plan.stages) and earlier[index] > problem.timing.ramp:
            leg_start = 0 if goals[0].backwards else len(problem.plan.legs[0].stages) % len(earlier)
            guesses = self._guesses(goals, sum(earlier[leg_start:index]), earlier[index])
            found = attempts.run(earlier[index], None, 1, THOROUGH.patience, guesses)
            if excess(goals, found) <= 1 and not problem.options.wants_shortest:
                return attempts.tidied(found) if goals[0].has_losses else found
            return self._searched(attempts, found)
        if problem.plan.strategy != "sweep":
            return self._searched(attempts)

        return self._in_a_sweep(attempts)

    def _in_a_sweep(self, attempts: StageAttempts) -> Found:
        """The duration is searched on one window of each kind, and the others follow it."""
        goals, ramp = attempts.goals, self._problem.timing.ramp
        hints, samples = (
            dict(self._hints),
            {kind_of(g): g for g in sorted(goals, key=self._estimate)},
        )
        for number, (kind, goal) in enumerate(samples.items()):
            if pace_of(goal) not in self._stretch and not self.stopped:
                found = self._searched(self._attempts([goal], 3 + number))
                if excess([goal], found) <= 1:
                    hints[kind] = found[0].amps
                    self._learn(goal, slots_of(found), self._effort.margin)
                if len(goals) == 1:
                    return found
        attempts.hints = hints
        slots = max(map(self._expected, goals))
        found, late_before = attempts.run(slots, None, 3, USUAL.patience), set(self._late)
        for growth in (1.07, 1.1, 1.2, 1.3):
            if self.worth_retrying(goals, found):
                late = [goal for goal, one in zip(goals, found) if one.cost > goal.most]
                slots = math.ceil(growth * (slots - ramp)) + ramp
                found = attempts.run(slots, found, 2, USUAL.patience)
                for goal in late if 4 * len(late) >= len(goals) else ():
                    self._late.add(pace_of(goal))
                    if pace_of(goal) in late_before:  # once may be chance
                        self._learn(goal, slots)
        if self.worth_retrying(goals, found):
            found = duration.lengthened(attempts, found, self._is_hopeless)
        return attempts.tidied(found) if goals[0].has_losses else found

    def _learn(self, goal: Goal, slots: int, margin: float = 1.0) -> None:
        moving = margin * (slots - self._problem.timing.ramp) - 0.5
        self._stretch[pace_of(goal)] = moving / self._estimate(goal)

    @property
    def _effort(self) -> duration.Effort:
        options, windows = self._problem.options, sum(map(len, self._problem.plan.stages))
        if options.wants_shortest:
            return THOROUGH
        if options.c_ops or windows >= _MANY_WINDOWS:
            return SHARED
        return HASTY if self._problem.plan.strategy == "sweep" else USUAL

    def _is_hopeless(self) -> bool:
        problem = self._problem
        return self.budget.error <= 0 or problem.obstacle is not None or problem.has_way_out

    def _searched(self, attempts: StageAttempts, found: Found | None = None) -> Found:
        problem, goals, options = self._problem, attempts.goals, self._problem.options
        stage = tuple(goal.window for goal in goals)
        least = problem.timing.least(stage)
        found = found or attempts.run(
            max(problem.timing.estimate(stage), least), None, 1, USUAL.patience
        )
        first, found = slots_of(found), duration.lengthened(attempts, found, self._is_hopeless)
        if excess(goals, found) > 1:
            return found
        effort, is_window = self._effort, problem.plan.strategy == "sweep"
        if effort is not HASTY or (slots_of(found) == first and len(found[0].history) < _EASY):
            found = duration.shortened(attempts, found, effort, least)
        # Only a step on the whole register sees all that time costs; others leave sites waiting.
        alone = len(problem.plan.stages) == 1
        if goals[0].running and not problem.options.wants_shortest and (alone or not options.c_ops):
            return duration.least_lossy(attempts, found, bool(options.c_ops))
        return found if is_window and not goals[0].has_losses else attempts.tidied(found)
