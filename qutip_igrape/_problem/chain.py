"""When a state is held as a matrix product state, and the goal that it then makes."""

from dataclasses import dataclass

import numpy as np

from .._model.chain import ChainModel, bond_of_state
from .._model.ensemble import Trajectory
from .._model.model import Block
from .._model.network import State
from .._runtime import memory
from .._targets import support
from .._targets.choice import AnyEnds

#: "auto" takes such a state from this dimension on, with up to this bond.
LEAST_DIM = 2**20
DEFAULT_BOND = 24


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainTrajectory(Trajectory):
    """Its `ket` only stands for the two amplitudes that `ChainPropagator` gives."""

    line: ChainModel
    initial: State
    target: State
    max_bond: int


def chain_trajectory(ends: AnyEnds, duration: float) -> ChainTrajectory:
    assert isinstance(ends.initial, State) and ends.options.max_bond
    block = Block((2,), {}, tuple({} for _ in ends.given.controls))
    return ChainTrajectory(
        block,
        np.array([0, 1 + 0j]),
        line=ChainModel(ends.given, duration),
        initial=ends.initial,
        target=ends.target,
        max_bond=ends.options.max_bond,
    )


def require_chain(ends: AnyEnds, duration: float | None, rate: float) -> None:
    """Raise unless this problem can be searched with its `max_bond`."""
    model = ends.given
    bond = ends.options.max_bond or 0
    support.require_compatible(model, ends.options)
    support.require_supported(ends.noun, ends.refusals, model, ends.options)
    if ends.is_open or not isinstance(ends.initial, State):
        raise support.refusal("max_bond", "a mixed state or a Liouvillian", "Give pure states.")
    if duration is None:
        raise ValueError("max_bond needs a fixed duration. Give evo_time as a number.")
    if model.couplers and ends.options.lines(model):
        raise support.refusal("max_bond", "couplers and electronics", "Put them into the drift.")
    line = ChainModel(model, duration)
    if why := line.obstacle():
        raise ValueError(f"max_bond needs a chain, but {why}. Reorder the sites, or leave it out.")
    needed = max(bond_of_state(state, model) for state in (ends.initial, ends.target))
    if needed > bond:
        raise ValueError(f"max_bond is {bond}, but target and initial need {needed}. Give more.")
    paths = 2 * 16 * duration * rate * len(model.dims) * line.levels * bond**2
    memory.fits(f"a search with max_bond={bond}", int(paths), "Give a smaller max_bond.")
