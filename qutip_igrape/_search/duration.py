"""How long a stage should be: long enough, then as short as will do, or as loses the least."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from .._results.step import Solution
from .goal import Goal

Found = list[Solution]

#: A growth that did not help is followed by a leap: a flat cost may only hide a slow scale.
_NUDGE, _GROWTH, _LEAP, _MAX_STRETCH = 1.18, 1.5, 2.5, 3000
#: The work, as `Descent.work` times iterations, after which growing ends; about half a minute.
_GROWTH_WORK = 4e8
#: A pulse within this factor of its goal is a good start for a longer one.
_NEAR = 30


class Attempts(Protocol):
    """Tries a stage's goals at any duration, and counts the work."""

    goals: Sequence[Goal]
    spent: float

    def may_go_on(self, slots: int) -> bool: ...

    def run(self, slots: int, like: Found | None, starts: int, patience: float) -> Found:
        """From an earlier solution, stretched, and then from up to `starts` random pulses."""

    def tidied(self, found: Found) -> Found: ...


@dataclass(frozen=True)
class Effort:
    precision: float  # shortening ends once the bracket is this narrow
    starts: int
    patience: float
    work: float
    margin: float = 1.0  # for the windows that take the duration over


USUAL, THOROUGH = Effort(1.2, 1, 400, 3e7), Effort(1.025, 3, 1500, 4e8)
#: For a duration that a few windows will take over, and for one that many will.
HASTY, SHARED = Effort(1.4, 0, 400, 3e7, 1.13), Effort(1.07, 2, 500, 3e7, 1.11)


def excess(goals: Sequence[Goal], found: Found) -> float:
    """At most 1 if every solution is good enough."""
    return max(solution.cost / goal.most for goal, solution in zip(goals, found))


def slots_of(found: Found) -> int:
    return len(found[0].amps)


def lengthened(attempts: Attempts, best: Found, is_hopeless: Callable[[], bool]) -> Found:
    """Grow until the goals are met. Where that is known not to help, it is tried only a little."""
    goals, slots, fruitless = attempts.goals, slots_of(best), 0
    longest, budget = _MAX_STRETCH * slots, max(_GROWTH_WORK, 20 * attempts.spent)
    while (worst := excess(goals, best)) > 1 and attempts.spent < budget:
        slots = math.ceil(slots * (_LEAP if fruitless else _NUDGE if worst < 4 else _GROWTH))
        if slots > longest or not attempts.may_go_on(slots) or (fruitless > 1 and is_hopeless()):
            break
        like = best if worst < _NEAR and not fruitless else None
        found = attempts.run(slots, like, 1, USUAL.patience * 2 ** min(fruitless, 4))
        better = excess(goals, found) <= max(1, 0.9 * worst)
        best, fruitless = (found, 0) if better else (best, fruitless + 1)
    return best


def shortened(attempts: Attempts, best: Found, effort: Effort, least: int) -> Found:
    """Step down until a duration fails, and then bisect."""
    failed, budget = least - 1, attempts.spent + max(effort.work, attempts.spent)
    patience = max(effort.patience, 5 * max(len(one.history) for one in best))
    if attempts.spent > 4 * effort.work:
        return best  # even one more try would be dear
    bracketed = False
    while (slots := slots_of(best)) > max(failed + 1, failed * effort.precision):
        shorter = max(
            round(math.sqrt(slots * failed)) if bracketed else int(0.75 * slots), failed + 1
        )
        if attempts.spent > budget or not attempts.may_go_on(shorter):
            break
        found = attempts.run(shorter, best, effort.starts, patience)
        if excess(attempts.goals, found) <= 1:
            best = found
        else:
            failed, bracketed = shorter, True
    return best


def least_lossy(attempts: Attempts, best: Found, decays: bool) -> Found:
    """Lengthen a pulse that meets its goals while its total cost falls, then try other starts.

    If nothing `decays`, a longer pulse always dilutes a penalty, so only large gains count.
    """

    def total(found: Found) -> float:
        if excess(attempts.goals, found) > 1:
            return math.inf
        return sum(decays * one.cost + one.record.get("running_cost", math.inf) for one in found)

    def may_go_on(slots: int) -> bool:
        return total(best) > enough and attempts.spent < budget and attempts.may_go_on(slots)

    best = last = attempts.tidied(best)
    slots = shortest = slots_of(best)
    fruitless, budget = 0, attempts.spent + _GROWTH_WORK / 4
    enough = min(goal.wanted for goal in attempts.goals) * (1e-4 if decays else 0.1)
    for growth in (1.1, 1.15, 1.25, 1.4, *[1.6] * 5) if decays else [1.6] * 6:
        if fruitless == 3 or not may_go_on(slots := math.ceil(slots * growth)):
            break
        # A pulse that leans on the penalised states keeps that way when it is stretched.
        fresh = [] if decays else attempts.run(slots, None, 1, USUAL.patience)
        if not fresh or excess(attempts.goals, fresh) > 1:
            fresh = attempts.run(slots, last, 1, USUAL.patience)
        last = attempts.tidied(fresh)
        is_better = total(last) < (0.99 if decays else 0.5) * total(best)
        best, fruitless = (last, 0) if is_better else (best, fruitless + 1)
    near_shortest = [math.ceil(share * shortest) for share in (1.1, 1.05, 1.2)]
    for slots in [*near_shortest, slots_of(best)] * 2 * decays:
        if may_go_on(slots):
            found = attempts.run(slots, None, 1, 2 * USUAL.patience)
            best = min(best, attempts.tidied(found), key=total)
    return best
