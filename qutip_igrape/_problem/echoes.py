"""Echoes for the sites that wait in a sweep.

A site that waits for a time t, while its frequency is off by x, gathers the phase ``x t``. An echo
flips it halfway, and the second half undoes the first. Later windows take the flipped state apart,
so no second flip is needed. Times here are estimates, in slots, and in the order of optimisation.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._inputs.noise import Noise
from .._model.modulation import DRIFT
from .._states.network import Network
from .._strategies.layout import Layout
from .._strategies.moves import measured, play_ideally
from .._strategies.plan import Leg, Move, Stage, Window

#: Schmidt weights below this are rounding errors.
_ABSENT = 1e-9
#: An echo that makes others wait must save so many times more.
_DELAY_PRICE = 4.0


class _Booked(NamedTuple):
    start: int
    stop: int
    window: Window
    delays: bool = False

    def is_in_the_way_of(self, window: Window) -> bool:
        own = self.window
        is_watched = not set(window.sites).isdisjoint((*own.sites, *own.buffer))
        return is_watched or not set(window.buffer).isdisjoint(own.sites)


@dataclass(frozen=True)
class Timeline:
    slots: Callable[[Window], int]
    dt: float
    has_own_times: bool  # each window starts once its own sites are free, and not with its stage
    may_delay: bool  # an echo may push in between two windows, since time costs nothing else

    def booked(self, stages: Sequence[Stage]) -> list[_Booked]:
        booked: list[_Booked] = []
        clock = 0
        for stage in stages:
            longest = max(map(self.slots, stage))
            for window in stage:
                if self.has_own_times:
                    start = max((b.stop for b in booked if b.is_in_the_way_of(window)), default=0)
                    booked.append(_Booked(start, start + self.slots(window), window))
                else:
                    booked.append(_Booked(clock, clock + longest, window))
            clock += longest
        return booked

    def places(
        self, echo: Window, first: int, last: int, booked: Sequence[_Booked]
    ) -> list[_Booked]:
        """Between these two times."""
        blocking = [one for one in booked if one.is_in_the_way_of(echo)]
        if self.has_own_times:
            length = self.slots(echo)
            starts = {(first + last - length) // 2}
            starts.update(time for one in blocking for time in (one.stop, one.start - length))
            spans = {(start, start + length) for start in starts}
        else:
            spans = {(one.start, one.stop) for one in booked}
        places = []
        for start, stop in sorted(spans):
            clashes = [one for one in blocking if start < one.stop and one.start < stop]
            pushes_in = self.has_own_times and self.may_delay
            if (
                first <= start
                and stop <= last
                and all(pushes_in and c.start == start for c in clashes)
            ):
                places.append(_Booked(start, stop, replace(echo, not_before=start), bool(clashes)))
        return places

    def stages(self, booked: Sequence[_Booked]) -> list[Stage]:
        """Each window comes after those that are in its way."""
        in_order = sorted(booked, key=lambda one: (one.start, not one.delays))
        if self.has_own_times:
            numbers: list[int] = []
            for own in in_order:
                before = (k for k, b in zip(numbers, in_order) if b.is_in_the_way_of(own.window))
                numbers.append(1 + max(before, default=0))
        else:
            numbers = [own.start for own in in_order]
        stages: dict[int, list[Window]] = {number: [] for number in sorted(numbers)}
        for number, own in zip(numbers, in_order):
            stages[number].append(own.window)
        return [tuple(stage) for stage in stages.values()]


class _Wait(NamedTuple):
    first: int
    last: int
    echo: Window
    variance: float  # of the site's level


def _waits(leg: Leg, layout: Layout, booked: Sequence[_Booked]) -> Iterator[_Wait]:
    """Of the sites that can be flipped on their own, each up to a window that drives it."""
    assert isinstance(leg.state, Network)
    state = leg.state.copy()
    cluster_of = Layout(layout.model.uncoupled).cluster_of
    free_since: dict[int, int] = {}
    given = {site: (abs(state.matrix((site,))) ** 2).sum(axis=1) for site in layout.model.sites}
    for start, stop, window, _ in booked:
        for site in window.sites:
            is_alone = state.nodes[site].sites == cluster_of[site] == (site,)
            if is_alone and len(layout.controls((site,))) > 1:
                rank = measured(state, (site,), (site,), Move.HOME, _ABSENT).rank
                buffer = leg.energies.buffer((site,)) if leg.energies else ()
                echo = Window((site,), (), Move.ECHO, rank=rank, buffer=buffer)
                yield _Wait(free_since.get(site, 0), start, echo, given[site][0] * given[site][1])
            free_since[site] = stop
        play_ideally(state, window, sorted({cluster_of[site] for site in window.subsystem}))


def _dephasing(noises: Sequence[Noise], site: int, time: float) -> float:
    """The variance of the phase between a site's two lowest levels, after this time."""
    total = 0.0
    for noise in noises:
        if (matrix := noise.parts.get(DRIFT, {}).get((site,))) is not None:
            lowest, next_lowest = matrix.diagonal().real[:2]
            total += ((next_lowest - lowest) * time * noise.steady_sigma(time)) ** 2
    return total


def with_echoes(
    leg: Leg, layout: Layout, noises: Sequence[Noise], timeline: Timeline, worth: float
) -> Leg:
    """With each echo that saves a fidelity of `worth`; or else the same leg."""
    if leg.splits_islands and not leg.energies:
        # Under diagonal couplings, a window counts on its neighbours' keeping their levels.
        return leg
    booked = timeline.booked(leg.stages)
    count = len(booked)
    waits = list(_waits(leg, layout, booked))
    # The longest waits have the first choice.
    for first, last, echo, variance in sorted(waits, key=lambda wait: wait.first - wait.last):
        (site,) = echo.sites
        before = _dephasing(noises, site, (last - first) * timeline.dt)
        gains = {}
        for place in timeline.places(echo, first, last, booked):
            imbalance = abs((place.start - first) - (last - place.stop))
            saved = variance * (before - _dephasing(noises, site, imbalance * timeline.dt))
            gains[place] = saved - worth * (_DELAY_PRICE if place.delays else 1)
        if max(gains.values(), default=0) > 0:
            booked.append(max(gains, key=gains.__getitem__))
    if len(booked) == count:
        return leg
    return replace(leg, stages=timeline.stages(booked), widen=None)
