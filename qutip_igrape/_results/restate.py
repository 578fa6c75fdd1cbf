"""A result's states as the user gave them, from the forms in which they are held."""

from typing import Any

import numpy as np

from .._model.model import Model
from .._model.terms import Sites
from .._states.network import Network, product_factors
from .._states.states import MPS, Density, Ket

_MAX_KET = 2**20


def target(state: Any, listed: Sites | None) -> Any:
    """A subsystem's sites are held in ascending order, and were `listed` in any."""
    if not listed:
        return state
    axes = [sorted(listed).index(site) for site in listed]
    if isinstance(state, Density):
        return Density(state.tensor.transpose(*axes, *np.add(len(axes), axes)), listed)
    return Ket(state.tensor.transpose(axes))


def initial(state: Any, aim: Any, model: Model) -> Any:
    """In the target's form, and with the sites that take no part."""
    if isinstance(state, Density) or getattr(state, "is_gate", False):
        return state
    if isinstance(state, Ket) and state.sites not in (None, model.sites):
        own = zip(state.sites or (), product_factors(Ket(state.tensor), state.tensor.ndim) or ())
        kets = (state.others or {}) | dict(own)
        state = MPS.product([kets.get(site, np.eye(model.dims[site])[0]) for site in model.sites])
        return state.as_ket() if model.dim(model.sites) <= _MAX_KET else state
    if isinstance(aim, MPS | Network):
        return state.as_mps(model.sites) if isinstance(state, Ket) else state
    return state.as_ket()


def mixed_batch(batch: Density) -> list[Density]:
    """Each state of ``sum_k state_k |k><k| / K``."""
    *dims, count = batch.shape
    return [
        Density(count * batch.tensor[..., k].take(k, len(dims)), batch.sites) for k in range(count)
    ]
