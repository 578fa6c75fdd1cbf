"""The chances of a patch's readings, and their exact derivatives by the deviations.

A probe starts in the lowest state of the basis in which the sites are read. With F the matrix of
that basis, the levels' populations are the diagonal of ``F^+ rho F``. A deviation of the drift
moves the dressed basis too, so a derivative has a part from the state and a part from F.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .._engine.tangent import TangentPropagator
from .._model import terms as _terms
from .._model.dressing import eigenbasis
from .._model.lindblad import commutator, dissipator, doubled
from .._model.model import Block
from .._model.modulation import DRIFT
from .._model.terms import Terms

_TOLERANCE = 1e-9
#: The step, in standard deviations, of the difference that gives the dressed states' derivative.
_STEP = 1e-4


@dataclass(frozen=True)
class Derivative:
    """What one standard deviation of a deviation adds."""

    parts: Mapping[int, Terms]  # to the `DRIFT`, and to each generator
    jumps: Sequence[Terms]


@dataclass(frozen=True)
class Signal:
    """What a patch sees of a probe."""

    amps: np.ndarray  # [segment, generator]
    taus: np.ndarray


def _dressed_frames(block: Block, derivatives: Sequence[Derivative]) -> dict[int, np.ndarray]:
    """F under the key 0; and its derivatives, by the row of each deviation that moves it."""
    if _terms.is_diagonal(block.drift):
        return {}
    drift = _terms.embed(block.drift, block.dims).toarray()
    frames = {0: eigenbasis(drift)[1]}
    for row, parts in enumerate((own.parts for own in derivatives), 1):
        if DRIFT in parts:
            moved = drift + _STEP * _terms.embed(parts[DRIFT], block.dims).toarray()
            frames[row] = (eigenbasis(moved)[1] - frames[0]) / _STEP
    return frames


class Simulator:
    """For a closed system. Row 0 of an array has the state, and the others its derivatives."""

    def __init__(self, block: Block, derivatives: Sequence[Derivative], is_dressed: bool) -> None:
        self._frames = _dressed_frames(block, derivatives) if is_dressed else {}
        self._starts = np.zeros((1 + len(derivatives), prod(block.dims)), complex)
        self._starts[0, 0] = 1
        for row, frame in self._frames.items():
            self._starts[row] = frame[:, 0]
        levels = np.indices(block.dims).reshape(len(block.dims), -1)
        #: For each basis state, its ideal reading: a bit for each site.
        self._outcomes = np.ravel_multi_index(tuple(np.minimum(levels, 1)), [2] * len(block.dims))
        self._propagator = self._propagator_of(block, derivatives)

    def _propagator_of(self, block: Block, derivatives: Sequence[Derivative]) -> TangentPropagator:
        parts = [own.parts for own in derivatives]
        return TangentPropagator(block.dims, block.drift, block.controls, parts, _TOLERANCE)

    def chances(self, signals: Sequence[Signal]) -> np.ndarray:
        """[probe, row, reading] with no errors of readout. The rows after the first are slopes."""
        each = map(self._populations, signals)
        return np.array([[np.bincount(self._outcomes, row) for row in rows] for rows in each])

    def _populations(self, signal: Signal) -> np.ndarray:
        kets = self._propagator.propagate(self._starts, signal.amps, signal.taus)
        if self._frames:
            final = kets[0]
            kets = kets @ self._frames[0].conj()
            for row in self._frames.keys() - {0}:
                kets[row] += final @ self._frames[row].conj()
        populations = (kets * kets[0].conj()).real
        populations[1:] *= 2
        return populations


class LossySimulator(Simulator):
    """Under the master equation, with these `losses` on the doubled sites."""

    def __init__(
        self,
        block: Block,
        derivatives: Sequence[Derivative],
        is_dressed: bool,
        losses: Terms,
    ) -> None:
        self._losses = losses
        super().__init__(block, derivatives, is_dressed)

    def _propagator_of(self, block: Block, derivatives: Sequence[Derivative]) -> TangentPropagator:
        both = doubled(block, (), block.dims)
        changes = []
        for own in derivatives:
            parts = {k: commutator(terms, len(block.dims)) for k, terms in own.parts.items()}
            changes.append({DRIFT: dissipator(own.jumps, block.dims)} if own.jumps else parts)
        return TangentPropagator(
            both.dims, both.drift, both.controls, changes, _TOLERANCE, self._losses or None
        )

    def _populations(self, signal: Signal) -> np.ndarray:
        starts = self._starts[:, :, None] * self._starts[0].conj()
        starts[1:] += starts[1:].conj().swapaxes(1, 2)
        flat = self._propagator.propagate(starts.reshape(len(starts), -1), signal.amps, signal.taus)
        densities = flat.reshape(starts.shape)
        if not self._frames:
            return densities.diagonal(axis1=1, axis2=2).real
        applied = densities @ self._frames[0]
        populations = (self._frames[0].conj() * applied).sum(axis=1).real
        for row in self._frames.keys() - {0}:
            populations[row] += 2 * (self._frames[row].conj() * applied[0]).sum(axis=0).real
        return populations
