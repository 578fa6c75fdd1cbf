"""A sweep's pulse as a circuit of small gates or channels, for exact figures on any register."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from math import prod

import numpy as np
import scipy.linalg
from scipy import sparse

from .._control.flow import exact_propagator
from .._model import terms as _terms
from .._model.ensemble import Trajectory
from .._model.lindblad import doubled
from .._model.model import Block, BySite, Model
from .._model.pulse import Piece, Pulse, change_points
from .._model.terms import Sites, Terms
from .._runtime import memory
from .._states.contraction import Labels, Tensor, contract, tensors_of
from .._states.network import Network
from .._states.register import evolve
from .overlap import Overlap


class Circuit:
    """The tensors of `pulse`, played on `initial`. With `c_ops`, each wire is a ket's and a bra's.

    A site that nothing has touched yet enters its first gate as one known column. A `sketch` has
    only the shapes, which is enough to tell the cost.
    """

    def __init__(
        self,
        model: Model,
        pulse: Pulse,
        initial: Network,
        c_ops: Sequence[Terms] | None = None,
        sketch: bool = False,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self._whole = model
        self._dt = pulse.dt
        self._sketch = sketch
        self._model = model.without_diagonal_couplings
        # A neighbour that has not been touched counts by its level, so it must have just one.
        is_basis = all(abs(node.tensor).max() > 1 - 1e-12 for node in initial.nodes)
        if not pulse.is_apart(self._model, self._neighbours):
            pulse = pulse.separated(self._model, self._neighbours)
        self._c_ops = c_ops or ()
        self._sides = range(1 if c_ops is None else 2)
        self._at_site = BySite(map(_terms.support, self._c_ops))
        islands = set(self._model.island_of.values())
        self._clock = dict.fromkeys([*islands, *(s for s in model.idle if len(s) == 2)], 0)
        self._wire = [0] * len(model.dims)
        self._tensors = list[Tensor]()
        self._fresh: dict[int, np.ndarray] = {}
        if initial.weights or not (is_basis or self._model is model):
            self._tensors += self._state(initial, "initial", bra=False)
        else:
            self._fresh = {site: node.tensor for site, node in enumerate(initial.nodes)}
        for piece in pulse.pieces:
            pause()
            if touched := self._model.touched_by(piece.controls, piece.couplers):
                self._gate(sorted({self._model.island_of[site] for site in touched}), piece)
        self._catch_up(model.sites, pulse.num_tslots)
        for island in sorted(islands):
            self._gate([island], Piece(pulse.num_tslots, (), (), np.zeros((0, 0))))

    def overlap(self, target: Network) -> Overlap:
        tensors = [*self._tensors, *self._state(target, "target", bra=True)]
        return Overlap(
            tensors, [self._labels([site]) for site in self._model.sites], self._model.dims
        )

    def density(self, kept: Sites, levels: int | None = None) -> np.ndarray:
        """Of the `kept` sites, with all others traced out over their lowest `levels`."""
        tensors = list(self._tensors)
        dims = self._model.dims
        if len(self._sides) == 1:  # the bra is the same circuit
            tensors += [(a.conj(), tuple(("bra", x) for x in own)) for a, own in self._tensors]
        ends = [self._labels([site]) for site in self._model.sites]
        ends = [end if len(end) == 2 else (end[0], ("bra", end[0])) for end in ends]
        for site in set(self._model.sites).difference(kept):
            tensors.append(
                (np.diag(np.arange(dims[site]) < (levels or dims[site])) + 0j, ends[site])
            )
        output = tuple(ends[site][side] for side in (0, 1) for site in kept)
        return contract(tensors, output).reshape(self._model.dim(kept), -1)

    def _labels(self, sites: Sequence[int]) -> Labels:
        return tuple((site, self._wire[site], side) for site in sites for side in self._sides)

    def _state(self, state: Network, tag: Hashable, bra: bool) -> list[Tensor]:
        wires = [self._labels([site]) for site in self._model.sites]
        return [
            tensor
            for side in self._sides
            for tensor in tensors_of(state, [w[side] for w in wires], (tag, side), bra != side)
        ]

    def _couplings(self, sites: Sites) -> Terms:
        return {} if self._model is self._whole else self._whole.couplings_on(sites)

    def _neighbours(self, sites: Sites) -> frozenset[int]:
        return _terms.support(self._couplings(sites))

    def _catch_up(self, sites: Sites, until: int) -> None:
        """The phases of always-on couplings, since either of their sites was last driven."""
        for pair, matrix in self._couplings(sites).items():
            time = (until - self._clock[pair]) * self._dt
            phases = np.exp(-1j * time * matrix.diagonal()).reshape(self._shape(pair))
            known = (
                np.argmax(abs(self._fresh[s])) if s in self._fresh else slice(None) for s in pair
            )
            if labels := self._labels([site for site in pair if site not in self._fresh]):
                self._tensors.append((phases[tuple(known)], labels))

    def _shape(self, sites: Sequence[int]) -> list[int]:
        return [self._model.dims[site] for site in sites for _ in self._sides]

    def _gate(self, islands: list[Sites], piece: Piece) -> None:
        """The islands wait until the piece starts, and then play it."""
        listed = [site for island in islands for site in island]
        sites = tuple(sorted(listed))
        couplings = self._couplings(sites) if len(piece.amps) else {}
        if couplings:
            self._catch_up(sites, piece.start)
        near = sorted(_terms.support(couplings).difference(sites))
        watching = [site for site in near if site not in self._fresh]
        entering = [site for site in listed if site not in self._fresh]
        shape = self._shape([*sites, *watching, *entering])
        remedy = "Start from a product state, or take a lattice with fewer neighbours."
        memory.fits(f"the gate on sites {list(sites)}", 200 * prod(shape), remedy)
        if self._sketch:
            array = np.broadcast_to(0j, shape)
        else:
            columns = reduce(np.kron, [self._waited(island, piece.start) for island in islands])
            columns = columns.reshape(
                *(self._model.dims[s] ** len(self._sides) for s in listed), -1
            )
            columns = columns.transpose(*np.argsort(listed), -1).reshape(-1, columns.shape[-1])
            if len(piece.amps):
                columns = columns.repeat(self._model.dim(watching), axis=0)
                block = self._block(sites, piece, couplings, watching)
                columns = self._played(sites, block, piece.amps, columns)
            array = columns.reshape(shape)
        before = self._labels([*watching, *entering])
        for site in sites:
            self._wire[site] += 1
            self._fresh.pop(site, None)
        self._tensors.append((array, (*self._labels(sites), *before)))
        self._clock |= dict.fromkeys([*islands, *couplings], piece.stop)

    def _block(self, sites: Sites, piece: Piece, couplings: Terms, watching: list[int]) -> Block:
        """With the undriven neighbours as further axes, or as shifts if their levels are known."""
        model = self._model
        block = self._model.block(sites, piece.controls, piece.couplers)
        fixed = {s: self._fresh[s] for s in _terms.support(couplings).difference(sites, watching)}
        place = {site: k for k, site in enumerate((*sites, *watching))}
        parts = [block.drift]
        for pair, matrix in _terms.project(couplings, model.dims, fixed)[0].items():
            places = [place[site] for site in pair]
            energies = matrix.diagonal().reshape(self._shape(pair)).transpose(np.argsort(places))
            parts.append({tuple(sorted(places)): sparse.coo_array(np.diag(energies.ravel()))})
        return Block(tuple(model.dims[s] for s in place), _terms.add(parts), block.controls)

    def _waited(self, island: Sites, until: int) -> np.ndarray:
        block = self._model.block(island)
        time = (until - self._clock[island]) * self._dt
        generator = _generator(block.drift, block.dims, self._jumps(island), len(self._sides))
        propagator = scipy.linalg.expm(time * generator.toarray())
        if island[0] not in self._fresh:
            return propagator
        kets = (
            ket
            for s in island
            for ket in (self._fresh[s], self._fresh[s].conj())[: len(self._sides)]
        )
        return (propagator @ reduce(np.kron, kets))[:, None]

    def _jumps(self, sites: Sites) -> list[Terms]:
        place = {site: k for k, site in enumerate(sites)}
        return [_terms.renumber(self._c_ops[k], place) for k in self._at_site.within(sites)]

    def _played(
        self, sites: Sites, block: Block, amps: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        if len(self._sides) == 1:
            return evolve(block, amps, self._dt, columns)
        # The engine has all rows' axes before all columns', where a wire has them side by side.
        count = len(sites)
        edges = change_points(amps)
        order = [*range(0, 2 * count, 2), *range(1, 2 * count, 2), 2 * count]
        kets = np.ascontiguousarray(columns.reshape(*self._shape(sites), -1).transpose(order))
        engine = exact_propagator(Trajectory(doubled(block, self._jumps(sites), block.dims), kets))
        kets = engine.propagate(kets, amps[edges[:-1]], np.diff(edges) * self._dt)
        return kets.transpose(np.argsort(order)).reshape(columns.shape)


def _generator(
    hamiltonian: Terms, dims: Sequence[int], jumps: Sequence[Terms], sides: int
) -> sparse.csr_array:
    """``-iH`` for a ket; else the Liouvillian, with each site's two axes side by side."""
    if sides == 1:
        return -1j * _terms.embed(hamiltonian, dims).tocsr()
    both = np.repeat(dims, 2).tolist()

    def on(terms: Terms, side: int) -> sparse.csr_array:
        matrix = _terms.embed(_terms.renumber(terms, range(side, len(both), 2)), both).tocsr()
        return matrix.conj() if side else matrix

    generator = -1j * (on(hamiltonian, 0) - on(hamiltonian, 1))
    for left, right in ((on(jump, 0), on(jump, 1)) for jump in jumps):
        generator += left @ right - (left.conj().T @ left + right.conj().T @ right) / 2
    return generator
