"""The mean of a costly function of independent standard normal numbers."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import polar

#: The draws where they are cheap, and at most; and the least, where they are not.
_AMPLE = 192
_MAX_DRAWS = 96
FEWEST_DRAWS = 24
#: Up to so many numbers, the mean is a quadrature. It starts with so many nodes for each.
_NODES = {1: 16, 2: 8}
#: It takes more nodes until the mean moves by under this share of the function's range.
_SETTLED = 1e-3
_MAX_NODES = 150
_MAX_POINTS = 2000
#: The share of a spread that is beyond the second order is about so many times that spread.
_BEYOND = 10.0

#: From the points [point, number] to the values [point].
Function = Callable[[np.ndarray], np.ndarray]


def gaussian_mean(function: Function, numbers: int, affordable: int) -> tuple[float, float, bool]:
    """The mean, its uncertainty, and whether it is rough. It takes some `affordable` points."""
    if numbers == 1 or (numbers in _NODES and affordable >= 4 * _NODES[numbers] ** numbers):
        return _by_quadrature(function, numbers, affordable)
    return _by_draws(function, numbers, affordable)


def _by_quadrature(function: Function, numbers: int, affordable: int) -> tuple[float, float, bool]:
    """Gauss and Hermite's, on more and more nodes: wide noise makes the function oscillate."""
    count = min(_NODES[numbers], affordable // 3)
    if count < 4:
        return _on_nodes(function, numbers, max(min(affordable, 8), 2))[0], 0.0, True
    last, _ = _on_nodes(function, numbers, count)
    while True:
        count += count // 2
        mean, spread = _on_nodes(function, numbers, count)
        doubt = abs(mean - last)
        if doubt <= _SETTLED * spread + 1e-12:
            return mean, doubt, False
        if count > _MAX_NODES or (1.5 * count) ** numbers > min(affordable, _MAX_POINTS):
            return mean, max(doubt, spread / count), True
        last = mean


def _on_nodes(function: Function, numbers: int, count: int) -> tuple[float, float]:
    """The mean, and the standard deviation around it."""
    nodes, shares = np.polynomial.hermite_e.hermegauss(count)
    grid = np.indices((count,) * numbers).reshape(numbers, -1).T
    weights = shares[grid].prod(axis=1)
    counts = weights > 1e-12 * weights.max()
    values = function(nodes[grid[counts]])
    mean = float(np.average(values, weights=weights[counts]))
    return mean, float(np.average((values - mean) ** 2, weights=weights[counts])) ** 0.5


def _by_draws(function: Function, numbers: int, affordable: int) -> tuple[float, float, bool]:
    """Random points are moved so that their mean and covariance are exact.

    Then so is the mean, to second order, and only the share of the values' spread that is beyond
    that order leaves it in doubt.
    """
    count = min(max(_AMPLE, min(2 * numbers, _MAX_POINTS)), affordable)
    count = max(count, min(numbers + 1, _MAX_DRAWS), FEWEST_DRAWS)
    points = np.random.default_rng(0).normal(size=(count, numbers))
    points -= points.mean(axis=0)
    if count > numbers:
        points = polar(points)[0] * count**0.5
    else:
        points /= points.std(axis=0)
    values = function(points)
    spread = float(values.std())
    beyond = min(_BEYOND * spread, 1.0) if count > numbers else 1.0
    return float(values.mean()), beyond * spread / count**0.5, count < max(_AMPLE, numbers + 1)
