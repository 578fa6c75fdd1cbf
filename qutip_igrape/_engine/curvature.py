"""What a descent has learnt of its cost's curvature, from each step and its change of gradient."""

import math
from collections import deque

import numpy as np

from .jit import kernel
from .least_squares import dot

#: The most steps that are remembered, and the most numbers in all of them.
_MAX_STEPS = 400
_MAX_NUMBERS = 4_000_000
_MIN_STEPS = 20
#: The curvature along directions that no step has tried is taken from so many recent steps.
_RECENT = 10


class Curvature:
    """The inverse Hessian of BFGS, applied by Nocedal's two loops.

    Along new directions it assumes the geometric mean of Barzilai and Borwein's two step lengths.
    The usual choice is the shorter, which the stiffest direction sets: it takes up to three times
    the iterations.
    """

    def __init__(self, size: int) -> None:
        room = max(min(_MAX_STEPS, _MAX_NUMBERS // max(size, 1)), _MIN_STEPS)
        self._steps = np.zeros((room, size), np.float32)
        self._changes = np.zeros((room, size), np.float32)
        self._products = np.zeros(room)
        self._order = deque[int](maxlen=room)
        self._log_lengths = deque[float](maxlen=_RECENT)

    def __bool__(self) -> bool:
        return bool(self._order)

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """A step along which the cost is not convex is left out."""
        step_norm = np.linalg.norm(step)
        change_norm = np.linalg.norm(change)
        if not step @ change > 1e-6 * step_norm * change_norm:
            return
        row = self._order[0] if len(self._order) == len(self._steps) else len(self._order)
        self._order.append(row)
        self._steps[row] = step / step_norm
        self._changes[row] = change / step_norm
        self._products[row] = step @ change / step_norm**2
        self._log_lengths.append(math.log(step_norm / change_norm))

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """To the minimum of the quadratic model; or of length 1, if nothing is known yet."""
        if not self:
            return -gradient / np.linalg.norm(gradient)
        length = math.exp(sum(self._log_lengths) / len(self._log_lengths))
        step = -gradient
        order = np.array(self._order)
        weights = np.zeros(len(order))
        _two_loops(self._steps, self._changes, self._products, order, length, weights, step)
        return step


@kernel
def _two_loops(
    steps: np.ndarray,
    changes: np.ndarray,
    products: np.ndarray,
    order: np.ndarray,
    length: float,
    weights: np.ndarray,
    vector: np.ndarray,
) -> None:
    size = len(vector)
    for age in range(len(order) - 1, -1, -1):
        row = order[age]
        weight = weights[age] = dot(steps[row], vector, size) / products[row]
        change = changes[row]
        for i in range(size):
            vector[i] -= weight * change[i]
    for i in range(size):
        vector[i] *= length
    for age in range(len(order)):
        row = order[age]
        weight = weights[age] - dot(changes[row], vector, size) / products[row]
        step = steps[row]
        for i in range(size):
            vector[i] += weight * step[i]
