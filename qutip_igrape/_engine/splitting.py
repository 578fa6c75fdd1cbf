"""A cheap propagator for the search on qubits whose controls act site by site.

Each site is turned exactly, and the couplings act as kicks at the Gauss nodes of a slot: the
splitting of Laskar and Robutel for nearly integrable systems. The gradient is that of this model.
"""

from collections.abc import Callable, Sequence
from functools import cache
from math import prod
from typing import Any

import numpy as np

from . import splitting_kernels as kernels
from .simd import SINGLE_LANES as LANES
from .table import Terms, aligned_zeros, distinct_rows

_LANE = np.arange(LANES)
_SIGNS = np.where(_LANE[:, None] & _LANE, -1, 1).astype(np.float32).ravel()
_MAX_COUPLED = 4  # sites in one term
#: Amplitudes times sites times layers in one call of a kernel: a few tenths of a second.
_WORK_PER_CALL = 2e8


def can_split(dims: Sequence[int], drift: Terms, controls: Sequence[Terms]) -> bool:
    size = prod(dims)
    used = {site for terms in (drift, *controls) for key in terms for site in key}
    local = all(len(sites) < 2 for terms in controls for sites in terms)
    qubits = all(dims[site] == 2 for site in used) and size >= LANES and size.bit_count() == 1
    return local and qubits and bool(used) and all(len(sites) <= _MAX_COUPLED for sites in drift)


@cache
def _gauss(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The gaps between a slot's edges and nodes, and the nodes' weights."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return np.diff([-1, *places, 1]) / 2, weights / 2


class SplittingPropagator:
    """As `ExactPropagator`, with `density` kicks per unit time, and up to a global phase."""

    def __init__(
        self,
        dims: Sequence[int],
        drift: Terms,
        controls: Sequence[Terms],
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self.density = 1.0
        self._pause = pause
        self._size = prod(dims)
        bits = [prod(dims[site + 1 :]) for site in range(len(dims))]
        turned = sorted({key[0] for terms in (drift, *controls) for key in terms if len(key) == 1})
        self._bits = np.array([bits[site] for site in turned], np.int64)
        self._fields: np.ndarray = np.zeros((1 + len(controls), len(turned), 3))
        for field, terms in zip(self._fields, (drift, *controls)):
            for (site,), matrix in ((key, m) for key, m in terms.items() if len(key) == 1):
                (up, _), (flip, down) = matrix.toarray()
                field[turned.index(site)] = flip.real, flip.imag, (up - down).real / 2
        self._fields = self._fields.reshape(len(self._fields), -1)

        flips = _by_flipped_bits(dims, bits, drift)
        self._diagonal = flips.pop(0, np.zeros(0)).real
        self._masks = np.array(sorted(flips), np.int64)
        vectors = np.reshape([flips[mask] for mask in self._masks], (-1, LANES)).astype(complex)
        values, which = distinct_rows(vectors)
        self._values = values.reshape(-1, LANES)
        blocks = self._size // LANES
        flip, own = divmod(np.flatnonzero(vectors.any(axis=1)), blocks)
        other = own ^ self._masks[flip] // LANES
        places = [
            2 * own,
            2 * other,
            3 * which[flip * blocks + own],
            3 * which[flip * blocks + other],
        ]
        self._pairs = np.ascontiguousarray(LANES * np.transpose(places)[own <= other], np.uint32)
        self._starts = np.searchsorted(flip[own <= other], range(len(flips) + 1)).astype(np.uint32)
        self._kets = _singles(np.zeros((2, 2 * self._size)))
        self._planned: Any = None

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, *, for_gradient: bool = False
    ) -> np.ndarray:
        if self._planned != (key := (self.density, taus.tobytes())):
            self._layers = self._plan(taus)
            self._planned = key
        layers = self._layers
        fields = (self._fields[0] + amps @ self._fields[1:]).reshape(len(amps), -1, 3)
        rates = np.sqrt(np.einsum("ksx,ksx->ks", fields, fields)) + 1e-12 / abs(taus).max()
        axes = (fields / rates[..., None]).astype(np.float32)
        angles = (rates[layers.slot] * layers.time[:, None]).astype(np.float32)
        self._turns = kernels.Turns(
            axes, rates.astype(np.float32), np.cos(angles), np.sin(angles), np.zeros_like(axes)
        )
        self._kets[0] = _blocks(ket)[0]
        self._run(kernels.forward, self._kets[0], 1)
        self._final = self._kets[0].copy()
        blocks = self._final.reshape(-1, 2, LANES).astype(float)
        return (blocks[:, 0] + 1j * blocks[:, 1]).reshape(ket.shape)

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        self._kets[0] = self._final
        self._turns.slopes[:] = 0
        self._kets[1] = _blocks(costate)[0]
        self._run(kernels.backward, self._kets, -1)
        return 2 * self._turns.slopes.reshape(len(self._turns.slopes), -1) @ self._fields[1:].T

    def _run(self, kernel: Callable[..., None], kets: np.ndarray, way: int) -> None:
        count = len(self._layers.slot)
        step = 1 + int(_WORK_PER_CALL / self._size / (1 + len(self._bits)))
        for first in range(0, count, step)[::way]:
            if count > step:
                self._pause()
            kernel(self._layers, self._turns, kets, first, min(first + step, count))

    def _plan(self, taus: np.ndarray) -> kernels.Layers:
        lengths, which = np.unique(taus, return_inverse=True)
        weights = list[float]()
        times = []
        kicks = []
        for tau in lengths:
            gaps, shares = _gauss(max(1, int(np.ceil(abs(tau) * self.density))))
            times.append(tau * gaps)
            kicks.append(np.append(len(weights) + np.arange(len(shares)), -1))
            weights.extend(tau * shares)
        phases = _blocks(np.exp(1j * np.outer(weights, self._diagonal)), len(weights))
        weight = np.outer(weights, [1, -1]).reshape(-1, 1, 1)
        sizes = abs(self._values)
        rest = -1j * weight * np.sinc(weight * sizes / np.pi) * self._values
        mixes = np.stack([np.cos(weight * sizes), rest.real, rest.imag], axis=2)
        return kernels.Layers(
            self._bits,
            _SIGNS,
            np.arange(len(taus)).repeat(np.array([len(t) for t in times])[which]),
            np.concatenate([times[k] for k in which]).astype(np.float32),
            np.concatenate([kicks[k] for k in which]),
            _singles(phases),
            _singles(mixes.reshape(len(weight), -1)),
            self._masks,
            self._starts,
            self._pairs,
        )


def _blocks(kets: np.ndarray, count: int = 1) -> np.ndarray:
    lanes = kets.reshape(-1, LANES)
    return np.hstack([lanes.real, lanes.imag]).reshape(count, -1)


def _singles(table: np.ndarray) -> np.ndarray:
    aligned = aligned_zeros(table.size // 2).view(np.float32).reshape(table.shape)
    aligned[:] = table
    return aligned


def _by_flipped_bits(dims: Sequence[int], bits: list[int], drift: Terms) -> dict[int, np.ndarray]:
    """The couplings as ``(H @ ket)[i] = sum(values[mask][i] * ket[i ^ mask])``."""
    values: dict[int, np.ndarray] = {}
    for sites, matrix in ((key, m) for key, m in drift.items() if len(key) > 1):
        shape = [2 if s in sites else 1 for s in range(len(dims))]
        flipped = matrix.row ^ matrix.col
        for local in set(flipped.tolist()):
            mask = sum(bits[site] for k, site in enumerate(sites[::-1]) if local >> k & 1)
            column = np.zeros(matrix.shape[0], complex)
            column[matrix.row[flipped == local]] = matrix.data[flipped == local]
            values.setdefault(mask, np.zeros(prod(dims), complex)).reshape(dims)[...] += (
                column.reshape(shape)
            )
    return values
