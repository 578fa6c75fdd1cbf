"""Each window's share of the allowed error, and each stage's share of the slots."""

import math

from .._problem.problem import Problem
from .._replay.replay import MAX_WHOLE_COUPLED
from .._strategies.plan import Leg, Stage, Window

#: Costs below this are rounding errors; and an observable is taken no nearer to its best than this.
_MIN_GOAL = 1e-14
_MIN_EXPECTATION = 1e-7
#: The most that a lone step keeps in hand, since no other errors add to its own.
_MAX_MARGIN = 1e-4


def _weight(dim: int, window: Window) -> float:
    """A cut that cannot be perfect nears its floor only slowly."""
    return math.sqrt(dim * window.rank) * (4 if window.floor > 1e-9 else 1)


class Budget:
    """It holds the stages too, which change if one is widened."""

    def __init__(self, problem: Problem) -> None:
        tightening = problem.share
        self._problem = problem
        policy = problem.policy
        goal = problem.ends.goal
        self.stages = {leg: list(leg.stages) for leg in problem.plan.legs}
        self.slots: list[int] = []  # of each finished stage
        self._widened: set[int] = set()
        levels = problem.extra_levels
        has_large_twins = (
            levels.count > 0 and math.prod(levels.dims(problem.sites, 1)) > MAX_WHOLE_COUPLED
        )
        used = problem.kind.budget_used(policy, has_large_twins)
        self.error = tightening * used * goal
        if problem.is_one_step:
            self.error = (
                max(self.error, tightening * goal - _MAX_MARGIN) if goal > 0 else _MIN_EXPECTATION
            )

    @property
    def ahead(self) -> list[Stage]:
        return [stage for stages in self.stages.values() for stage in stages][len(self.slots) :]

    def widen(self, leg: Leg, index: int) -> bool:
        """Replan a leg with roomier windows in one stage, once at most."""
        slots = self._problem.timing.slots
        stages = self.stages[leg]
        if not leg.widen or isinstance(slots, tuple) or len(self.slots) in self._widened:
            return False
        self._widened.add(len(self.slots))
        wider = leg.widen(stages[:index])
        # With a total of slots to keep, there may be none to spare for further stages.
        if not wider or wider[0] == stages[index] or (slots and len(wider) > len(stages) - index):
            return False
        stages[index:] = wider
        return True

    def charge(self, window: Window, cost: float) -> None:
        self.error -= window.truncation + cost * window.move.loss_per_cost

    def shares(self) -> list[tuple[float, float]]:
        """For each window of the next stage: the cost to aim for, and the most to accept.

        Costly windows get more of the error, and what one leaves unused passes on to the rest.
        """
        problem = self._problem
        ahead = self.ahead
        weights = [[_weight(problem.model.dim(w.sites), w) for w in stage] for stage in ahead]
        left = self.error - sum(w.truncation + w.floor for stage in ahead for w in stage)
        if left <= 0:
            left = 0.1 * problem.options.fid_err_targ
        total = sum(map(sum, weights))
        now = sum(weights[0])
        slack = min(problem.policy.slack, (total + now) / (2 * now))

        def cost(window: Window, loss: float) -> float:
            return max((window.floor + loss) / window.move.loss_per_cost, _MIN_GOAL)

        shares = zip(ahead[0], (left * weight / total for weight in weights[0]))
        return [(cost(window, share), cost(window, slack * share)) for window, share in shares]

    def fixed_slots(self) -> int | None:
        """The next stage's slots, if the user has set them or their total."""
        timing = self._problem.timing
        if not isinstance(timing.slots, int):
            return timing.slots[len(self.slots)] if timing.slots else None
        estimates = [max(map(timing.working, stage)) for stage in self.ahead]
        least = timing.overhead(not self._problem.is_one_step) + 1
        spare = timing.slots - sum(self.slots) - least * len(estimates)
        return least + spare * estimates[0] // sum(estimates)

    def frugal_slots(self) -> int | None:
        """Of a given total, what a costly stage tries first: cheaper ones can use the rest."""
        problem = self._problem
        share = self.fixed_slots()
        now, *later = self.ahead
        if not isinstance(problem.timing.slots, int) or not later or not share or now[0].rank > 1:
            return None
        costly, cheap = (
            max(problem.model.dim(w.sites) for w in stage) for stage in (now, later[0])
        )
        slots = math.ceil(problem.policy.frugal * problem.timing.estimate(now))
        spare = problem.timing.slots - sum(self.slots)
        return slots if costly >= max(4 * cheap, 64) and slots < max(share, spare / 4) else None
