"""A target of its own for each member of an ensemble."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Generic, TypeVar

import numpy as np

from .._engine import costs
from .._inputs.convert import padded_state
from .._model.ensemble import Ensemble, Key, Offset, Scale
from .._model.terms import Sites
from .._states.network import State
from .._states.states import Density
from .ends import Ends, Report
from .support import UNLIKE_A_STATE

Given = TypeVar("Given")
Target = TypeVar("Target")


@dataclass(frozen=True)
class PerMember(Generic[Given]):
    """A target, a gate, an observable or an initial state that differs from member to member.

    ``function(key)`` gets a key of ``result.member_fidelities`` and returns that member's own.
    The unperturbed system, and ``result.fidelity_at``, take that of the nearest member.
    """

    function: Callable[[Key], Given]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must take a member's key, but got {self.function!r}.")


@dataclass(frozen=True, eq=False)
class MemberTargets(Generic[Target]):
    targets: tuple[Target, ...]  # each one once
    places: tuple[int, ...]  # for each member, which of them
    initials: tuple[State | Density, ...] = ()  # if they differ too: one for each of the targets


@dataclass(frozen=True, eq=False)
class PerMemberEnds(Ends[MemberTargets[Target]]):
    """Errors are on one scale, from the best value of any member to the worst."""

    noun = "a target for each member"
    refusals = UNLIKE_A_STATE

    kind: type[Ends[Target]] | None = None

    @cached_property
    def _each(self) -> list[Ends[Target]]:
        assert self.kind is not None
        pairs = zip(self.target.initials or repeat(self.initial), self.target.targets)
        return [
            self.kind(self.given, self.options, initial, target, self.is_open, self.bystanders)
            for initial, target in pairs
        ]

    @cached_property
    def starts(self) -> list[np.ndarray]:
        if not self.target.initials:
            return self._each[0].starts
        each = (self._each[place].starts for place in self.target.places)
        return [own[member % len(own)] for member, own in enumerate(each)]

    def starts_of(self, members: Ensemble) -> list[np.ndarray]:
        if self.target.initials and len(members) == len(self.starts):
            return self.starts
        return self.nearest(1.0, 0.0).starts_of(members)

    @property
    def start(self) -> np.ndarray:
        return self.nearest(1.0, 0.0).start

    def nearest(self, amp_scale: Scale, freq_offset: Offset) -> Ends[Target]:
        keys = self.members.keys()

        def distance(member: int) -> tuple[float, float]:
            scale, offset = keys[member][:2]
            apart = abs(np.subtract(offset, freq_offset)).max()
            return float(apart), float(abs(np.subtract(scale, amp_scale)).max())

        return self._each[self.target.places[min(range(len(keys)), key=distance)]]

    @property
    def figure(self) -> str:
        return self._each[0].figure

    @property
    def loss_weight(self) -> float:
        return max(own.loss_weight for own in self._each)

    @property
    def judged(self) -> Sites:
        return self._each[0].judged

    @property
    def kets(self) -> int:
        return self._each[0].kets

    @property
    def has_goal(self) -> bool:
        return self._each[0].has_goal

    @property
    def has_one_goal(self) -> bool:
        return False

    @property
    def goal(self) -> float:
        if not self.has_goal:
            return 0.0
        return min(self.error_of(own.value_of(own.goal)) for own in self._each)

    @cached_property
    def _best_and_worst(self) -> tuple[float, float]:
        extremes = [own.value_of(error) for own in self._each for error in (0, 1)]
        if extremes[0] > extremes[1]:
            return max(extremes), min(extremes)
        return min(extremes), max(extremes)

    def value_of(self, error: float) -> float:
        best, worst = self._best_and_worst
        return best + error * (worst - best)

    def error_of(self, value: float) -> float:
        best, worst = self._best_and_worst
        return (value - best) / (worst - best)

    def report(self, error: float) -> Report:
        first = self._each[0]
        return first.report(first.error_of(self.value_of(error)))

    @cached_property
    def cost(self) -> costs.Cost:
        ranges = [[self.error_of(own.value_of(error)) for error in (0, 1)] for own in self._each]
        return _Costs(
            tuple(own.cost for own in self._each),
            np.array(ranges),
            np.array(self.target.places),
            self._each.index(self.nearest(1.0, 0.0)),
        )

    def taller_target(self, dims: Sites) -> MemberTargets[Target]:
        targets = tuple(own.taller_target(dims) for own in self._each)
        initials = tuple(padded_state(own, dims) for own in self.target.initials)
        return replace(self.target, targets=targets, initials=initials)


@dataclass(frozen=True)
class _Costs:
    each: tuple[costs.Cost, ...]
    ranges: np.ndarray  # [target, end]: where its errors 0 and 1 lie on the shared scale
    places: np.ndarray
    nominal: int

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        errors, costates = self.of_members(ket[None])
        return float(errors[0]), costates[0]

    def of_members(self, kets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All members, and perhaps their twins after them. A lone ket is the unperturbed one."""
        places = np.resize(self.places, len(kets)) if len(kets) > 1 else np.array([self.nominal])
        errors = np.empty(len(kets))
        costates = np.empty(kets.shape, complex)
        for place in np.unique(places):
            chosen = places == place
            low, high = self.ranges[place]
            own, slopes = costs.of_members(self.each[place], kets[chosen])
            errors[chosen] = low + (high - low) * own
            costates[chosen] = (high - low) * slopes
        return errors, costates
