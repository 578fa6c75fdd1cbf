"""A circuit on a register whose unitary is too large to form."""

from dataclasses import dataclass

import numpy as np

from .._engine import costs
from .._model.terms import Sites
from .._states.network import State
from .ends import Ends


@dataclass(frozen=True, eq=False)
class Placed:
    """What the qubits on `sites` ideally undergo between two times."""

    sites: Sites
    matrix: np.ndarray
    start: float
    stop: float


@dataclass(frozen=True, eq=False)
class Circuit:
    """The product of the `placed` gates, and then the virtual Z rotations by `phases`.

    They cover each qubit's whole time. Those on coupled qubits start and stop together.
    """

    placed: tuple[Placed, ...]
    phases: np.ndarray
    state: State | None = None  # if all that counts is this state, which it makes from level 0


class CircuitEnds(Ends[Circuit]):
    """Its fidelity is ``|tr(G^+ U)|^2 / d^2`` on all qubits, which is found block by block."""

    noun = "a large circuit"

    @property
    def cost(self) -> costs.Cost:
        raise ValueError("this circuit's register is too large for its states to be formed.")

    def taller_target(self, dims: Sites) -> Circuit:
        return self.target
