"""Users' states (Qobjs and quimb matrix product states) to ours, and back."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, cast

import numpy as np
import qutip
import scipy.linalg

from .._model.model import Model
from .._model.oscillators import padded
from .._runtime import checks, memory
from .._states.network import Network, State
from .._states.states import MPS, Density, Ket
from .ancillas import without_ancillas
from .quimb_states import as_quimb, from_quimb, site_levels

#: Of a gate that was worked out in single precision, or typed with four decimals.
_MAX_ROUNDING = 2e-4


def ground_state(dims: Sequence[int]) -> MPS:
    return MPS.product([np.eye(levels)[0] for levels in dims])


def padded_state(state: State | Density, dims: Sequence[int]) -> State | Density:
    """The same state on sites with more levels."""
    if isinstance(state, Network):
        nodes = [
            replace(node, tensor=padded(node.tensor, [dims[site] for site in node.sites]))
            for node in state.nodes
        ]
        return replace(state, nodes=nodes)
    if isinstance(state, MPS):
        pairs = zip(state.order, state.tensors)
        return replace(state, tensors=[padded(own, [len(own), dims[site]]) for site, own in pairs])
    shape = [dims[site] for site in state.sites or range(len(dims))]
    if isinstance(state, Density):
        columns = [*shape, *state.shape[len(shape) :]]
        return replace(state, tensor=padded(state.tensor, [*columns, *columns]))
    others = {site: padded(ket, [dims[site]]) for site, ket in (state.others or {}).items()}
    return Ket(padded(state.tensor, shape), state.sites, others or None)


def levels_of(given: object, dims: Sequence[int]) -> Sequence[int]:
    """The levels of each site that a state or a gate speaks of: `dims`, or the lowest of them."""
    if isinstance(given, qutip.Qobj):
        own = checks.site_dims(given)
    elif isinstance(given, np.ndarray) and given.ndim:
        is_tensor = given.ndim == len(dims) > 2
        own = list(given.shape) if is_tensor else [max(given.shape)]
    else:
        own = site_levels(given)
    size = prod(own)
    if len(own) == 1 and size < prod(dims):
        own = [round(size ** (1 / len(dims)))] * len(dims)
    are_lowest = len(own) == len(dims) and all(1 < used <= full for used, full in zip(own, dims))
    return own if are_lowest and prod(own) == size else dims


def read_state(name: str, given: object, dims: Sequence[int]) -> State:
    """A checked, normalised copy of `given`. With fewer levels, it stands on the lowest."""
    is_tensor = isinstance(given, np.ndarray) and given.shape == tuple(dims)
    levels = dims if is_tensor else levels_of(given, dims)
    if list(levels) != list(dims):
        return cast(State, padded_state(read_state(name, given, levels), dims))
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


def nearest_unitary(name: str, matrix: np.ndarray) -> np.ndarray:
    """Of a square matrix that is unitary but for rounding."""
    off = abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max()
    if off > _MAX_ROUNDING:
        rounding = " If that is rounding, give more digits." if off < 100 * _MAX_ROUNDING else ""
        raise ValueError(
            f"{name} is not a unitary matrix, so no pulse makes it.{rounding} Check its entries "
            "and its norm; for a map of some states only, give optimize_gate a list of (initial, "
            "target) kets."
        )
    return scipy.linalg.polar(matrix)[0] if off > 1e-12 else matrix


def _wrapped(name: str, given: np.ndarray, dims: Sequence[int]) -> qutip.Qobj:
    size = prod(dims)
    if type(given).__name__ == "qarray" and given.shape == (1, size):
        raise ValueError(f"{name} is one of quimb's bras. Give the ket, which is its .H.")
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
        is_part = name.startswith("target") and len(given.dims[0]) < len(dims)
        raise ValueError(
            f"{name} has dims {given.dims[0]}, but the system's are {checks.brief(list(dims))}. "
            "Build it with qutip.tensor, one factor for each site."
            + " If it is the state of some sites only, name them as subsystem."
            * is_part
        )
    array = as_array(name, given)
    vector = array[:, 0] if given.isket else _pure_vector(name, array)
    peak = abs(vector).max()
    if peak == 0:
        return Ket(vector), -np.inf
    size = np.linalg.norm(vector / peak)
    return Ket((vector / peak / size).reshape(dims)), float(np.log(peak) + np.log(size))


def _pure_vector(name: str, density: np.ndarray) -> np.ndarray:
    if (vector := _if_pure(density)) is None:
        raise ValueError(
            f"{name} is a mixed state or no state at all, and must be pure here. Give a ket, such "
            "as the leading eigenvector."
        )
    return vector


def _if_pure(density: np.ndarray) -> np.ndarray | None:
    column = np.argmax(density.diagonal().real)
    weight = density[column, column].real
    vector = density[:, column] / np.sqrt(weight) if weight > 0 else np.zeros(len(density))
    return (
        vector
        if abs(density - np.outer(vector, vector.conj())).max() <= 1e-8 * abs(weight)
        else None
    )


def read_any_state(name: str, given: object, dims: Sequence[int]) -> State | Density:
    """As `read_state`, but it may be mixed."""
    if isinstance(given, qutip.Qobj) and given.isoperket:
        given = qutip.vector_to_operator(given)
    if isinstance(given, qutip.Qobj) and list(levels := levels_of(given, dims)) != list(dims):
        return padded_state(read_any_state(name, given, levels), dims)
    size = prod(dims)
    is_square = isinstance(given, qutip.Qobj | np.ndarray) and given.shape == (size, size)
    if not is_square or (
        isinstance(given, qutip.Qobj) and not (given.isoper and checks.dims_fit(given, dims))
    ):
        return read_state(name, given, dims)
    if _if_pure(matrix := as_array(name, given)) is not None:
        return read_state(name, given, dims)
    memory.fits(name, 200 * size**2, "Take fewer sites or levels.")
    trace = matrix.trace().real
    lowest = np.linalg.eigvalsh(matrix)[0]
    for is_wrong, fault in (
        (abs(matrix - matrix.conj().T).max() > 1e-6 * abs(matrix).max(), "it is not Hermitian"),
        (lowest < -1e-6 * abs(trace), f"it has the negative eigenvalue {lowest:.3g}"),
        (abs(trace - 1) > 1e-6, f"its trace is {trace:.6g}"),
    ):
        if is_wrong:
            is_gate = np.allclose(matrix.conj().T @ matrix, np.eye(size))
            remedy = "Give a ket, or a positive mixed state of trace 1."
            if is_gate:
                remedy = "It is unitary: for a gate, call optimize_gate(system, gate)."
            raise ValueError(
                f"{name} is no density matrix: {fault}. {remedy} For deviation matrices, as in "
                "NMR, call optimize_expectation."
            )
    matrix = (matrix + matrix.conj().T) / 2
    return Density((matrix / trace).reshape(*dims, *dims), tuple(range(len(dims))))


def restriction_of(operator: qutip.Qobj) -> tuple[tuple[int, ...], int] | None:
    """The modes and the limit of an operator from `qutip.enr_destroy` and its kin."""
    modes = operator.dims[0]
    size = operator.shape[0]
    for most in range(sum(modes) if prod(modes) != size else 0):
        if sum(1 for _ in qutip.state_number_enumerate(modes, most)) == size:
            return tuple(modes), most
    return None


def space_of(model: Model, sites: Sequence[int]) -> list[int] | qutip.energy_restricted.EnrSpace:
    """What QuTiP takes for the dims of these sites."""
    if not (restricted := model.device.restricted):
        return [model.dims[site] for site in sites]
    return qutip.energy_restricted.EnrSpace(list(restricted[0]), restricted[1])


def as_qobj(state: State | Density, model: Model | None = None) -> qutip.Qobj:
    """With a `model`, the state is on its space if that is a restricted one."""
    space = space_of(model, ()) if model and model.device.restricted else None
    if isinstance(state, Density):
        return qutip.Qobj(state.square, dims=[space or list(state.shape)] * 2)
    tensor = state.as_ket().tensor
    dims = [space, [1]] if space else [list(tensor.shape), [1] * tensor.ndim]
    return qutip.Qobj(tensor.reshape(-1, 1), dims=dims)


def as_given(state: State | Density, model: Model) -> Any:
    state = without_ancillas(state, model)
    if not isinstance(state, Ket | Density):
        return as_quimb(state)
    if isinstance(state, Ket) and state.is_gate:
        return [as_qobj(Ket(ket), model).unit() for ket in np.moveaxis(state.tensor, -1, 0)]
    return as_qobj(state, model)
