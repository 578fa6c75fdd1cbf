"""How long a stage should be. Rules propose durations, and one loop tries them."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._problem.goal import Goal
from .._problem.policy import Effort
from .._runtime.log import log
from .._runtime.monitor import Monitor
from .._runtime.workers import Workers
from .attempts import Attempts, Found, slots_of


class Trial(NamedTuple):
    slots: int
    why: str
    like: Found | None  # to start from
    starts: int  # random ones
    patience: float
    budget: float = math.inf  # of work, past which it is not tried


#: It is sent what each trial found, or None if that was not tried, and returns the best.
Rule = Generator[Trial, Found | None, Found]


def find_duration(attempts: Attempts, rule: Rule) -> Found:
    found = None
    while True:
        try:
            trial = rule.send(found)
        except StopIteration as end:
            return end.value
        slots = attempts.allowed(trial.slots)
        found = None
        if attempts.spent <= trial.budget and (attempts.may_go_on(slots) or not attempts.spent):
            found = attempts.run(slots, trial.like, trial.starts, trial.patience)
            sites = attempts.goals[0].window.sites
            excess = attempts.excess(found)
            log.info(
                "duration on sites %s: %d slots, %s; cost / goal %.3g",
                sites,
                slots,
                trial.why,
                excess,
            )


def growing(
    attempts: Attempts, best: Found, gives_up: Callable[[], bool], small: Sequence[float] = ()
) -> Rule:
    """Until the goals are met, at first by `small` steps. After two in vain, it asks `gives_up`."""
    policy = attempts.policy
    slots = slots_of(best)
    in_vain = 0
    first = attempts.goals[0]
    patience = policy.usual.patience
    for factor in small:
        if attempts.excess(best) > 1:
            slots = math.ceil(factor * (slots - first.drive.overhead)) + first.drive.overhead
            best = (yield Trial(slots, "a little longer", best, 2, patience)) or best
    longest = min(policy.max_stretch * slots, attempts.allowed(2**60))
    budget = max(policy.growth_work, 20 * attempts.spent)
    while (worst := attempts.excess(best)) > 1 and slots < longest:
        if in_vain > 1 and gives_up():
            break
        # Carriers keep their pulse as it grows, so a near miss is always worth going on from.
        is_near = worst < policy.near and (first.has_carriers or not in_vain)
        if is_near and (first.has_carriers or worst < policy.narrow):
            factor = policy.nudge
            why = "a little longer, since the goal is near"
        elif in_vain:
            factor = policy.leap
            why = "a leap, since growing did not help"
        else:
            factor = policy.growth_carriers if first.has_carriers else policy.growth
            why = "longer, since the goal is missed"
        like = best if is_near else None
        longer = math.ceil(slots * factor)
        found = yield Trial(longer, why, like, 1, patience * 2 ** min(in_vain, 4), budget)
        if not found:
            break
        slots = slots_of(found)
        helped = policy.loss_gain if first.best_effort else policy.helped
        if attempts.excess(found) <= max(1, helped * worst):
            best = found
            in_vain = 0
        else:
            in_vain += 1
    return best


def shrinking(attempts: Attempts, best: Found, effort: Effort) -> Rule:
    """Step down until a duration fails, and then bisect."""
    failed = max(goal.slots.least + goal.drive.overhead for goal in attempts.goals) - 1
    budget = attempts.spent + max(effort.work, attempts.spent)
    is_bracketed = False
    patience = max(effort.patience, 5 * max(len(one.history) for one in best))
    if attempts.spent > 4 * effort.work:
        return best  # even one more try would be costly
    while (slots := slots_of(best)) > max(failed + 1, failed * effort.precision):
        guess = (
            round(math.sqrt(slots * failed))
            if is_bracketed
            else int(attempts.policy.first_shortening * slots)
        )
        if (shorter := attempts.allowed(max(guess, failed + 1))) >= slots:
            break
        found = yield Trial(
            shorter, "shorter, since the goal is met", best, effort.starts, patience, budget
        )
        if not found:
            break
        if attempts.excess(found) <= 1:
            best = found
        else:
            failed = shorter
            is_bracketed = True
    return best


def losing_less(attempts: Attempts, best: Found, decays: bool, time_price: float) -> Rule:
    """Lengthen a pulse that meets its goals while its total cost falls, then try other starts.

    Each further multiple of the first duration must gain the share `time_price` of the first cost.
    """
    policy = attempts.policy
    patience = attempts.policy.usual.patience

    def total(found: Found) -> float:
        is_met = attempts.excess(found) <= 1
        return sum(decays * one.cost + one.running_cost for one in found) if is_met else math.inf

    best = attempts.regularised(best)
    last = best
    slots = slots_of(best)
    lowest = total(best)
    slot_price = time_price * lowest / slots if math.isfinite(lowest) else 0.0

    def priced(found: Found) -> float:
        return total(found) + slot_price * slots_of(found)

    turning = policy.loss_scatter * slots
    in_vain = 0
    budget = attempts.spent + policy.growth_work / 4
    enough = min(goal.wanted for goal in attempts.goals) * (1e-4 if decays else 0.1)
    gain = policy.loss_gain if decays else policy.penalty_gain
    for factor in policy.loss_growth if decays else policy.penalty_growth:
        slots = math.ceil(slots * factor)
        if in_vain == policy.loss_tries or lowest <= enough or slot_price * slots > priced(best):
            break
        trial = Trial(slots, "longer, for a lower running cost", last, 1, patience, budget)
        # A stretched pulse would still pass through the penalised states, so a new one comes first.
        found = None if decays else (yield trial._replace(like=None))
        if not found or attempts.excess(found) > 1:
            found = yield trial
        if not found:
            break
        last = attempts.regularised(found)
        if decays and slots > turning and lowest < total(last) < math.inf:
            break  # past its minimum, the loss only grows with time
        if total(last) < gain * lowest:
            lowest = total(last)
            best = min(best, last, key=priced)
            in_vain = 0
        else:
            in_vain += 1
    for _ in range(policy.loss_restarts if decays else 0):
        trial = Trial(slots_of(best), "afresh, for a lower loss", None, 1, 2 * patience, budget)
        if total(best) <= enough or not (found := (yield trial)):
            break
        best, worse = sorted((best, attempts.regularised(found)), key=total)
        if total(best) > gain * total(worse):
            break  # two starts agree
    return best


def until_robust(attempts: Attempts, best: Found) -> Rule:
    """A window that has only just the time for its goal has none to be robust in."""
    policy = attempts.policy
    if best[0].running_cost <= policy.fragile:
        return best
    longer = math.ceil(policy.fragile_growth * slots_of(best))
    found = yield Trial(longer, "longer, since it is not robust", None, 1, policy.usual.patience)
    if not found or attempts.excess(found) > 1:
        return best
    return min(best, attempts.regularised(found), key=lambda own: own[0].running_cost)


@dataclass(frozen=True)
class Search:
    """The whole rule for a free duration: estimate, grow, shrink, and lower the running cost."""

    effort: Effort
    gives_up: Callable[[], bool]
    is_window: bool  # of a sweep, which is not made quiet
    lengthens_for_losses: bool
    decays: bool
    time_price: float = 0.0

    def __call__(self, attempts: Attempts, found: Found | None = None) -> Rule:
        goals = attempts.goals
        policy = attempts.policy
        slots = max(max(g.slots.estimate, g.slots.least) + g.drive.overhead for g in goals)
        is_slow = goals[0].has_carriers and goals[0].objective.twins
        patience = policy.patience_carriers if is_slow else policy.usual.patience
        found = found or (yield Trial(slots, "the estimate", None, 1, patience))
        assert found is not None
        first = slots_of(found)
        best = yield from growing(attempts, found, self.gives_up)
        if attempts.excess(best) > 1:
            return best
        was_easy = slots_of(best) == first and len(best[0].history) < self.effort.easy
        if self.effort.starts or was_easy:
            best = yield from shrinking(attempts, best, self.effort)
        if (goals[0].objective.running or goals[0].objective.noise) and self.lengthens_for_losses:
            return (yield from losing_less(attempts, best, self.decays, self.time_price))
        is_done = self.is_window and not goals[0].objective.has_losses
        if is_done:
            return best
        best = attempts.regularised(best)
        objective = goals[0].objective
        if objective.noise and objective.twins and goals[0].buffer and not objective.running:
            return (yield from until_robust(attempts, best))
        return best


@dataclass(frozen=True)
class OwnDuration:
    """The search for one window's duration, as a job."""

    search: Search
    goal: Goal
    seed: tuple[int, ...]
    stage: tuple[int, int]
    start: np.ndarray | None = None

    @property
    def work(self) -> float:
        return self.goal.problem(self.goal.slots.estimate + self.goal.drive.overhead).work

    def __call__(self, monitor: Monitor) -> Found:
        attempts = Attempts(Workers(1, None, monitor), [self.goal], self.seed, self.stage)
        found = None
        if self.start is not None:
            found = attempts.run(len(self.start), None, 1, attempts.policy.patience, [self.start])
        return find_duration(attempts, self.search(attempts, found))

    def suffices(self, result: Found) -> bool:
        return True
