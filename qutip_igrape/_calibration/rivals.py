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
#: The places of a scan, in standard deviations: the prior's, and those before the newest probes.
_WIDE_PLACES = np.linspace(-3.5, 3.5, 29)
_NEAR_PLACES = np.linspace(-5, 5, 31)
#: Another peak is climbed if it rises above the scan's median by this share of the best one's rise.
_PROMINENT = 0.5


def highest_peak(whole: Likelihood, newest: Likelihood, count: int) -> Posterior:
    """`newest` has only the newest probes, and what the others said as its prior.

    That is cheaper to scan than the `whole`. The first `count` parameters are scanned.
    """
    before = newest.prior
    best = whole.maximum(before.parameters)
    old = _covariance(before, count)
    gains, directions = eigh(np.linalg.inv(_covariance(best, count)), np.linalg.inv(old))
    for direction in directions.T[gains > _SUDDEN**2][::-1][:_MAX_DIRECTIONS]:
        sigma = np.linalg.norm(direction)
        unit = direction / sigma
        places = unit @ before.parameters[:count] + sigma * _NEAR_PLACES
        best = _highest(whole, best, _rivals(newest, best, unit, places))
    # A poor fit may be on a false peak, most likely in what was least known.
    for unit in np.linalg.eigh(old)[1].T[::-1][:_MAX_DIRECTIONS]:
        if not whole.misfit(best).is_poor:
            break
        best = _highest(whole, best, _rivals(whole, best, unit, _WIDE_PLACES))
    return best


def _covariance(known: Posterior, count: int) -> np.ndarray:
    return np.linalg.inv(known.information)[:count, :count]


def _rivals(
    likelihood: Likelihood, best: Posterior, unit: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """[peak, parameter]: the other peaks on the line through `best`, the highest first."""
    count = len(unit)
    steps = np.unique(np.append(places - unit @ best.parameters[:count], 0.0))
    points = np.tile(best.parameters, (len(steps), 1))
    points[:, :count] += np.outer(steps, unit)
    costs = np.array([likelihood.cost(point) for point in points])
    rises = np.median(costs) - costs
    inner = rises[1:-1]
    is_peak = (inner > rises[:-2]) & (inner > rises[2:]) & (steps[1:-1] != 0)
    peaks = 1 + np.flatnonzero(is_peak & (inner > _PROMINENT * rises[steps == 0]))
    return points[peaks[np.argsort(costs[peaks])][:_MAX_RIVALS]]


def _highest(likelihood: Likelihood, best: Posterior, rivals: np.ndarray) -> Posterior:
    if not len(rivals):
        return best
    peaks = [best, *map(likelihood.maximum, rivals)]
    return min(peaks, key=lambda peak: likelihood.cost(peak.parameters))
