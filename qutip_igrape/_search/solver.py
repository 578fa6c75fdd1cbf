"""Solve a plan's stages one by one: recall each from the checkpoint, or find it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._model.pulse import Pulse
from .._problem.goal import Goal, Pace
from .._problem.plan_kinds import ChainPlan
from .._problem.problem import Problem
from .._problem.timing import Durations
from .._results.step import Solution
from .._runtime.log import log
from .._runtime.monitor import OUT_OF_TIME, Monitor, Stopped
from .._runtime.workers import Workers
from .attempts import Attempts, Found, Hints, keep_hint, slots_of
from .budget import Budget
from .chain_descent import ChainDescent
from .duration import OwnDuration, Search, find_duration, growing
from .memory import Memory
from .starts import Start, continued, resized


class Solver:
    def __init__(self, problem: Problem, workers: Workers, memory: Memory) -> None:
        self._problem = problem
        self._workers = workers
        self._memory = memory
        self._policy = problem.policy
        self.seed = memory.seed
        self.budget = Budget(problem)
        self._recalled = False
        self._is_sweep = problem.kind.is_sweep
        # A sweep's next window is much like the last, so it takes over its duration and pulse.
        self._stretch: dict[Pace, float] = {}
        self._late: set[Pace] = set()
        self._hints: Hints = {}
        self._drafts: list[Solution | None] | None = None  # of the stage at hand

    @property
    def cores(self) -> int:
        return self._workers.num_cpus

    @property
    def stopped(self) -> bool:
        return bool(self._workers.monitor.stop_reason)

    def posed(self, pose: Callable[[], list[Goal]]) -> list[Goal]:
        """The goals of a stage; or none, if the run is stopped while they are being set up."""
        try:
            with self._workers.monitor.polled():
                return pose()
        except Stopped:
            return []

    def worth_retrying(self, goals: Sequence[Goal], found: Found) -> bool:
        is_missed = any(one.cost > goal.most for goal, one in zip(goals, found))
        return is_missed and not (self.stopped or self._recalled) and self.budget.error > 0

    def solve(self, goals: Sequence[Goal]) -> Found:
        """A solution for each goal; or none, if the stage only idles."""
        if not goals:
            return []
        saved = self._memory.recall(self._problem, goals)
        self._recalled = saved is not None
        if saved is not None:
            if notes := self._memory.notes:
                self._stretch = dict(notes[0])
                self._late = set(notes[1])
            return saved
        self._drafts = self._open_drafts(goals)
        if slots := self.budget.fixed_slots():
            found = self._at_fixed_duration(goals, slots)
        else:
            pulse_can_spare_it = any(self.budget.slots) or len(self.budget.ahead) > 1
            if pulse_can_spare_it and all(goal.is_met_already() for goal in goals):
                return []
            found = self._at_free_duration(goals)
        self._close_drafts()
        return found if all(math.isfinite(one.cost) for one in found) else []

    def _open_drafts(self, goals: Sequence[Goal]) -> list[Solution | None] | None:
        """Have this stage's work saved as it goes. Returns what an earlier run left of it."""
        drafts = self._workers.monitor.drafts = self._memory.drafts(self._problem, goals)
        earlier = [drafts.best(goal.all_sites) if drafts else None for goal in goals]
        return earlier if any(earlier) else None

    def _close_drafts(self) -> None:
        """A job that is run again and again under a time limit must get on each time."""
        monitor = self._workers.monitor
        if monitor.drafts and monitor.stop_reason == OUT_OF_TIME:
            monitor.drafts.save()
        monitor.drafts = None

    def _drafts_in(self, goals: Sequence[Goal], slots: int) -> list[Solution | None] | None:
        if not self._drafts:
            return None
        pairs = zip(goals, self._drafts)
        return [one and replace(one, amps=resized(goal, one.amps, slots)) for goal, one in pairs]

    def close(self, goals: Sequence[Goal], found: Found, clock: int) -> int:
        """End a stage with these solutions, and return the clock after it."""
        budget = self.budget
        timing = self._problem.timing
        if found and not self._recalled and not self.stopped:
            self._memory.keep(self._problem, goals, found, (dict(self._stretch), list(self._late)))
        for goal, solution in zip(goals, found):
            budget.charge(goal.window, solution.cost)
        if self._is_sweep and all(
            one.cost <= g.most and not g.has_carriers for g, one in zip(goals, found)
        ):
            for goal, one in zip(goals, found):
                keep_hint(self._hints, goal, one)
        shortest = timing.rounded(timing.slot_range[0])
        is_empty = self.stopped and not any(budget.slots)
        idle = budget.fixed_slots() or (shortest if is_empty else 0)
        stops = [goal.slots.start + len(one.amps) for goal, one in zip(goals, found)]
        budget.slots.append(max(*stops, clock) - clock if found else idle)
        return clock + budget.slots[-1]

    def polish(self, goal: Goal, pulse: Pulse, stages: int) -> Solution:
        """Of a pulse that so many stages made."""
        attempts = Attempts(self._workers, [goal], (self.seed, stages, 2), (stages, stages))
        policy = self._policy
        if (found := self._memory.recall(self._problem, [goal])) is None:
            (draft,) = self._open_drafts([goal]) or [None]
            start = continued(draft) if draft else Start(pulse.amps(goal.drive.sent))
            descent = attempts.descent(goal, pulse.num_tslots, policy.patience, start)
            if descent.work <= policy.cheap_work:  # it has the last word
                descent = replace(descent, refinable=math.inf)
            found = attempts.dispatch([[descent]])
            found = attempts.regularised(found) if goal.objective.has_losses else found
            self._close_drafts()
            if not self.stopped:
                self._memory.keep(self._problem, [goal], found)
        return found[0]

    def _attempts(self, goals: Sequence[Goal], purpose: int = 0) -> Attempts:
        done = len(self.budget.slots)
        stage = done, done + len(self.budget.ahead)
        return Attempts(self._workers, goals, (self.seed, done, purpose), stage, dict(self._hints))

    def _guesses(
        self, goals: Sequence[Goal], first: int, slots: int
    ) -> list[np.ndarray | None] | None:
        """Each goal's stretch of the user's pulse, counted from the start of its leg."""
        if not (guess := self._problem.guess):
            return None
        pulse = guess.pulse.reversed() if goals[0].drive.sign < 0 else guess.pulse
        stretches = (pulse.amps(goal.drive.sent, first, first + slots) for goal in goals)
        # With no drive at all, the gradient often vanishes by symmetry.
        return [amps if amps.any() else None for amps in stretches]

    def _at_fixed_duration(self, goals: Sequence[Goal], slots: int) -> Found:
        problem = self._problem
        policy = self._policy
        attempts = replace(self._attempts(goals), is_fixed=True)
        if isinstance(problem.kind, ChainPlan):
            (draft,) = self._drafts or [None]
            (guess,) = [draft.amps] if draft else self._guesses(goals, 0, slots) or [None]
            monitor = Monitor(parent=self._workers.monitor, cores=self.cores)
            return [ChainDescent(goals[0], slots, guess, self.seed, monitor).solution()]
        found = None
        if not (problem.guess or self._drafts) and (frugal := self.budget.frugal_slots()):
            log.info(
                "duration: first %d of %d slots, since this stage is the costly one", frugal, slots
            )
            found = attempts.run(frugal, None, 1, policy.usual.patience)
        if found is None or (attempts.excess(found) > 1 and not self.stopped):
            starts = len(policy.start_sizes) if self.budget.error > 0 else 1
            guesses = self._drafts_in(goals, slots) or self._guesses(
                goals, goals[0].slots.start, slots
            )
            found = self._persisted(
                attempts, attempts.run(slots, None, starts, policy.patience, guesses), 0
            )
        # One site is cheap to make quiet in any case.
        is_counted = problem.is_counted and len(problem.sites) * len(problem.members) > 1
        is_quiet = not (is_counted or problem.guess or self._is_sweep or goals[0].best_effort)
        return attempts.regularised(found) if is_quiet or goals[0].objective.has_losses else found

    def _persisted(self, attempts: Attempts, found: Found, since: int) -> Found:
        """Further starts, where optima are many, the goal is in doubt, or time is given."""
        problem = self._problem
        has_limit = self._workers.monitor.time_left < math.inf
        persists = attempts.goals[0].best_effort or len(problem.members) > 1 or has_limit
        is_missed = 1 < attempts.excess(found) < math.inf
        if (
            problem.is_one_step
            and persists
            and is_missed
            and not (self.stopped or problem.obstacle)
        ):
            return [attempts.persist(found[0], since)]
        return found

    def _at_free_duration(self, goals: Sequence[Goal]) -> Found:
        problem = self._problem
        attempts = self._attempts(goals)
        index = len(self.budget.slots)
        earlier = problem.guess.stage_slots if problem.guess else ()
        found = None
        if problem.kind.durations is Durations.BY_WINDOW:
            return self._each_on_its_own(attempts)
        if self._drafts:
            slots = attempts.allowed(max(len(one.amps) for one in self._drafts if one))
            found = attempts.run(
                slots, None, 1, self._policy.patience, self._drafts_in(goals, slots)
            )
        elif len(earlier) == attempts.stage[1] and earlier[index] > goals[0].drive.overhead:
            leg_start = (
                0 if goals[0].drive.sign < 0 else len(problem.plan.legs[0].stages) % len(earlier)
            )
            slots = attempts.allowed(earlier[index])
            guesses = self._guesses(goals, sum(earlier[leg_start:index]), slots)
            found = attempts.run(slots, None, 1, self._policy.thorough.patience, guesses)
            if attempts.excess(found) <= 1 and not problem.options.wants_shortest:
                return attempts.regularised(found) if goals[0].objective.has_losses else found
        elif problem.kind.durations is Durations.BY_KIND:
            return self._at_one_duration(attempts)
        found = find_duration(attempts, self._search(goals[0])(attempts, found))
        return (
            self._persisted(attempts, found, len(attempts.costs)) if goals[0].best_effort else found
        )

    def _each_on_its_own(self, attempts: Attempts) -> Found:
        """Edges under always-on couplings all differ, so each window gets its own time."""
        steps = self._problem.guess.steps if self._problem.guess else ()
        earlier = {(s.sites, s.subsystem, s.cost_name): s for s in steps}
        jobs = []
        for number, goal in enumerate(attempts.goals):
            step = earlier.get(goal.window.name)
            start = None
            if self._drafts and (draft := self._drafts[number]):
                start = draft.amps
            elif step and step.controls == goal.drive.sent:
                start = np.pad(step.amps, ((0, goal.drive.pad), (0, 0)))[:: goal.drive.sign]
            jobs.append(
                [
                    OwnDuration(
                        self._search(goal), goal, (*attempts.seed, number), attempts.stage, start
                    )
                ]
            )
        return [found[0] for (found,) in self._workers.run(jobs)]

    def _at_one_duration(self, attempts: Attempts) -> Found:
        """The duration is searched on one window of each kind, and the others follow it."""
        goals = attempts.goals
        policy = self._policy
        hints = dict(self._hints)
        samples = {goal.kind: goal for goal in sorted(goals, key=lambda goal: goal.slots.estimate)}
        for number, goal in enumerate(samples.values()):
            if goal.pace not in self._stretch and not self.stopped:
                alone = self._attempts([goal], 3 + number)
                search = self._search(goal)
                found = find_duration(alone, search(alone))
                if alone.excess(found) <= 1:
                    hints[goal.kind] = (found[0].amps,)
                    self._learn(goal, slots_of(found), search.effort.margin)
                if len(goals) == 1:
                    return found
        attempts.hints = hints
        needed = (math.ceil(self._stretch.get(g.pace, 1.0) * g.slots.estimate) for g in goals)
        slots = attempts.allowed(max(needed) + goals[0].drive.overhead)
        found = attempts.run(slots, None, 3, policy.usual.patience)
        if self.worth_retrying(goals, found):
            late = [goal for goal, one in zip(goals, found) if one.cost > goal.most]
            rule = growing(attempts, found, self._gives_up(goals[0]), policy.window_growth)
            found = find_duration(attempts, rule)
            paces = {goal.pace: goal for goal in late} if 4 * len(late) >= len(goals) else {}
            for pace in paces.keys() & self._late:  # once may be chance
                self._learn(paces[pace], min(slots_of(found), math.ceil(policy.growth * slots)))
            self._late |= paces.keys()
        return attempts.regularised(found) if goals[0].objective.has_losses else found

    def _learn(self, goal: Goal, slots: int, margin: float = 1.0) -> None:
        working = margin * (slots - goal.drive.overhead) - 0.5
        self._stretch[goal.pace] = working / goal.slots.estimate

    def _gives_up(self, goal: Goal) -> Callable[[], bool]:
        """Is growing known not to help? Finding an obstacle takes time, so that is asked late."""
        problem = self._problem
        is_limited = goal.best_effort or goal.buffer or goal.max_iter
        if is_limited or self.budget.error <= 0 or problem.has_fallback:
            return partial(bool, True)
        return lambda: problem.obstacle is not None

    def _is_cheap_to_shorten(self, goal: Goal) -> bool:
        """With twins: one small state in one step, on our own transmons with switched couplers."""
        problem = self._problem
        is_simple = not (goal.is_gate or goal.has_carriers)
        is_simple = is_simple and goal.trajectories[-1].starts[0].size <= self._policy.twin_cheap
        return is_simple and problem.is_one_step and problem.extra_levels.is_chosen

    def _search(self, goal: Goal) -> Search:
        problem = self._problem
        policy = self._policy
        options = self._problem.options
        # Only a step on the whole register sees all that time costs; others leave sites waiting.
        wastes_time = bool(options.c_ops or options.noise) and len(problem.plan.stages) > 1
        are_many = sum(map(len, problem.plan.stages)) >= policy.many_windows
        effort = policy.hasty if self._is_sweep else policy.usual
        if options.wants_shortest:
            effort = policy.thorough
        elif goal.objective.twins and problem.model.richer:
            effort = policy.converging  # near its shortest, a pulse leans on that model's cut-off
        elif goal.objective.twins and goal.is_gate and goal.has_carriers:
            effort = policy.converging_gate
        elif goal.objective.twins and not self._is_cheap_to_shorten(goal):
            effort = policy.converging
        elif (wastes_time or are_many) and not goal.buffer:
            effort = policy.shared
        decays = bool(options.c_ops or options.noise) and not problem.ends.is_open
        lengthens = not (options.wants_shortest or wastes_time)
        is_time_free = decays and not options.c_ops
        price = policy.time_price if is_time_free else 0.0
        return Search(effort, self._gives_up(goal), self._is_sweep, lengthens, decays, price)
