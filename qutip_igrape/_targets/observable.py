"""The expectation of an observable, as high or as low as it goes."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._engine import costs
from .._engine.chebyshev import spectral_range
from .._model import terms as _terms
from .._model.oscillators import taller_terms
from .._model.states import Observable
from .._model.terms import Sites
from .ends import Ends, Report
from .support import ONE_STEP

#: Up to this dimension, an observable's range is exact.
_MAX_DENSE = 1024
_FOR_TARGETS = "That is for a target. An observable on some sites is a term, (Qobj, sites)."


class ObservableEnds(Ends[Observable]):
    """The error is ``(tr(observable @ rho) - best) / (worst - best)``."""

    noun = "an expectation"
    figure = "expectation"
    refusals = ONE_STEP | dict.fromkeys(("subsystem", "spectators", "free_phases"), _FOR_TARGETS)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return _terms.embed(self.target.terms, self.shape).tocsr()

    @cached_property
    def _best_and_worst(self) -> tuple[float, float]:
        if self.size <= _MAX_DENSE:
            low, high = np.linalg.eigvalsh(self._matrix.toarray())[[0, -1]]
        else:
            low, high = np.sum([spectral_range(m) for m in self.target.terms.values()], axis=0)
        return (high, low) if self.target.maximize else (low, high)

    @cached_property
    def cost(self) -> costs.Cost:
        best, worst = self._best_and_worst
        matrix = self._matrix / (worst - best)
        offset = best / (best - worst)
        if self.is_open:
            return costs.Trace(matrix.toarray().ravel(), offset)
        return costs.Expectation(matrix, offset)

    @property
    def goal(self) -> float:
        return 0.0 if self.target.goal is None else self.error_of(self.target.goal)

    @property
    def has_goal(self) -> bool:
        return self.target.goal is not None

    def value_of(self, error: float) -> float:
        best, worst = self._best_and_worst
        return float(best + error * (worst - best))

    def error_of(self, value: float) -> float:
        best, worst = self._best_and_worst
        return float((value - best) / (worst - best))

    def report(self, error: float) -> Report:
        return Report(expectation=self.value_of(error))

    def taller_target(self, dims: Sites) -> Observable:
        return replace(self.target, terms=taller_terms(self.target.terms, self.given.dims, dims))
