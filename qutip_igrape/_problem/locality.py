"""Whether a goal needs the couplings at all, or only turns each site on its own."""

import numpy as np

from .._states.network import product_factors
from .._states.states import Ket
from .._targets.choice import AnyEnds

#: Past this size the question is not worth the ket.
_MAX_SIZE = 2**20


def is_local(ends: AnyEnds) -> bool:
    """Does it take a product state to a product state; a gate, a random one of those it moves?"""
    count = len(ends.sites)
    if count < 2 or ends.size > _MAX_SIZE or ends.is_open or ends.judged != ends.sites:
        return False
    if ends.aim is None:
        return False
    before = ends.bare_start
    after = ends.aim
    if ends.batch:
        random = np.random.default_rng(0)
        ket = np.ones(())
        for levels in ends.shape[:-1]:
            ket = np.multiply.outer(ket, np.eye(levels, 2) @ random.uniform(0.5, 1, 2))
        weights = np.tensordot(ket, before.conj(), count)
        before = before @ weights
        after = after @ weights
    kets = (Ket(own / (np.linalg.norm(own) or 1.0)) for own in (before, after))
    return all(product_factors(ket, count) is not None for ket in kets)
