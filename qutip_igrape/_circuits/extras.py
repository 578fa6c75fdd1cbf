"""Qiskit, which reads OpenQASM, routes and decomposes. It is imported only when it is needed."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

from .._model.gates import Barrier, Gate


def qiskit_for(purpose: str) -> ModuleType:
    try:
        import qiskit
    except ImportError:
        raise ImportError(
            f"{purpose} needs Qiskit: install the 'circuits' extra, or "
            "`pip install qiskit qiskit-qasm3-import`."
        ) from None
    return qiskit


def as_qiskit(operations: Sequence[Gate | Barrier], count: int, purpose: str) -> Any:
    """In Qiskit's matrices, the first qubit is the lowest bit."""
    circuit = qiskit_for(purpose).QuantumCircuit(count)
    for operation in operations:
        if isinstance(operation, Barrier):
            circuit.barrier(operation.sites)
        else:
            circuit.unitary(operation.matrix, operation.sites[::-1])
    return circuit
