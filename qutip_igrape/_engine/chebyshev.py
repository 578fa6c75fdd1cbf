"""How far each slot must be expanded: bounds on the spectrum, and the series for them."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from math import factorial

import numpy as np
from scipy import sparse
from scipy.special import jv

from .table import Terms

#: Series are tabulated for these values of ``norm(H) * tau``, and a slot takes the next one up.
RUNGS = 2.0 ** (np.arange(-36, 31) / 6)
_MAX_ORDER = 80
_MAX_DENSE = 64


def spectral_range(matrix: sparse.coo_array) -> tuple[float, float]:
    """Bounds on the eigenvalues of a sparse Hermitian matrix, tight if it is small."""
    if matrix.shape[0] <= _MAX_DENSE:
        values = np.linalg.eigvalsh(matrix.toarray())
        return float(values[0]), float(values[-1])
    centres = matrix.diagonal().real
    radii = np.bincount(matrix.row, abs(matrix.data), len(centres)) - abs(centres)
    return float((centres - radii).min()), float((centres + radii).max())


class NormBound:
    """An upper bound on ``norm(H)`` as a sum of square roots of quadratic forms in the amplitudes.

    Traceless terms on one small site add as Frobenius norms, which is exact for a qubit and halves
    the triangle inequality's estimate. Any other term adds its own norm.
    """

    def __init__(self, num_sites: int, operators: Sequence[Terms]) -> None:
        small = defaultdict(list)
        groups: list[tuple[tuple[int, ...], dict[tuple[int, int], float]]] = []
        for owner, terms in enumerate(operators):
            for sites, matrix in terms.items():
                if 2 <= matrix.shape[0] <= 3:
                    small[sites].append((owner, matrix.toarray()))
                else:
                    norm = max(map(abs, spectral_range(matrix)))
                    groups.append((sites, {(owner, owner): norm**2}))
        for sites, members in small.items():
            factor = 1 - 1 / len(members[0][1])
            form = {(a, b): factor * np.vdot(x, y).real for a, x in members for b, y in members}
            groups.append((sites, {pair: value for pair, value in form.items() if value}))

        pairs = {pair: row for row, pair in enumerate({p: 0 for _, form in groups for p in form})}
        self._left, self._right = np.array(list(pairs), int).reshape(-1, 2).T
        self._forms = np.zeros((len(pairs), len(groups)))
        self._touches = np.zeros((len(groups), num_sites))
        for column, (sites, form) in enumerate(groups):
            self._touches[column, list(sites)] = 1
            self._forms[[pairs[pair] for pair in form], column] = list(form.values())

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per row of operator weights: the bound, and that for the terms on any one site."""
        norms = np.sqrt(abs((weights[:, self._left] * weights[:, self._right]) @ self._forms))
        return norms.sum(axis=1), (norms @ self._touches).max(axis=1)


def nodes_needed(phase: float, tolerance: float) -> int:
    """Gauss-Legendre nodes that average ``exp(1j * phase * s)`` over a slot to `tolerance`."""
    return 1 + bisect_left(_reach(tolerance), phase)


@cache
def _reach(tolerance: float) -> list[float]:
    """The largest phase that 1, 2, ... nodes can take."""
    return [
        (tolerance * (2 * n + 1) * (factorial(2 * n) ** 3 / factorial(n) ** 4)) ** (0.5 / n)
        for n in range(1, 45)
    ]


@cache
def node_weights(nodes: int) -> np.ndarray:
    return np.polynomial.legendre.leggauss(nodes)[1] / 2


@cache
def _coefficients(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    places, weights = np.polynomial.legendre.leggauss(nodes) if nodes else (np.zeros(0),) * 2
    points = np.append(1.0, (places + 1) / 2)
    angles, orders, points = np.meshgrid(RUNGS, np.arange(_MAX_ORDER), points, indexing="ij")
    angles = angles * points
    series = np.zeros(angles.shape)
    # Higher orders are below rounding, and are the slowest to evaluate.
    visible = orders < 14 + angles + 8 * np.sqrt(angles)
    series[visible] = jv(orders[visible], angles[visible])
    series[:, 1:] *= 2
    return series, series * np.append(1.0, weights / 2)


@cache
def series_for(
    nodes: int, tolerance: float, growth: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `order`, `series` and `weighted_series` of a schedule.

    Off the real axis, the polynomial of order k may be as large as ``exp(growth * k)``.
    """
    series, weighted = _coefficients(nodes)
    sizes = abs(series[..., 0]) * np.exp(growth * np.arange(_MAX_ORDER))
    tail = np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1]
    return ((tail > tolerance).sum(axis=1) - 1) | 1, series, weighted
