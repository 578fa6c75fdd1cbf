"""Descents for a stage's goals at one duration: their starts, their seeds and their workers."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._model.limits import pulse_fits
from .._problem.goal import Goal, Kind
from .._problem.policy import Policy
from .._results.step import Solution
from .._runtime.log import log
from .._runtime.workers import Workers
from . import starts
from .descent import Descent
from .memory import offer
from .starts import Start

Found = list[Solution]
#: Earlier windows' pulses, by their kind; and on more levels by their fingerprint too.
Hints = dict[Kind | bytes, tuple[np.ndarray, ...]]


def keep_hint(hints: Hints, goal: Goal, found: Solution) -> None:
    """Where iterations are dear, it pays to choose among many earlier pulses."""
    if found.cost > goal.most:
        return
    if not goal.objective.twins:
        hints[goal.kind] = (found.amps,)
        return
    for key in (goal.kind, goal.fingerprint):
        earlier = hints.get(key, ())
        if not earlier or len(found.history) > goal.policy.new_hint:
            hints[key] = (found.amps, *earlier[: goal.policy.max_hints - 1])


def hints_for(hints: Hints, goal: Goal) -> tuple[np.ndarray, ...]:
    of_its_like = hints.get(goal.fingerprint) if goal.objective.twins and hints else None
    return of_its_like or hints.get(goal.kind, ())


def slots_of(found: Found) -> int:
    return len(found[0].amps)


@dataclass
class Attempts:
    workers: Workers
    goals: Sequence[Goal]
    seed: tuple[int, ...]
    stage: tuple[int, int]
    hints: Hints = field(default_factory=dict)
    is_fixed: bool = False  # no more time is to be had, so restarts get finer runs
    spent: float = 0.0
    costs: list[float] = field(default_factory=list)  # at which each descent ended
    _calls: int = 0

    @property
    def policy(self) -> Policy:
        return self.goals[0].policy

    @property
    def stopped(self) -> bool:
        return bool(self.workers.monitor.stop_reason)

    def excess(self, found: Found) -> float:
        """At most 1 if every solution is good enough."""
        return max(solution.cost / goal.most for goal, solution in zip(self.goals, found))

    def allowed(self, slots: int) -> int:
        """The nearest number that the device plays, upwards unless that is too long."""
        fewest, most = self.goals[0].slots.allowed
        quantum = self.goals[0].slots.quantum
        least = max(goal.drive.overhead for goal in self.goals) + 1
        return quantum * max(
            min(-(-max(slots, fewest) // quantum), (most or 2**62) // quantum), -(-least // quantum)
        )

    def may_go_on(self, slots: int) -> bool:
        return not self.stopped and all(pulse_fits(slots, len(g.drive.sent)) for g in self.goals)

    def descent(self, goal: Goal, slots: int, patience: float, start: Start) -> Descent:
        problem = goal.problem(
            slots, start.amps, start.finer, start.size, start.envelopes is not None
        )
        policy = self.policy
        patience = max(patience, policy.patience_best_effort * goal.best_effort)
        descent = Descent(problem, policy, patience, start, self.stage, refinable=policy.near)
        return replace(descent, optimizer=goal.optimizer, max_iter=goal.max_iter or math.inf)

    def _first(
        self,
        goal: Goal,
        slots: int,
        patience: float,
        like: Solution | None,
        guess: np.ndarray | Solution | None,
    ) -> Descent:
        hints = hints_for(self.hints, goal)
        start = starts.first(goal, slots, guess, like, hints, self.is_fixed)
        return self.descent(goal, slots, patience, start)

    def _restart(self, goal: Goal, slots: int, patience: float, number: int) -> Descent:
        start = starts.restart(goal, slots, number, self.is_fixed)
        return self.descent(goal, slots, patience, start)

    def _needs_restart(self, goal: Goal, found: Solution) -> bool:
        """On more levels, a start that gets far lacks only time: another would end no lower."""
        lacks_time = goal.objective.twins and not self.is_fixed and found.cost < self.policy.trap
        return found.cost > goal.most and not lacks_time

    def _waves(self) -> list[range]:
        """Where iterations are dear, windows start in waves, and learn from the earlier ones."""
        count = len(self.goals)
        if not (self.goals[0].objective.twins and self.hints):
            return [range(count)]
        edges = [0, *(2**power for power in range(1, (count - 1).bit_length())), count]
        return list(itertools.starmap(range, itertools.pairwise(edges)))

    def run(
        self, slots: int, like: Found | None, tries: int, patience: float, guesses: Any = None
    ) -> Found:
        """From an earlier solution, resized, and then from up to `tries` random pulses."""
        nothing = [None] * len(self.goals)
        each = zip(self.goals, like or nothing, guesses or nothing)
        found: Found = []
        starts_of = list(each)
        for wave in self._waves():
            own = [starts_of[place] for place in wave]
            firsts = [self._first(goal, slots, patience, last, guess) for goal, last, guess in own]
            found += self.dispatch([[first] for first in firsts])
            for place in wave if len(found) < len(self.goals) else ():
                keep_hint(self.hints, self.goals[place], found[place])
        if any(g.buffer and one.cost > self.policy.saddle for g, one in zip(self.goals, found)):
            tries = max(tries, self.policy.trapped_starts)
        numbers = range(1, tries + bool(like))
        for wave in (numbers[k : k + 2] for k in range(0, len(numbers), 2)):  # two run side by side
            failed = [i for i, one in enumerate(found) if self._needs_restart(self.goals[i], one)]
            if failed and not self.stopped:
                log.info(
                    "restart: %d of %d windows stalled in %d slots", len(failed), len(found), slots
                )
                groups = [
                    [self._restart(self.goals[i], slots, patience, k) for k in wave] for i in failed
                ]
                for place, solution in zip(failed, self.dispatch(groups)):
                    found[place] = min(found[place], solution, key=lambda one: one.cost)
        return found

    def persist(self, best: Solution, since: int = 0) -> Solution:
        """For a lone goal that is missed: more starts while they end in different optima.

        The descents from number `since` on had this duration.
        """
        (goal,) = self.goals
        policy = self.policy
        slots = len(best.amps)
        budget = self.spent + policy.further_work
        has_limit = self.workers.monitor.time_left < math.inf
        ends = self.costs[since:]
        settled = None
        for number in itertools.count(len(policy.start_sizes), 2):
            if best.cost > goal.most and best is not settled and not self.stopped:
                descent = self.descent(
                    goal, slots, policy.patience_settling, starts.continued(best)
                )
                (later,) = self.dispatch([[replace(descent, refinable=math.inf)]])
                best = settled = best.continued_by(later) if later.cost < best.cost else best
            same = np.mean(
                np.array(ends or [0]) <= (1 + policy.same_optimum) * min(ends, default=0)
            )
            is_known = len(ends) >= policy.min_starts and same >= 0.5
            is_spent = not has_limit and (self.spent > budget or len(ends) >= policy.max_starts)
            if best.cost <= goal.most or self.stopped or is_known or is_spent:
                break
            log.info("restart: the best of %d starts has the cost %.3g", len(ends), best.cost)
            before = len(self.costs)
            wave = [self._restart(goal, slots, policy.patience, number + k) for k in range(2)]
            (found,) = self.dispatch([wave])
            ends += self.costs[before:]
            best = min(best, found, key=lambda one: one.cost)
        return best

    def regularised(self, found: Found) -> Found:
        """The same goals met with a lower running cost, or with less power if there is none."""
        descents = {}
        policy = self.policy
        for place, (goal, solution) in enumerate(zip(self.goals, found)):
            descent = self.descent(
                goal, len(solution.amps), policy.patience / 3, starts.continued(solution)
            )
            most, work = policy.lossy if goal.objective.has_losses else policy.quiet
            if goal.objective.noise:
                work = max(work, policy.noisy_iterations * descent.work)
            if goal.objective.noise and goal.objective.twins:
                most = policy.noisy_iterations
                descent = replace(descent, least_gain=policy.noisy_settled)
            iterations = min(most, int(work / descent.work))
            fewest = policy.window // 2
            is_worth_it = goal.objective.has_losses or (
                iterations >= fewest and not goal.drive.shape
            )
            descent = replace(descent, max_iter=descent.max_iter - solution.record["num_iter"])
            is_worth_it = is_worth_it and descent.max_iter > 0
            if solution.cost <= goal.most and is_worth_it and not self.stopped:
                descents[place] = replace(descent, regularise=max(iterations, fewest), refinable=0)
        found = list(found)
        for place, better in zip(descents, self.dispatch([[d] for d in descents.values()])):
            if better.cost <= self.goals[place].most:
                found[place] = found[place].continued_by(better)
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
            self.costs += [one.cost for one in tried]
            for job, one in zip(group, tried):
                offer(self.workers.monitor, job.problem.sites, one, job.problem.objective.most)
        return [min(tried, key=lambda one: one.cost) for tried in results]
