"""Operators as sums of local terms.

`Terms` maps ascending sites to a sparse matrix on them that is traceless on each of those sites.
That form is unique, so a term's sites say truly what it couples. The key ``()`` holds the multiple
of the identity.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from math import prod

import numpy as np
from scipy import sparse

Sites = tuple[int, ...]
Terms = dict[Sites, sparse.coo_array]

_ROUNDING = 1e-14
#: An operator with more local terms than this per site is not local: it stays in one piece.
_MAX_TERMS_PER_SITE = 32


def _summed(
    row: np.ndarray, col: np.ndarray, data: np.ndarray, size: int, floor: float
) -> sparse.coo_array:
    """A COO matrix with duplicates summed and rounding errors dropped."""
    places, which = np.unique(row.astype(np.int64) * size + col, return_inverse=True)
    summed = np.zeros(len(places), complex)
    np.add.at(summed, which, data)
    keep = abs(summed) > floor
    return sparse.coo_array((summed[keep], divmod(places[keep], size)), shape=(size, size))


def _sum(matrices: Sequence[sparse.coo_array], size: int) -> sparse.coo_array:
    row, col, data = (np.concatenate(x) for x in zip(*((m.row, m.col, m.data) for m in matrices)))
    return _summed(row, col, data, size, _ROUNDING * abs(data).max(initial=0))


def decompose(matrix: sparse.coo_array, dims: Sequence[int]) -> Terms:
    """Split a COO matrix on sites ``0, 1, ...`` into its local terms."""
    floor = _ROUNDING * abs(matrix.data).max(initial=0)
    pieces: Terms = {(): _summed(matrix.row, matrix.col, matrix.data, prod(dims), floor)}
    for site, levels in enumerate(dims):
        stride = prod(dims[site + 1 :])
        split = {}
        for kept, piece in pieces.items():
            size = piece.shape[0]
            same = piece.row // stride % levels == piece.col // stride % levels
            row, col = (
                index[same] // (stride * levels) * stride + index[same] % stride
                for index in (piece.row, piece.col)
            )
            mean = _summed(row, col, piece.data[same] / levels, size // levels, floor)
            steps = stride * np.arange(levels)[:, None]
            row, col = (
                np.append(own, index // stride * stride * levels + index % stride + steps)
                for own, index in ((piece.row, mean.row), (piece.col, mean.col))
            )
            data = np.append(piece.data, -np.tile(mean.data, levels))
            split[kept] = mean
            split[(*kept, site)] = _summed(row, col, data, size, floor)
        pieces = {kept: piece for kept, piece in split.items() if piece.nnz}
        if len(pieces) > _MAX_TERMS_PER_SITE * len(dims):
            return {tuple(range(len(dims))): _sum([matrix], prod(dims))}
    return pieces


def add(operators: Iterable[Mapping[Sites, sparse.coo_array]]) -> Terms:
    gathered: dict[Sites, list[sparse.coo_array]] = {}
    for terms in operators:
        for sites, matrix in terms.items():
            gathered.setdefault(sites, []).append(matrix)
    summed = {s: m[0] if len(m) == 1 else _sum(m, m[0].shape[0]) for s, m in gathered.items()}
    return {sites: matrix for sites, matrix in summed.items() if matrix.nnz}


def scaled(terms: Terms, factor: float) -> Terms:
    return {sites: (factor * matrix).tocoo() for sites, matrix in terms.items() if factor}


def support(terms: Terms) -> frozenset[int]:
    return frozenset(site for sites in terms for site in sites)


def renumber(terms: Terms, names: Mapping[int, int] | Sequence[int]) -> Terms:
    """Rename the sites; the renaming must keep their order."""
    return {tuple(names[site] for site in sites): matrix for sites, matrix in terms.items()}


def _positions(sites: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """The full-space index of each basis state of `sites`, with all other sites in level 0."""
    strides = [prod(dims[site + 1 :]) * np.arange(dims[site]) for site in sites]
    return reduce(np.add.outer, strides, np.zeros(1, int)).ravel()


def embed(terms: Mapping[Sites, sparse.coo_array], dims: Sequence[int]) -> sparse.coo_array:
    """The full-space COO matrix. The terms' sites may come in any order."""
    size = prod(dims)
    parts = []
    diagonal = np.zeros(size, complex)
    largest = 0.0
    for sites, matrix in terms.items():
        inside = _positions(sites, dims)
        outside = _positions([site for site in range(len(dims)) if site not in sites], dims)
        largest = max(largest, abs(matrix.data).max(initial=0))
        # All pairs of atoms have a diagonal term, so those are summed at once.
        on = matrix.row == matrix.col
        np.add.at(diagonal, np.add.outer(inside[matrix.row[on]], outside), matrix.data[on, None])
        row, col = (np.add.outer(inside[i[~on]], outside).ravel() for i in (matrix.row, matrix.col))
        parts.append((row, col, matrix.data[~on].repeat(len(outside))))
    parts.append((np.arange(size), np.arange(size), diagonal))
    row, col, data = map(np.concatenate, zip(*parts))
    return _summed(row, col, data, size, _ROUNDING * largest)


def project(
    terms: Terms, dims: Sequence[int], fixed: Mapping[int, np.ndarray]
) -> tuple[Terms, list[Sites]]:
    """What the other sites feel while some stay in `fixed` kets, and the terms that move those."""
    parts = []
    moving = []
    for sites, matrix in terms.items():
        if not any(site in fixed for site in sites):
            parts.append({sites: matrix})
            continue
        held = [axis for axis, site in enumerate(sites) if site in fixed]
        free = [axis for axis, site in enumerate(sites) if site not in fixed]
        ket = reduce(np.multiply.outer, (fixed[sites[axis]] for axis in held)).ravel()
        places = np.argsort(_positions(held + free, [dims[site] for site in sites]))
        size = len(places) // len(ket)
        largest = abs(matrix.data).max()
        (out, row), (into, col) = (divmod(places[i], size) for i in (matrix.row, matrix.col))
        image = matrix.data * ket[into]
        effective = _summed(row, col, ket[out].conj() * image, size, _ROUNDING * largest)
        # What is left of the image, beside the part that stays in the ket.
        rows = np.append(out * size + row, size * np.arange(len(ket))[:, None] + effective.row)
        cols = np.append(col, np.tile(effective.col, len(ket)))
        left = np.append(image, -np.outer(ket, effective.data))
        if _summed(rows, cols, left, len(places), 1e-9 * largest).nnz:
            moving.append(sites)
        parts.append({tuple(sites[axis] for axis in free): effective})
    return add(parts), moving


def rearranged(
    terms: Terms, dims: Sequence[int], axes: Mapping[int, int], levels: Sequence[int]
) -> Terms:
    """With each site moved to its axis, in any order, and cut to that axis's lowest `levels`."""
    parts = []
    for sites, matrix in terms.items():
        places = sorted(axes[site] for site in sites)
        old = [dims[site] for site in sites]
        new = [levels[axis] for axis in places]
        index = np.arange(prod(old)).reshape(old).transpose(np.argsort([axes[s] for s in sites]))
        kept = index[tuple(map(slice, new))].ravel()
        moved = sparse.coo_array(matrix.tocsr()[kept][:, kept])
        is_cut = len(kept) < index.size  # and then no longer traceless
        parts.append(renumber(decompose(moved, new), places) if is_cut else {tuple(places): moved})
    return add(parts)


def on_support(terms: Terms, dims: Sequence[int], sites: Sequence[int]) -> sparse.coo_array:
    """One COO matrix on `sites`, which hold all the terms."""
    places = {site: place for place, site in enumerate(sites)}
    return embed(renumber(terms, places), [dims[site] for site in sites])


def is_diagonal(terms: Terms) -> bool:
    return all((matrix.row == matrix.col).all() for matrix in terms.values())


def are_equal(first: Terms, second: Terms) -> bool:
    return first.keys() == second.keys() and not any((first[k] != second[k]).nnz for k in first)
