"""BFGS for a sum of terms that each read only a few of the variables (Griewank and Toint, 1982).

Each term learns its own curvature from every step. So a long register needs no more iterations
than a short one. Terms that read too many variables for that share one long memory.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, solveh_banded
from scipy.optimize import Bounds, minimize
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .quasi_newton import Folded, Point, line_search, long_memory_bfgs

#: Past so many variables in a term, its Hessian costs more than it saves.
_MAX_READ = 400
#: The first step promises this share of the cost.
_FIRST_GAIN = 0.3
#: A term first assumes this share of the curvature along that step. BFGS soon learns that a
#: direction is stiff, and only slowly that it is flat.
_FIRST_CURVATURE = 3e-4
#: A step is at most so many times as long as the last.
_GROWTH = 2.0
#: One step lowers a term's curvature to no less than this share (Powell's damping).
_MOST_FLATTENING = 0.2

#: From the variables to the cost, and to each term's slopes by its own variables.
Terms = Callable[[np.ndarray], tuple[float, Sequence[np.ndarray]]]


def _banded_order(reads: Sequence[np.ndarray], size: int) -> np.ndarray:
    """The variables that are read, in an order that keeps those of each term close together."""
    terms = np.repeat(np.arange(len(reads)), list(map(len, reads)))
    incidence = sparse.csr_matrix(
        (np.ones(len(terms)), (np.concatenate(reads), terms)), (size, len(reads))
    )
    ranks = np.argsort(reverse_cuthill_mckee((incidence.T @ incidence).tocsr(), True))
    used = np.unique(np.concatenate(reads))
    middles = (incidence @ ranks)[used] / incidence.getnnz(axis=1)[used]
    return used[np.argsort(middles, kind="stable")]


class PartitionedBFGS:
    """Term k reads the variables ``reads[k]``. What it has learnt is kept between descents."""

    def __init__(self, reads: Sequence[np.ndarray], bounds: Bounds) -> None:
        self._reads = reads
        self._bounds = bounds
        self._fold = Folded(bounds.lb, bounds.ub)
        self._order = _banded_order(reads, len(bounds.lb))
        place = np.zeros(len(bounds.lb), int)
        place[self._order] = np.arange(len(self._order))
        self._places = [place[own] for own in reads]
        self._hessians: list[np.ndarray] = []

    def descend(
        self, terms: Terms, start: np.ndarray, is_done: Callable[[np.ndarray], bool]
    ) -> None:
        """Until `is_done` says so of the new variables, or no step lowers the cost."""
        if max(map(len, self._reads)) > _MAX_READ:
            self._with_one_memory(terms, start, is_done)
            return

        def visit(free: np.ndarray, most: float) -> tuple[float, Point | None]:
            values, slopes = self._fold(free)
            cost, parts = terms(values)
            parts = [part * slopes[own] for part, own in zip(parts, self._reads)]
            gradient = self._summed(parts)
            return cost, Point(free, values, cost, gradient, parts) if cost < most else None

        _, here = visit(self._fold.unfolded(start), np.inf)
        longest = np.inf
        while here and here.gradient.any():
            step = self._step(here)
            step *= min(1.0, longest / (float(np.linalg.norm(step)) or 1.0))
            if there := line_search(visit, here, step):
                longest = _GROWTH * float(np.linalg.norm(there.free - here.free))
                self._learn(here, there)
                here = None if is_done(there.values) else there
            elif self._hessians:
                self._hessians = []
            else:
                return

    def _summed(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.bincount(np.concatenate(self._reads), np.concatenate(parts), len(self._bounds.lb))

    def _with_one_memory(
        self, terms: Terms, start: np.ndarray, is_done: Callable[[np.ndarray], bool]
    ) -> None:
        def whole(values: np.ndarray) -> tuple[float, np.ndarray]:
            cost, parts = terms(values)
            return cost, self._summed(parts)

        def watch(values: np.ndarray) -> None:
            if is_done(values):
                raise StopIteration

        with suppress(StopIteration):
            minimize(whole, start, (), long_memory_bfgs, True, bounds=self._bounds, callback=watch)

    def _step(self, here: Point) -> np.ndarray:
        gradient = here.gradient
        if not self._hessians:
            return -_FIRST_GAIN * here.cost / (gradient @ gradient) * gradient
        bands = np.zeros((1 + max(map(np.ptp, self._places)), len(self._order)), order="F")
        for places, hessian in zip(self._places, self._hessians):
            rows, columns = np.nonzero(places[:, None] >= places)
            bands[places[rows] - places[columns], places[columns]] += hessian[rows, columns]
        step = np.zeros(len(gradient))
        with suppress(LinAlgError):  # rounding has cost it its convexity, so it starts afresh
            step[self._order] = -solveh_banded(bands, gradient[self._order], True, lower=True)
        return step

    def _learn(self, here: Point, there: Point) -> None:
        whole = there.free - here.free
        if not self._hessians:
            first = (
                _FIRST_CURVATURE * abs(whole @ (there.gradient - here.gradient)) / (whole @ whole)
            )
            self._hessians = [first * np.eye(len(own)) for own in self._reads]
        for own, hessian, before, after in zip(
            self._reads, self._hessians, here.parts, there.parts
        ):
            step = whole[own]
            change = after - before
            expected = hessian @ step
            if not (curvature := step @ expected) > 0:
                continue
            if step @ change < _MOST_FLATTENING * curvature:
                share = (1 - _MOST_FLATTENING) * curvature / (curvature - step @ change)
                change = share * change + (1 - share) * expected
            hessian += np.outer(change, change / (step @ change))
            hessian -= np.outer(expected, expected / curvature)
