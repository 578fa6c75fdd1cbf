"""The forms in which users give systems, states and gates."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import qutip

from .._inputs.system import ControlSystem
from .._runtime.files import PathLike

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from quimb.tensor import TensorNetwork
    from qutip_qip.circuit import QubitCircuit

SystemLike: TypeAlias = ControlSystem | qutip.QobjEvo | Sequence[object]
Matrix: TypeAlias = qutip.Qobj | np.ndarray
StateLike: TypeAlias = Union[Matrix, "TensorNetwork"]
#: A function of the final Qobjs.
Cost: TypeAlias = Callable[..., object]
#: A unitary, one with its sites, or pairs of an initial ket and its target.
GateLike: TypeAlias = Matrix | tuple[Matrix, Sequence[int]] | Sequence[tuple[Matrix, Matrix]]

#: A list of (gate, qubits); a circuit of qutip-qip or Qiskit; or the text or path of OpenQASM.
CircuitLike: TypeAlias = Union[
    Sequence[tuple[Matrix, Sequence[int]]], "QubitCircuit", "QuantumCircuit", PathLike
]
