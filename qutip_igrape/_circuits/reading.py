"""A circuit in any of its forms, as gates and barriers on its own qubits."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import qutip

from .._inputs.convert import as_array, nearest_unitary
from .._model.gates import Barrier, Gate
from .._model.terms import Sites
from .._runtime import checks
from .._runtime.text import read_lines
from .extras import qiskit_for

MAX_GATES = 20_000
#: A larger matrix would take too many gates to decompose.
_MAX_GATE_QUBITS = 6
_MAX_BYTES = 2**21
_REGISTER = re.compile(r"\b(qreg\s+\w+|qubit|creg\s+\w+|bit)\s*\[\s*(\d+)\s*\]")
_MAX_BITS = 100_000


class _Operations:
    """Gathers them, and refuses what no pulse can do."""

    def __init__(self) -> None:
        self.listed: list[Gate | Barrier] = []
        self._measured: dict[int, str] = {}

    def add(self, name: str, operation: Gate | Barrier) -> None:
        if len(self.listed) == MAX_GATES:
            raise ValueError(f"circuit has over {MAX_GATES} gates, which is the limit. Split it.")
        measured = [self._measured[site] for site in operation.sites if site in self._measured]
        if measured and isinstance(operation, Gate):
            raise ValueError(
                f"{measured[0]} is a measurement in mid-circuit: {name} follows it. A pulse is "
                "unitary, so give the parts before and after it as two circuits."
            )
        self.listed.append(operation)

    def measure(self, name: str, sites: Iterable[int]) -> None:
        self._measured |= dict.fromkeys(sites, name)


def _not_unitary(name: str, what: str) -> ValueError:
    return ValueError(f"{name} {what}, which no pulse can play. Take it out of the circuit.")


def _require_room(count: int, available: int) -> None:
    if count > available:
        raise ValueError(
            f"circuit has {count} qubits, but the system has {available}. Give a larger system."
        )


def read_circuit(given: Any, available: int) -> list[Gate | Barrier]:
    """Final measurements are dropped. `available` is the number of the system's qubits."""
    qiskit = sys.modules.get("qiskit")
    qip = sys.modules.get("qutip_qip.circuit")
    if isinstance(given, str | os.PathLike):
        return from_qiskit(_parsed(_qasm_text(given), available), available)
    if qiskit and isinstance(given, qiskit.QuantumCircuit):
        return from_qiskit(given, available)
    if qip and isinstance(given, qip.QubitCircuit):
        return _from_qip(given, available)
    if not isinstance(given, list | tuple):
        raise TypeError(
            "circuit must be a list of (gate, sites), a QubitCircuit, a Qiskit QuantumCircuit, or "
            f"the text or path of OpenQASM, but got {checks.brief(given)}."
        )
    operations = _Operations()
    for index, entry in enumerate(given):
        name = f"circuit[{index}]"
        if not isinstance(entry, list | tuple) or len(entry) != 2:
            raise TypeError(f"{name} must be a pair (gate, sites), but is {checks.brief(entry)}.")
        sites = checks.sites(f"the sites of {name}", entry[1], available)
        operations.add(name, _gate(name, entry[0], sites))
    return operations.listed


def _gate(name: str, given: object, sites: Sites) -> Gate:
    if len(sites) > _MAX_GATE_QUBITS:
        raise ValueError(
            f"{name} is one matrix on {len(sites)} qubits, and the limit is {_MAX_GATE_QUBITS}. "
            "Give the smaller gates that it is made of."
        )
    size = 2 ** len(sites)
    if not isinstance(given, qutip.Qobj | np.ndarray) or given.shape != (size, size):
        raise ValueError(
            f"{name} must have a {size} x {size} Qobj or array for its qubits {list(sites)}, but "
            f"has {checks.brief(given)}."
        )
    return Gate(nearest_unitary(name, as_array(name, given)), sites)


def _from_qip(circuit: Any, available: int) -> list[Gate | Barrier]:
    _require_room(circuit.N, available)
    operations = _Operations()
    for index, gate in enumerate(circuit.gates):
        name = f"gate {index} of circuit ({gate.name})"
        if hasattr(gate, "classical_store"):
            operations.measure(name, gate.targets)
        elif gate.classical_controls:
            raise _not_unitary(name, "has a condition")
        elif gate.name != "GLOBALPHASE":
            alone = type(circuit)(circuit.N, user_gates=circuit.user_gates)
            alone.gates = [gate]
            try:
                (matrix,) = alone.propagators(expand=False)
            except Exception as error:  # qutip-qip's own, or a user's gate
                raise ValueError(f"{name} has no matrix: {error!r}. Mend it.") from error
            operations.add(name, _gate(name, matrix, tuple(gate.get_all_qubits())))
    return operations.listed


def _qasm_text(given: str | os.PathLike[str]) -> str:
    if isinstance(given, str) and ";" in given:
        return given.lstrip("\ufeff")
    if not os.path.isfile(given):
        raise FileNotFoundError(f"circuit {checks.brief(str(given))} is no file, nor OpenQASM.")
    return "\n".join(read_lines(Path(given), _MAX_BYTES))


def _parsed(text: str, available: int) -> Any:
    code = re.sub(r"//[^\n]*|/\*.*?\*/", "", text, flags=re.DOTALL)
    if not code.strip():
        raise ValueError("circuit has no OpenQASM statement. Check that its file was saved whole.")
    registers = [(kind[0] == "q", int(size)) for kind, size in _REGISTER.findall(code)]
    _require_room(sum(size for is_quantum, size in registers if is_quantum), available)
    if sum(size for _, size in registers) > _MAX_BITS:
        raise ValueError(f"circuit declares over {_MAX_BITS} bits. Check its registers.")
    qiskit = qiskit_for("reading OpenQASM")
    from qiskit import qasm2, qasm3

    try:
        if re.search(r"OPENQASM\s+3", code) or not re.search(r"OPENQASM|\bqreg\b", code):
            return qasm3.loads(text)
        # Qiskit writes these gates without defining them. No file but the standard one is read.
        legacy = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        return qasm2.loads(text, include_path=(), custom_instructions=legacy)
    except qiskit.exceptions.MissingOptionalLibraryError:
        raise ImportError(
            "OpenQASM 3 needs the 'circuits' extra, or qiskit-qasm3-import."
        ) from None
    except Exception as error:  # each parser has errors of its own
        raise ValueError(f"circuit is not valid OpenQASM: {_described(error)}") from None


def _described(error: BaseException) -> str:
    """The parser of version 3 gives no message, but its cause knows the token."""
    causes = [error.__cause__, *getattr(error.__cause__, "args", ())]
    for token in filter(None, (getattr(cause, "offendingToken", None) for cause in causes)):
        return f"line {token.line} has an unexpected {token.text!r}."
    return str(error)


def from_qiskit(circuit: Any, available: int) -> list[Gate | Barrier]:
    _require_room(circuit.num_qubits, available)
    operations = _Operations()
    for index, instruction in enumerate(circuit.data):
        sites = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
        name = f"gate {index} of circuit ({instruction.operation.name} on {list(sites)})"
        for operation, own in _expanded(name, instruction.operation, sites):
            if operation.name == "measure":
                operations.measure(name, own)
            elif operation.name in ("barrier", "delay"):
                operations.add(name, Barrier(own))
            else:
                operations.add(name, _gate(name, operation.to_matrix(), own[::-1]))
    return operations.listed


def _expanded(name: str, operation: Any, sites: Sequence[int]) -> Iterator[tuple[Any, Sites]]:
    """The standard gates and matrices that an operation is made of."""
    from qiskit.circuit import ControlFlowOp, ParameterExpression
    from qiskit.circuit.library import UnitaryGate

    if isinstance(operation, ControlFlowOp) or getattr(operation, "_condition", None):
        raise _not_unitary(name, "has a condition or a loop")
    if operation.name in ("reset", "initialize"):
        raise _not_unitary(name, "resets a qubit")
    for value in getattr(operation, "params", ()):
        if isinstance(value, ParameterExpression) and value.parameters:
            raise ValueError(f"{name} has the unbound parameter {value}. Use assign_parameters.")
    is_standard = getattr(operation, "_standard_gate", None) is not None and len(sites) <= 3
    is_mark = operation.name in ("measure", "barrier", "delay")
    if is_standard or is_mark or isinstance(operation, UnitaryGate):
        yield from [(operation, tuple(sites))] if sites else []
        return
    parts = getattr(operation, "definition", None)
    if parts is None:
        raise ValueError(f"{name} has no definition. Give the gates that it is made of.")
    for part in parts.data:
        own = [sites[parts.find_bit(qubit).index] for qubit in part.qubits]
        yield from _expanded(name, part.operation, own)
