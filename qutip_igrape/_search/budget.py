"""Each window's share of the allowed error, and each stage's share of the slots."""

import math

from .._strategies.plan import Window
from .problem import Problem

#: The steps' errors add up only nearly, so a little of the budget is held back.
BUDGET_USED = 0.97
#: A step may take this many times its share of the budget rather than be tried again.
_SLACK = 3
#: A stage that is given this much of its estimate nearly always has time enough.
_FRUGAL = 1.5
#: Costs below this are rounding errors.
_MIN_GOAL = 1e-14


def _loss_per_cost(window: Window) -> float:
    """The fidelity lost for each unit of a window's cost."""
    return 0.5 if window.cost == "purity" else 1.0


def _weight(dim: int, window: Window) -> float:
    """A cut that cannot be perfect nears its floor only slowly."""
    return math.sqrt(dim * window.rank) * (4 if window.floor > 1e-9 else 1)


class Budget:
    def __init__(self, problem: Problem, share: float) -> None:
        self._problem = problem
        self.slots: list[int] = []  # of each finished stage
        self.error = share * problem.options.fid_err_targ

    def charge(self, window: Window, cost: float) -> None:
        self.error -= window.truncation + cost * _loss_per_cost(window)

    def shares(self) -> list[tuple[float, float]]:
        """For each window of the next stage: the cost to aim for, and the most to accept.

        Dear windows get more of the error, and what one leaves unused passes on to the rest.
        """
        model, ahead = self._problem.model, self._problem.plan.stages[len(self.slots) :]
        weights = [[_weight(model.dim(w.sites), w) for w in stage] for stage in ahead]
        left = self.error - sum(w.truncation + w.floor for stage in ahead for w in stage)
        if left <= 0:
            left = 0.1 * self._problem.options.fid_err_targ
        total, now = sum(map(sum, weights)), sum(weights[0])
        slack = min(_SLACK, (total + now) / (2 * now))

        def cost(window: Window, loss: float) -> float:
            return max((window.floor + loss) / _loss_per_cost(window), _MIN_GOAL)

        shares = zip(ahead[0], (left * weight / total for weight in weights[0]))
        return [(cost(window, share), cost(window, slack * share)) for window, share in shares]

    def fixed_slots(self) -> int | None:
        """The next stage's slots, if the user has set them or their total."""
        problem, index = self._problem, len(self.slots)
        if not isinstance(problem.timing.slots, int):
            return problem.timing.slots[index] if problem.timing.slots else None
        estimates = [
            problem.timing.estimate(s) - problem.timing.ramp for s in problem.plan.stages[index:]
        ]
        least = problem.timing.ramp + 1
        spare = problem.timing.slots - sum(self.slots) - least * len(estimates)
        return least + spare * estimates[0] // sum(estimates)

    def frugal_slots(self) -> int | None:
        """Of a given total, what a dear stage tries first: cheaper ones can use the rest."""
        problem, share = self._problem, self.fixed_slots()
        now, *later = problem.plan.stages[len(self.slots) :]
        if not isinstance(problem.timing.slots, int) or not later or not share:
            return None
        dear, cheap = (max(problem.model.dim(w.sites) for w in stage) for stage in (now, later[0]))
        slots = math.ceil(_FRUGAL * problem.timing.estimate(now))
        is_dear = problem.plan.strategy != "sweep" and dear >= max(4 * cheap, 64)
        spare = problem.timing.slots - sum(self.slots)
        return slots if is_dear and slots < max(share, spare / 4) else None
