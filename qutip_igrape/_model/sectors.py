"""Whether a conserved number of quanta confines a ket, and the propagator that makes use of it."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from .._engine.sector import SectorPropagator, reached
from . import terms as _terms
from .model import Block
from .terms import Terms

#: Smaller kets are quick as they are, and the sectors of larger ones take too long to find.
_SIZES = 100, 2**21


def conserves_quanta(terms: Terms, dims: Sequence[int]) -> bool:
    for sites, matrix in terms.items():
        if sites:
            shape = [dims[site] for site in sites]
            after, before = (sum(np.unravel_index(own, shape)) for own in (matrix.row, matrix.col))
            if np.any(after != before):
                return False
    return True


def sector_propagator(
    block: Block, ket: np.ndarray, tolerance: float, pause: Callable[[], None] = lambda: None
) -> SectorPropagator | None:
    """None unless it pays. Axes of the ket past those of the block are a batch."""
    operators = (*block.controls, block.drift)
    is_closed = block.dissipator is None and not block.absorption
    fits = _SIZES[0] <= ket.size <= _SIZES[1] and not ket.size % prod(block.dims)
    if not (is_closed and fits and all(conserves_quanta(own, block.dims) for own in operators)):
        return None
    generators = [_terms.embed(own, block.dims) for own in (block.drift, *block.controls)]
    if not (bundles := reached(generators, ket)):
        return None
    return SectorPropagator(generators, bundles, ket.size // prod(block.dims), tolerance, pause)
