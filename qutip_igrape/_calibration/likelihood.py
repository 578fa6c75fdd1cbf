"""The most likely deviations and readout errors, by Fisher's scoring with damping.

The parameters are the deviations, in standard deviations of their priors, and then each site's
chances of misreading a 0 and a 1. The counts of each patch and probe are multinomial.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._engine.parallel import side_by_side
from .patch import Patch, Setup
from .simulator import Signal

#: The prior of a readout error, and its range.
_READOUT_MEAN = 0.02
_READOUT_SIGMA = 0.1
_READOUT_RANGE = (1e-6, 0.45)
#: No reading is taken to be rarer than this, so that one stray count cannot decide a fit.
_FLOOR = 1e-6
_MAX_STEPS = 12
#: A step that promises less than this in chi-squared is not worth a simulation.
_SETTLED = 0.3
#: A direction that keeps this share of its prior's variance may be curved; so many are looked at.
_WIDE = 0.25
_MAX_BENDS = 3
#: Readings that are expected fewer times than this are pooled for chi-squared.
_FEW = 5.0
#: A reduced chi-squared is too high if it passes this, and by so many of its standard deviations.
_POOR = 1.25
_SIGNIFICANT = 5.0


@dataclass(frozen=True, eq=False)
class Counts:
    """The probes that one patch saw, and how often each gave each reading."""

    patch: Patch
    probes: list[int]
    signals: list[Signal]
    counts: np.ndarray  # [probe, reading]
    unread: tuple[int, ...] = ()  # the axes of the sites that were not read; they count as 0


@dataclass(frozen=True, eq=False)
class Posterior:
    parameters: np.ndarray
    information: np.ndarray  # the inverse of the covariance


@dataclass(frozen=True, eq=False)
class Misfit:
    """Pearson's chi-squared, with a row for each probe of each patch."""

    reduced: float
    freedom: float
    excess: np.ndarray  # of each row's chi-squared over its degrees of freedom
    chances: list[np.ndarray]  # those that the model gives to each row's readings

    @property
    def is_poor(self) -> bool:
        return self.reduced >= max(_POOR, 1 + _SIGNIFICANT * np.sqrt(2 / self.freedom))


def prior_of(setup: Setup) -> Posterior:
    counts = [len(setup.noises), 2 * len(setup.model.dims)]
    information = np.diag(np.repeat([1, _READOUT_SIGMA**-2], counts))
    return Posterior(np.repeat([0, _READOUT_MEAN], counts), information)


def columns_of(setup: Setup, patch: Patch) -> np.ndarray:
    """The parameters on which its readings depend."""
    readout = len(setup.noises) + np.add.outer(2 * np.array(patch.sites), [0, 1])
    return np.append(patch.felt, readout)


def predicted(
    setup: Setup,
    patch: Patch,
    signals: Sequence[Signal],
    parameters: np.ndarray,
    with_slopes: bool,
    unread: Sequence[int] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """The chances [probe, reading], and their slopes [probe, parameter, reading]."""
    count = len(setup.noises)
    ideal = patch.at(parameters[:count], with_slopes).chances(signals)
    errors = parameters[count:].reshape(-1, 2)[list(patch.sites)]
    confusions = [np.array([[1 - zero, one], [zero, 1 - one]]) for zero, one in errors]
    for axis in unread:
        confusions[axis] = np.array([[1, 1], [0, 0]])
    rows = [misread(ideal, confusions)]
    by_error = (np.array([[-1, 0], [1, 0]]), np.array([[0, 1], [0, -1]]))
    for axis in range(len(confusions) if with_slopes else 0):
        for slope in by_error:
            slope = slope * (axis not in unread)
            rows.append(misread(ideal[:, :1], [*confusions[:axis], slope, *confusions[axis + 1 :]]))
    table = np.concatenate(rows, axis=1)
    return np.maximum(table[:, 0], 0) + _FLOOR / table.shape[2], table[:, 1:]


def misread(chances: np.ndarray, confusions: Sequence[np.ndarray]) -> np.ndarray:
    """Through each site's matrix [reading, level]. The last axis counts the readings."""
    shape = chances.shape
    for axis, confusion in enumerate(confusions):
        chances = confusion @ chances.reshape(-1, 2, shape[-1] // 2 ** (axis + 1))
    return chances.reshape(shape)


def information_of(chances: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """[probe, parameter, parameter]: Fisher's, for one shot."""
    return (slopes / chances[:, None]) @ slopes.swapaxes(1, 2)


class Likelihood:
    def __init__(self, setup: Setup, data: Sequence[Counts], prior: Posterior, cores: int) -> None:
        self._setup = setup
        self._data = data
        self._cores = cores
        self.prior = prior

    def tables(
        self, parameters: np.ndarray, with_slopes: bool
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        def table(own: Counts) -> tuple[np.ndarray, np.ndarray]:
            return predicted(
                self._setup, own.patch, own.signals, parameters, with_slopes, own.unread
            )

        return side_by_side([partial(table, own) for own in self._data], self._cores)

    def cost(self, parameters: np.ndarray) -> float:
        return self._cost(parameters, self.tables(parameters, with_slopes=False))

    def _cost(
        self, parameters: np.ndarray, tables: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> float:
        """Twice the negative logarithm of the posterior."""
        away = parameters - self.prior.parameters
        logs = (np.vdot(own.counts, np.log(table[0])) for own, table in zip(self._data, tables))
        return float(away @ self.prior.information @ away - 2 * sum(logs))

    def misfit(self, best: Posterior) -> Misfit:
        chances = [table for table, _ in self.tables(best.parameters, with_slopes=False)]
        each = [_chi_squares(own.counts, table) for own, table in zip(self._data, chances)]
        squares, freedoms = np.concatenate(each, axis=1)
        unlearnt = np.trace(np.linalg.solve(best.information, self.prior.information))
        freedom = max(freedoms.sum() - (len(best.parameters) - unlearnt), 1.0)
        rows = [row for table in chances for row in table]
        return Misfit(float(squares.sum() / freedom), freedom, squares - freedoms, rows)

    def bends(self, best: Posterior) -> np.ndarray:
        """[direction, parameter]: how the valley of the likelihood bends where it is widest.

        At t standard deviations along such a direction, the others move by ``t^2 * bend`` to keep
        the chances as they were. An unseen common phase of the lines does that to their gains.
        """
        count = len(self._setup.noises)
        covariance = np.linalg.inv(best.information)
        variances, directions = np.linalg.eigh(covariance[:count, :count])
        widest = np.flatnonzero(variances > _WIDE)[-_MAX_BENDS:]
        tables = self.tables(best.parameters, with_slopes=True) if len(widest) else []
        scores = np.zeros((len(widest), len(covariance)))
        for score, index in zip(scores, widest):
            step = covariance[:, :count] @ directions[:, index] / np.sqrt(variances[index])
            ahead = self.tables(best.parameters + step, with_slopes=False)
            behind = self.tables(best.parameters - step, with_slopes=False)
            for place, (own, (chances, slopes)) in enumerate(zip(self._data, tables)):
                curved = (ahead[place][0] + behind[place][0]) / 2 - chances
                weighted = own.counts.sum(axis=1, keepdims=True) * curved / chances
                score[columns_of(self._setup, own.patch)] -= np.einsum(
                    "kpr,kr->p", slopes, weighted
                )
        return scores @ covariance

    def maximum(self, parameters: np.ndarray) -> Posterior:
        prior = self.prior
        count = len(self._setup.noises)
        lowest = np.append(self._setup.lowest, np.full(len(parameters) - count, _READOUT_RANGE[0]))
        parameters = np.maximum(parameters, lowest)
        damping = 0.0
        for _ in range(_MAX_STEPS):
            tables = self.tables(parameters, with_slopes=True)
            information = prior.information.copy()
            score = prior.information @ (prior.parameters - parameters)
            for own, (chances, slopes) in zip(self._data, tables):
                columns = columns_of(self._setup, own.patch)
                each = information_of(chances, slopes)
                information[np.ix_(columns, columns)] += np.tensordot(
                    own.counts.sum(axis=1), each, 1
                )
                score[columns] += np.einsum("kpr,kr->p", slopes, own.counts / chances)
            is_free = (parameters > lowest) | (score > 0)
            curvature = information[np.ix_(is_free, is_free)]
            cost = self._cost(parameters, tables)
            while True:
                step = np.zeros(len(score))
                damped = curvature + damping * np.diag(curvature.diagonal())
                step[is_free] = np.linalg.solve(damped, score[is_free])
                trial = np.maximum(parameters + step, lowest)
                trial[count:] = np.minimum(trial[count:], _READOUT_RANGE[1])
                if step @ score < _SETTLED:
                    return Posterior(trial, information)
                if self.cost(trial) < cost:
                    break
                damping = max(10 * damping, 1e-3)
            parameters = trial
            damping = damping / 10 if damping > 1e-3 else 0.0
        return Posterior(parameters, information)


def _chi_squares(counts: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each probe: Pearson's chi-squared, and its degrees of freedom."""
    expected = chances * counts.sum(axis=1, keepdims=True)
    is_rare = expected < _FEW
    squares = np.where(is_rare, 0, (counts - expected) ** 2 / expected).sum(axis=1)
    pooled = (expected * is_rare).sum(axis=1)
    squares += ((counts * is_rare).sum(axis=1) - pooled) ** 2 / np.maximum(pooled, 1)
    return squares, np.maximum((~is_rare).sum(axis=1) + np.minimum(pooled, 1) - 1, 0)
