"""Exact propagation of a whole register through the pieces of a pulse."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from .._engine.exact import EXACT, ExactPropagator
from .._model import terms as _terms
from .._model.ensemble import Trajectory
from .._model.model import Block, Model
from .._model.pulse import Piece, Pulse, change_points
from .._model.sectors import sector_propagator
from .._model.terms import Sites
from .network import State
from .states import Ket, product_ket, svd

_MAX_DIAGONALISED = 64


class Register:
    """A state on its way through a pulse; a negative `dt` runs time backwards.

    Sites that nothing couples evolve apart, so a piece is propagated on its own sites only. Each
    of the others keeps a clock and makes up its drift, exactly, when it is next needed.
    """

    def __init__(self, model: Model, state: State, dt: float) -> None:
        self.model = model
        self.state = state.copy()
        self._dt = dt
        self._sites = getattr(state, "sites", None) or model.sites
        self._clock = dict.fromkeys(model.island_of.values(), 0)
        self._spectra: dict[Sites, tuple[np.ndarray, np.ndarray]] = {}

    def _islands(self, sites: Sites) -> list[Sites]:
        return sorted({self.model.island_of[site] for site in sites})

    def wait(self, sites: Sites, until: int) -> None:
        """Let `sites` drift up to a slot."""
        for island in self._islands(sites):
            slots = until - self._clock[island]
            if slots:
                self.state.apply(island, partial(self._drift, island, slots))
                self._clock[island] = until

    def play(self, piece: Piece) -> None:
        model = self.model
        if sites := model.touched_by(piece.controls, piece.couplers):
            self.wait(sites, piece.start)
            block = model.block(sites, piece.controls, piece.couplers)
            self.state.apply(sites, partial(evolve, block, piece.amps, self._dt))
            self.mark(sites, piece.stop)

    def mark(self, sites: Sites, clock: int) -> None:
        """Note that `sites` have been brought up to a slot."""
        self._clock.update(dict.fromkeys(self._islands(sites), clock))

    def play_all(self, pulse: Pulse) -> State:
        for piece in pulse.pieces:
            self.play(piece)
        self.wait(self._sites, pulse.num_tslots)
        return self.state

    def advance(self, piece: Piece, sites: Sites, kets: Mapping[int, np.ndarray]) -> None:
        """Play a piece, and drop the small part in which some `sites` missed their `kets`."""
        self.play(piece)
        if not kets:
            return
        vector = product_ket(list(kets.values())).ravel()

        def project(matrix: np.ndarray) -> np.ndarray:
            kept = np.outer(vector, vector.conj() @ matrix.reshape(len(vector), -1))
            # Nothing is left only after a step that failed outright.
            return kept if abs(kept).max() > 1e-9 else matrix

        self.state.apply((*kets, *(site for site in sites if site not in kets)), project)

    def trajectory(
        self,
        sites: Sites,
        rank: int,
        clock: int,
        controls: Sequence[int],
        couplers: Sequence[int],
        parked: Mapping[int, np.ndarray],
    ) -> Trajectory:
        """The state of `sites`, with one more axis for its `rank` leading Schmidt vectors."""
        block = self.model.block(sites, controls, couplers, frozen=parked)
        if sites == self._sites and isinstance(self.state, Ket) and not clock:
            return Trajectory(block, self.state.tensor)
        self.wait(sites, clock)
        left, values, _ = svd(self.state.matrix(sites))
        ket = np.zeros((len(left), rank), complex)
        ket[:, : len(values)] = left[:, :rank] * values[:rank] / np.linalg.norm(values[:rank])
        return Trajectory(block, ket.reshape([*block.dims] + ([rank] if rank > 1 else [])))

    def _drift(self, island: Sites, slots: int, matrix: np.ndarray) -> np.ndarray:
        if len(matrix) > _MAX_DIAGONALISED:
            return evolve(self.model.block(island), np.zeros((1, 0)), slots * self._dt, matrix)
        if island not in self._spectra:
            block = self.model.block(island)
            self._spectra[island] = np.linalg.eigh(_terms.embed(block.drift, block.dims).toarray())
        energies, vectors = self._spectra[island]
        return (vectors * np.exp(-1j * energies * slots * self._dt)) @ vectors.conj().T @ matrix


def evolve(block: Block, amps: np.ndarray, dt: float, matrix: np.ndarray) -> np.ndarray:
    """The columns of `matrix`, after slots of length `dt` with these amplitudes."""
    rows, columns = matrix.shape
    edges = change_points(amps)
    # With more columns than rows, the block's own unitary is the smaller thing to propagate.
    kets = np.eye(rows) if columns > rows else matrix
    is_used = [bool(column.any()) for column in amps.T]
    used = replace(block, controls=tuple(compress(block.controls, is_used)))
    taus = np.diff(edges) * dt
    if confined := sector_propagator(used, kets, EXACT):
        evolved = confined.propagate(kets, amps[edges[:-1]][:, is_used], taus)
    else:
        propagator = ExactPropagator((*block.dims, kets.shape[1]), block.drift, block.controls)
        evolved = propagator.propagate(kets, amps[edges[:-1]], taus)
    return evolved @ matrix if columns > rows else evolved
