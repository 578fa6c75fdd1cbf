"""Propagation within the few states that a conserved quantity lets a ket reach.

Flux and detunings conserve the number of quanta. Two qubits and their coupler then need 10 of their
27 states, and four qubits with three couplers need an eighth of theirs, or far less for each ket.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import factorial

from .jit import kernel

#: A sparse product costs so many times more for each amplitude than one on the whole tensor.
_COST = 6
#: The radians of one step of the Taylor series, whose terms then lose under two digits.
_ANGLE = 4.0
_MAX_ORDER = 40
_ENTRIES_PER_CALL = 5e6


class _Pattern(NamedTuple):
    """The places of all generators' entries, row by row, and what each generator adds to them."""

    starts: np.ndarray
    columns: np.ndarray
    diagonal: np.ndarray
    places: np.ndarray
    owners: np.ndarray
    values: np.ndarray


def reached(generators: Sequence[sparse.coo_array], ket: np.ndarray) -> np.ndarray | None:
    """The flat places of the amplitudes that can be filled; None unless those are few."""
    links = sum((abs(matrix) for matrix in generators[1:]), abs(generators[0]))
    sectors = connected_components(links, directed=False)[1]
    columns = ket.reshape(len(sectors), -1)
    is_filled = abs(columns) > 1e-14 * abs(columns).max()
    masks = [np.isin(sectors, sectors[own]) for own in is_filled.T]
    places = np.flatnonzero(np.transpose(masks))
    return places if _COST * len(places) <= ket.size else None


class SectorPropagator:
    """As `ExactPropagator`, for kets with no amplitudes but `kept`. The drift is generator 0."""

    def __init__(
        self,
        shape: Sequence[int],
        generators: Sequence[sparse.coo_array],
        kept: np.ndarray,
        tolerance: float,
        pause: Callable[[], None],
    ) -> None:
        self._shape = shape
        self._kept = kept
        self._pause = pause
        size = len(kept)
        batch = sparse.identity(prod(shape) // generators[0].shape[0])
        parts = [sparse.kron(own, batch, "csr")[kept][:, kept].tocoo() for own in generators]
        keys = [own.row.astype(np.int64) * size + own.col for own in parts]
        diagonal = np.arange(size) * (size + 1)
        entries = np.unique(np.concatenate([diagonal, *keys]))
        self._pattern = _Pattern(
            np.searchsorted(entries, size * np.arange(size + 1)),
            entries % size,
            np.searchsorted(entries, diagonal),
            np.searchsorted(entries, np.concatenate(keys)),
            np.repeat(np.arange(len(parts)), list(map(len, keys))),
            np.concatenate([own.data for own in parts]).astype(complex),
        )
        orders = np.arange(1, _MAX_ORDER + 1)
        #: The largest angle for which each order of the series is enough.
        self._reach = (tolerance * factorial(orders + 1)) ** (1 / (orders + 1))
        self._entries = np.zeros((2, len(entries)), complex)
        self._work = np.zeros((_MAX_ORDER + 3, size), complex)

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, *, for_gradient: bool = False
    ) -> np.ndarray:
        self._weights = np.column_stack([np.ones(len(taus)), amps])
        self._taus = np.array(taus, float)
        self._final = ket.ravel()[self._kept].astype(complex)
        for first, stop in self._calls():
            self._pause()
            _forward(*self._arguments(first, stop), self._final)
        whole = np.zeros(ket.size, complex)
        whole[self._kept] = self._final
        return whole.reshape(ket.shape)

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        """[slot, control], from the derivative of a cost by the conjugate final ket."""
        ket = self._final.copy()
        bra = costate.ravel()[self._kept].astype(complex)
        slopes = np.zeros(self._weights.shape)
        for first, stop in self._calls()[::-1]:
            self._pause()
            _backward(*self._arguments(first, stop), ket, bra, slopes[first:stop])
        return slopes[:, 1:]

    def _calls(self) -> list[tuple[int, int]]:
        slots = max(int(_ENTRIES_PER_CALL / len(self._pattern.columns)), 1)
        return [(first, first + slots) for first in range(0, len(self._taus), slots)]

    def _arguments(self, first: int, stop: int) -> tuple[object, ...]:
        slots = self._weights[first:stop], self._taus[first:stop]
        return self._pattern, *slots, self._reach, self._entries, self._work


@kernel
def _prepare(
    pattern: _Pattern, weights: np.ndarray, tau: float, reach: np.ndarray, matrix: np.ndarray
) -> tuple[int, int, complex]:
    """Fills `matrix` with ``-1j * (H - centre) * tau / steps``. Gives steps, order and a phase."""
    matrix[:] = 0
    for k in range(len(pattern.places)):
        matrix[pattern.places[k]] += weights[pattern.owners[k]] * pattern.values[k]
    low = np.inf
    high = -np.inf
    for row in range(len(pattern.diagonal)):
        energy = matrix[pattern.diagonal[row]].real
        radius = -abs(energy)
        for k in range(pattern.starts[row], pattern.starts[row + 1]):
            radius += abs(matrix[k].real) + abs(matrix[k].imag)
        low = min(low, energy - radius)
        high = max(high, energy + radius)
    centre = (low + high) / 2
    angle = abs(tau) * (high - low) / 2
    steps = int(angle / _ANGLE) + 1
    order = 1
    while order < _MAX_ORDER and reach[order - 1] < angle / steps:
        order += 1
    for place in pattern.diagonal:
        matrix[place] -= centre
    for k in range(len(matrix)):
        matrix[k] *= -1j * tau / steps
    return steps, order, np.exp(-1j * centre * tau / steps)


@kernel
def _step(
    pattern: _Pattern,
    matrix: np.ndarray,
    sign: float,
    order: int,
    ket: np.ndarray,
    terms: np.ndarray,
) -> None:
    """``exp(sign * matrix)`` acts on the ket. The terms of its series are kept."""
    for row in range(len(ket)):
        terms[0, row] = ket[row]
    for n in range(1, order + 1):
        for row in range(len(ket)):
            total = 0j
            for k in range(pattern.starts[row], pattern.starts[row + 1]):
                total += matrix[k] * terms[n - 1, pattern.columns[k]]
            terms[n, row] = total * (sign / n)
            ket[row] += terms[n, row]


@kernel
def _forward(
    pattern: _Pattern,
    weights: np.ndarray,
    taus: np.ndarray,
    reach: np.ndarray,
    entries: np.ndarray,
    work: np.ndarray,
    ket: np.ndarray,
) -> None:
    for slot in range(len(taus)):
        steps, order, phase = _prepare(pattern, weights[slot], taus[slot], reach, entries[0])
        for _ in range(steps):
            _step(pattern, entries[0], 1.0, order, ket, work)
            for row in range(len(ket)):
                ket[row] *= phase


@kernel
def _backward(
    pattern: _Pattern,
    weights: np.ndarray,
    taus: np.ndarray,
    reach: np.ndarray,
    entries: np.ndarray,
    work: np.ndarray,
    ket: np.ndarray,
    bra: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Both go back in time. Horner's rule on the bra gives the derivative of the step back, whose
    terms the ket has just left; that of the step itself is its negative."""
    matrix = entries[0]
    overlaps = entries[1]
    for slot in range(len(taus) - 1, -1, -1):
        steps, order, phase = _prepare(pattern, weights[slot], taus[slot], reach, matrix)
        overlaps[:] = 0
        for _ in range(steps):
            _step(pattern, matrix, -1.0, order, bra, work)
            _step(pattern, matrix, -1.0, order, ket, work)
            horner = work[-1]
            following = work[-2]
            for row in range(len(ket)):
                horner[row] = bra[row] / order
            for n in range(order - 1, -1, -1):
                for row in range(len(ket)):
                    total = 0j
                    left = horner[row].conjugate()
                    for k in range(pattern.starts[row], pattern.starts[row + 1]):
                        overlaps[k] += left * work[n, pattern.columns[k]]
                        total += matrix[k] * horner[pattern.columns[k]]
                    following[row] = (bra[row] + total) / max(n, 1)
                horner, following = following, horner
            for row in range(len(ket)):
                ket[row] /= phase
                bra[row] /= phase
        for k in range(len(pattern.places)):
            entry = pattern.values[k] * overlaps[pattern.places[k]]
            slopes[slot, pattern.owners[k]] += 2 * taus[slot] / steps * entry.imag
