"""The whole pulse under the whole Hamiltonian, as the time evolution of a tensor network.

Over a short stretch, the propagator is expanded in clusters: each site's own, then each edge's
relative to its sites', then that of each pair of touching edges relative to those. Every one is
exact in the drives, so what is left out is of third order in the couplings. The change to the
dressed basis is expanded in the same way.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .._engine.exact import ExactPropagator
from .._model import terms as _terms
from .._model.dressing import eigenbasis
from .._model.model import Model, norm
from .._model.pulse import Piece, Pulse, change_points
from .._model.terms import Sites, Terms
from .._runtime.log import log
from .._states.contraction import tensors_of
from .._states.network import Network, bond_of
from .overlap import Overlap
from .simple_update import SimpleUpdate

#: The series of each slot is cut here.
_SERIES = 1e-9
#: Multiplications for one contraction while the phases are sought, and for the last one.
_QUICK = 2e8
_CAREFUL = 2e10
#: The error is taken for so many times the distance between two accuracies, plus what was dropped.
_SAFETY = 2.0
#: A site that is not driven keeps its extra levels while its highest resting one is this full.
_FILLED = 2e-2
#: Both accuracies leave the same clusters out of the dressed basis, which costs up to this a site.
_PER_SITE = 1e-5
#: A stray amplitude that meets the pulse's own error moves the fidelity either way, so the two
#: accuracies may agree by chance. Twice the most that was seen, per amplitude of that error.
_INTERFERENCE = 3e-3
#: Against exact propagation, the error on loops was at most a third of this times that amplitude.
_AROUND_LOOPS = 0.25


@dataclass(frozen=True)
class Accuracy:
    angle: float  # by which the couplings turn the state in one stretch, in radians
    cutoff: float
    max_rank: int
    order: int  # in which the edges are taken
    path_levels: int  # of a driven site beyond its resting ones, in paths of three sites


FINE = Accuracy(0.27, 2e-9, 12, 1, 1)
COARSE = Accuracy(0.45, 1e-8, 10, -1, 0)


#: A path of sites, and their levels.
_Cluster = tuple[Sites, Sites]


class Clusters:
    """Sites, edges and paths of two edges, for a model whose couplers are controls."""

    def __init__(self, model: Model, order: int, path_dims: Sites | None = None) -> None:
        """What a path adds to its edges is small, so it may be found on fewer levels."""
        self._model = model
        self._order = order
        self._path_dims = path_dims or model.dims
        self._of_paths = self if self._path_dims == model.dims else Clusters(model, order)
        keys = {key for terms in (model.idle, *model.controls) for key in terms}
        if wide := next((key for key in keys if len(key) > 2), None):
            raise ValueError(
                f"a term joins sites {list(wide)}, but the check of a register this large under "
                "always-on couplings takes terms on one or two sites. Take fewer sites."
            )
        self.edges: list[Any] = sorted(key for key in keys if len(key) == 2)[::order]
        near = [
            sorted(s for e in self.edges if site in e for s in e if s != site)
            for site in model.sites
        ]
        self.paths = [(a, s, b) for s in model.sites for a, b in itertools.combinations(near[s], 2)]
        self.levels = list(model.dims)  # of each site, for now
        self._blocks: dict[_Cluster, tuple[Terms, dict[int, Terms]]] = {}
        self._spectra: dict[_Cluster, tuple[np.ndarray, np.ndarray]] = {}
        self._engines: dict[_Cluster, ExactPropagator] = {}
        self._resting: dict[tuple[_Cluster, float], np.ndarray] = {}

    def _cluster(self, path: Sites) -> _Cluster:
        return path, tuple(self._dims(path))

    def _block(self, path: Sites) -> tuple[Terms, dict[int, Terms]]:
        cluster = self._cluster(path)
        if cluster not in self._blocks:
            model = self._model
            axes = {site: axis for axis, site in enumerate(path)}
            keys = [*zip(path), *itertools.starmap(bond_of, itertools.pairwise(path))]

            def own(terms: Terms) -> Terms:
                kept = {key: terms[key] for key in keys if key in terms}
                return _terms.rearranged(kept, model.dims, axes, self._dims(path))

            controls = {a: own(model.controls[a]) for a in model.control_index.touching(path)}
            self._blocks[cluster] = (
                own(model.idle),
                {a: terms for a, terms in controls.items() if terms},
            )
        return self._blocks[cluster]

    def _dims(self, path: Sites) -> list[int]:
        return [self.levels[site] for site in path]

    def _drift(self, path: Sites) -> np.ndarray:
        return _terms.embed(self._block(path)[0], self._dims(path)).toarray()

    def _spectrum(self, path: Sites) -> tuple[np.ndarray, np.ndarray]:
        cluster = self._cluster(path)
        if cluster not in self._spectra:
            self._spectra[cluster] = np.linalg.eigh(self._drift(path))
        return self._spectra[cluster]

    def _gates(self, whole: Callable[[Sites], np.ndarray]) -> Callable[[Sites], np.ndarray]:
        """From each cluster's `whole` unitary, what it adds to those of its parts."""
        known: dict[Sites, np.ndarray] = {}

        def gate(path: Sites) -> np.ndarray:
            if path not in known:
                known[path] = whole(path) if len(path) == 1 else beyond_parts(path)
            return known[path]

        def beyond_parts(path: Sites) -> np.ndarray:
            relative = reduce(_kron, map(gate, zip(path))).conj().T @ whole(path)
            if len(path) == 2:
                return relative
            dims = self._dims(path)
            first = _kron(on_edge(*path[:2]), np.eye(dims[2]))
            second = _kron(np.eye(dims[0]), on_edge(*path[1:]))
            is_in_order = (bond_of(*path[:2]) < bond_of(*path[1:])) == (self._order > 0)
            return relative @ (second @ first if is_in_order else first @ second).conj().T

        def on_edge(a: int, b: int) -> np.ndarray:
            if a < b:
                return gate((a, b))
            return (
                gate((b, a))
                .reshape(self._dims((b, a)) * 2)
                .transpose(1, 0, 3, 2)
                .reshape(gate((b, a)).shape)
            )

        return gate

    def _all(self) -> list[Sites]:
        return [*self.edges, *self.paths, *zip(self._model.sites)]

    def stretch(self, pulse: Pulse, first: int, stop: int) -> Iterator[tuple[Sites, np.ndarray]]:
        """The gates for these slots, in the order of application."""
        gate = self._during(pulse, first, stop)
        path_gate = gate
        if self._of_paths is not self:
            self._of_paths.levels = list(map(min, self.levels, self._path_dims))
            path_gate = self._of_paths._during(pulse, first, stop)
        for path in self._all():
            if len(path) < 3:
                yield path, gate(path)
            else:
                yield path, _widened(path_gate(path), self._of_paths._dims(path), self._dims(path))

    def _during(self, pulse: Pulse, first: int, stop: int) -> Callable[[Sites], np.ndarray]:
        now = Pulse(pulse.dt, stop, tuple(pulse.between(first, stop)))
        driven = _sounding(now.pieces)
        time = (stop - first) * pulse.dt

        def whole(path: Sites) -> np.ndarray:
            drift, controls = self._block(path)
            dims = self._dims(path)
            if driven.isdisjoint(controls):
                energies, vectors = self._spectrum(path)
                return vectors * np.exp(-1j * time * energies) @ vectors.conj().T
            cluster = self._cluster(path)
            if cluster not in self._engines:
                shape = *dims, math.prod(dims)
                self._engines[cluster] = ExactPropagator(
                    shape, drift, [*controls.values()], _SERIES
                )
            edges = change_points(amps := now.amps(list(controls), first, stop))
            identity = np.eye(math.prod(dims))
            return self._engines[cluster].propagate(
                identity, amps[edges[:-1]], np.diff(edges) * pulse.dt
            )

        # A site's levels change with its drive, and the old engines would fill the memory.
        for cluster in [key for key in self._engines if key != self._cluster(key[0])]:
            del self._engines[cluster]
        gate = self._gates(whole)

        def remembered(path: Sites) -> np.ndarray:
            if not driven.isdisjoint(self._block(path)[1]):
                return gate(path)
            key = (self._cluster(path), time)
            if key not in self._resting:
                self._resting[key] = gate(path)
            return self._resting[key]

        return remembered

    def dressing(self) -> list[tuple[Sites, np.ndarray]]:
        """The gates that take each product state to its dressed state."""
        gate = self._gates(lambda path: eigenbasis(self._drift(path))[1])
        return [(path, gate(path)) for path in self._all()]


def _sounding(pieces: Iterable[Piece]) -> set[int]:
    """The controls that are not zero throughout."""
    return {a for piece in pieces for a, amps in zip(piece.controls, piece.amps.T) if amps.any()}


def _widened(gate: np.ndarray, dims: list[int], new_dims: list[int]) -> np.ndarray:
    """The identity wherever a site is above `dims`."""
    if dims == new_dims:
        return gate
    places = np.arange(math.prod(new_dims)).reshape(new_dims)[*map(slice, dims)].ravel()
    whole = np.eye(math.prod(new_dims), dtype=complex)
    whole[np.ix_(places, places)] = gate
    return whole


def _kron(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    size = len(first) * len(second)
    return (first[:, None, :, None] * second[:, None]).reshape(size, size)


class EvolvedNetwork:
    """The final state of a pulse; and the loss to each one-site jump, to first order."""

    def __init__(
        self,
        model: Model,
        pulse: Pulse,
        initial: Network,
        is_dressed: bool,
        accuracy: Accuracy,
        resting_dims: Sites,
        c_ops: Sequence[Terms] = (),
        pause: Callable[[], None] = lambda: None,
        marks: Sequence[int] = (),
    ) -> None:
        """The state is kept in `snapshots` at each of the slots `marks`.

        A site has all its levels while it is driven or high up, and else its `resting_dims`.
        """
        path_dims = tuple(
            np.minimum(model.dims, np.add(resting_dims, accuracy.path_levels)).tolist()
        )
        clusters = Clusters(model, accuracy.order, path_dims)
        self.losses = np.zeros(len(c_ops))
        self.snapshots: dict[int, SimpleUpdate] = {}
        self.state = SimpleUpdate(initial, clusters.edges, accuracy.cutoff, accuracy.max_rank)
        sites = [sorted(_terms.support(terms)) for terms in c_ops]
        jumps = {
            index: (own[0], _terms.on_support(c_ops[index], model.dims, own).toarray())
            for index, own in enumerate(sites)
            if own
        }

        def fit_levels(pieces: Iterable[Piece]) -> None:
            supports = model.control_index.supports
            driven = {site for control in _sounding(pieces) for site in supports[control]}
            for site, resting in enumerate(resting_dims):
                if resting < model.dims[site]:
                    high = self.state.density(site).diagonal()[resting - 1 :].real.sum()
                    needs_all = site in driven or high > _FILLED
                    clusters.levels[site] = model.dims[site] if needs_all else resting
            self.state.resize(clusters.levels)

        def undressed(state: SimpleUpdate) -> SimpleUpdate:
            dressing = clusters.dressing() if is_dressed else []
            state.play((path, gate.conj().T) for path, gate in reversed(dressing))
            state.resize(model.dims)
            return state

        fit_levels(())
        self.state.play(clusters.dressing() if is_dressed else [])
        edges = sorted({*_stretches(model, pulse, accuracy.angle, resting_dims), *marks})
        for first, stop in itertools.pairwise([0, *edges]):
            pause()
            fit_levels(pulse.between(first, stop))
            self.state.play(clusters.stretch(pulse, first, stop) if stop else ())
            if stop in marks:
                self.snapshots[stop] = undressed(copy.deepcopy(self.state))
            densities = {site: self.state.density(site) for site, _ in jumps.values()}
            for index, (site, jump) in jumps.items():
                jumped = jump @ densities[site]
                rate = np.vdot(jump, jumped).real - abs(jumped.trace()) ** 2
                self.losses[index] += (stop - first) * pulse.dt * rate
        fit_levels(())
        undressed(self.state)


def overlap_of(state: SimpleUpdate, target: Network, cost: float = _QUICK) -> tuple[Overlap, float]:
    """Within this `cost` of contraction, and the weight that had to be dropped in all."""
    sites = range(len(target.nodes))
    for cutoff in 10 ** np.arange(-10, 0, 0.5):
        network, dropped = state.network(cutoff)
        tensors = [
            *tensors_of(network, sites, "ket", False),
            *tensors_of(target, sites, "bra", True),
        ]
        overlap = Overlap(tensors, list(zip(sites)), [len(node.tensor) for node in network.nodes])
        if overlap.costs_under(cost):
            break
    return overlap, dropped + state.dropped


def _stretches(model: Model, pulse: Pulse, angle: float, dims: Sites) -> list[int]:
    """Their edges. Switched couplings count by the most that they are ever on.

    Levels past `dims` hold so little that their stronger couplings do not count.
    """
    axes = {site: site for site in model.sites}

    def strength_of(terms: Terms) -> float:
        return norm(_terms.rearranged(terms, model.dims, axes, dims))

    strength = strength_of(model.couplings_on(model.sites))
    for piece in pulse.pieces:
        for control, amps in zip(piece.controls, piece.amps.T):
            if joining := {key: m for key, m in model.controls[control].items() if len(key) > 1}:
                strength = max(strength, strength_of(joining) * abs(amps).max())
    slots = max(1, int(angle / (strength * pulse.dt or angle / pulse.num_tslots)))
    return [*range(0, pulse.num_tslots, slots), pulse.num_tslots]


def fidelity_of(
    runs: Sequence[EvolvedNetwork], target: Network, phases: np.ndarray | None
) -> tuple[float, float, np.ndarray]:
    """From a fine and a coarse run: the fidelity, its uncertainty, and the best phases if None."""
    phases = overlap_of(runs[0].state, target)[0].best_phases() if phases is None else phases
    (fine, dropped), (coarse, _) = (overlap_of(run.state, target, _CAREFUL) for run in runs)
    fidelity = fine.fidelity(phases)
    rough = coarse.fidelity(phases)
    shared = _PER_SITE * len(phases) + _INTERFERENCE * abs(1 - fidelity) ** 0.5
    shared += runs[0].state.leaked  # it might have come back
    log.debug(
        "check: %.6f and %.6f, with %.1e dropped and %.1e leaked",
        fidelity,
        rough,
        dropped,
        runs[0].state.leaked,
    )
    # On a tree what is dropped is orthogonal to the rest. Around a loop, its amplitude counts.
    if runs[0].state.has_loops:
        dropped += _AROUND_LOOPS * dropped**0.5
    return fidelity, _SAFETY * abs(fidelity - rough) + dropped + shared, phases
