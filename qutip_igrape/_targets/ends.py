"""The two ends of a pulse: what all kinds of goal share, and what each must give."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import nan, prod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .._control.objective import Readout
from .._engine import costs
from .._inputs.options import Options
from .._model import terms as _terms
from .._model.dressing import dressing
from .._model.ensemble import Ensemble, Offset, Scale
from .._model.model import Model
from .._model.oscillators import padded
from .._model.terms import Sites
from .._runtime import memory
from .._states.network import State
from .._states.states import Density, Ket, Observable

#: Up to this dimension, all dressed states are found.
_MAX_DENSE = 1024

Target = TypeVar("Target")


class Report(NamedTuple):
    """What a result says of a final state. Each kind of goal fills in one field."""

    fidelity: float = nan
    expectation: float | None = None
    cost: float | None = None


@dataclass(frozen=True, eq=False)
class Ends(ABC, Generic[Target]):
    """`initial` and `target` are as the user gave them: in bare labels, and with no spectators.

    A search lowers an *error*, which is 0 at best. The user sees a *value*, such as a fidelity.
    """

    #: How messages call this kind.
    noun: ClassVar[str]
    #: Whether its error lies between 0 and 1.
    is_infidelity: ClassVar[bool] = True
    #: The features of `support.py` that it cannot take, each with the remedy.
    refusals: ClassVar[Mapping[str, str]] = {}

    given: Model
    options: Options
    initial: State | Density
    target: Target
    is_open: bool  # whether it follows the master equation
    bystanders: Sites = ()  # further sites that are simulated, and traced out at the end

    @property
    @abstractmethod
    def cost(self) -> costs.Cost:
        """The error of a final state."""

    @abstractmethod
    def taller_target(self, dims: Sites) -> Target:
        """The same target, on sites with more levels."""

    @property
    def figure(self) -> str:
        """The name of its value."""
        return "fidelity"

    @property
    def loss_weight(self) -> float:
        """What its error must gain for each unit of population that leaves the given levels."""
        return 0.0

    @property
    def aim(self) -> np.ndarray | None:
        """The target as a ket of the `judged` sites, if it is one."""
        return None

    @property
    def on_a_chain(self) -> State | Observable | None:
        """What judges a matrix product state, if anything can: a state, or the error's operator."""
        return None

    @property
    def judged(self) -> Sites:
        """The sites of which the target speaks."""
        return self.sites

    @property
    def kets(self) -> int:
        """How many are carried at once, not counting the spectators' levels; 0 for a lone state."""
        return 0

    @property
    def goal(self) -> float:
        """The error that is allowed."""
        return self.options.fid_err_targ

    @property
    def has_goal(self) -> bool:
        """Without one, the search goes on until it converges."""
        return True

    def nearest(self, amp_scale: Scale, freq_offset: Offset) -> "Ends":
        """With the one target of the member that is nearest to this."""
        return self

    @property
    def pools_members(self) -> bool:
        """Does each member of an ensemble get the error of their mean?"""
        return False

    @property
    def has_one_goal(self) -> bool:
        """Is the target the same for all members?"""
        return True

    def require_meaningful(self) -> None:
        """Raise or warn, before the search, if the goal is not the one that was meant."""
        sectors = np.array(self.given.device.sectors)
        if not len(sectors):
            return
        levels = len(sectors)
        start = self.start.reshape(levels, -1, levels, self.batch or 1)
        across = abs(start).sum(axis=(1, 3))[sectors[:, None] != sectors]
        if across.sum() > 1e-9:
            raise ValueError(
                "initial has coherence between sectors that the drift's Liouvillian keeps apart, "
                "and there it is not of Lindblad's form. Start from a block-diagonal state."
            )

    def value_of(self, error: float) -> float:
        return 1 - error

    def error_of(self, value: float) -> float:
        return 1 - value

    def report(self, error: float) -> Report:
        return Report(fidelity=1 - error)

    @cached_property
    def driven(self) -> Sites:
        own = getattr(self.initial, "sites", None) or self.given.sites
        return tuple(sorted({*own, *self._environment}))

    @cached_property
    def _environment(self) -> dict[int, np.ndarray]:
        """For each of its sites, the columns [level, ket] of a square root of its state."""
        return {
            site: padded(columns, [self.given.dims[site]])
            for site, columns in self.options.environment
        }

    @property
    def mixed_kets(self) -> int:
        """How many kets stand for the environment. They run fastest in the batch."""
        return prod(columns.shape[1] for columns in self._environment.values())

    @cached_property
    def spectators(self) -> Sites:
        spectators = self.options.spectators
        return spectators if isinstance(spectators, tuple) else ()

    @cached_property
    def sites(self) -> Sites:
        """All that are simulated."""
        return tuple(sorted({*self.driven, *self.spectators, *self.bystanders}))

    @cached_property
    def _inert(self) -> Sites:
        """Spectators whose level nothing can change: one ket holds both levels, and no others."""
        lines = self.options.lines(self.given)
        if self.is_open or self.given.modulations or (lines and lines._has_crosstalk):
            return ()
        systems = (self.given, *self.options.ensemble)
        noises = (terms for noise in self.options.noise for terms in noise.parts.values())
        moving = (
            key for terms in noises for key in terms if not _terms.is_diagonal({key: terms[key]})
        )
        stirred = {site for key in moving for site in key}
        return tuple(
            site
            for site in self.spectators
            if all(_terms.is_diagonal(model.idle_on([site])) for model in systems)
            and site not in stirred
        )

    def prepared(self, model: Model) -> Model:
        """Without the sites beyond the spectators, and the levels that play no part."""
        if self.options.spectators is None:
            return model
        model = model.within(self.sites)
        dims = tuple(2 if site in self._inert else own for site, own in enumerate(model.dims))
        if dims == model.dims:
            return model

        def cut(terms: _terms.Terms) -> _terms.Terms:
            return _terms.rearranged(terms, model.dims, {site: site for site in model.sites}, dims)

        resting = (cut(terms) if rest else terms for terms, rest in zip(model.controls, model.rest))
        return replace(model, dims=dims, drift=cut(model.drift), controls=tuple(resting))

    @cached_property
    def members(self) -> Ensemble:
        members = self.options.members(self.given)
        return replace(members, systems=tuple(map(self.prepared, members.systems)))

    @property
    def model(self) -> Model:
        return self.members.systems[0]

    @cached_property
    def batch(self) -> int:
        """The length of a ket's last axis; 0 if it has none beyond those of the sites."""
        return self.kets * prod(own.shape[1] for own in self._watching.values()) * self.mixed_kets

    @cached_property
    def shape(self) -> Sites:
        """Of a pure state."""
        levels = tuple(self.model.dims[site] for site in self.sites)
        return (*levels, self.batch) if self.batch else levels

    @property
    def size(self) -> int:
        return prod(self.shape)

    def _with(self, ket: Ket, more: Mapping[int, np.ndarray]) -> np.ndarray:
        """With further sites, each in a ket or in a batch of them [level, ket]."""
        tensor = ket.tensor if ket.is_gate else ket.tensor[..., None]
        sites = [*(ket.sites or self.given.sites)]
        for site, kets in more.items():
            tensor = np.einsum("...k,lq->...lkq", tensor, kets.reshape(len(kets), -1))
            tensor = tensor.reshape(*tensor.shape[:-2], -1)
            sites.append(site)
        tensor = tensor.transpose(*np.argsort(sites), -1)
        return np.ascontiguousarray(tensor if ket.is_gate else tensor[..., 0])

    @cached_property
    def _watching(self) -> dict[int, np.ndarray]:
        """Each spectator in level 0 and in level 1; an ancilla only in level 0."""
        watched = {}
        for site in self.spectators:
            kets = np.eye(self.model.dims[site], 1 if site in self.given.ancillas else 2)
            kets = kets.sum(axis=1, keepdims=True) if site in self._inert else kets
            watched[site] = kets / np.linalg.norm(kets)
        return watched

    def resting(self, site: int) -> np.ndarray:
        """The ket in which a site that is not driven starts."""
        others = getattr(self.initial, "others", None) or {}
        return others.get(site, np.eye(self.given.dims[site])[0])

    @cached_property
    def bare_start(self) -> np.ndarray:
        if isinstance(self.initial, Density):
            return self.initial.tensor
        resting = {site: self.resting(site) for site in self.bystanders}
        return self._with(self.initial.as_ket(), self._watching | self._environment | resting)

    @cached_property
    def dressings(self) -> list[np.ndarray | sparse.csr_array]:
        """For each system, its dressed states as columns. None, if those are the bare ones."""
        systems = self.members.systems
        are_bare = all(_terms.is_diagonal(own.idle_on(self.sites)) for own in systems)
        return [] if self.options.basis == "bare" or are_bare else [*map(self._dressing, systems)]

    def _dressing(self, model: Model) -> np.ndarray | sparse.csr_array:
        levels = model.dim(self.sites)
        kets = [self.bare_start]
        if self.aim is not None and self.judged == self.sites:
            kets.append(self.aim)
        used = np.flatnonzero(abs(np.hstack([k.reshape(levels, -1) for k in kets])).max(1) > 1e-12)
        if levels > _MAX_DENSE and len(kets) == 2 and not self.is_open:
            return dressing(model, self.sites, used, used)
        memory.fits("basis='dressed'", 100 * levels**2, "Take fewer sites, or give basis='bare'.")
        return dressing(model, self.sites, np.arange(levels), used).toarray()

    def dressed(self, tensor: np.ndarray, is_density: bool = False, system: int = 0) -> np.ndarray:
        frames = tuple(self.dressings[system : system + 1])
        return Readout(frames, (), is_density)(tensor[None], np.zeros(0))[0]

    @cached_property
    def starts(self) -> list[np.ndarray]:
        """One; or one for each system, in its own dressed basis."""
        is_mixed = isinstance(self.initial, Density)
        systems = range(len(self.dressings) or 1)
        starts = [self.dressed(self.bare_start, is_mixed, system) for system in systems]
        if self.is_open and not is_mixed:
            return [Density.of(start, self.sites).tensor for start in starts]
        return starts

    def starts_of(self, members: Ensemble) -> list[np.ndarray]:
        """For all of its members, or for one system alone."""
        return self.starts[: len(members.systems)]

    @property
    def start(self) -> np.ndarray:
        return self.starts[0]

    @cached_property
    def free(self) -> Sites:
        """The sites whose phase is free."""
        sites = self.judged if self.options.free_phases else self.spectators
        return tuple(site for site in sites if site not in self.given.ancillas)

    @cached_property
    def readout(self) -> Readout:
        count = len(self.shape)
        numbers = []
        for site in self.free:
            shape = [1] * count
            shape[self.sites.index(site)] = -1
            number = self.model.levels(site).sum(axis=0).reshape(shape)
            numbers.append(np.subtract.outer(number, number) if self.is_open else number)
        frames = tuple(matrix.conj().T for matrix in self.dressings)
        return Readout(frames, tuple(numbers), self.is_open)

    def _overlap_cost(self, aim: np.ndarray) -> costs.Cost:
        """``1 - <aim|rho|aim>``, with rho on the `judged` sites and the batch."""
        axes = [self.sites.index(site) for site in self.judged]
        if self.batch:
            axes.append(len(self.sites))
        shape = self.shape
        if self.mixed_kets > 1:
            shape = (*shape[:-1], self.batch // self.mixed_kets, self.mixed_kets)
        if self.is_open:
            projector = sparse.coo_array(np.outer(aim.ravel(), aim.ravel().conj()))
            return costs.Trace(-_terms.embed({tuple(axes): projector}, shape).toarray().ravel(), 1)
        cost = costs.MissedOverlap(shape, axes, aim)
        return cost if shape == self.shape else costs.Reshaped(cost, shape)
