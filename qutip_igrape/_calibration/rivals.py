"""A look for other peaks of the likelihood than the one that the scoring has climbed.

New probes that pin down what was hardly known may have several peaks there. A tone near a narrow
resonance is one: it says how far off the resonance is, but hardly on which side.
"""

from collections.abc import Iterable, Sequence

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
#: Steps to either side of a poor fit, which may sit on a saddle between two near peaks.
_FINE_STEPS = np.outer([-1, 1], np.geomspace(1e-3, 0.2, 12)).ravel()
_NEAR_PLACES = np.linspace(-5, 5, 31)
#: Another peak is climbed if it rises above the scan's median by this share of the best one's rise.
_PROMINENT = 0.5
#: A peak is allowed by the data if its chi-squared is within this of the best one's; and is
#: another peak if it lies so many standard deviations from it.
_AS_GOOD = 12.0
_APART = 4.0
#: Of the deviations that stand furthest from zero, so many are tried with the other sign.
_MAX_MIRRORED = 4


def peaks(
    whole: Likelihood, newest: Likelihood, count: int, rivals: Sequence[Posterior]
) -> list[Posterior]:
    """The highest peak, and then those that are about as high.

    `newest` has only the newest probes, and what the others said as its prior. That is cheaper to
    scan than the `whole`. The first `count` parameters are scanned. `rivals` are the other peaks
    before those probes.
    """
    before = newest.prior
    found = _allowed(whole, [], [own.parameters for own in (before, *rivals)])
    old = _covariance(before, count)
    gains, directions = eigh(np.linalg.inv(_covariance(found[0], count)), np.linalg.inv(old))
    for direction in directions.T[gains > _SUDDEN**2][::-1][:_MAX_DIRECTIONS]:
        sigma = np.linalg.norm(direction)
        unit = direction / sigma
        places = unit @ before.parameters[:count] + sigma * _NEAR_PLACES
        found = _allowed(whole, found, _rivals(newest, found[0], unit, places))
    # A poor fit may be on a false peak, most likely in what was least known.
    for unit in np.linalg.eigh(old)[1].T[::-1][:_MAX_DIRECTIONS]:
        if not whole.misfit(found[0]).is_poor:
            break
        places = np.append(_WIDE_PLACES, unit @ found[0].parameters[:count] + _FINE_STEPS)
        found = _allowed(whole, found, _rivals(whole, found[0], unit, places))
    return _allowed(whole, found, _mirrored(whole, found[0], count))


def _mirrored(likelihood: Likelihood, best: Posterior, count: int) -> list[np.ndarray]:
    """Readings often show only the size of a deviation, as Ramsey's fringe does on resonance."""
    sizes = abs(best.parameters[:count]) / np.sqrt(_covariance(best, count).diagonal())
    furthest = [k for k in np.argsort(-sizes)[:_MAX_MIRRORED] if 2 * sizes[k] > _APART]
    groups = [[k] for k in furthest] + [list(range(count))] * (count > 1 and bool(furthest))
    places = np.arange(len(best.parameters))
    points = [np.where(np.isin(places, own), -1, 1) * best.parameters for own in groups]
    most = likelihood.cost(best.parameters) + 4 * _AS_GOOD if points else 0.0
    return [point for point in points if likelihood.cost(point) < most]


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


def _allowed(
    likelihood: Likelihood, known: list[Posterior], starts: Iterable[np.ndarray]
) -> list[Posterior]:
    """Of these peaks and of those above the `starts`: the distinct ones that the data allow."""
    climbed = [*known, *map(likelihood.maximum, starts)]
    if len(climbed) == max(len(known), 1):
        return climbed
    costs = [likelihood.cost(peak.parameters) for peak in climbed]
    kept: list[Posterior] = []
    for index in np.argsort(costs):
        aways = ((climbed[index].parameters - own.parameters, own.information) for own in kept)
        is_new = all(away @ information @ away > _APART**2 for away, information in aways)
        if is_new and costs[index] < min(costs) + _AS_GOOD:
            kept.append(climbed[index])
    return kept[: 1 + _MAX_RIVALS]
