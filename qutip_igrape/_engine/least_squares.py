"""One damped least-squares step within bounds."""

import numba
import numpy as np

from .jit import helper, kernel

_MAX_ACTIVE_SETS = 12
_MAX_HALVINGS = 8


def bounded_step(
    residual: np.ndarray, jacobian: np.ndarray, damping: float, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Minimise ``|residual + step @ jacobian|^2 + damping * |step|^2`` within the bounds."""
    wish = -1e-9 * (jacobian @ residual)
    size = len(residual)
    sides = np.ones(len(wish))
    normal = np.zeros((size, size))
    work = np.zeros((size + 1, size))
    _settle(residual, jacobian, damping, lower, upper, wish, sides, normal, work, np.zeros(size))
    return np.minimum(np.maximum(wish, lower), upper)


@kernel
def _settle(
    residual: np.ndarray,
    jacobian: np.ndarray,
    damping: float,
    lower: np.ndarray,
    upper: np.ndarray,
    wish: np.ndarray,
    sides: np.ndarray,  # of each variable: the bound that holds it, or 0
    normal: np.ndarray,
    work: np.ndarray,
    before: np.ndarray,
) -> None:
    """Hold the variables that `wish` to pass a bound, solve for the rest, and repeat.

    The unknowns of the equations are as many as the residuals, which are fewer than the variables.
    This is Newton's method on the dual problem, which can cycle unless its steps go downhill.
    """
    size = len(residual)
    known = work[-1]
    least = np.inf
    changed = True
    for _ in range(_MAX_ACTIVE_SETS):
        for i in range(size):
            known[i] = residual[i]
        for k in range(len(wish)):
            row = jacobian[k]
            held = min(max(wish[k], lower[k]), upper[k])
            side = np.sign(wish[k] - held)
            change = abs(sides[k]) - abs(side)
            changed = changed or side != sides[k]
            sides[k] = side
            if change != 0:
                for i in range(size):
                    factor = change * row[i]
                    sums = normal[i]
                    for j in range(size):
                        sums[j] += factor * row[j]
            for i in range(size):
                known[i] += abs(side) * held * row[i]
        if not changed:
            return
        _solve(normal, damping, work)
        for halvings in range(_MAX_HALVINGS):
            dual = damping / 2 * dot(known, known, size) - dot(residual, known, size)
            for k in range(len(wish)):
                wish[k] = -dot(jacobian[k], known, size)
                held = min(max(wish[k], lower[k]), upper[k])
                dual += held * (wish[k] - held / 2)
            changed = halvings > 0
            if dual <= least:
                break
            for i in range(size):
                known[i] = (known[i] + before[i]) / 2
        least = dual
        for i in range(size):
            before[i] = known[i]


@helper
def _solve(normal: np.ndarray, damping: float, work: np.ndarray) -> None:
    """Cholesky's factor goes in `work`, whose last row turns from right side to solution."""
    size = len(normal)
    last = work[-1]
    for j in range(size):
        pivot = max(normal[j, j] + damping - dot(work[j], work[j], j), damping) ** 0.5
        work[j, j] = pivot
        for i in range(j + 1, size + 1):
            given = normal[i, j] if i < size else last[j]
            work[i, j] = (given - dot(work[i], work[j], j)) / pivot
    for i in range(size - 1, -1, -1):
        last[i] /= work[i, i]
        for j in range(i):
            last[j] -= last[i] * work[i, j]


@numba.njit(forceinline=True, _nrt=False, fastmath={"reassoc", "contract"})
def dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total
