"""Compiled sweeps over a matrix product state, held as one array [site, left, level, right].

All bonds have the full size, padded with zeros. At each end of the chain only index 0 is used.
"""

import numpy as np

from .jit import allocating_kernel


@allocating_kernel
def _split_off(tensors: np.ndarray, site: int, window: np.ndarray) -> tuple[np.ndarray, float]:
    """Keep the leading eigenvectors of ``window @ window^+`` on `site`. Gives the rest, and the
    weight that is dropped."""
    bond = tensors.shape[1]
    weights, vectors = np.linalg.eigh(window @ window.conj().T)
    kept = np.ascontiguousarray(vectors[:, -bond:])
    tensors[site] = kept.reshape(tensors.shape[1:])
    total = weights[-bond:].sum()
    return (kept.conj().T @ window) / np.sqrt(total), max(1 - total / weights.sum(), 0.0)


@allocating_kernel
def sweep(tensors: np.ndarray, gates: np.ndarray, width: int) -> float:
    """Apply the gate of each window of `width` sites in turn, to a right-canonical state.

    `gates` is [window, row, column], with one row if they are diagonal. The state ends
    left-canonical. Gives the weight that is dropped.
    """
    count, bond, levels, _ = tensors.shape
    window = tensors[0].copy().reshape(bond * levels, bond)
    for site in range(1, width):
        window = (window @ tensors[site].reshape(bond, -1)).reshape(-1, bond)
    dropped = 0.0
    for site in range(count - 1):
        if site < len(gates):
            block = window.reshape(bond, -1, bond)
            for left in range(bond):
                if gates.shape[1] > 1:
                    block[left] = gates[site] @ block[left]
                    continue
                for state in range(block.shape[1]):
                    for right in range(bond):
                        block[left, state, right] *= gates[site, 0, state]
        rest, lost = _split_off(tensors, site, window.reshape(bond * levels, -1))
        dropped += lost
        window = rest.reshape(-1, bond)
        if site + width < count:
            window = (window @ tensors[site + width].reshape(bond, -1)).reshape(-1, bond)
    tensors[count - 1] = window.reshape(bond, levels, bond)
    return dropped


@allocating_kernel
def turn(tensors: np.ndarray, unitaries: np.ndarray) -> np.ndarray:
    """The state after a unitary [site, row, column] on each site."""
    count, bond, levels, _ = tensors.shape
    turned = np.zeros((count, bond, levels, bond), np.complex128)
    for site in range(count):
        for left in range(bond):
            for row in range(levels):
                for column in range(levels):
                    element = unitaries[site, row, column]
                    for right in range(bond):
                        turned[site, left, row, right] += (
                            element * tensors[site, left, column, right]
                        )
    return turned


@allocating_kernel
def transitions(bra: np.ndarray, ket: np.ndarray) -> tuple[complex, np.ndarray]:
    """``<bra|ket>``, and ``<bra| (|i><j|) |ket>`` for each site, as [site, i, j]."""
    count, bond, levels, _ = ket.shape
    opened = np.empty_like(ket)  # each tensor with all to its left
    carry = np.zeros((bond, bond), np.complex128)
    carry[0, 0] = 1
    for site in range(count):
        opened[site] = (carry @ ket[site].reshape(bond, -1)).reshape(bond, levels, bond)
        carry = bra[site].reshape(-1, bond).conj().T @ opened[site].reshape(-1, bond)
    overlap = carry[0, 0]
    carry = np.zeros((bond, bond), np.complex128)
    carry[0, 0] = 1
    elements = np.zeros((count, levels, levels), np.complex128)
    for site in range(count - 1, -1, -1):
        closed = (bra[site].reshape(-1, bond).conj() @ carry).reshape(bond, levels, bond)
        for left in range(bond):
            for i in range(levels):
                for j in range(levels):
                    for right in range(bond):
                        elements[site, i, j] += (
                            closed[left, i, right] * opened[site, left, j, right]
                        )
        carry = closed.reshape(bond, -1) @ ket[site].reshape(bond, -1).T
    return overlap, elements
