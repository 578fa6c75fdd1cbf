"""The state of a register while a sweep takes it apart under weak always-on couplings.

The state is an ideal network times a `Ledger` of phases. A window simulates its sites with their
neighbours, under the couplings as they are. It must send its subsystem home and keep all other
levels; the phases that it leaves go into the ledger.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import sparse

from .._engine import costs
from .._model import terms as _terms
from .._model.dressing import DressedEnergies, local_eigenbasis
from .._model.ensemble import Trajectory
from .._model.model import Block, Model
from .._model.pulse import Piece
from .._model.terms import Sites
from .._states.network import Network, bond_of
from .._states.register import evolve
from .._states.states import changed, svd, unfolded
from .._strategies.layout import Layout
from .._strategies.moves import flip, measured
from .._strategies.plan import Move, Window
from .._strategies.schedule import TRUNCATION_SHARE
from .ledger import Ledger

#: A combination of levels with less weight than this is not there.
_ABSENT = 1e-9


@dataclass(frozen=True)
class BufferedWindow:
    trajectory: Trajectory  # on the window's sites, and then its buffer's
    cost: costs.MissedBranches
    levels: dict[int, np.ndarray]  # of each site, by branch
    move: np.ndarray  # what an ideal pulse does to the window's own sites
    shifts: dict[int, np.ndarray]  # of each buffer site's levels


def played(trajectory: Trajectory, piece: Piece, dt: float) -> np.ndarray:
    block = trajectory.block
    start = trajectory.ket.reshape(prod(block.dims), -1)
    return evolve(block, piece.amps, dt, start).reshape(trajectory.ket.shape)


class BufferedSweep:
    """`state` is taken apart until each site is in its ket of `home`. `goal` is the whole error."""

    def __init__(
        self, model: Model, state: Network, home: Sequence[np.ndarray], dt: float, goal: float
    ) -> None:
        self._model = model
        self._home = home
        self._dt = dt
        self._ideal = state.copy()
        self._energies = DressedEnergies(model, goal)
        self._cluster_of = Layout(model.uncoupled).cluster_of
        self._ledger = Ledger(self._energies, dt)
        self._home_levels = {site: int(np.argmax(abs(ket))) for site, ket in enumerate(home)}
        self._posed: dict[Window, BufferedWindow] = {}

    def rank(self, sites: Sites, goal: float) -> int:
        """Between these sites and the rest, as a plan counts it."""
        allowance = TRUNCATION_SHARE * goal / len(set(self._cluster_of.values()))
        return measured(self._ideal, sites, sites, Move.HOME, allowance).rank

    def _keys(self, window: Window) -> list[Sites]:
        """The ledger's entries that do not commute with the window's drives."""
        return [*zip(window.sites), *self._model.couplings_on(window.sites)]

    def _entries(self, window: Window) -> list[tuple[Sites, Sites]]:
        """The tables of the ledger that take the phases which a window leaves, and the levels."""
        sites = sorted({*window.sites, *window.buffer}.difference(window.subsystem))
        pairs = (key for key in self._model.couplings_on(sites) if set(key) <= set(sites))
        keys = *zip(sites), *pairs
        return [(k, at) for k in keys for at in np.ndindex(self._energies[k].shape) if all(at)]

    def pose(self, window: Window, piece: Piece) -> BufferedWindow:
        """What a window sees when `piece` starts, and what it must do."""
        sites = (*window.sites, *window.buffer)
        count = len(window.sites)
        model = self._model
        ket = self._ideal.purified(sites)
        # A neighbour needs one level above those that it is in.
        filled = (np.linalg.norm(unfolded(ket, [axis]), axis=1) ** 2 for axis in range(len(sites)))
        tops = [np.flatnonzero(weights > _ABSENT).max() + 2 for weights in filled]
        ket = ket[*[slice(None)] * count, *map(slice, tops[count:])]
        axes = {site: axis for axis, site in enumerate(sites)}
        dims = ket.shape[:-1]
        own = {key: m for key, m in model.idle_on(sites).items() if axes.keys() >= set(key)}
        shifts = {site: self._shifts(site, sites) for site in window.buffer}
        felt: _terms.Terms = {
            (site,): sparse.coo_array(np.diag(shift)) for site, shift in shifts.items()
        }
        drift = _terms.rearranged(_terms.add([own, felt]), model.dims, axes, dims)
        dressed = local_eigenbasis(_terms.embed(drift, dims).toarray())
        driven = model.uncoupled.block(window.sites, piece.controls)
        couplers = (_terms.renumber(model.couplers[c], axes) for c in piece.couplers)
        block = Block(dims, _terms.add([drift, *couplers]), driven.controls)

        move = self._move(window)
        rows = changed(ket, range(count), move.dot).reshape(prod(dims), -1)
        branches = np.flatnonzero(np.linalg.norm(rows, axis=1) ** 2 > _ABSENT)
        at_start = (sites, dims, piece.start, self._home_levels)
        own_phases = self._ledger.factors(self._keys(window), *at_start)
        # The buffer's phases stay in the ledger, but a pulse that makes branches meet sees them.
        keys = {*zip(window.buffer), *model.couplings_on(window.buffer)} - {*self._keys(window)}
        kept_phases = self._ledger.factors(sorted(keys), *at_start)
        aims = kept_phases[branches, None] * rows[branches]
        bras = np.einsum("ak,kr->kar", dressed[:, branches], aims).conj()
        levels = dict(zip(sites, np.unravel_index(branches, dims)))
        entries = self._entries(window)
        # Only those phases are free that the ledger can hold.
        held = [np.all([levels[s] == k for s, k in zip(*entry)], axis=0) for entry in entries]
        design = np.transpose([np.ones(len(branches)), *held])
        cost = costs.MissedBranches(bras.reshape(len(branches), -1) / np.linalg.norm(bras), design)
        start = dressed @ ((own_phases * kept_phases)[:, None] * ket.reshape(rows.shape))
        trajectory = Trajectory(block, start.reshape(ket.shape) / np.linalg.norm(start))
        self._posed[window] = BufferedWindow(trajectory, cost, levels, move, shifts)
        return self._posed[window]

    def _shifts(self, site: int, inside: Sites) -> np.ndarray:
        """The mean-field shift of a buffer site's levels, from the sites beyond the buffer.

        Each transition gets the mean over the states in which one of its two levels is filled.
        """
        steps = np.zeros(self._model.dims[site] - 1)
        for other in set(self._model.neighbours([site])).difference(inside):
            pair = bond_of(site, other)
            weights = (abs(self._ideal.purified(pair)) ** 2).sum(axis=2)
            energies = self._energies[pair]
            weights, energies = (weights, energies) if site < other else (weights.T, energies.T)
            either = weights[1:] + weights[:-1] + _ABSENT * weights.sum(axis=0)
            steps += np.average(np.diff(energies, axis=0), axis=1, weights=either)
        levels = np.cumsum([0.0, *steps])
        return levels - levels.mean()

    def _move(self, window: Window) -> np.ndarray:
        """The Schmidt vectors go to the lowest levels of the sites that stay, in the order of
        their own mean level there. For GHZ, W and graph states, that leaves each level as it is."""
        dims = self._model.dims
        if window.move is Move.ECHO:
            return flip(dims[window.sites[0]])
        home = {site: self._home[site] for site in window.subsystem}
        vectors = svd(self._ideal.matrix(window.sites))[0][:, : window.rank]
        fixed = (np.argmax(abs(home[s])) if s in home else slice(None) for s in window.sites)
        shape = [dims[site] for site in window.sites]
        staying = [site not in home for site in window.sites]
        height = np.tensordot(
            staying * (1 + np.arange(len(shape)) / 10), np.indices(shape), 1
        ).ravel()
        vectors = vectors @ np.linalg.eigh(vectors.conj().T * height @ vectors)[1]
        places = np.ravel(np.arange(prod(shape)).reshape(shape)[*fixed])
        move = np.zeros((prod(shape),) * 2, complex)
        move[places[np.argsort(height[places])[: vectors.shape[1]]]] = vectors.conj().T
        return move

    def advance(self, window: Window, piece: Piece, final: np.ndarray | None = None) -> float:
        """Play a window that was posed, unless its `final` ket is given. Gives its fidelity."""
        posed = self._posed.pop(window)
        home = {site: self._home[site] for site in window.subsystem}
        time = len(piece.amps) * self._dt
        if final is None:
            final = played(posed.trajectory, piece, self._dt)
        overlaps = posed.cost.bras @ final.ravel()
        levels = posed.levels
        for key in (*zip(window.buffer), *self._model.couplings_on(window.buffer)):
            if set(key) <= set(window.buffer):  # it is on its own clock
                overlaps *= np.exp(1j * time * self._energies[key][*map(levels.get, key)])
        overlaps *= np.exp(1j * time * sum(posed.shifts[s][levels[s]] for s in window.buffer))
        for key in self._keys(window):
            self._ledger.clear(key, piece.stop)
        for (key, at), phase in zip(self._entries(window), posed.cost.best_phases(overlaps)[1:]):
            self._ledger.add(key, at, phase)

        node = self._ideal.fused(window.sites)
        self._ideal.put(
            replace(node, tensor=changed(node.tensor, range(len(node.sites)), posed.move.dot))
        )
        if home:
            self._ideal.send_home(home, sorted({self._cluster_of[site] for site in home}))
        return 1 - posed.cost(final)[0]
