"""A user's state of a whole register: a ket, a density matrix or a deviation matrix."""

from collections.abc import Sequence
from math import prod

import numpy as np
import qutip

from .._model.model import Model
from .._runtime import checks
from .._states.network import State
from .._states.states import Density
from .ancillas import require_empty_ancillas, with_ancillas
from .convert import as_array, levels_of, read_any_state
from .quimb_states import site_levels


def read_register_state(name: str, given: object, model: Model) -> State | Density:
    """It may leave the ancillas out."""
    if model.device.restricted and tuple(levels_of(given, model.dims)) != model.dims:
        raise ValueError(
            f"{name} is not of the system's restricted space, of dimension {model.dims[0]}. "
            "Build it with qutip.enr_fock."
        )
    if model.ancillas and not _is_of_all_sites(given, model.dims):
        qubits = read_any_state(name, given, [model.dims[site] for site in model.qubits])
        return with_ancillas(qubits, model)
    state = read_any_state(name, given, model.dims)
    require_empty_ancillas(name, state, model)
    return state


def read_state_or_deviation(name: str, given: object, model: Model) -> State | Density:
    """A traceless Hermitian operator is a deviation matrix, as in NMR, and is not scaled."""
    size = model.dim(model.sites)
    is_square = isinstance(given, qutip.Qobj | np.ndarray) and given.shape == (size, size)
    if is_square and (isinstance(given, np.ndarray) or checks.dims_fit(given, model.dims)):
        matrix = as_array(name, given)
        floor = 1e-9 * abs(matrix).max()
        if abs(matrix.trace()) < floor and abs(matrix - matrix.conj().T).max() <= floor:
            return Density(matrix.reshape(*model.dims, *model.dims), model.sites)
    return read_register_state(name, given, model)


def is_deviation(state: State | Density) -> bool:
    return isinstance(state, Density) and abs(state.square.trace()) < 0.5


def _is_of_all_sites(given: object, dims: Sequence[int]) -> bool:
    if isinstance(given, qutip.Qobj):
        return len(checks.site_dims(given)) == len(dims) or given.shape[0] == prod(dims)
    if isinstance(given, np.ndarray):
        return prod(dims) in (given.size, *given.shape)
    return isinstance(given, State) or len(site_levels(given)) == len(dims)
