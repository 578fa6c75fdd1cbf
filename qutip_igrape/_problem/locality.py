"""Whether a goal needs the couplings at all, or only turns each site on its own."""

import numpy as np

from .._states.network import product_factors
from .._states.states import Ket, product_ket
from .._targets.choice import AnyEnds

#: Past this size the question is not worth the ket.
_MAX_SIZE = 2**20


def is_local(ends: AnyEnds) -> bool:
    """Does it take a product state to a product state, in which each site keeps to itself?"""
    count = len(ends.sites)
    if count < 2 or ends.size > _MAX_SIZE or ends.is_open or ends.judged != ends.sites:
        return False
    if ends.aim is None:
        return False
    if not ends.batch:
        return all(_factors(ket) is not None for ket in (ends.bare_start, ends.aim))
    random = np.random.default_rng(0)
    inputs = [np.eye(levels, 2) @ random.uniform(0.5, 1, 2) for levels in ends.shape[:-1]]
    outputs = _made_of(ends, inputs)
    if outputs is None:
        return False
    # A swap keeps products too, but a change of one site's input then shows on another site.
    for site in range(count):
        changed = list(inputs)
        changed[site] = inputs[site] * (-1) ** np.arange(len(inputs[site]))
        others = _made_of(ends, changed)
        overlaps = [abs(np.vdot(*pair)) for pair in zip(outputs, others or ())]
        if others is None or np.delete(overlaps, site).min() < 1 - 1e-9:
            return False
    return True


def _factors(ket: np.ndarray) -> list[np.ndarray] | None:
    return product_factors(Ket(ket / (np.linalg.norm(ket) or 1.0)), ket.ndim)


def _made_of(ends: AnyEnds, inputs: list[np.ndarray]) -> list[np.ndarray] | None:
    """Each site's ket once the gate has acted on these; None unless both ends are products."""
    weights = np.tensordot(product_ket(inputs), ends.bare_start.conj(), len(inputs))
    if _factors(ends.bare_start @ weights) is None:
        return None
    return _factors(np.asarray(ends.aim) @ weights)
