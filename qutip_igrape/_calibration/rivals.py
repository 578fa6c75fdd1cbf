"""A look for a higher peak of the likelihood than the one that the scoring has climbed.

New probes that pin down what was hardly known may have several peaks there. A tone near a narrow
resonance is one: it says how far off the resonance is, but hardly on which side.
"""

import numpy as np
from scipy.linalg import eigh

from .likelihood import Likelihood, Posterior

#: A direction is scanned if its error has shrunk by this factor.
_SUDDEN = 6.0
#: The most directions that are scanned for each reason, and the most other peaks that are climbed.
_MAX_DIRECTIONS = 2
_MAX_RIVALS = 2
#: The places of a scan, in standard deviations: the prior's, and those before the new probes.
_WIDE_PLACES = np.linspace(-3.5, 3.5, 29)
_NEAR_PLACES = np.linspace(-3.5, 3.5, 15)


def highest_peak(likelihood: Likelihood, before: Posterior, count: int) -> Posterior:
    """From what was known `before` the newest probes. The first `count` parameters are scanned."""
    best = likelihood.maximum(before.parameters)
    old = _covariance(before, count)
    gains, directions = eigh(np.linalg.inv(_covariance(best, count)), np.linalg.inv(old))
    for direction in directions.T[gains > _SUDDEN**2][::-1][:_MAX_DIRECTIONS]:
        best = _best_along(direction, likelihood, before, best)
    # A poor fit may be on a false peak, most likely in what was least known.
    variances, directions = np.linalg.eigh(old)
    for direction in (directions * np.sqrt(variances)).T[::-1][:_MAX_DIRECTIONS]:
        if not likelihood.misfit(best).is_poor:
            break
        best = _best_along(direction, likelihood, before, best)
    return best


def _covariance(known: Posterior, count: int) -> np.ndarray:
    return np.linalg.inv(known.information)[:count, :count]


def _best_along(
    direction: np.ndarray, likelihood: Likelihood, before: Posterior, best: Posterior
) -> Posterior:
    """`direction` is one standard deviation long, by what was known `before`."""
    count = len(direction)
    length = np.linalg.norm(direction)
    unit = direction / length
    place = unit @ best.parameters[:count]
    near = unit @ before.parameters[:count] + length * _NEAR_PLACES
    steps = np.unique(np.concatenate([_WIDE_PLACES, near, [place]])) - place
    starts = np.tile(best.parameters, (len(steps), 1))
    starts[:, :count] += np.outer(steps, unit)
    costs = np.array([likelihood.cost(start) for start in starts])
    is_dip = (costs[1:-1] < costs[:-2]) & (costs[1:-1] < costs[2:])
    dips = 1 + np.flatnonzero(is_dip & (steps[1:-1] != 0))
    deepest = dips[np.argsort(costs[dips])][:_MAX_RIVALS]
    if not len(deepest):
        return best
    peaks = [best, *(likelihood.maximum(starts[index]) for index in deepest)]
    return min(peaks, key=lambda peak: likelihood.cost(peak.parameters))
