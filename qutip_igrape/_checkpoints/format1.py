"""Checkpoints of format 1, which hold rounds of attempts but not which step each was for.

An attempt is recognised by playing it: on its own window it leaves the state that it recorded.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from .._model.terms import Sites
from .._problem.posing import window_cost
from .._problem.problem import Problem
from .._results.step import Solution
from .._states.network import bond_of
from .._states.register import Register, evolve
from .._strategies.layout import joined
from .._strategies.plan import Resumed, Window
from .._strategies.trees import find_path, given_path, links_of

Steps = dict[Window, Solution]
_ALL_RESTARTS = 3  # rounds
_MAX_CLUSTERS = 10  # in one window of a sweep


def migrate(
    problem: Problem, rounds: Sequence[Sequence[Solution]]
) -> tuple[list[dict[str, Any]], bool]:
    """The stages, in format 2, of the strategy that explains most rounds; and if that is all."""
    dt = problem.timing.given_dt or problem.timing.scales.resolving_dt()
    replays = []
    for strategy in ("grape", "freeze", "bisect", "sweep"):
        with suppress(ValueError):  # it cannot take this problem
            if problem.options.strategy in ("auto", "sweep", strategy):
                replays.append(_Replay(problem, strategy, dt, list(rounds)))
    best = min(replays, key=lambda replay: len(replay.rounds))
    if (
        best.stages
        and not best.rounds
        and not (problem.timing.slots and best.tries >= _ALL_RESTARTS)
    ):
        # With no round after it, the last stage may have been about to be tried again.
        best.stages[-1]["finished"] = False
    return best.stages, not best.rounds


class _Replay:
    def __init__(self, given: Problem, strategy: str, dt: float, rounds: list[Any]) -> None:
        self.rounds = rounds
        self.stages = list[dict[str, Any]]()
        layout = given.layout
        partition = given.options.partition
        order = None
        if strategy == "sweep":
            links = links_of(layout)
            path = find_path(links) if partition is None else given_path(layout, links, partition)
            self._path = [layout.clusters[index] for index in path]
            order = tuple(site for cluster in self._path for site in cluster)
        facts: dict[str, Any] = {"strategy": strategy, "reason": "as in the checkpoint", "dt": dt}
        facts["bonds"] = order and tuple(bond_of(*pair) for pair in pairwise(order))
        self._problem = Problem(
            given.task,
            given.choices,
            Resumed(strategy, facts["reason"], dt, dict.fromkeys((True, False), facts["bonds"])),
        )
        states: Any = given.target, given.initial
        for leg, state in zip(self._problem.plan.legs, states):
            self._dt = -dt if leg.backwards else dt
            self._clock = 0
            state = state.as_mps(order) if order else state.as_ket()
            self._register = Register(next(iter(given.members)), state, self._dt)
            for steps in self._swept() if order else map(self._stage, leg.stages):
                if steps:
                    named = {window.name: solution for window, solution in steps.items()}
                    record = {"backwards": leg.backwards, "steps": named, "finished": True}
                    self.stages.append(facts | record)

    def _swept(self) -> list[Steps]:
        """A sweep's windows lie at the ends of the unfinished path, or on single clusters."""
        left = self._path
        stages = list[Steps]()
        while True:
            windows = []
            for end in (left, left[::-1]):
                for first in range(min(len(list(takewhile(self._is_lone, end))) + 1, len(end))):
                    stops = range(first + 1, min(first + _MAX_CLUSTERS, len(end)) + 1)
                    windows += [Window(joined(end[first:stop]), end[first]) for stop in stops]
            whole = [Window(w.sites, w.sites) for w in windows] + [Window(a, a) for a in self._path]
            if not (steps := self._stage(whole + windows)):
                return stages
            stages.append(steps)
            left = [
                cluster for cluster in left if not any(cluster[0] in w.subsystem for w in steps)
            ]

    def _is_lone(self, cluster: Sites) -> bool:
        return bool(np.linalg.norm(self._register.state.matrix(cluster), 2) > 1 - 1e-12)

    def _stage(self, windows: Sequence[Window]) -> Steps:
        """Use up the rounds that start from the present state, and play the best of them."""
        steps: Steps = {}
        before = len(self.rounds)
        while self.rounds and (new := self._recognised(self.rounds[0], windows)):
            touched = {site for window in steps for site in window.sites}
            if steps and touched.isdisjoint(joined(window.sites for window in new)):
                break
            if new.keys() <= steps.keys() and _slots(new) == _slots(steps):  # restarts
                steps |= {w: found for w, found in new.items() if found.cost < steps[w].cost}
            elif new.keys() != steps.keys() or _worst(new) < _worst(steps):  # wider, or longer
                steps = new
            del self.rounds[0]
        for window, found in steps.items():
            piece = self._problem.piece(window, self._clock, found.amps)
            self._register.advance(piece, window.sites, self._problem.sent_home(window))
        if steps:
            self._clock = self._clock + _slots(steps)
            self.tries = before - len(self.rounds)
        return steps

    def _recognised(self, attempts: Sequence[Solution], windows: Sequence[Window]) -> Steps:
        steps: Steps = {}
        for found in attempts:
            taken = {window.sites for window in steps}
            fitting = (w for w in windows if w.sites not in taken and self._made(w, found))
            if (window := next(fitting, None)) is None:
                return {}
            steps[window] = found
        return steps

    def _made(self, window: Window, found: Solution) -> bool:
        problem = self._problem
        sites = window.sites
        dims = tuple(problem.model.dims[site] for site in sites)
        ket = np.asarray(found.final)
        fits = ket.shape[: len(sites)] == dims and ket.ndim <= len(sites) + 1
        if not fits or found.amps.shape[1] != len(problem.layout.controls(sites)):
            return False
        cost = window_cost(problem, window, ket)(ket)[0]
        alone = len(problem.members) == 1
        # An ensemble's cost is above that of its first member.
        if not (found.cost - 1e-9 if alone else -1) <= cost <= found.cost + 1e-9:
            return False
        final = ket.reshape(problem.model.dim(sites), -1)
        seen = (
            problem.layout.controls(sites),
            problem.layout.couplers(sites),
            problem.home_of(window.frozen),
        )
        start = self._register.trajectory(sites, final.shape[1], self._clock, *seen)
        played = evolve(start.block, found.amps, self._dt, start.ket.reshape(final.shape))
        return bool(np.linalg.norm(final.conj().T @ played, "nuc") > 0.999)


def _slots(steps: Steps) -> int:
    return len(next(iter(steps.values())).amps)


def _worst(steps: Steps) -> float:
    return max(found.cost for found in steps.values())
