"""The state of one member while a leg takes it apart: what each window sees, and leaves behind."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from .._engine import costs
from .._model import terms as _terms
from .._model.ensemble import Trajectory
from .._model.model import Block, Model
from .._model.pulse import Piece
from .._model.terms import Sites
from .._replay.buffered import BufferedSweep
from .._states.neighbours import coupling_on, matrix_of, terms_of
from .._states.network import Network, Node
from .._states.register import Register, evolve
from .._states.states import product_ket, unfolded
from .._strategies.layout import Layout
from .._strategies.moves import flip, schmidt_ket
from .._strategies.plan import Leg, Move, Window

if TYPE_CHECKING:
    from .problem import Problem

#: Weights below this do not count against a level being told by the rest of the register.
_STRAY = 1e-3


@dataclass(frozen=True)
class View:
    """What a window sees; and its cost, if that must keep the `levels` of the sites that stay."""

    trajectory: Trajectory
    cost: costs.Cost | None = None
    levels: tuple[int, ...] = ()


class WholeState:
    def __init__(self, problem: Problem, model: Model, leg: Leg, dt: float) -> None:
        self._problem = problem
        self._register = Register(model, leg.state, dt)

    def view(self, window: Window, piece: Piece) -> View:
        seen = piece.controls, piece.couplers, self._problem.home_of(window.frozen)
        return View(self._register.trajectory(window.sites, window.rank, piece.start, *seen))

    def advance(self, window: Window, piece: Piece) -> None:
        self._register.advance(piece, window.sites, self._problem.sent_home(window))


class BufferedState:
    def __init__(self, problem: Problem, model: Model, leg: Leg, dt: float) -> None:
        assert isinstance(leg.state, Network) and problem.plan.home is not None
        goal = problem.options.fid_err_targ
        self._sweep = BufferedSweep(model, leg.state, problem.plan.home, dt, goal)

    def view(self, window: Window, piece: Piece) -> View:
        posed = self._sweep.pose(window, piece)
        return View(posed.trajectory, posed.cost)

    def advance(self, window: Window, piece: Piece) -> None:
        self._sweep.advance(window, piece)


@dataclass(frozen=True)
class _Surroundings:
    """A window's node at some slot, and what the always-on couplings add to it and around it."""

    node: Node
    coupling: sparse.coo_array | None = None  # a sparse matrix on all the node's axes
    outside: dict[Sites, dict[int, np.ndarray]] = field(default_factory=dict)  # by coupling


class NetworkState:
    """Diagonal couplings wait on clocks of their own until one of their sites is driven.

    They never change a neighbour's level. So a neighbour is not simulated: its level is read off
    the network's bonds, and shifts the window's own levels.
    """

    def __init__(self, problem: Problem, model: Model, leg: Leg, dt: float) -> None:
        self._problem = problem
        self._dt = dt
        self._whole = model
        self._model = model.uncoupled if leg.splits_islands else model
        self._register = Register(self._model, leg.state, self._dt)
        assert isinstance(self._register.state, Network)
        self._state = self._register.state
        self._clock = dict[Sites, int]()
        self._clusters = (
            Layout(problem.layout.model.uncoupled) if leg.splits_islands else problem.layout
        ).cluster_of

    def view(self, window: Window, piece: Piece) -> View:
        view = self._view(window, piece.start)
        block = self._model.block(window.sites, piece.controls, piece.couplers)
        ket, outer, levels = self._schmidt_ket(window, view)
        dims = (*block.dims, *(rank for rank in ket.shape[1:] if rank > 1))
        if view.coupling is not None:
            places = np.arange(view.node.tensor.size).reshape(view.node.tensor.shape)
            order = view.node.by_side(places, window.side).ravel()
            kept = sparse.kron(sparse.identity(len(ket)), outer, "csr")
            effective = kept.conj().T @ view.coupling.tocsr()[order][:, order] @ kept
            block = Block(
                dims, _terms.add([block.drift, terms_of(effective, dims)]), block.controls
            )
        cost: costs.Cost | None = None
        if window.move is Move.ECHO:
            aim = np.tensordot(flip(len(ket)), ket, 1).reshape(dims)
            cost = costs.MissedOverlap(dims, range(len(dims)), aim)
        elif levels:
            cost = costs.MissedSpan(level_keeper(self._problem, window, levels))
        return View(Trajectory(block, ket.reshape(dims)), cost, levels)

    def advance(self, window: Window, piece: Piece) -> None:
        state = self._state
        view = self._view(window, piece.start)
        node = view.node
        shape = view.node.tensor.shape
        block = self._model.block(window.sites, piece.controls, piece.couplers)
        _, outer, levels = self._schmidt_ket(window, view) if window.rank > 1 else (0, 0, ())
        if view.coupling is not None:
            drift = _terms.add([block.drift, terms_of(view.coupling, shape)])
            block = Block(shape, drift, block.controls)
        ket = state.weighted(node).reshape(prod(block.dims), -1)
        ket = evolve(block, piece.amps, self._dt, ket).reshape(self._model.dim(node.sites), -1)
        if levels:  # what left its level is dropped, like what missed home
            kept = level_keeper(self._problem, window, levels)
            projected = kept @ (kept.conj().T @ (ket @ np.conj(outer)).ravel())
            if 1 - np.vdot(projected, projected).real < self._problem.options.fid_err_targ:
                ket = projected.reshape(len(ket), -1) @ np.transpose(outer)
        state.put(replace(node, tensor=ket.reshape(shape) / state.factor(node)))
        self._register.mark(window.sites, piece.stop)
        for pair, outside in view.outside.items():
            time = (piece.stop - self._clock.get(pair, 0)) * self._dt
            for site, energies in outside.items():
                state.apply((site,), np.diag(np.exp(-1j * time * energies)).dot)
            self._clock[pair] = piece.stop
        if window.move is Move.FREE:
            state.cut(window.sites, window.subsystem)
        elif window.subsystem:
            clusters = sorted({self._clusters[site] for site in window.subsystem})
            state.send_home(self._problem.sent_home(window), clusters)

    def _view(self, window: Window, clock: int) -> _Surroundings:
        self._register.wait(window.sites, clock)
        state = self._state
        node = self._state.fused(window.sites)
        pairs = {} if self._model is self._whole else self._whole.couplings_on(window.sites)
        if not pairs:
            return _Surroundings(node)
        effective = {pair: coupling_on(node, state, self._whole, pair) for pair in pairs}
        times = {pair: (clock - self._clock.get(pair, 0)) * self._dt for pair in pairs}
        shape = node.tensor.shape
        owed = [(axes, times[pair] * m) for pair in pairs for axes, m in effective[pair].inside]
        ket = expm_multiply(-1j * matrix_of(owed, shape).tocsr(), state.weighted(node).ravel())
        return _Surroundings(
            replace(node, tensor=ket.reshape(shape) / state.factor(node)),
            matrix_of([part for one in effective.values() for part in one.inside], shape),
            {pair: one.outside for pair, one in effective.items()},
        )

    def _schmidt_ket(
        self, window: Window, view: _Surroundings
    ) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        """If the rest tells the levels of the sites that stay, its vectors are sorted by them.

        Those levels are then kept: always-on couplings would act on any others unforeseen, and
        higher ones decay faster.
        """
        ket, bases = schmidt_ket(self._state, view.node, window)
        outer = np.kron(*bases)
        matters = view.coupling is not None or self._model.dim(window.sites) > 2 ** len(
            window.sites
        )
        if not matters or window.move is not Move.HOME or window.rank == 1:
            return ket, outer, ()
        staying = [k for k, site in enumerate(window.sites) if site not in window.subsystem]
        rows = unfolded(ket.reshape(*view.node.tensor.shape[: len(window.sites)], -1), staying)
        _, values, vectors = np.linalg.svd(rows.reshape(len(rows), -1, window.rank))
        levels = np.sort(np.argsort(-values[:, 0])[: window.rank])
        turn = vectors[levels, 0].T
        mixed = abs(turn.conj().T @ turn - np.eye(window.rank)).max()
        if max(1 - (values[levels, 0] ** 2).sum(), mixed**2) > _STRAY:
            return ket, outer, ()
        turn = scipy.linalg.polar(turn)[0]
        return ket @ turn.conj(), outer @ turn, tuple(levels.tolist())


def level_keeper(problem: Problem, window: Window, levels: tuple[int, ...]) -> np.ndarray:
    """Column k: the subsystem at home, the other sites in `levels[k]`, the rest in vector k."""
    dims = problem.model.dims
    staying = [s for s in window.sites if s not in window.subsystem]
    columns = []
    for vector, level in zip(np.eye(len(levels)), levels):
        digits = np.unravel_index(level, [dims[site] for site in staying])
        kets = {s: np.eye(dims[s])[d] for s, d in zip(staying, digits)} | problem.sent_home(window)
        columns.append(product_ket([*(kets[site] for site in window.sites), vector]).ravel())
    return np.transpose(columns)
