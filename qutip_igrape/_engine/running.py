"""Costs along the way, each as its value and its derivative by the conjugate path.

A path holds the states [sample, amplitude, member] at the ends of steps of length `taus`, and is
integrated by the trapezoid rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .jit import kernel


class Running:
    """``integral(sum(<L^+ L> - |<L>|^2) dt) + mean(<penalty>)``: the loss to first order."""

    def __init__(self, jumps: Sequence[sparse.csr_array], penalty: sparse.csr_array) -> None:
        self._penalty = sparse.csr_array(penalty)
        self._decay = sum((jump.conj().T @ jump for jump in jumps), 0 * self._penalty)
        stacked = sparse.coo_array(sparse.vstack([0 * self._penalty, *jumps]))
        stacked.eliminate_zeros()
        jump, row = divmod(stacked.row.astype(np.int64), penalty.shape[0])
        self._count = len(jumps)
        self._values = stacked.data.astype(complex)
        self._entries = np.column_stack([jump - 1, row, stacked.col])

    def __call__(self, path: np.ndarray, taus: np.ndarray) -> tuple[float, np.ndarray]:
        weights = _trapezoid(taus).repeat(path.shape[2])
        kets = np.ascontiguousarray(path.swapaxes(0, 1)).reshape(path.shape[1], -1)
        sources = self._decay @ kets
        if self._penalty.nnz:
            sources += self._penalty @ kets / taus.sum()
        value = np.vdot(kets * weights, sources)
        means = np.zeros((self._count, len(weights)), complex)
        _subtract_means(self._entries, self._values, kets, means, sources)
        sources = (sources * weights).reshape(len(kets), len(taus), -1).swapaxes(0, 1)
        return float((value - np.vdot(means * weights, means)).real), sources


@kernel
def _subtract_means(
    entries: np.ndarray,
    values: np.ndarray,
    kets: np.ndarray,
    means: np.ndarray,
    sources: np.ndarray,
) -> None:
    """Fill in each ``<L>``, and take the derivative of its square from the sources."""
    for k in range(len(values)):
        mean = means[entries[k, 0]]
        bra = kets[entries[k, 1]]
        ket = kets[entries[k, 2]]
        for sample in range(len(mean)):
            mean[sample] += values[k] * bra[sample].conjugate() * ket[sample]
    for k in range(len(values)):
        mean = means[entries[k, 0]]
        row = entries[k, 1]
        column = entries[k, 2]
        for sample in range(len(mean)):
            factor = values[k] * mean[sample].conjugate()
            sources[row, sample] -= factor * kets[column, sample]
            sources[column, sample] -= factor.conjugate() * kets[row, sample]


@dataclass(frozen=True)
class RunningTrace:
    """``mean(tr(penalty @ rho))``."""

    penalty: np.ndarray  # flattened like rho

    def __call__(self, path: np.ndarray, taus: np.ndarray) -> tuple[float, np.ndarray]:
        sources = np.multiply.outer(_trapezoid(taus) / taus.sum(), self.penalty)[..., None]
        return float((sources.conj() * path).sum().real), np.broadcast_to(sources / 2, path.shape)


def _trapezoid(taus: np.ndarray) -> np.ndarray:
    return (taus + np.append(taus[1:], 0)) / 2
