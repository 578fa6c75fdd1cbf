"""The expectation of an observable, as high or as low as it goes."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._engine import costs
from .._engine.chebyshev import spectral_range
from .._model import terms as _terms
from .._model.oscillators import taller_terms
from .._model.terms import Sites
from .._states.states import Density, Observable
from .ends import Ends, Report
from .support import ONE_STEP

#: Up to this dimension, an observable's range is exact.
_MAX_DENSE = 1024
_FOR_TARGETS = "That is for a target. An observable on some sites is a term, (Qobj, sites)."


class ObservableEnds(Ends[Observable]):
    """The error is ``(tr(observable @ rho) - best) / (worst - best)``."""

    noun = "an expectation"
    refusals = ONE_STEP | dict.fromkeys(
        ("subsystem", "spectators", "free_phases", "environment"), _FOR_TARGETS
    )

    @property
    def figure(self) -> str:
        return "expectation"

    @property
    def loss_weight(self) -> float:
        best, worst = self._best_and_worst
        return max(1 - best / (best - worst), 0.0)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return _terms.embed(self.target.terms, self.shape).tocsr()

    @cached_property
    def _best_and_worst(self) -> tuple[float, float]:
        if isinstance(self.initial, Density) and self.initial.shape == self.shape:
            low, high = self._range_from(self.initial.square)
        elif self.size <= _MAX_DENSE:
            low, high = np.linalg.eigvalsh(self._matrix.toarray())[[0, -1]]
        else:
            low, high = np.sum([spectral_range(m) for m in self.target.terms.values()], axis=0)
        return (high, low) if self.target.maximize else (low, high)

    def _range_from(self, initial: np.ndarray) -> tuple[float, float]:
        """With no losses it is the unitary bound, which pairs the sorted eigenvalues."""
        values = np.linalg.eigvalsh(self._matrix.toarray())
        weights = np.linalg.eigvalsh(initial)
        has_jumps = any(system.jumps for system in self.members.systems)
        if not (self.options.c_ops or has_jumps) and np.ptp(weights) > 1e-14 * abs(weights).max():
            return float(values @ weights[::-1]), float(values @ weights)
        positive = weights[weights > 0].sum()
        negative = weights[weights < 0].sum()
        low, high = values[[0, -1]]
        return positive * low + negative * high, positive * high + negative * low

    @cached_property
    def cost(self) -> costs.Cost:
        best, worst = self._best_and_worst
        matrix = self._matrix / (worst - best)
        offset = best / (best - worst)
        if self.is_open:
            return costs.Trace(matrix.toarray().ravel(), offset)
        return costs.Expectation(matrix, offset)

    @cached_property
    def on_a_chain(self) -> Observable:
        best, worst = self._best_and_worst
        offset: _terms.Terms = {(): sparse.coo_array([[-best + 0j]])}
        shifted = _terms.add([self.target.terms, offset])
        return replace(self.target, terms=_terms.scaled(shifted, 1 / (worst - best)))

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
