"""A register as a chain in site order: its terms and its states, as the engine takes them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._engine import mpo
from .._engine.chain import Chain, ChainAim, ChainObservable, ChainRun, error_of
from .._engine.packed import PackedState
from .._model import terms as _terms
from .._model.model import Model, norm
from .._model.terms import Sites, Terms
from .network import State
from .states import MPS, Observable

#: Rounding leaves more than this in an operator.
_FINEST = 1e-13
#: A term that turns the state by less than this share of the accuracy is beyond rounding's reach.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class ChainModel:
    """Couplers are on throughout."""

    model: Model
    duration: float
    _chains: dict[tuple[int, float], Chain] = field(default_factory=dict, init=False)

    @property
    def levels(self) -> int:
        return max(self.model.dims)

    def _padded(self, terms: Terms) -> Terms:
        """On sites that all have the most levels. A constant is left out."""

        def padded(sites: Sites, matrix: sparse.coo_array) -> sparse.coo_array:
            own = [self.model.dims[site] for site in sites]
            tall = [self.levels] * len(sites)
            if own == tall:
                return matrix
            indices = (np.unravel_index(index, own) for index in (matrix.row, matrix.col))
            places = [np.ravel_multi_index(index, tall) for index in indices]
            return sparse.coo_array((matrix.data, places), (self.levels ** len(sites),) * 2)

        return {sites: padded(sites, m) for sites, m in terms.items() if sites and m.nnz}

    @cached_property
    def _drift(self) -> Terms:
        return self._padded(_terms.add([self.model.idle, *self.model.couplers]))

    @cached_property
    def _couplings(self) -> Terms:
        return {sites: matrix for sites, matrix in self._drift.items() if len(sites) > 1}

    @cached_property
    def _own_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Each site's kind; and each kind's terms, as [drift or control, kind, row, column]."""
        operators = [self._drift, *map(self._padded, self.model.controls)]
        shape = (len(self.model.dims), len(operators), self.levels, self.levels)
        matrices = np.zeros(shape, complex)
        for owner, terms in enumerate(operators):
            for sites, matrix in terms.items():
                if len(sites) == 1:
                    matrices[sites[0], owner] = matrix.toarray()
        distinct, kinds = np.unique(matrices, axis=0, return_inverse=True)
        return kinds.ravel(), distinct.swapaxes(0, 1)

    def rate(self, amps: np.ndarray) -> float:
        """Radians per unit time of the fastest site, at these amplitudes and with its couplings."""
        _, own = self._own_terms
        spreads = np.ptp(np.linalg.eigvalsh(own), axis=-1) / 2
        coupled = np.zeros(len(self.model.dims))
        for sites, matrix in self._couplings.items():
            coupled[list(sites)] += np.bincount(matrix.row, abs(matrix.data)).max() / 2
        return float((np.append(1, amps) @ spreads).max() + coupled.max())

    def chain(self, steps: int, accuracy: float) -> Chain:
        """On at least so many steps. The couplings are right to so many radians for each site."""
        steps += steps % 2
        if (steps, accuracy) not in self._chains:
            count = len(self.model.dims)
            floor = _NEGLIGIBLE * accuracy / self.duration
            terms = {key: m for key, m in self._couplings.items() if abs(m.data).max() > floor}
            form = (count, self.levels, self.duration / steps, max(accuracy / steps, _FINEST))
            first = second = mpo.evolution(terms, *form)
            if not _terms.is_diagonal(terms):
                second = mpo.evolution(terms, *form, in_reverse=True)
            kinds, own = self._own_terms
            self._chains[steps, accuracy] = Chain(steps, (first, second), kinds, own[0], own[1:])
        return self._chains[steps, accuracy]

    def packed(self, state: State, bond: int) -> PackedState:
        return PackedState.of(state.as_mps(self.model.sites).tensors, self.levels, bond)

    def observable(self, given: Terms) -> ChainObservable:
        terms = self._padded(given)
        constant = given[()].data.sum().real if () in given else 0.0
        spread = math.hypot(*(norm({sites: matrix}) for sites, matrix in terms.items()))
        operator = mpo.sum_of(terms, len(self.model.dims), self.levels)
        return ChainObservable(operator, constant, spread)

    def as_state(self, state: PackedState) -> MPS:
        tensors = zip(state.tensors(), self.model.dims)
        return MPS.canonical([tensor[:, :levels] for tensor, levels in tensors])[0]


def larger_bond(bond: int) -> int:
    """4, 8, 12, 16, 24, 32, 44, ...: the kernels take four rows at a time."""
    return 4 * math.ceil(1.3 * bond / 4)


class Outcome(NamedTuple):
    """Of a pulse, at one bond and one step."""

    error: float
    final: list[np.ndarray]  # the state's tensors

    def distance(self, other: "Outcome") -> float:
        """``-log`` of the fidelity between the two final states."""
        carry = np.ones((1, 1))
        for bra, ket in zip(self.final, other.final):
            carry = np.tensordot(bra.conj(), np.tensordot(carry, ket, 1), ((0, 1), (0, 1)))
        return max(-2 * math.log(max(abs(carry[0, 0]), 1e-300)), 0.0)


@dataclass(frozen=True, eq=False)
class ChainEnds:
    """A chain with the state that it starts in, and what it is judged by."""

    line: ChainModel
    initial: State
    target: State | Observable  # an observable is scaled so that it is the error

    @property
    def is_overlap(self) -> bool:
        return not isinstance(self.target, Observable)

    @property
    def per_distance(self) -> float:
        """What an error changes by with the final state. A sum over all sites hardly feels one."""
        return 1.0 if self.is_overlap else 1 / len(self.line.model.dims)

    @cached_property
    def needed_bond(self) -> int:
        states = (own for own in (self.initial, self.target) if not isinstance(own, Observable))
        sites = self.line.model.sites
        return max(len(tensor) for state in states for tensor in state.as_mps(sites).tensors)

    @cached_property
    def _observable(self) -> ChainObservable:
        assert isinstance(self.target, Observable)
        return self.line.observable(self.target.terms)

    def packed(self, bond: int) -> tuple[PackedState, ChainAim]:
        start = self.line.packed(self.initial, bond)
        if isinstance(self.target, Observable):
            return start, self._observable
        return start, self.line.packed(self.target, bond)

    def obstacle(self, steps: int, accuracy: float) -> str | None:
        model = self.line.model
        if len(model.dims) < 2:
            return "it has only one site"
        if any(len(sites) > 1 for terms in model.controls for sites in terms):
            return "a control couples sites, and each must be a sum of terms on one site"
        try:
            self.line.chain(steps, accuracy)
            self.packed(self.needed_bond)
        except mpo.TooManyLinks:
            return "its terms reach too far in the order of the sites"
        return None

    def doubt(self, first: Outcome, second: Outcome) -> float:
        """How far two errors differ. The states count too, since errors may agree by chance."""
        return abs(first.error - second.error) + self.per_distance * first.distance(second)

    def outcome(self, run: ChainRun, bond: int) -> Outcome:
        start, aim = self.packed(bond)
        final = run.final(start)
        return Outcome(error_of(aim, final), final.tensors())
