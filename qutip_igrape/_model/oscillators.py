"""Oscillators, and the same operators on more levels.

An oscillator is a site of three or more levels whose terms are polynomials of low order in ``a``
and ``a.dag()``. The q-th diagonal of such a term is ``sqrt((j + q)! / j!)`` times a polynomial in
the level j. So it is continued by fitting that polynomial.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import prod

import numpy as np
from scipy import sparse
from scipy.special import poch

from . import terms as _terms
from .model import Block, Model
from .terms import Sites, Terms

#: The most ladder operators of one site in a product.
_MAX_ORDER = 6
_TOLERANCE = 1e-9


def _continued_diagonal(known: np.ndarray, offset: int, count: int) -> np.ndarray | None:
    """From the entries [level, column] of one diagonal, its first `count`; None if none fits."""
    ladder = np.sqrt(poch(np.arange(count) + 1, offset))[:, None]
    values = known / ladder[: len(known)]
    for degree in range((_MAX_ORDER - offset) // 2 + 1):
        # In a product of truncated matrices, such as (a + a.dag()) ** 4, the last entries are off.
        trusted = max(len(known) - degree, degree + 2)
        is_all_there_is = degree + 1 == len(known) <= (3 if offset == 0 else 1)
        if trusted > len(known) and not is_all_there_is:
            return None
        powers = np.vander(np.arange(count) / len(known), degree + 1)
        fit = np.linalg.lstsq(powers[: len(values[:trusted])], values[:trusted], rcond=None)[0]
        fitted = powers @ fit
        missed = abs(fitted[: len(known)] - values)[:trusted]
        if missed.max() <= _TOLERANCE * abs(values).max():
            return fitted * ladder
    return None


def _continued(
    matrix: sparse.coo_array, shape: Sequence[int], axis: int, levels: int
) -> sparse.coo_array | None:
    """With `levels` on one axis; None if it is no polynomial there."""
    rows = np.array(np.unravel_index(matrix.row, shape))
    columns = np.array(np.unravel_index(matrix.col, shape))
    offsets = columns[axis] - rows[axis]
    lower_levels = np.minimum(rows[axis], columns[axis])
    new_shape = [*shape[:axis], levels, *shape[axis + 1 :]]
    size = prod(new_shape)
    stride = prod(shape[axis + 1 :])
    rows[axis] = 0
    columns[axis] = 0
    others = np.ravel_multi_index(rows, new_shape) * size + np.ravel_multi_index(columns, new_shape)
    whole = sparse.csr_array((size, size), dtype=complex)
    for offset in np.unique(offsets).tolist():
        here = offsets == offset
        places, which = np.unique(others[here], return_inverse=True)
        known = np.zeros((shape[axis] - abs(offset), len(places)), complex)
        np.add.at(known, (lower_levels[here], which), matrix.data[here])
        entries = _continued_diagonal(known, abs(offset), levels - abs(offset))
        if entries is None:
            return None
        steps = stride * np.arange(len(entries))[:, None]
        row = places // size + steps + stride * max(-offset, 0)
        column = places % size + steps + stride * max(offset, 0)
        whole += sparse.coo_array((entries.ravel(), (row.ravel(), column.ravel())), (size, size))
    whole.data[abs(whole.data) < 1e-13 * abs(whole.data).max(initial=0)] = 0
    whole.eliminate_zeros()
    return whole.tocoo()


@dataclass(frozen=True)
class _Term:
    """A matrix that is compared by its entries: long registers repeat a few many times."""

    shape: Sites
    rows: bytes
    columns: bytes
    entries: bytes

    @classmethod
    def of(cls, matrix: sparse.coo_array, shape: Sequence[int]) -> "_Term":
        rows = matrix.row.astype(int).tobytes()
        columns = matrix.col.astype(int).tobytes()
        return cls(tuple(shape), rows, columns, matrix.data.astype(complex).tobytes())

    @property
    def matrix(self) -> sparse.coo_array:
        places = (np.frombuffer(self.rows, int), np.frombuffer(self.columns, int))
        size = prod(self.shape)
        return sparse.coo_array((np.frombuffer(self.entries, complex), places), (size, size))


@lru_cache(256)
def _shortest_step(term: _Term, axis: int) -> int | None:
    """The fewest levels by which it moves a site: 0 if it does not, None if it is no polynomial."""
    matrix = term.matrix
    if _continued(matrix, term.shape, axis, term.shape[axis] + 1) is None:
        return None
    rows = np.unravel_index(matrix.row, term.shape)[axis]
    columns = np.unravel_index(matrix.col, term.shape)[axis]
    steps = abs(rows - columns)
    return int(steps[steps > 0].min()) if steps.any() else 0


@lru_cache(256)
def _taller_term(term: _Term, new_shape: Sites) -> Terms | None:
    matrix: sparse.coo_array | None = term.matrix
    shape = list(term.shape)
    for axis, levels in enumerate(new_shape):
        if matrix is not None and levels != shape[axis]:
            matrix = _continued(matrix, shape, axis, levels)
            shape[axis] = levels
    return None if matrix is None else _terms.decompose(matrix, shape)


def oscillators_of(model: Model) -> Sites:
    """The sites on which every term is a polynomial, and some term climbs the whole ladder.

    A system with a `richer` model has none: that model says what lies above its levels.
    """
    if model.device.restricted or max(model.dims) < 3 or model.richer:
        return ()
    climbed = set()
    # The couplers of our own devices are far off resonance, and never reach their top level.
    irregular = set(model.ancillas if model.device.is_transmon else ())
    constant = model.unrolled
    for terms in (constant.drift, *constant.controls, *constant.couplers):
        for sites, matrix in terms.items():
            shape = [model.dims[site] for site in sites]
            for axis, site in enumerate(sites):
                if shape[axis] < 3:
                    continue
                step = _shortest_step(_Term.of(matrix, shape), axis)
                if step is None:
                    irregular.add(site)
                elif 0 < step < shape[axis] - 1:
                    climbed.add(site)
    return tuple(sorted(climbed - irregular))


def taller_terms(terms: Terms, dims: Sequence[int], new_dims: Sequence[int]) -> Terms:
    """An operator that is no polynomial, such as a decay of one level, is zero on the new ones."""
    parts = []
    for sites, matrix in terms.items():
        shape = tuple(dims[site] for site in sites)
        new_shape = tuple(new_dims[site] for site in sites)
        if shape == new_shape:
            parts.append({sites: matrix})
        elif (taller := _taller_term(_Term.of(matrix, shape), new_shape)) is not None:
            parts.append(_terms.renumber(taller, sites))
        else:
            return _padded_terms(terms, dims, new_dims)
    return _terms.add(parts)


def _padded_terms(terms: Terms, dims: Sequence[int], new_dims: Sequence[int]) -> Terms:
    sites = sorted(_terms.support(terms))
    shape = [dims[site] for site in sites]
    new_shape = [new_dims[site] for site in sites]
    matrix = _terms.on_support(terms, dims, sites)
    rows = np.ravel_multi_index(np.unravel_index(matrix.row, shape), new_shape)
    columns = np.ravel_multi_index(np.unravel_index(matrix.col, shape), new_shape)
    moved = sparse.coo_array((matrix.data, (rows, columns)), (prod(new_shape),) * 2)
    return _terms.renumber(_terms.decompose(moved, new_shape), sites)


def taller_model(model: Model, dims: Sites) -> Model:
    """A truer model with these dims: its own `richer` one, or else its ladders continued."""
    if model.richer:
        losses = model.c_ops and tuple(taller_terms(own, model.dims, dims) for own in model.c_ops)
        return replace(model.richer, device=model.device, c_ops=losses)

    def taller(terms: Terms) -> Terms:
        return taller_terms(terms, model.dims, dims)

    return replace(
        model,
        dims=dims,
        drift=taller(model.drift),
        controls=tuple(map(taller, model.controls)),
        couplers=tuple(map(taller, model.couplers)),
        jumps=tuple(map(taller, model.jumps)),
        c_ops=model.c_ops and tuple(map(taller, model.c_ops)),
        modulations=tuple(replace(part, terms=taller(part.terms)) for part in model.modulations),
        nonlinear=tuple(replace(part, terms=taller(part.terms)) for part in model.nonlinear),
    )


def padded(tensor: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """With empty levels on top. `shape` is that of its first axes."""
    whole = np.zeros((*shape, *tensor.shape[len(shape) :]), tensor.dtype)
    whole[tuple(map(slice, tensor.shape))] = tensor
    return whole


@dataclass(frozen=True)
class Taller:
    """How a search gives oscillators more levels.

    The top level of each absorbs what reaches it. That is lost fidelity, so the search keeps the
    level empty, and the pulse cannot rely on this cut-off either.
    """

    extra: int
    absorption: Mapping[int, float]  # the rate, for each oscillator
    fewer: Mapping[int, int] = field(default_factory=dict)  # levels that some get less

    def shape(self, shape: Sequence[int], sites: Sites) -> Sites:
        """Of a pure state whose first axes are `sites`."""
        new = list(shape)
        for axis, site in enumerate(sites):
            if site in self.absorption:
                new[axis] += self.extra - self.fewer.get(site, 0)
        return tuple(new)

    def block(self, block: Block, sites: Sites) -> Block:
        dims = self.shape(block.dims, sites)
        absorption: Terms = {}
        for axis, site in enumerate(sites):
            if site in self.absorption:
                top = [dims[axis] - 1]
                rate = [complex(self.absorption[site])]
                absorption[axis,] = sparse.coo_array((rate, (top, top)), (dims[axis],) * 2)
        drift = taller_terms(block.drift, block.dims, dims)
        controls = tuple(taller_terms(terms, block.dims, dims) for terms in block.controls)
        return Block(dims, drift, controls, absorption=absorption)
