"""The two ends of a pulse as kets and costs, for a search on all of it and for its check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .._engine import costs
from .._engine.chebyshev import spectral_range
from .._model import terms as _terms
from .._model.dressing import dressing
from .._model.ensemble import Ensemble
from .._model.model import Model
from .._model.network import State
from .._model.options import Options
from .._model.states import Density, Ket, Observable
from .._model.terms import Sites
from .._runtime import memory
from .objective import Readout

#: Up to this dimension, all dressed states are found, and an observable's range is exact.
_MAX_DENSE = 1024


@dataclass(frozen=True, eq=False)
class Ends:
    """`initial` and `target` are as the user gave them: in bare labels, and with no spectators."""

    given: Model
    options: Options
    initial: State | Density
    target: State | Density | Observable
    is_open: bool
    bystanders: Sites = ()  # further sites that are simulated, and traced out at the end

    @cached_property
    def driven(self) -> Sites:
        return getattr(self.initial, "sites", None) or self.given.sites

    @cached_property
    def spectators(self) -> Sites:
        return tuple(self.options.spectators or ())  # type: ignore[arg-type]

    @cached_property
    def sites(self) -> Sites:
        """All that are simulated."""
        return tuple(sorted({*self.driven, *self.spectators, *self.bystanders}))

    @cached_property
    def _inert(self) -> Sites:
        """Spectators whose level nothing can change: one ket holds both levels, and no others."""
        lines, systems = self.options.lines(self.given), (self.given, *self.options.ensemble)
        if self.is_open or self.given.modulations or (lines and lines._has_crosstalk):
            return ()
        return tuple(
            site
            for site in self.spectators
            if all(_terms.is_diagonal(model.idle_on([site])) for model in systems)
        )

    def prepared(self, model: Model) -> Model:
        """Without the sites beyond the spectators, and the levels that play no part."""
        if self.options.spectators is None:
            return model
        model, inert = model.within(self.sites), set(self._inert)
        dims = tuple(2 if site in inert else levels for site, levels in enumerate(model.dims))
        drift = _terms.rearranged(model.drift, model.dims, {s: s for s in model.sites}, dims)
        return replace(model, dims=dims, drift=drift) if dims != model.dims else model

    @cached_property
    def members(self) -> Ensemble:
        members = self.options.members(self.given)
        return replace(members, systems=tuple(map(self.prepared, members.systems)))

    @property
    def model(self) -> Model:
        return self.members.systems[0]

    @cached_property
    def batch(self) -> int:
        """The kets of a gate; 0 for a state."""
        if not (isinstance(self.initial, Ket) and self.initial.is_gate):
            return 0
        return self.initial.batch * 2 ** (len(self.spectators) - len(self._inert))

    @cached_property
    def shape(self) -> Sites:
        """Of a pure state."""
        return (*(self.model.dims[site] for site in self.sites), *[self.batch] * bool(self.batch))

    @property
    def size(self) -> int:
        return prod(self.shape)

    def _with(self, ket: Ket, more: Mapping[int, np.ndarray]) -> np.ndarray:
        """With further sites, each in a ket or in a batch of them [level, ket]."""
        tensor = ket.tensor if ket.is_gate else ket.tensor[..., None]
        sites = [*(ket.sites or self.given.sites)]
        for site, kets in more.items():
            tensor = np.einsum("...k,lq->...lkq", tensor, kets.reshape(len(kets), -1))
            tensor, sites = tensor.reshape(*tensor.shape[:-2], -1), [*sites, site]
        tensor = tensor.transpose(*np.argsort(sites), -1)
        return np.ascontiguousarray(tensor if ket.is_gate else tensor[..., 0])

    @cached_property
    def _watching(self) -> dict[int, np.ndarray]:
        return {
            site: (np.ones(2) if site in self._inert else np.eye(self.model.dims[site], 2)) / 2**0.5
            for site in self.spectators
        }

    def resting(self, site: int) -> np.ndarray:
        """The ket in which a site that is not driven starts."""
        others = getattr(self.initial, "others", None) or {}
        return others.get(site, np.eye(self.given.dims[site])[0])

    @cached_property
    def bare_start(self) -> np.ndarray:
        if isinstance(self.initial, Density):
            return self.initial.tensor
        more = self._watching | {site: self.resting(site) for site in self.bystanders}
        return self._with(self.initial.as_ket(), more)

    @cached_property
    def aim(self) -> np.ndarray | None:
        """The target, if it is pure."""
        if isinstance(self.target, Density | Observable):
            return None
        return self._with(self.target.as_ket(), self._watching)

    @cached_property
    def judged(self) -> Sites:
        """The sites of which the target speaks."""
        own = getattr(self.target, "sites", None) or self.given.sites
        return tuple(sorted({*own, *self.spectators}))

    @cached_property
    def dressing(self) -> Any:
        """The matrix whose columns are the dressed states, or None if they are the bare ones."""
        model, levels = self.model, self.model.dim(self.sites)
        if self.options.basis == "bare" or _terms.is_diagonal(model.idle_on(self.sites)):
            return None
        is_whole = self.aim is not None and self.judged == self.sites
        kets: Any = [self.bare_start, self.aim][: 1 + is_whole]
        used = np.flatnonzero(abs(np.hstack([k.reshape(levels, -1) for k in kets])).max(1) > 1e-12)
        if levels > _MAX_DENSE and is_whole and not self.is_open:
            return dressing(model, self.sites, used, used)
        memory.fits("basis='dressed'", 100 * levels**2, "Take fewer sites, or give basis='bare'.")
        return dressing(model, self.sites, np.arange(levels), used).toarray()

    def dressed(self, tensor: np.ndarray, is_density: bool = False) -> np.ndarray:
        return Readout(self.dressing, (), is_density)(tensor[None], np.zeros(0))[0]

    @cached_property
    def start(self) -> np.ndarray:
        tensor = self.dressed(self.bare_start, is_mixed := isinstance(self.initial, Density))
        return Density.of(tensor, self.sites).tensor if self.is_open and not is_mixed else tensor

    @cached_property
    def free(self) -> Sites:
        """The sites whose phase is free."""
        return self.judged if self.options.free_phases else self.spectators

    @cached_property
    def readout(self) -> Readout:
        numbers, axes = [], np.eye(len(self.shape) * (1 + self.is_open), dtype=int)
        for site in self.free:
            number, axis = self.model.levels(site).sum(axis=0), self.sites.index(site)
            rows, *columns = (number.reshape(1 - 2 * own) for own in axes[axis :: len(self.shape)])
            numbers.append(rows - sum(columns))
        frame = None if self.dressing is None else self.dressing.conj().T
        return Readout(frame, tuple(numbers), self.is_open)

    @cached_property
    def _observable(self) -> tuple[Any, float, float]:
        """Its matrix, and the best and the worst value that it can have."""
        assert isinstance(self.target, Observable)
        terms, matrix = self.target.terms, _terms.embed(self.target.terms, self.shape).tocsr()
        if self.size <= _MAX_DENSE:
            low, high = np.linalg.eigvalsh(matrix.toarray())[[0, -1]]
        else:
            low, high = np.sum([spectral_range(m) for m in terms.values()], axis=0)
        return (matrix, high, low) if self.target.maximize else (matrix, low, high)

    def expectation(self, cost: float) -> float:
        _, best, worst = self._observable
        return float(best + cost * (worst - best))

    def cost_of(self, expectation: float) -> float:
        _, best, worst = self._observable
        return (expectation - best) / (worst - best)

    @property
    def goal(self) -> float:
        """The cost that is allowed."""
        if not isinstance(self.target, Observable):
            return self.options.fid_err_targ
        return 0.0 if self.target.goal is None else self.cost_of(self.target.goal)

    @cached_property
    def cost(self) -> costs.Cost:
        """One less the fidelity; or an observable, scaled so that 0 is its best and 1 its worst."""
        if isinstance(self.target, Observable):
            matrix, best, worst = self._observable
            matrix, offset = matrix / (worst - best), best / (best - worst)
            if self.is_open:
                return costs.Trace(matrix.toarray().ravel(), offset)
            return costs.Expectation(matrix, offset)
        axes = [*map(self.sites.index, self.judged), *[len(self.sites)] * bool(self.batch)]
        if isinstance(self.target, Density):
            return costs.MissedMixture(self.shape, axes, self.target.square)
        assert self.aim is not None
        if self.is_open:
            return costs.Trace(-_projector(self.shape, axes, self.aim.ravel()).ravel(), 1.0)
        return costs.MissedOverlap(self.shape, axes, self.aim)


def _projector(shape: Sequence[int], axes: Sequence[int], vector: np.ndarray) -> np.ndarray:
    matrix = sparse.coo_array(np.outer(vector, vector.conj()))
    return _terms.embed({tuple(axes): matrix}, shape).toarray()


def is_open_problem(model: Model, options: Options, *states: Any) -> bool:
    """Does the search follow the master equation?"""
    is_mixed = any(isinstance(state, Density) for state in states)
    has_jumps = any(system.jumps for system in (model, *options.ensemble))
    watches_losses = isinstance(states[-1], Observable) and bool(options.c_ops)
    return options.master_equation or is_mixed or has_jumps or watches_losses
