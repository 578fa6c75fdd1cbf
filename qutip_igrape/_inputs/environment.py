"""The sites that a gate traces out, and the states in which they start."""

from collections.abc import Mapping

import numpy as np

from .._model.model import Model
from .._runtime import checks
from .._states.states import Density
from .convert import read_any_state

_NEGLIGIBLE = 1e-14


def read_environment(name: str, given: object, model: Model) -> tuple[tuple[int, np.ndarray], ...]:
    """For each site, columns M such that ``M @ M.conj().T`` is its state."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must be {{site: state}}, but got {checks.brief(given)}.")
    sites = checks.sites(f"the sites of {name}", list(given), len(model.dims)) if given else ()
    roots = {}
    for site, own in zip(sites, given.values()):
        state = read_any_state(f"{name}[{site}]", own, [model.dims[site]])
        if isinstance(state, Density):
            weights, vectors = np.linalg.eigh(state.square)
            roots[site] = (vectors * np.sqrt(abs(weights)))[:, weights > _NEGLIGIBLE]
        else:
            roots[site] = state.as_ket().tensor[:, None]
    return tuple(sorted(roots.items()))
