"""The kinds of window. Each says how its state is held, and how its error and time are shared."""

from dataclasses import dataclass
from enum import Enum

from .._model.dressing import DressedEnergies
from .._runtime.tables import site_ranges
from .._strategies.plan import Leg
from .policy import Policy

#: Couplings that are well off resonance mix less than this.
_COLLISION = 0.02


class Durations(Enum):
    """How free durations are searched."""

    BY_STAGE = "one for each stage"
    BY_KIND = "on one window of each kind, which the others follow"
    BY_WINDOW = "one for each window, which starts once its own sites are free"


class WholeWindows:
    """Each sees its share of the whole ket, as in the paper."""

    durations = Durations.BY_STAGE
    is_sweep = False
    may_fall_back = True  # to GRAPE on the whole register

    def budget_used(self, policy: Policy, has_large_twins: bool) -> float:
        return policy.budget_used

    def holds_labels(self, basis: str) -> bool:
        """Do the legs hold the states as the user labelled them, in a form that the check takes?"""
        return False

    def remedies(self, basis: str, free_phases: bool) -> list[str]:
        """For a pulse whose steps all met their goals, and which missed its own."""
        return []

    def collision(self, goal: float) -> str:
        return ""


class NetworkWindows(WholeWindows):
    """Each sees the rest of the register as one bond of a tensor network."""

    durations = Durations.BY_KIND
    is_sweep = True

    def holds_labels(self, basis: str) -> bool:
        return basis == "bare"


@dataclass(frozen=True)
class BufferedWindows(NetworkWindows):
    """Each also simulates its neighbours, since their couplings never go off."""

    energies: DressedEnergies
    durations = Durations.BY_WINDOW
    may_fall_back = False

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


def windows_of(leg: Leg) -> WholeWindows:
    if leg.energies:
        return BufferedWindows(leg.energies)
    return WholeWindows() if leg.bonds is None else NetworkWindows()
