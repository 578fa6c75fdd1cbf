"""Ideal gates as matrices on qubits. The first of a gate's sites is its highest bit."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .terms import Sites


@dataclass(frozen=True, eq=False)
class Gate:
    matrix: np.ndarray
    sites: Sites


@dataclass(frozen=True)
class Barrier:
    """No block reaches across it."""

    sites: Sites


def product(gates: Iterable[Gate], sites: Sequence[int]) -> np.ndarray:
    """The matrix on `sites` of these gates, played in this order."""
    count = len(sites)
    total = np.eye(2**count, dtype=complex).reshape(*[2] * count, -1)
    for gate in gates:
        axes = [sites.index(site) for site in gate.sites]
        size = len(axes)
        tensor = gate.matrix.reshape([2] * 2 * size)
        total = np.tensordot(tensor, total, (range(size, 2 * size), axes))
        total = np.moveaxis(total, range(size), axes)
    return total.reshape(2**count, -1)


def joined(gates: Sequence[Gate]) -> Gate:
    """One gate, on ascending sites, that does what these do in this order."""
    sites = tuple(sorted({site for gate in gates for site in gate.sites}))
    return Gate(product(gates, sites), sites)


def virtual_z(phases: Iterable[float]) -> np.ndarray:
    """``exp(-1j * phase * n)`` on each qubit."""
    return on_each([np.diag(np.exp([0, -1j * phase])) for phase in phases])


def on_each(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """The gate that is the k-th of these on its k-th qubit."""
    return reduce(np.kron, matrices)


def with_empty(qubits: Sites, empty: Collection[int]) -> np.ndarray:
    """The indices of the basis states of these qubits in which the `empty` ones are in level 0."""
    levels = [range(1 if site in empty else 2) for site in qubits]
    return np.ravel_multi_index(np.ix_(*levels), [2] * len(qubits)).ravel()


def are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Are two unitaries the same, but for a global phase and rounding?"""
    return abs(np.vdot(first, second)) / len(first) > 1 - 1e-13


def is_diagonal(matrix: np.ndarray) -> bool:
    return abs(matrix - np.diag(matrix.diagonal())).max() < 1e-9
