"""What one step must achieve: trajectories, a cost of where they end, and a cost of the way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._engine import costs
from .._model import terms as _terms
from .._model.pulse import Pulse
from .._model.register import Trajectory
from .._model.terms import Sites, Terms
from .._strategies.plan import Leg, Window
from .guide import guide_for
from .problem import Problem
from .registers import level_keeper


@dataclass(frozen=True, eq=False)
class Goal:
    window: Window
    trajectories: tuple[Trajectory, ...]  # one for each member of the ensemble
    backwards: bool
    cost: costs.Cost
    wanted: float  # the cost to aim for
    most: float  # and the most to accept
    rate: float  # at which its fastest site can turn
    running: costs.Running | None
    power: float  # the weight of the integral of u**2
    oscillators: Sites  # the axes whose top level is a cut-off
    guide: costs.Cost | None = None
    may_hand_over: bool = True  # from the guide, as soon as `cost` has a slope
    switches: np.ndarray | None = None  # [slot, coupler], if they are not simply on

    @property
    def has_losses(self) -> bool:
        return bool(self.running or self.power)

    def is_met_already(self) -> bool:
        return all(self.cost(one.ket)[0] <= 1e-3 * self.wanted for one in self.trajectories)


def window_goal(
    problem: Problem,
    leg: Leg,
    window: Window,
    registers: Sequence[Any],
    clock: int,
    share: tuple[float, float],
) -> Goal:
    sites, trajectories = window.sites, tuple(r.trajectory(window, clock) for r in registers)
    first, guide = trajectories[0], None
    cost = problem.cost(window, first.ket.shape, leg.backwards)
    if first.levels and all(one.levels == first.levels for one in trajectories):
        cost = costs.MissedSpan(level_keeper(problem, window, first.levels))
    freezes = window.cost == "overlap" and window.subsystem != sites and bool(problem.plan.home)
    # In slots counted stage by stage, the next step may have no time for a large remainder.
    guides_all = freezes and isinstance(problem.timing.slots, tuple)
    if problem.options.guide and window.rank == 1:
        alone = freezes and not guides_all and len(window.subsystem) > 2
        kets = problem.sent_home(window) if alone else problem.guide_ends(window)
        ends = {sites.index(site): ket for site, ket in kets.items()}
        guide = guide_for(first.block, ends, first.ket)
    return Goal(
        window,
        trajectories,
        leg.backwards,
        cost,
        share[0],
        share[1],
        *_on_the_way(problem, window, first.ket, 1 / len(problem.plan.stages)),
        guide,
        not guides_all,
    )


def polish_goal(problem: Problem, pulse: Pulse, wanted: float) -> Goal:
    """All of a pulse at once, on its own coupler schedule."""
    model, sites = problem.model, problem.sites
    controls, couplers = problem.layout.controls(sites), problem.layout.couplers(sites)
    ket, target = problem.initial.as_ket().tensor, problem.target.as_ket()
    # Couplers that never go off are cheaper as drift.
    switches = pulse.switches(model)[:, couplers]
    always = [c for c, column in zip(couplers, switches.T) if column.all()]
    switched = [c for c in couplers if c not in always]
    trajectories = tuple(
        Trajectory(m.block(sites, controls, always, switched=switched), ket)
        for m in problem.members
    )
    window = Window(sites, tuple(sorted(problem.options.subsystem or sites)), "polish")
    cost = problem.overlap_with(target, window, ket.shape)
    rest = _on_the_way(problem, window, ket, 1.0)
    return Goal(
        window,
        trajectories,
        False,
        cost,
        wanted,
        wanted,
        *rest,
        switches=pulse.switches(model)[:, switched],
    )


def _on_the_way(
    problem: Problem, window: Window, ket: np.ndarray, share: float
) -> tuple[float, costs.Running | None, float, Sites]:
    """`share` is the window's part of the whole duration, over which penalties are averaged."""
    sites, options, running = window.sites, problem.options, None
    parked = problem.parked(window)
    jumps, penalties = (
        [_on_window(terms, problem, sites, parked, ket.shape) for terms in operators]
        for operators in problem.running_on(sites)
    )
    if jumps or penalties:
        zero = sparse.csr_array((ket.size, ket.size), dtype=complex)
        pairs = tuple((jump, jump.conj().T.tocsr()) for jump in jumps)
        decay = sum((adjoint @ jump for jump, adjoint in pairs), zero)
        running = costs.Running(pairs, decay, share * sum(penalties, zero))
    oscillators = tuple(i for i, site in enumerate(sites) if problem.model.is_oscillator(site))
    return problem.timing.scales.rate(sites), running, options.power_penalty, oscillators


def _on_window(
    terms: Terms, problem: Problem, sites: Sites, parked: Mapping[int, np.ndarray], dims: Sites
) -> Any:
    """An operator's terms within the window, where the parked sites count as at home."""
    seen = {
        key: matrix for key, matrix in terms.items() if all(s in sites or s in parked for s in key)
    }
    seen, _ = _terms.project(seen, problem.model.dims, parked)
    return _terms.embed(
        _terms.renumber(seen, {site: i for i, site in enumerate(sites)}), dims
    ).tocsr()
