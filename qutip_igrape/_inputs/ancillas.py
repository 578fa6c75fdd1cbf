"""States of the qubits alone as states of all sites, with the ancillas in level 0; and back."""

from dataclasses import replace

import numpy as np

from .._model.model import Model
from .._model.oscillators import padded
from .._model.terms import Sites
from .._states.network import State
from .._states.states import MPS, Density, Ket

_FAINT = 1e-9


def with_ancillas(state: State | Density, model: Model) -> State | Density:
    """The state is of the qubits, numbered from 0."""
    shape = [1 if site in model.ancillas else model.dims[site] for site in model.sites]
    if isinstance(state, Density):
        return Density(padded(state.tensor.reshape(shape * 2), model.dims * 2), model.sites)
    if isinstance(state, Ket):
        return Ket(padded(state.tensor.reshape(shape), model.dims))
    chain = state.as_mps(tuple(range(len(model.qubits))))
    tensors = dict(zip(model.qubits, zip(chain.tensors, chain.schmidt)))
    whole = []
    schmidt = np.ones(1)
    for site in reversed(model.sites):
        passing = padded(
            np.eye(len(schmidt), dtype=complex)[:, None], (len(schmidt), model.dims[site])
        )
        tensor, schmidt = tensors.get(site, (passing, schmidt))
        whole.append((tensor, schmidt))
    return MPS(model.sites, [own for own, _ in whole[::-1]], [own for _, own in whole[::-1]])


def require_empty_ancillas(name: str, state: State | Density, model: Model) -> None:
    for site in model.ancillas:
        rows = state.of_sites((site,)) if isinstance(state, Density) else state.matrix((site,))
        if abs(rows[1:]).max() > _FAINT:
            raise ValueError(
                f"{name} excites site {site}, which is an ancilla: it starts and ends in level 0. "
                f"Give a state of the {len(model.qubits)} qubits alone."
            )


def without_ancillas(state: State | Density, model: Model) -> State | Density:
    """The qubits are numbered from 0. A batch keeps its last axis."""
    if not model.ancillas:
        return state
    if isinstance(state, Ket | Density):
        sites: Sites = state.sites or model.sites
        levels = [0 if site in model.ancillas else slice(None) for site in sites]
        kept = tuple(place for place, site in enumerate(model.qubits) if site in sites)
        if isinstance(state, Density):
            return Density(state.tensor[*levels, *levels], kept)
        return Ket(state.tensor[*levels], kept if state.sites else None)
    chain = state.as_mps(model.sites)
    tensors = []
    passing = np.ones((1, 1))
    for site, tensor in enumerate(chain.tensors):
        if site in model.ancillas:
            passing = passing @ tensor[:, 0]
        else:
            tensors.append(np.tensordot(passing, tensor, 1))
            passing = np.eye(tensor.shape[2])
    tensors[-1] = tensors[-1] @ passing
    return MPS.canonical(tensors)[0]


def as_qubits(state: State, model: Model) -> Ket | MPS | None:
    """On levels 0 and 1 of the qubits; None if it fills a higher one."""
    own = without_ancillas(state, model)
    assert isinstance(own, Ket | MPS)
    qubits = range(len(model.qubits))
    if any(abs(own.matrix((qubit,))[2:]).max(initial=0) > _FAINT for qubit in qubits):
        return None
    if isinstance(own, Ket):
        return Ket(own.tensor[*(slice(2) for _ in qubits)])
    return replace(own, tensors=[tensor[:, :2] for tensor in own.tensors])
