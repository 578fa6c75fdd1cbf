"""Users' states (Qobjs and quimb matrix product states) to ours, and back."""

import sys
import warnings
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import qutip

from .._runtime import checks, memory
from .network import State
from .quimb_states import as_quimb, from_quimb
from .states import Ket, Train


def ground_state(dims: Sequence[int]) -> Train:
    return Train.product([np.eye(levels)[0] for levels in dims])


def read_state(name: str, given: Any, dims: Sequence[int]) -> State:
    """A checked, normalised copy of `given`."""
    # A user who holds a quimb state has imported quimb; nobody else should wait for it.
    quimb = sys.modules.get("quimb.tensor")
    state: State
    if isinstance(given, State):
        return given.copy()
    if quimb is not None and isinstance(given, quimb.TensorNetwork):
        state, log_norm = from_quimb(name, given, dims)
    elif isinstance(given, qutip.Qobj):
        state, log_norm = _from_qobj(name, given, dims)
    elif isinstance(given, np.ndarray):
        state, log_norm = _from_qobj(name, _wrapped(name, given, dims), dims)
    else:
        raise TypeError(
            f"{name} must be a Qobj ket, a NumPy array or a quimb tensor network, but got "
            f"{type(given).__name__}. Wrap a list of amplitudes in numpy.array."
        )
    if log_norm == -np.inf:
        raise ValueError(f"{name} is the zero vector; give a state of norm 1.")
    if abs(log_norm) > 1e-6:
        norm = np.exp(min(log_norm, 700))
        warnings.warn(f"{name} has norm {norm:.6g} and is used normalised.", stacklevel=6)
    return state


def as_array(name: str, given: qutip.Qobj | np.ndarray) -> np.ndarray:
    if isinstance(given, np.ndarray) and given.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but its dtype is {given.dtype}.")
    memory.fits(name, 64 * prod(given.shape), "Give a ket or a matrix product state.")
    array = given.full() if isinstance(given, qutip.Qobj) else np.array(given, complex)
    return checks.finite(name, array)


def _wrapped(name: str, given: np.ndarray, dims: Sequence[int]) -> qutip.Qobj:
    size = prod(dims)
    if given.shape not in ((size,), (size, 1), (1, size), tuple(dims), (size, size)):
        raise ValueError(
            f"{name} has shape {given.shape}, but sites with dims {checks.brief(list(dims))} need "
            "a vector with their product as its length."
        )
    return qutip.Qobj(as_array(name, given).reshape(size, -1))


def _from_qobj(name: str, given: qutip.Qobj, dims: Sequence[int]) -> tuple[Ket, float]:
    if not (given.isket or (given.isoper and given.dims[0] == given.dims[1])):
        raise ValueError(
            f"{name} must be a ket or a pure density matrix, but it is of type {given.type!r}. "
            "For a bra, pass its .dag()."
        )
    if not checks.dims_fit(given, dims):
        raise ValueError(
            f"{name} has dims {given.dims[0]}, but the system's are {checks.brief(list(dims))}. "
            "Build it with qutip.tensor, one factor for each site."
        )
    array = as_array(name, given)
    vector = array[:, 0] if given.isket else _pure_vector(name, array)
    peak = abs(vector).max()
    if peak == 0:
        return Ket(vector), -np.inf
    size = np.linalg.norm(vector / peak)
    return Ket((vector / peak / size).reshape(dims)), float(np.log(peak) + np.log(size))


def _pure_vector(name: str, density: np.ndarray) -> np.ndarray:
    column = np.argmax(density.diagonal().real)
    weight = density[column, column].real
    vector = density[:, column] / np.sqrt(weight) if weight > 0 else np.zeros(len(density))
    if abs(density - np.outer(vector, vector.conj())).max() > 1e-8 * abs(weight):
        raise ValueError(
            f"{name} is a mixed state or no state at all, and a pulse maps pure states to pure "
            "states. Give a ket, such as the leading eigenvector."
        )
    return vector


def as_qobj(state: State) -> qutip.Qobj:
    tensor = state.as_ket().tensor
    return qutip.Qobj(tensor.reshape(-1, 1), dims=[list(tensor.shape), [1] * tensor.ndim])


def as_given(state: State) -> Any:
    if not isinstance(state, Ket):
        return as_quimb(state)
    if state.is_gate:
        return [as_qobj(Ket(ket)).unit() for ket in np.moveaxis(state.tensor, -1, 0)]
    return as_qobj(state)
