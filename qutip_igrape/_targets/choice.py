"""From the two ends as they are stored to their kind of goal. Only here is that told by type."""

from typing import Any

from .._inputs.options import Options
from .._model.model import Model
from .._states.network import State
from .._states.states import Density, Ket, Observable
from .circuit import Circuit, CircuitEnds
from .cost import CostEnds, UserCost
from .ends import Ends
from .gate import GateEnds
from .observable import ObservableEnds
from .per_member import MemberTargets, PerMemberEnds
from .state import StateEnds, SubsystemEnds
from .unaimed import Unaimed, UnaimedEnds

#: Every form in which a target is held.
AnyTarget = State | Density | Observable | UserCost | Circuit | Unaimed | MemberTargets[Any]
AnyEnds = Ends[Any]
KINDS: tuple[type[AnyEnds], ...] = (
    StateEnds,
    SubsystemEnds,
    GateEnds,
    ObservableEnds,
    CostEnds,
    PerMemberEnds,
)


def ends_of(model: Model, options: Options, initial: State | Density, target: AnyTarget) -> AnyEnds:
    if isinstance(target, MemberTargets):
        first = ends_of(model, options, initial, target.targets[0])
        return PerMemberEnds(model, options, initial, target, first.is_open, kind=type(first))
    is_open = is_open_problem(model, options, initial, target)
    return _kind_of(initial, target)(model, options, initial, target, is_open)


def _kind_of(initial: State | Density, target: AnyTarget) -> type[AnyEnds]:
    if isinstance(target, Circuit):
        return CircuitEnds
    if isinstance(target, Unaimed):
        return UnaimedEnds
    if isinstance(target, UserCost):
        return CostEnds
    if isinstance(target, Observable):
        return ObservableEnds
    if isinstance(target, Ket) and target.is_gate:
        return GateEnds
    return SubsystemEnds if isinstance(initial, Ket) and initial.sites else StateEnds


def is_open_problem(model: Model, options: Options, *states: AnyTarget | None) -> bool:
    """Does the search follow the master equation? The last of `states` is the target."""
    is_mixed = any(isinstance(state, Density) for state in states)
    has_jumps = any(system.jumps for system in (model, *options.ensemble))
    watches_losses = isinstance(states[-1], Observable | UserCost) and bool(options.c_ops)
    return options.master_equation or is_mixed or has_jumps or watches_losses
