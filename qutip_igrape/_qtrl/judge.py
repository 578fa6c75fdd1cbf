"""A fidelity computer as the cost of one step of the search."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qutip_qtrl.dynamics import DynamicsUnitary
from qutip_qtrl.optimconfig import OptimConfig

from .._engine import costs
from .._inputs.convert import as_qobj
from .._inputs.user_class import UserClass
from .._runtime import checks
from .._runtime.user_function import UserFunctionError, called, real_values
from .._states.states import Ket
from .fidcomp import FidCompPartialOverlap, FidCompPurity, FidCompSubsystem

_UNUSED_METHODS = ("get_fid_err", "get_fid_err_gradient", "get_fidelity")


def checked_computers(name: str, given: object) -> dict[type, UserClass]:
    """Each of the user's classes, by the one of ours that it replaces."""
    found: dict[type, UserClass] = {}
    listed: Sequence[Any] = given if checks.is_sequence(given) else [given]
    for kind in listed:
        ours = (FidCompPurity, FidCompPartialOverlap)
        bases = [base for base in ours if isinstance(kind, type) and issubclass(kind, base)]
        if len(bases) != 1:
            raise TypeError(
                f"{name} must be a subclass of ig.FidCompPurity or of ig.FidCompPartialOverlap, or "
                f"a list with one of each, but got {checks.brief(kind)}. Give the class, not an "
                "instance. Any other cost of the final state goes to optimize_cost."
            )
        (base,) = bases
        if base in found:
            raise ValueError(f"{name} has two subclasses of {base.__name__}. Give one.")
        overridden = [own for own in _UNUSED_METHODS if getattr(kind, own) != getattr(base, own)]
        if overridden and kind.cost == FidCompSubsystem.cost:
            raise TypeError(
                f"{name} overrides {overridden[0]}, but the search asks a computer only for "
                "cost(ket). Override that, and return the value and its derivative by conj(ket)."
            )
        found[base] = UserClass.of(kind)
    return found


class ComputerCost:
    """The `cost` of a computer of this `kind`, for a step that starts from `ket`.

    `state` is where a partial overlap is to bring the axes `subsystem`.
    """

    def __init__(
        self,
        kind: type[FidCompSubsystem],
        ket: np.ndarray,
        subsystem: Sequence[int],
        state: np.ndarray | None = None,
    ) -> None:
        self._name = f"the cost of fid_computer {kind.__name__}"
        dynamics = DynamicsUnitary(OptimConfig())
        dynamics.initial = as_qobj(Ket(ket))
        self._computer = computer = kind(dynamics, list(subsystem))
        dynamics.fid_computer = computer
        if state is not None:
            computer.state = as_qobj(Ket(state.reshape([ket.shape[axis] for axis in subsystem])))
            computer.init_comp()
        #: The same cost in the form that allows the engine's shortcuts; None if it is the user's.
        self.plain = computer._cost if kind.cost == FidCompSubsystem.cost else None

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        if self.plain:
            return self._computer.cost(ket)
        returned = called(self._name, self._computer.cost, ket.copy())
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise UserFunctionError(
                f"{self._name} must return a pair, the value and its derivative by conj(ket), but "
                f"returned {checks.brief(returned)}."
            )
        value = real_values(self._name, returned[0], (), "one real number as its value")
        costate = np.asarray(returned[1])
        wanted = f"a derivative with the shape of the ket, {ket.shape}"
        real_values(
            self._name, abs(costate) if costate.dtype.kind == "c" else costate, ket.shape, wanted
        )
        return float(value), costate.astype(complex)


def is_users(cost: costs.Cost) -> bool:
    """Is its range unknown, since a user wrote it?"""
    return isinstance(cost, costs.Sum) or costs.plain(cost) is None
