"""What one step must achieve: trajectories, and a cost of where they end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._engine import costs
from .._model import terms as _terms
from .._model.model import Block
from .._model.pulse import Pulse
from .._model.register import Register
from .._strategies.plan import Leg, Window
from .problem import Problem

#: Two sites have no plateau to be guided off.
_MIN_GUIDED_SITES = 3
GUIDE_WEIGHT = 4


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A ket, and the Hamiltonian that moves it."""

    block: Block
    ket: np.ndarray


@dataclass(frozen=True, eq=False)
class Goal:
    window: Window
    trajectories: tuple[Trajectory, ...]  # one for each member of the ensemble
    backwards: bool
    cost: costs.Cost
    wanted: float  # the cost to aim for
    most: float  # and the most to accept
    guide: costs.Cost | None = None
    switches: np.ndarray | None = None  # [slot, coupler], if they are not simply on

    def is_met_already(self) -> bool:
        return all(self.cost(one.ket)[0] <= 1e-3 * self.wanted for one in self.trajectories)


def window_goal(
    problem: Problem,
    leg: Leg,
    window: Window,
    registers: Sequence[Register],
    clock: int,
    share: tuple[float, float],
) -> Goal:
    home, sites = problem.plan.home, window.sites
    trajectories = tuple(
        Trajectory(problem.block(r.model, window), r.purified(sites, window.rank, clock))
        for r in registers
    )
    cost = problem.cost(window, trajectories[0].ket.shape)
    guide = None
    if home and problem.options.guide and len(sites) >= _MIN_GUIDED_SITES and window.rank == 1:
        guide = _mean_excitation([home[site] for site in sites])
    return Goal(window, trajectories, leg.backwards, cost, *share, guide)


def polish_goal(problem: Problem, pulse: Pulse, wanted: float) -> Goal:
    """All of a pulse at once, on its own coupler schedule."""
    model, sites = problem.model, problem.model.sites
    controls, couplers = problem.layout.controls(sites), range(len(model.couplers))
    ket = problem.initial.as_ket().tensor
    trajectories = tuple(
        Trajectory(m.block(sites, controls, switched=couplers), ket) for m in problem.members
    )
    cost = costs.MissedOverlap(model.dims, sites, problem.target.as_ket().tensor)
    window, switches = Window(sites, sites, "polish"), pulse.switches(model)
    return Goal(window, trajectories, False, cost, wanted, wanted, switches=switches)


def _mean_excitation(home: Sequence[np.ndarray]) -> costs.Cost:
    """The guide: the mean probability of finding a site away from home, weighted."""
    away: _terms.Terms = {
        (site,): sparse.coo_array(np.eye(len(ket)) - np.outer(ket, ket.conj()))
        for site, ket in enumerate(home)
    }
    operator = _terms.embed(away, [len(ket) for ket in home]).tocsr()
    return costs.Expectation(operator * (GUIDE_WEIGHT / len(home)))
