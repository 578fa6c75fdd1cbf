"""The books of a run: which stage is next, and its share of the error and of the slots."""

import math

from .._strategies.layout import Stage, StepPlan
from .problem import Problem

#: The steps' errors add up only nearly, so a little of the budget is held back.
BUDGET_USED = 0.97
#: A step may take this many times its share of the budget rather than be tried again.
_SLACK = 3
#: Costs below this are rounding errors.
_MIN_GOAL = 1e-14


def _loss_per_cost(step: StepPlan) -> float:
    """The fidelity lost for each unit of a step's cost."""
    return 0.5 if step.cost == "purity" else 1.0


class Ledger:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.stages = problem.route.stages
        self.slots: list[int] = []  # of each finished stage
        self._budget = BUDGET_USED * problem.options.fid_err_targ

    @property
    def index(self) -> int:
        return len(self.slots)

    @property
    def stage(self) -> Stage:
        return self.stages[self.index]

    @property
    def overdrawn(self) -> bool:
        return self._budget <= 0

    def charge(self, step: StepPlan, cost: float) -> None:
        self._budget -= step.truncation + cost * _loss_per_cost(step)

    def goals(self) -> list[tuple[float, float]]:
        """For each step of the stage: the cost to aim for, and the most to accept.

        Dear steps get more of the error, and what a step leaves unused passes on to the rest.
        """
        model, ahead = self._problem.model, self.stages[self.index :]
        weights = [[math.sqrt(model.dim(s.sites) * s.rank) for s in stage] for stage in ahead]
        left = self._budget - sum(step.truncation for stage in ahead for step in stage)
        if left <= 0:
            left = 0.1 * self._problem.options.fid_err_targ
        total, now = sum(map(sum, weights)), sum(weights[0])
        slack = min(_SLACK, (total + now) / (2 * now))
        shares = (left * w / total / _loss_per_cost(s) for s, w in zip(self.stage, weights[0]))
        return [(max(share, _MIN_GOAL), max(slack * share, _MIN_GOAL)) for share in shares]

    def fixed_slots(self) -> int | None:
        """The stage's slots, if the user has set them or their total."""
        problem = self._problem
        if not isinstance(problem.slots, int):
            return problem.slots[self.index] if problem.slots else None
        estimates = [problem.estimate(stage) - problem.ramp for stage in self.stages[self.index :]]
        least = problem.ramp + 1
        spare = problem.slots - sum(self.slots) - least * len(estimates)
        return least + spare * estimates[0] // sum(estimates)
