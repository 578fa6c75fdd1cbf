"""A leg on its way: it poses each window's goal, and plays the pulse that was found for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._control.parameters import ParameterMap
from .._model.ensemble import Trajectory
from .._model.model import Model
from .._model.oscillators import Taller
from .._model.pulse import Piece
from .._replay.playback import with_couplers_as_controls
from .._runtime.monitor import poll
from .._states.states import Ket
from .._strategies.plan import Leg, Move, Stage, Window
from .goal import Goal
from .posing import Share, step_goal, window_cost
from .states import View
from .timing import Durations

if TYPE_CHECKING:
    from .problem import Problem
from dataclasses import dataclass


class MemberState(Protocol):
    """One member's state. Clocks count the steps of the signal that the register sees."""

    def view(self, window: Window, piece: Piece) -> View:
        """What a window sees when `piece`, which has no amplitudes yet, starts."""

    def advance(self, window: Window, piece: Piece) -> None: ...


class Progression(Protocol):
    """A leg on its way. Clocks count slots from its start, in the order of optimisation."""

    def goals(self, stage: Stage, clock: int, shares: list[Share]) -> list[Goal]:
        """What each window of the next stage must achieve."""

    def play(self, goal: Goal, amps: np.ndarray, is_needed: bool) -> Piece:
        """The piece that is sent. The state follows it, if a later window `is_needed`."""


@dataclass(frozen=True)
class OneStep:
    """A leg with no state to follow."""

    problem: Problem
    pose: Callable[[Window, Share], Goal]

    def goals(self, stage: Stage, clock: int, shares: list[Share]) -> list[Goal]:
        return list(map(self.pose, stage, shares))

    def play(self, goal: Goal, amps: np.ndarray, is_needed: bool) -> Piece:
        return _sent(self.problem, goal, amps)


def _sent(problem: Problem, goal: Goal, amps: np.ndarray) -> Piece:
    played = goal.drive.played(len(amps))
    return problem.piece(goal.window, goal.slots.start + played.start, amps[played])


class StepByStep:
    """A leg whose steps each start from the state that the earlier ones left."""

    def __init__(
        self,
        problem: Problem,
        leg: Leg,
        member_state: Callable[[Problem, Model, Leg, float], MemberState],
    ) -> None:
        self._problem = problem
        self._leg = leg
        self._member_state = member_state
        lines = problem.timing.lines
        self._lines = lines if lines and lines._filters else None
        self._sign = -1 if leg.backwards else 1
        self._busy = np.zeros(len(problem.model.dims), int)
        self._echoed = np.zeros_like(self._busy)

    @cached_property
    def _members(self) -> list[MemberState]:
        """None are needed where all start from one ket, and no step follows."""
        if self._problem.is_one_step and not self._problem.kind.is_sweep:
            return []
        return [self._state_of(member) for member in self._problem.members.aligned()]

    def _state_of(self, model: Model) -> MemberState:
        poll()
        model = with_couplers_as_controls(model) if self._lines else model.unrolled
        dt = self._sign * self._problem.dt / (self._lines._fine if self._lines else 1)
        return self._member_state(self._problem, model, self._leg, dt)

    def _seen(self, window: Window, start: int, amps: np.ndarray) -> Piece:
        """Backwards, the register first sees the tail that follows the whole pulse."""
        piece = self._problem.piece(window, start, amps)
        model = self._problem.members.columns
        piece = replace(piece, controls=(*piece.controls, *model.following(piece.controls)))
        if not (lines := self._lines):
            return piece
        count = len(model.unrolled.controls)
        generators = *piece.controls, *(count + coupler for coupler in piece.couplers)
        tail = lines._tail if start > 0 and self._sign < 0 else 0
        return Piece(start * lines._fine + tail, generators, (), amps)

    def goals(self, stage: Stage, clock: int, shares: list[Share]) -> list[Goal]:
        return [self.goal(window, clock, share) for window, share in zip(stage, shares)]

    def goal(self, window: Window, clock: int, share: Share) -> Goal:
        """Where durations are free, a window with a buffer waits only for its own sites."""
        problem = self._problem
        if problem.kind.durations is Durations.BY_WINDOW and problem.timing.slots is None:
            clock = max(int(self._busy[[*window.sites, *window.buffer]].max()), window.not_before)
        piece = self._seen(window, clock, np.zeros((0, 0)))
        taller = problem.extra_levels.taller(window.sites, share[0])
        views = []
        for member in self._members:
            poll()
            views.append(member.view(window, piece))
        if views:
            trajectories = [view.trajectory for view in views]
            if taller:
                trajectories += [one.twin(taller, window.sites) for one in trajectories]
        else:
            trajectories = [*self._from_one_ket(window)]
            if taller:
                trajectories += self._from_one_ket(window, taller)
        cost = views[0].cost if views else None
        if any(view.levels != views[0].levels for view in views):
            cost = None
        own = window_cost(problem, window, trajectories[0].starts[0], cost)
        waits = {}
        if problem.kind.is_sweep and window.move is not Move.ECHO:
            waits = {site: self._waited(site, clock) * problem.dt for site in window.sites}
        return step_goal(problem, window, trajectories, own, share, self._sign, clock, waits)

    def _waited(self, site: int, clock: int) -> int:
        """The slots for which a site has gathered its phase; an echo turns them round."""
        return int(clock - self._busy[site] - self._echoed[site])

    def _from_one_ket(self, window: Window, taller: Taller | None = None) -> tuple[Trajectory, ...]:
        """With only one step, all members start from one ket, and may be stacked."""
        problem = self._problem
        ket = self._leg.state
        assert isinstance(ket, Ket)
        controls, couplers = problem.driven(window)
        on, switched = ((), couplers) if self._lines else (couplers, ())
        return problem.members.trajectories(
            window.sites, [ket.tensor], controls, on, switched, taller=taller
        )

    def play(self, goal: Goal, amps: np.ndarray, is_needed: bool) -> Piece:
        window = goal.window
        start = goal.slots.start
        drive = goal.drive
        for site in window.sites:
            self._echoed[site] = self._waited(site, start) if window.move is Move.ECHO else 0
        self._busy[list(window.sites)] = start + len(amps)
        if is_needed:
            seen = amps
            if drive.lines or drive.nonlinear:
                each = replace(drive, ramp=0, margin=0, pad=0).waveform(len(amps), 1)
                seen = ParameterMap(drive, each, np.inf).coefficients(amps)
            for member in self._members:
                member.advance(window, self._seen(window, start, seen))
        return _sent(self._problem, goal, amps)
