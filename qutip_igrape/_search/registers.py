"""The state of one member while a leg takes it apart: what each window sees, and leaves behind."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from .._model import terms as _terms
from .._model.model import Block, Model
from .._model.network import Network, Node
from .._model.pulse import Piece
from .._model.register import Register, Trajectory, evolve
from .._model.spectators import felt_by, matrix_of, terms_of
from .._model.states import product_ket, unfolded
from .._model.terms import Sites
from .._strategies.layout import Layout
from .._strategies.moves import schmidt_ket
from .._strategies.plan import Leg, Window
from .problem import Problem

#: Weights below this do not count against a level being told by the rest of the register.
_STRAY = 1e-3


class WholeState:
    def __init__(self, problem: Problem, model: Model, leg: Leg) -> None:
        self._problem, self._dt = problem, -problem.dt if leg.backwards else problem.dt
        self._register = Register(model, leg.state, self._dt)

    def trajectory(self, window: Window, clock: int) -> Trajectory:
        layout, sites = self._problem.layout, window.sites
        seen = layout.controls(sites), layout.couplers(sites), self._problem.parked(window)
        return self._register.trajectory(sites, window.rank, clock, *seen)

    def advance(self, window: Window, piece: Piece) -> None:
        self._register.advance(piece, window.sites, self._problem.sent_home(window))


@dataclass(frozen=True)
class _View:
    """A window's node at some slot, and what the always-on couplings add to it and around it."""

    node: Node
    coupling: Any = None  # a sparse matrix on all the node's axes
    outside: dict[Sites, dict[int, np.ndarray]] = field(default_factory=dict)  # by coupling


class NetworkState:
    """Always-on couplings wait on clocks of their own until one of their sites is driven."""

    def __init__(self, problem: Problem, model: Model, leg: Leg) -> None:
        self._problem, self._dt = problem, -problem.dt if leg.backwards else problem.dt
        self._whole, self._model = model, model.loosened if leg.loose else model
        self._register = Register(self._model, leg.state, self._dt)
        assert isinstance(self._register.state, Network)
        self._state, self._clock = self._register.state, dict[Sites, int]()
        self._atoms = (Layout(problem.model.loosened) if leg.loose else problem.layout).atom_of

    def trajectory(self, window: Window, clock: int) -> Trajectory:
        view, block = self._view(window, clock), self._block(window)
        ket, outer, levels = self._schmidt_ket(window, view)
        dims = (*block.dims, *(rank for rank in ket.shape[1:] if rank > 1))
        if view.coupling is not None:
            places = np.arange(view.node.tensor.size).reshape(view.node.tensor.shape)
            order = view.node.by_side(places, window.side).ravel()
            kept = sparse.kron(sparse.identity(len(ket)), outer, "csr")
            felt = kept.conj().T @ view.coupling.tocsr()[order][:, order] @ kept
            block = Block(dims, _terms.add([block.drift, terms_of(felt, dims)]), block.controls)
        return Trajectory(block, ket.reshape(dims), levels)

    def advance(self, window: Window, piece: Piece) -> None:
        state, view = self._state, self._view(window, piece.start)
        node, block, shape = view.node, self._block(window), view.node.tensor.shape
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
        if window.cost == "purity":
            state.cut(window.sites, window.subsystem)
        else:
            atoms = sorted({self._atoms[site] for site in window.subsystem})
            state.send_home(self._problem.sent_home(window), atoms)

    def _block(self, window: Window) -> Block:
        layout, sites = self._problem.layout, window.sites
        return self._model.block(sites, layout.controls(sites), layout.couplers(sites))

    def _view(self, window: Window, clock: int) -> _View:
        self._register.wait(window.sites, clock)
        state, node = self._state, self._state.fused(window.sites)
        pairs = {} if self._model is self._whole else self._whole.loose_on(window.sites)
        if not pairs:
            return _View(node)
        felt = {pair: felt_by(node, state, self._whole, pair) for pair in pairs}
        times = {pair: (clock - self._clock.get(pair, 0)) * self._dt for pair in pairs}
        shape = node.tensor.shape
        owed = [(axes, times[pair] * m) for pair in pairs for axes, m in felt[pair].inside]
        ket = expm_multiply(-1j * matrix_of(owed, shape).tocsr(), state.weighted(node).ravel())
        return _View(
            replace(node, tensor=ket.reshape(shape) / state.factor(node)),
            matrix_of([part for one in felt.values() for part in one.inside], shape),
            {pair: one.outside for pair, one in felt.items()},
        )

    def _schmidt_ket(self, window: Window, view: _View) -> tuple[Any, Any, tuple[int, ...]]:
        """If the rest tells the levels of the sites that stay, its vectors are sorted by them.

        Those levels are then kept: always-on couplings would act on any others unforeseen, and
        higher ones decay faster.
        """
        ket, bases = schmidt_ket(self._state, view.node, window)
        outer = np.kron(*bases)
        matters = view.coupling is not None or self._model.dim(window.sites) > 2 ** len(
            window.sites
        )
        if not matters or window.cost != "overlap" or window.rank == 1:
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
    dims, staying = problem.model.dims, [s for s in window.sites if s not in window.subsystem]
    columns = []
    for vector, level in zip(np.eye(len(levels)), levels):
        digits = np.unravel_index(level, [dims[site] for site in staying])
        kets = {s: np.eye(dims[s])[d] for s, d in zip(staying, digits)} | problem.sent_home(window)
        columns.append(product_ket([*(kets[site] for site in window.sites), vector]).ravel())
    return np.transpose(columns)


def states_of(problem: Problem, leg: Leg) -> list[WholeState | NetworkState]:
    """One for each member of the ensemble."""
    kind = NetworkState if isinstance(leg.state, Network) else WholeState
    return [kind(problem, model, leg) for model in problem.members]
