"""BFGS with a long memory, as a method of `scipy.optimize.minimize`.

A pulse that must hold on more levels has hundreds of stiff directions. SciPy's L-BFGS-B cannot
remember that many, since its step grows as the square of its memory.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from .._engine.curvature import Curvature

#: Wolfe's conditions: the share of the promised gain that a step must make, and of the slope that
#: it may leave.
_ENOUGH = 1e-4
_STILL_STEEP = 0.9
_MAX_TRIALS = 12
#: A start on a bound is moved in by this share of its range, since there it would have no slope.
_INSET = 5e-5


class Folded:
    """Free variables that a sine, or a hyperbola if only one side is closed, folds into bounds."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._lower = lower
        self._upper = upper
        self._closed = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper))
        self._middle = (lower[self._closed] + upper[self._closed]) / 2
        self._radius = np.maximum(upper[self._closed] - self._middle, 1e-100)
        self._half_open = np.flatnonzero(np.isfinite(lower) != np.isfinite(upper))
        self._inwards = np.where(np.isfinite(lower), 1.0, -1.0)[self._half_open]
        self._edge = np.where(np.isfinite(lower), lower, upper)[self._half_open]

    def __call__(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables within the bounds, and their slopes by the free ones."""
        values = free.copy()
        slopes = np.ones(len(free))
        angles = free[self._closed] / self._radius
        values[self._closed] = self._middle + self._radius * np.sin(angles)
        slopes[self._closed] = np.cos(angles)
        own = free[self._half_open]
        values[self._half_open] = self._edge + self._inwards * (np.hypot(own, 1) - 1)
        slopes[self._half_open] = self._inwards * own / np.hypot(own, 1)
        return np.clip(values, self._lower, self._upper), slopes  # rounding only

    def unfolded(self, values: np.ndarray) -> np.ndarray:
        free = values.copy()
        sines = (values[self._closed] - self._middle) / self._radius
        most = 1 - 2 * _INSET
        free[self._closed] = self._radius * np.arcsin(np.clip(sines, -most, most))
        distances = np.maximum(self._inwards * (values[self._half_open] - self._edge), _INSET)
        free[self._half_open] = np.sqrt(distances * (distances + 2))
        return free


class Point(NamedTuple):
    free: np.ndarray
    values: np.ndarray
    cost: float
    gradient: np.ndarray  # by the free variables
    parts: Sequence[np.ndarray] = ()  # of that, for each term of a sum


def long_memory_bfgs(
    fun: Callable[[np.ndarray], float],
    x0: np.ndarray,
    jac: Callable[[np.ndarray], np.ndarray],
    bounds: Bounds,
    callback: Callable[[np.ndarray], None],
    maxiter: int = 2**30,
    **unused: object,
) -> OptimizeResult:
    """It ends when no step lowers the cost, or when `fun` or `callback` raises."""
    fun(x0)  # a start that is good enough must stay exactly as it is
    fold = Folded(*np.broadcast_arrays(bounds.lb, bounds.ub, x0)[:2])

    def visit(free: np.ndarray, most: float) -> tuple[float, Point | None]:
        """The gradient is taken only where the cost is below `most`."""
        values, slopes = fold(free)
        cost = fun(values)
        return cost, Point(free, values, cost, slopes * jac(values)) if cost < most else None

    _, here = visit(fold.unfolded(x0), np.inf)
    curvature = Curvature(len(x0))
    iterations = 0
    while here and iterations < maxiter and here.gradient.any():
        there = line_search(visit, here, curvature.step(here.gradient))
        if there:
            curvature.learn(there.free - here.free, there.gradient - here.gradient)
            here = there
            iterations += 1
            callback(here.values)
        elif curvature:
            curvature = Curvature(len(x0))
        else:
            break
    end = here.values if here else x0
    return OptimizeResult(x=end, nit=iterations, message="No step lowers the cost")


def line_search(
    visit: Callable[[np.ndarray, float], tuple[float, Point | None]],
    here: Point,
    step: np.ndarray,
) -> Point | None:
    """Back along a parabola until the cost falls; or on, while it falls as steeply as at first."""
    best = None
    may_grow = True
    for _ in range(_MAX_TRIALS):
        slope = here.gradient @ step
        if not slope < 0:
            break
        cost, there = visit(here.free + step, best.cost if best else here.cost + _ENOUGH * slope)
        if there and may_grow and there.gradient @ step < _STILL_STEEP * slope:
            best = there
            step = 4 * step
        elif there or best:
            return there or best
        else:
            may_grow = False
            step = np.clip(-slope / (2 * (cost - here.cost - slope)), 0.1, 0.5) * step
    return best
