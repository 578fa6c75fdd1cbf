"""One damped least-squares step within bounds."""

from typing import Any

import numba
import numpy as np

from .jit import helper, kernel

_MAX_ACTIVE_SETS = 8


def bounded_step(
    residual: np.ndarray, jacobian: np.ndarray, damping: float, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Minimise ``|residual + step @ jacobian|^2 + damping * |step|^2`` within the bounds."""
    wish, size = -1e-9 * (jacobian @ residual), len(residual)
    sides, normal, work = np.ones(len(wish)), np.zeros((size, size)), np.zeros((size + 1, size))
    _settle(residual, jacobian, damping, lower, upper, wish, sides, normal, work)
    return np.minimum(np.maximum(wish, lower), upper)


@kernel
def _settle(
    residual: Any,
    jacobian: Any,
    damping: float,
    lower: Any,
    upper: Any,
    wish: Any,
    sides: Any,  # of each variable: the bound that holds it, or 0
    normal: Any,
    work: Any,
) -> None:
    """Hold the variables that `wish` to pass a bound, solve for the rest, and repeat.

    The unknowns of the equations are as many as the residuals, which are fewer than the variables.
    """
    size, known = len(residual), work[-1]
    for attempt in range(_MAX_ACTIVE_SETS):
        changed = attempt == 0
        for i in range(size):
            known[i] = residual[i]
        for k in range(len(wish)):
            row, held = jacobian[k], min(max(wish[k], lower[k]), upper[k])
            side = np.sign(wish[k] - held)
            change = abs(sides[k]) - abs(side)
            changed, sides[k] = changed or side != sides[k], side
            if change != 0:
                for i in range(size):
                    factor, sums = change * row[i], normal[i]
                    for j in range(size):
                        sums[j] += factor * row[j]
            for i in range(size):
                known[i] += abs(side) * held * row[i]
        if not changed:
            return
        _solve(normal, damping, work)
        for k in range(len(wish)):
            wish[k] = -_dot(jacobian[k], known, size)


@helper
def _solve(normal: Any, damping: float, work: Any) -> None:
    """Cholesky's factor goes in `work`, whose last row turns from right side to solution."""
    size, last = len(normal), work[-1]
    for j in range(size):
        pivot = max(normal[j, j] + damping - _dot(work[j], work[j], j), damping) ** 0.5
        work[j, j] = pivot
        for i in range(j + 1, size + 1):
            given = normal[i, j] if i < size else last[j]
            work[i, j] = (given - _dot(work[i], work[j], j)) / pivot
    for i in range(size - 1, -1, -1):
        last[i] /= work[i, i]
        for j in range(i):
            last[j] -= last[i] * work[i, j]


@numba.njit(forceinline=True, _nrt=False, fastmath={"reassoc", "contract"})
def _dot(first: Any, second: Any, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total
