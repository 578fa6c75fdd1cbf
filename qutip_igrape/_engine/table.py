"""Turn local terms into the index table that the kernels walk.

A ket is cut into blocks of `LANES` amplitudes. ``H @ ket`` on one block is a short sum of
entries, each a run of `LANES` amplitudes found somewhere in the ket times a *pattern* of `LANES`
coefficients. Local terms repeat a handful of patterns all along the ket, so a new time slot only
refreshes those, and no matrix is stored. This holds for sites of any dimension and terms on any
sites.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .simd import LANES

#: A sum of local terms: for each ascending tuple of sites, a sparse COO matrix on them.
Terms = Mapping[tuple[int, ...], sparse.coo_array]

#: Doubles in a pattern: the real parts, then the imaginary ones.
PATTERN = 2 * LANES
_DRIVEN, _COMPLEX, _REAL = range(3)


class Table(NamedTuple):
    """Entries sorted by block and, within it, by kind: driven, other complex, other real."""

    starts: np.ndarray  # first entry of each (block, kind)
    source: np.ndarray  # per entry: where in the ket it reads
    pattern: np.ndarray  # per entry: where in `patterns` its coefficients are
    patterns: np.ndarray  # the drift's share of every pattern
    current: np.ndarray  # the patterns of the slot that is being crossed
    products: np.ndarray  # per pattern: the running sum of conj(costate) * state
    link_pattern: np.ndarray  # a link adds amps[link_control] * link_values to a pattern
    link_control: np.ndarray
    link_values: np.ndarray
    plane: int  # distance from a ket's real parts to its imaginary ones


def aligned_zeros(size: int) -> np.ndarray:
    """Doubles that start on a cache line, so that no block straddles two."""
    raw = np.zeros(size + LANES)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size]


def build_table(dims: Sequence[int], operators: Sequence[Terms]) -> Table:
    """The table of ``operators[0] + sum(amps[a] * operators[1 + a])``."""
    blocks = -(-prod(dims) // LANES)
    keys, sources, pattern_ids = ([np.zeros(0, int)] for _ in range(3))
    drift, link_values = ([np.zeros((0, LANES), complex)] for _ in range(2))
    link_pattern: list[int] = []
    link_control: list[int] = []
    count = 0
    for offset, parts in sorted(_diagonals(dims, operators).items()):
        owners = sorted({0, *(owner for owner, _ in parts)})
        values = np.zeros((len(owners), blocks * LANES), complex)
        for owner, diagonal in parts:
            values[owners.index(owner), : prod(dims)].reshape(dims)[...] += diagonal
        by_block = values.reshape(len(owners), blocks, LANES).transpose(1, 0, 2).reshape(blocks, -1)
        used = np.flatnonzero(by_block.any(axis=1))
        distinct, which = distinct_rows(by_block[used])
        distinct = distinct.reshape(-1, len(owners), LANES)

        driven = np.count_nonzero(distinct[:, 1:], axis=2) > 0
        kind = np.where(distinct[:, 0].imag.any(axis=1), _COMPLEX, _REAL)
        kind[driven.any(axis=1)] = _DRIVEN
        rows, columns = np.nonzero(driven)
        link_pattern.extend((count + rows).tolist())
        link_control.extend(owners[1 + column] - 1 for column in columns)
        link_values.append(distinct[rows, 1 + columns])
        drift.append(distinct[:, 0])
        keys.append(3 * used + kind[which])
        # The extra block keeps runs that begin before the ket's first amplitude unsigned.
        sources.append((used + 1) * LANES + offset)
        pattern_ids.append(count + which)
        count += len(distinct)

    key = np.concatenate(keys)
    order = np.argsort(key, kind="stable")
    return Table(
        starts=np.searchsorted(key[order], np.arange(3 * blocks + 1)).astype(np.uint32),
        source=np.concatenate(sources)[order].astype(np.uint32),
        pattern=(PATTERN * np.concatenate(pattern_ids)[order]).astype(np.uint32),
        patterns=_split_parts(drift),
        current=_split_parts(drift),
        products=aligned_zeros(count * PATTERN),
        link_pattern=PATTERN * np.array(link_pattern, np.uint32),
        link_control=np.array(link_control, np.uint32),
        link_values=_split_parts(link_values),
        plane=(blocks + 1) * LANES,
    )


def _diagonals(
    dims: Sequence[int], operators: Sequence[Terms]
) -> dict[int, list[tuple[int, np.ndarray]]]:
    """For each full-space diagonal: who adds to it, and what, broadcastable to `dims`."""
    strides = [prod(dims[site + 1 :]) for site in range(len(dims))]
    found = defaultdict(list)
    for owner, terms in enumerate(operators):
        for sites, matrix in terms.items():
            position = np.zeros(1, int)
            for site in sites:
                position = np.add.outer(position, strides[site] * np.arange(dims[site])).ravel()
            offsets = position[matrix.col] - position[matrix.row]
            shape = [size if site in sites else 1 for site, size in enumerate(dims)]
            for offset in set(offsets.tolist()):
                here = offsets == offset
                diagonal = np.zeros(len(position), complex)
                diagonal[matrix.row[here]] = matrix.data[here]
                found[offset].append((owner, diagonal.reshape(shape)))
    return found


def _entries(dims: Sequence[int], terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the whole matrix."""
    rows = [np.zeros(0, int)]
    columns = [np.zeros(0, int)]
    entries = [np.zeros(0, complex)]
    for offset, parts in _diagonals(dims, [terms]).items():
        values = sum((diagonal for _, diagonal in parts), np.zeros(dims)).ravel()
        rows.append(np.flatnonzero(values))
        columns.append(rows[-1] + offset)
        entries.append(values[rows[-1]])
    return np.concatenate(rows), np.concatenate(columns), np.concatenate(entries)


def full_matrix(dims: Sequence[int], terms: Terms) -> sparse.coo_array:
    rows, columns, entries = _entries(dims, terms)
    return sparse.coo_array((entries, (rows, columns)), shape=(prod(dims),) * 2)


def dense_matrix(dims: Sequence[int], terms: Terms) -> np.ndarray:
    """For a few levels, where building a sparse matrix first would take most of the time."""
    matrix = np.zeros((prod(dims),) * 2, complex)
    rows, columns, entries = _entries(dims, terms)
    matrix[rows, columns] = entries
    return matrix


def diagonal_of(dims: Sequence[int], terms: Terms) -> np.ndarray:
    return full_matrix(dims, terms).diagonal().real


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    seen: dict[bytes, int] = {}
    which = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], int)
    return np.frombuffer(b"".join(seen), complex), which


def _split_parts(patterns: list[np.ndarray]) -> np.ndarray:
    stacked = np.concatenate(patterns)
    flat = aligned_zeros(len(stacked) * PATTERN)
    flat[:] = np.hstack([stacked.real, stacked.imag]).ravel()
    return flat
