"""When a state is held as a matrix product state, and what the search then runs on."""

import math
from dataclasses import dataclass

import numpy as np

from .._engine.packed import form_of
from .._model.ensemble import Trajectory
from .._model.model import Block
from .._runtime import memory
from .._states.chain import ChainEnds, ChainModel
from .._states.network import State
from .._strategies.plan import Plan
from .._targets import support
from .._targets.choice import AnyEnds
from .timing import Timing

#: "auto" takes such a state from this dimension on, with up to this bond.
LEAST_DIM = 2**16
DEFAULT_BOND = 24
#: The first model of a search: the radians of the fastest site in a step, and the radians by which
#: each site's couplings may be off over the whole pulse.
FIRST_ANGLE = 1.2
FIRST_ACCURACY = 0.02
#: A free duration is this multiple of the estimate, in which a passage is nearly adiabatic.
_ROOM = 2.0
#: A search may come to take so many times its first steps.
MAX_STEPS = 4.2


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainTrajectory(Trajectory):
    """Its `ket` only stands for the two amplitudes that `ChainPropagator` gives."""

    ends: ChainEnds
    max_bond: int
    first_steps: int


def estimated_slots(ends: AnyEnds, timing: Timing, plan: Plan) -> int:
    """Each descent takes minutes, so a free duration is not searched.

    Under global drives a slow passage does most of the work, and its time can be told.
    """
    are_global = all(len(sites) > 1 for sites in ends.given.control_index.supports)
    if ends.options.wants_shortest or not are_global:
        raise ValueError("max_bond needs a fixed duration. Give evo_time as a number.")
    slots = math.ceil(_ROOM * timing.estimate(plan.stages[0]))
    return timing.rounded(min(slots, timing.slot_range[1] or slots))


def checked_chain(ends: AnyEnds, duration: float, amps: np.ndarray) -> ChainTrajectory:
    """It raises unless this problem can be searched with its `max_bond`, at such amplitudes."""
    model = ends.given
    bond = ends.options.max_bond or 0
    support.require_compatible(model, ends.options)
    support.require_supported(ends.noun, ends.refusals, model, ends.options)
    if ends.is_open or not isinstance(ends.initial, State) or ends.on_a_chain is None:
        raise support.refusal("max_bond", "a mixed state or a Liouvillian", "Give pure states.")
    if model.couplers and ends.options.lines(model):
        raise support.refusal("max_bond", "couplers and electronics", "Put them into the drift.")
    line = ChainModel(model, duration)
    own = ChainEnds(line, ends.initial, ends.on_a_chain)
    if own.needed_bond > bond:
        raise ValueError(
            f"max_bond is {bond}, but target and initial need {own.needed_bond}. Give more."
        )
    steps = max(math.ceil(duration * line.rate(amps) / FIRST_ANGLE), 8)
    state = 8 * len(model.dims) * form_of(1, line.levels, bond).tensor
    paths = (2 if own.is_overlap else 3) * int(MAX_STEPS * steps) * state
    memory.fits(f"a search with max_bond={bond}", paths, "Give a smaller max_bond.")
    if why := own.obstacle(steps, FIRST_ACCURACY):
        raise ValueError(f"max_bond needs a chain, but {why}. Reorder the sites, or leave it out.")
    block = Block((2,), {}, tuple({} for _ in model.controls))
    return ChainTrajectory(block, np.array([0, 1 + 0j]), ends=own, max_bond=bond, first_steps=steps)
