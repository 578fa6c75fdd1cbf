"""Costs of a final ket, each as its value and its co-state, ``d value / d conj(ket)``.

A ket has one axis a site.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]


def _on_subsystem(dims: Sequence[int], subsystem: Sequence[int], cost: Cost) -> Cost:
    """Lift a cost of the matrix [subsystem, rest] to a cost of the ket."""
    axes = [*subsystem, *(site for site in range(len(dims)) if site not in subsystem)]
    shape, back = [dims[site] for site in axes], np.argsort(axes).tolist()
    rows = prod(dims[site] for site in subsystem)

    def lifted(ket: np.ndarray) -> tuple[float, np.ndarray]:
        value, costate = cost(ket.transpose(axes).reshape(rows, -1))
        return value, costate.reshape(shape).transpose(back)

    return lifted


def impurity(dims: Sequence[int], subsystem: Sequence[int]) -> Cost:
    """``1 - tr(rho_A^2)``."""
    rest = [site for site in range(len(dims)) if site not in subsystem]
    # Both sides of a pure state are equally pure, so take the one with the smaller matrix.
    smaller = min(subsystem, rest, key=lambda side: prod(dims[site] for site in side))

    def cost(matrix: np.ndarray) -> tuple[float, np.ndarray]:
        density = matrix @ matrix.conj().T
        return 1 - np.vdot(density, density).real, -2 * density @ matrix

    return _on_subsystem(dims, smaller, cost)


def missed_overlap(dims: Sequence[int], subsystem: Sequence[int], state: np.ndarray) -> Cost:
    """``1 - <state|rho_A|state>``."""
    bra, column = state.conj(), -state[:, None]

    def cost(matrix: np.ndarray) -> tuple[float, np.ndarray]:
        remainder = bra @ matrix
        return 1 - np.vdot(remainder, remainder).real, column * remainder

    return _on_subsystem(dims, subsystem, cost)


def expectation(operator: Any) -> Cost:
    """``<ket|operator|ket>``, for a sparse operator on the leading sites."""

    def cost(ket: np.ndarray) -> tuple[float, np.ndarray]:
        costate = (operator @ ket.reshape(operator.shape[1], -1)).reshape(ket.shape)
        return np.vdot(ket, costate).real, costate

    return cost
