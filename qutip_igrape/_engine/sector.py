"""Propagation within the few states that a conserved quantity lets a ket reach.

Flux and detunings conserve the number of quanta. Two qubits and their coupler then need 10 of their
27 states, and four qubits with three couplers need an eighth of theirs, or far less for each ket.

A *bundle* is up to four kets in one sector. Each of its rows is one vector, with the amplitudes of
these kets on one state.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import factorial

from .jit import helper, kernel
from .simd import LANES, Vector, fma, load, splat, store, times_minus_i, total

_KETS = LANES // 2
#: A row costs so many times more than an amplitude of the whole tensor.
_COST = 6
#: A gradient keeps some 5 kB for each row of a bundle.
_MAX_ROWS = 50_000
#: The radians of one step of the Taylor series, whose terms then lose under three digits.
_ANGLE = 7.0
_MAX_ORDER = 40
_ENTRIES_PER_CALL = 5e6


class Bundle(NamedTuple):
    states: np.ndarray
    kets: np.ndarray


class _Pattern(NamedTuple):
    """The places of all generators' entries, row by row, and what each generator adds to them."""

    bundles: np.ndarray  # the first row of each, and the end
    starts: np.ndarray  # the first entry of each row, and the end
    columns: np.ndarray  # where an entry's vector begins, within its bundle
    diagonal: np.ndarray
    places: np.ndarray
    owners: np.ndarray
    values: np.ndarray


class _Series(NamedTuple):
    """A bundle's slot is `steps` of ``phase * exp(-1j * matrix)``, each cut at this order."""

    steps: int
    order: int
    phase: complex


def reached(generators: Sequence[sparse.coo_array], ket: np.ndarray) -> list[Bundle] | None:
    """The amplitudes that can be filled; None unless those are few."""
    links = sum((abs(matrix) for matrix in generators[1:]), abs(generators[0]))
    sectors = connected_components(links, directed=False)[1]
    columns = ket.reshape(len(sectors), -1)
    is_filled = abs(columns) > 1e-14 * abs(columns).max()
    bundles = []
    for sector in np.unique(sectors[is_filled.any(axis=1)]):
        states = np.flatnonzero(sectors == sector)
        kets = np.flatnonzero(is_filled[states].any(axis=0))
        bundles += [Bundle(states, kets[k : k + _KETS]) for k in range(0, len(kets), _KETS)]
    rows = [len(bundle.states) for bundle in bundles]
    return bundles if _COST * sum(rows) <= ket.size and max(rows) <= _MAX_ROWS else None


def _pattern(generators: Sequence[sparse.coo_array], bundles: Sequence[Bundle]) -> _Pattern:
    sizes = [len(bundle.states) for bundle in bundles]
    firsts = np.cumsum([0, *sizes])
    first_of_row = firsts[:-1].repeat(sizes)
    states = np.concatenate([bundle.states for bundle in bundles])
    size = len(states)
    keys = []
    values = []
    for generator in generators:
        part = generator.tocsr()[states][:, states].tocoo()
        is_within = first_of_row[part.row] == first_of_row[part.col]
        keys.append((part.row.astype(np.int64) * size + part.col)[is_within])
        values.append(part.data[is_within])
    diagonal = np.arange(size) * (size + 1)
    entries = np.unique(np.concatenate([diagonal, *keys]))
    columns = entries % size
    return _Pattern(
        firsts,
        np.searchsorted(entries, size * np.arange(size + 1)).astype(np.uint64),
        LANES * (columns - first_of_row[columns]),
        np.searchsorted(entries, diagonal),
        np.searchsorted(entries, np.concatenate(keys)),
        np.repeat(np.arange(len(keys)), list(map(len, keys))),
        np.concatenate(values).astype(complex),
    )


def _vectors(rows: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    space = np.zeros((rows + 1) * LANES)
    first = -space.ctypes.data // space.itemsize % LANES
    return space[first : first + rows * LANES]


class SectorPropagator:
    """As `ExactPropagator`, for kets with no amplitudes but those of the `bundles`.

    The drift is generator 0.
    """

    def __init__(
        self,
        generators: Sequence[sparse.coo_array],
        bundles: Sequence[Bundle],
        batch: int,
        tolerance: float,
        pause: Callable[[], None],
    ) -> None:
        self._pause = pause
        self._pattern = _pattern(generators, bundles)
        kept = []
        lanes = []
        for (states, kets), first in zip(bundles, self._pattern.bundles):
            kept.append(np.add.outer(batch * states, kets).ravel())
            rows = first + np.arange(len(states))
            lanes.append(np.add.outer(_KETS * rows, np.arange(len(kets))).ravel())
        #: The places of the same amplitudes, in the ket and in the bundles.
        self._kept = np.concatenate(kept)
        self._lanes = np.concatenate(lanes)
        orders = np.arange(1, _MAX_ORDER + 1)
        #: The largest angle for which each order of the series is enough.
        self._reach = (tolerance * factorial(orders + 1)) ** (1 / (orders + 1))
        self._entries = np.zeros((2, len(self._pattern.columns)), complex)
        self._terms = _vectors(2 * (_MAX_ORDER + 1) * max(len(own.states) for own in bundles))

    def _bundled(self, ket: np.ndarray) -> np.ndarray:
        rows = _vectors(len(self._pattern.diagonal))
        rows.view(complex)[self._lanes] = ket.ravel()[self._kept]
        return rows

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, *, for_gradient: bool = False
    ) -> np.ndarray:
        self._weights = np.column_stack([np.ones(len(taus)), amps])
        self._taus = np.array(taus, float)
        self._final = self._bundled(ket)
        for first, stop in self._calls():
            self._pause()
            _forward(*self._arguments(first, stop), self._final)
        whole = np.zeros(ket.size, complex)
        whole[self._kept] = self._final.view(complex)[self._lanes]
        return whole.reshape(ket.shape)

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        """[slot, control], from the derivative of a cost by the conjugate final ket."""
        ket = self._final.copy()
        bra = self._bundled(costate)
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
        return self._pattern, *slots, self._reach, self._entries, self._terms


@helper
def _fill(pattern: _Pattern, weights: np.ndarray, tau: float, matrix: np.ndarray) -> None:
    """With ``H * tau``."""
    matrix[:] = 0
    for k in range(len(pattern.places)):
        matrix[pattern.places[k]] += tau * weights[pattern.owners[k]] * pattern.values[k]


@helper
def _centred(pattern: _Pattern, bundle: int, reach: np.ndarray, matrix: np.ndarray) -> _Series:
    """Takes the middle of its energies from a bundle's entries, and divides them into steps."""
    first, stop = pattern.bundles[bundle], pattern.bundles[bundle + 1]
    low = np.inf
    high = -np.inf
    for row in range(first, stop):
        energy = matrix[pattern.diagonal[row]].real
        radius = -abs(energy)
        for k in range(pattern.starts[row], pattern.starts[row + 1]):
            radius += abs(matrix[k].real) + abs(matrix[k].imag)
        low = min(low, energy - radius)
        high = max(high, energy + radius)
    centre = (low + high) / 2
    angle = (high - low) / 2
    steps = int(angle / _ANGLE) + 1
    order = 1
    while order < _MAX_ORDER and reach[order - 1] < angle / steps:
        order += 1
    for row in range(first, stop):
        matrix[pattern.diagonal[row]] -= centre
    if steps > 1:
        for k in range(pattern.starts[first], pattern.starts[stop]):
            matrix[k] *= 1 / steps
    return _Series(steps, order, np.exp(-1j * centre / steps))


@helper
def _row(pattern: _Pattern, matrix: np.ndarray, row: int, terms: np.ndarray, place: int) -> Vector:
    """Of ``-1j * matrix``, on the vectors from `place` on."""
    real = splat(0.0)
    imaginary = splat(0.0)
    for k in range(pattern.starts[row], pattern.starts[row + 1]):
        vector = load(terms, place + pattern.columns[k])
        real = fma(splat(matrix[k].real), vector, real)
        imaginary = fma(splat(matrix[k].imag), vector, imaginary)
    return times_minus_i(real) + imaginary


@kernel
def _step(
    pattern: _Pattern,
    bundle: int,
    matrix: np.ndarray,
    sign: float,
    order: int,
    ket: np.ndarray,
    terms: np.ndarray,
) -> None:
    """``exp(-1j * sign * matrix)`` acts on a bundle. The terms of its series are kept."""
    first, stop = pattern.bundles[bundle], pattern.bundles[bundle + 1]
    size = LANES * (stop - first)
    for row in range(first, stop):
        store(terms, LANES * (row - first), load(ket, LANES * row))
    for n in range(1, order + 1):
        factor = splat(sign / n)
        for row in range(first, stop):
            term = factor * _row(pattern, matrix, row, terms, (n - 1) * size)
            store(terms, n * size + LANES * (row - first), term)
            store(ket, LANES * row, load(ket, LANES * row) + term)


@helper
def _multiply(pattern: _Pattern, bundle: int, phase: complex, ket: np.ndarray) -> None:
    for row in range(pattern.bundles[bundle], pattern.bundles[bundle + 1]):
        vector = load(ket, LANES * row)
        turned = splat(phase.real) * vector - splat(phase.imag) * times_minus_i(vector)
        store(ket, LANES * row, turned)


@kernel
def _forward(
    pattern: _Pattern,
    weights: np.ndarray,
    taus: np.ndarray,
    reach: np.ndarray,
    entries: np.ndarray,
    terms: np.ndarray,
    ket: np.ndarray,
) -> None:
    matrix = entries[0]
    for slot in range(len(taus)):
        _fill(pattern, weights[slot], taus[slot], matrix)
        for bundle in range(len(pattern.bundles) - 1):
            series = _centred(pattern, bundle, reach, matrix)
            for _ in range(series.steps):
                _step(pattern, bundle, matrix, 1.0, series.order, ket, terms)
                _multiply(pattern, bundle, series.phase, ket)


@kernel
def _add_overlaps(
    pattern: _Pattern,
    bundle: int,
    matrix: np.ndarray,
    series: _Series,
    bra: np.ndarray,
    terms: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """Horner's rule on the bra gives the derivative of the step back, whose terms the ket has just
    left. That of the step itself is its negative."""
    first, stop = pattern.bundles[bundle], pattern.bundles[bundle + 1]
    size = LANES * (stop - first)
    order = series.order
    horner = order * size  # where its sums begin, behind the ket's terms
    for row in range(first, stop):
        last = splat(1 / order) * load(bra, LANES * row)
        store(terms, horner + (order - 1) * size + LANES * (row - first), last)
    for n in range(order - 1, 0, -1):
        factor = splat(1 / n)
        for row in range(first, stop):
            own = load(bra, LANES * row) + _row(pattern, matrix, row, terms, horner + n * size)
            store(terms, horner + (n - 1) * size + LANES * (row - first), factor * own)
    for row in range(first, stop):
        for k in range(pattern.starts[row], pattern.starts[row + 1]):
            real = splat(0.0)
            imaginary = splat(0.0)
            for n in range(order):
                left = load(terms, horner + n * size + LANES * (row - first))
                right = load(terms, n * size + pattern.columns[k])
                real = fma(left, right, real)
                imaginary = fma(left, times_minus_i(right), imaginary)
            overlaps[k] += complex(total(real) / series.steps, total(imaginary) / series.steps)


@kernel
def _backward(
    pattern: _Pattern,
    weights: np.ndarray,
    taus: np.ndarray,
    reach: np.ndarray,
    entries: np.ndarray,
    terms: np.ndarray,
    ket: np.ndarray,
    bra: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Both go back in time."""
    matrix = entries[0]
    overlaps = entries[1]
    for slot in range(len(taus) - 1, -1, -1):
        _fill(pattern, weights[slot], taus[slot], matrix)
        overlaps[:] = 0
        for bundle in range(len(pattern.bundles) - 1):
            series = _centred(pattern, bundle, reach, matrix)
            for _ in range(series.steps):
                _step(pattern, bundle, matrix, -1.0, series.order, bra, terms)
                _step(pattern, bundle, matrix, -1.0, series.order, ket, terms)
                _add_overlaps(pattern, bundle, matrix, series, bra, terms, overlaps)
                _multiply(pattern, bundle, series.phase.conjugate(), ket)
                _multiply(pattern, bundle, series.phase.conjugate(), bra)
        for k in range(len(pattern.places)):
            entry = pattern.values[k] * overlaps[pattern.places[k]]
            slopes[slot, pattern.owners[k]] += 2 * taus[slot] * entry.imag
