"""The kinds of plan. Each poses its steps, holds its state, and shares out error and time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._model.dressing import DressedEnergies
from .._runtime.tables import site_ranges
from .._strategies.plan import Leg, Plan
from .chain import ChainTrajectory
from .legs import OneStep, Progression, StepByStep
from .policy import Policy
from .posing import chain_goal, whole_goal
from .states import BufferedState, NetworkState, WholeState
from .timing import Durations

if TYPE_CHECKING:
    from .problem import Problem

#: Couplings that are well off resonance mix less than this.
_COLLISION = 0.02


class PlanKind:
    """The paper's plan, in which each window sees its share of the whole ket."""

    durations = Durations.BY_STAGE
    is_sweep = False
    may_fall_back = True  # to GRAPE on the whole register

    def progression(self, problem: Problem, leg: Leg) -> Progression:
        """What poses this leg's steps, and follows its state from one to the next."""
        return StepByStep(problem, leg, WholeState)

    def budget_used(self, policy: Policy, has_large_twins: bool) -> float:
        """The share of the allowed error that the steps may take."""
        return policy.budget_used

    def holds_labels(self, basis: str) -> bool:
        """Do the legs hold the states as the user labelled them, in a form that the check takes?"""
        return False

    def remedies(self, basis: str, free_phases: bool) -> list[str]:
        """What may help a pulse whose steps all met their goals, and which missed its own."""
        return []

    def collision(self, goal: float) -> str:
        """A sentence on sites whose frequencies are too near for this plan, if there are any."""
        return ""


class ForwardPlan(PlanKind):
    """One step that aims straight at the target, as plain GRAPE does."""

    def progression(self, problem: Problem, leg: Leg) -> Progression:
        return OneStep(problem, lambda window, share: whole_goal(problem, window, share))


@dataclass(frozen=True)
class ChainPlan(PlanKind):
    """One such step, on a matrix product state."""

    trajectory: ChainTrajectory

    def progression(self, problem: Problem, leg: Leg) -> Progression:
        chain = self.trajectory
        return OneStep(problem, lambda window, share: chain_goal(problem, window, share, chain))


class NetworkPlan(PlanKind):
    """A sweep, in which each window sees the rest of the register as a bond of a tensor network."""

    durations = Durations.BY_KIND
    is_sweep = True

    def progression(self, problem: Problem, leg: Leg) -> Progression:
        return StepByStep(problem, leg, NetworkState)

    def holds_labels(self, basis: str) -> bool:
        return basis == "bare"


@dataclass(frozen=True)
class BufferedPlan(NetworkPlan):
    """A sweep whose windows also simulate their neighbours, since the couplings never go off."""

    energies: DressedEnergies
    durations = Durations.BY_WINDOW
    may_fall_back = False

    def progression(self, problem: Problem, leg: Leg) -> Progression:
        return StepByStep(problem, leg, BufferedState)

    def budget_used(self, policy: Policy, has_large_twins: bool) -> float:
        return policy.budget_buffered_twins if has_large_twins else policy.budget_buffered

    def holds_labels(self, basis: str) -> bool:
        return True

    def remedies(self, basis: str, free_phases: bool) -> list[str]:
        helps = {"basis='dressed'": basis == "bare", "free_phases=True": not free_phases}
        return [remedy for remedy, may_help in helps.items() if may_help]

    def collision(self, goal: float) -> str:
        sites, weight = self.energies.worst_path()
        if weight <= max(_COLLISION, goal):
            return ""
        return (
            f" Sites {site_ranges(sites)} have a frequency collision, which mixes {weight:.2g} of "
            "a state: leave one of them out."
        )


def kind_of(plan: Plan) -> PlanKind:
    """The kind of a plan that is not on a chain."""
    leg = plan.legs[0]
    if plan.home is None and not leg.backwards:
        return ForwardPlan()
    if leg.energies:
        return BufferedPlan(leg.energies)
    return PlanKind() if leg.bonds is None else NetworkPlan()
