"""From the optimiser's variables to amplitudes that respect every limit by construction."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

#: A Kaiser window of this shape has its first null at 2 / length and side lobes under -40 dB.
_KAISER_BETA = 5.4

#: Two controls and the bound on their magnitude.
Pair = tuple[int, int, float]


def ramp_slots(bandwidth: float | None, dt: float) -> int:
    """The slots that a band-limited step spends on rising from zero and falling back."""
    return 0 if bandwidth is None else int(np.ceil(2 / (bandwidth * dt))) + 1


def even_edges(slots: int, hold: int) -> np.ndarray:
    """Cut `slots` into nearly equal runs of at most `hold`."""
    runs = -(-slots // hold)
    return slots * np.arange(runs + 1) // runs


@lru_cache(16)
def _smoother(slots: int, ramp: int) -> Any:
    window = np.kaiser(ramp - 1, _KAISER_BETA)
    edges = even_edges(slots - ramp, max(1, ramp // 5))
    bumps = [np.convolve(np.ones(run), window / window.sum()) for run in np.diff(edges)]
    rows = [1 + start + np.arange(len(bump)) for start, bump in zip(edges, bumps)]
    matrix = (np.concatenate(bumps), np.concatenate(rows), np.cumsum([0, *map(len, bumps)]))
    return sparse.csc_array(matrix, shape=(slots, len(bumps)))


def _magnus(slots: int, stride: int) -> Any:
    """The matrix [segment, slot]."""
    if stride <= 2:
        return sparse.csr_array(sparse.identity(slots))
    edges, slot = even_edges(slots, stride), np.arange(slots)
    pair = np.searchsorted(edges, slot, "right") - 1
    length = np.diff(edges)[pair]
    tilt = 4 * ((slot + 0.5 - edges[pair]) / length - 0.5)
    places = np.append(2 * pair, 2 * pair + 1), np.tile(slot, 2)
    return sparse.csr_array((np.append((1 - tilt) / length, (1 + tilt) / length), places))


@lru_cache(32)
def _coarse_smoother(slots: int, ramp: int, stride: int) -> tuple[Any, Any]:
    matrix = _magnus(slots, stride) @ _smoother(slots, ramp)
    matrix = matrix.toarray() if matrix.shape[1] < 64 else matrix
    return matrix, matrix.T


@dataclass(frozen=True, eq=False)
class Shaping:
    """One variable for each control and each run of slots between `edges`.

    Without a bandwidth, the amplitude is held over the run, which the engine then crosses in one
    go. With one, the held values are smoothed by a window that is positive and sums to one, so
    bounds on the variables still bound the amplitudes, and the pulse starts and ends at zero.

    A `stride` above 2 replaces the many slots of a smooth pulse by the commutator-free Magnus rule
    of fourth order: two segments whose amplitudes have the same mean and first moment.
    """

    edges: np.ndarray
    dt: float
    norms: np.ndarray  # of each control operator
    lower: np.ndarray
    upper: np.ndarray
    pairs: tuple[Pair, ...] = ()
    bandwidth: float | None = None
    stride: int = 1  # the slots of a smooth pulse that one pair of segments stands for

    @property
    def slots(self) -> int:
        return int(self.edges[-1])

    @cached_property
    def _smoother(self) -> Any:
        """The matrix [slot, run], or None without a bandwidth."""
        return self.bandwidth and _smoother(self.slots, ramp_slots(self.bandwidth, self.dt))

    @cached_property
    def _to_segments(self) -> Any:
        """The matrix [segment, run], and its transpose."""
        return _coarse_smoother(self.slots, ramp_slots(self.bandwidth, self.dt), self.stride)

    @cached_property
    def taus(self) -> np.ndarray:
        """The lengths of the segments of constant amplitude."""
        if self.bandwidth is None:
            return np.diff(self.edges) * self.dt
        if self.stride <= 2:
            return np.full(self.slots, self.dt)
        return np.diff(even_edges(self.slots, self.stride)).repeat(2) * self.dt / 2

    def per_segment(self, per_slot: np.ndarray) -> np.ndarray:
        if self.bandwidth is None:
            return per_slot[self.edges[:-1]]
        return _magnus(self.slots, self.stride) @ per_slot

    @cached_property
    def _shape(self) -> tuple[int, int]:
        runs = len(self.edges) - 1 if self._smoother is None else self._smoother.shape[1]
        return runs, len(self.norms)

    @cached_property
    def _unit(self) -> np.ndarray:
        """Variables of order one turn a site by about a radian in all, whatever the units."""
        duration = self.edges[-1] * self.dt
        return np.sqrt(self._shape[0]) / (duration * np.where(self.norms > 0, self.norms, 1))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        runs = self._shape[0]
        return np.tile(self.lower / self._unit, runs), np.tile(self.upper / self._unit, runs)

    def allows(self, amps: np.ndarray) -> bool:
        """Do these amplitudes keep the bounds, bandwidth aside?"""
        sizes = (np.hypot(amps[:, x], amps[:, y]).max() / limit for x, y, limit in self.pairs)
        inside = ((self.lower <= amps) & (amps <= self.upper)).all()
        return bool(inside) and max(sizes, default=0) <= 1 + 1e-12

    def _held(self, variables: np.ndarray) -> np.ndarray:
        held = variables.reshape(self._shape) * self._unit
        for x, y, limit in self.pairs:
            held[:, [x, y]] *= limit / np.maximum(np.hypot(held[:, x], held[:, y]), limit)[:, None]
        return held

    def amps(self, variables: np.ndarray) -> np.ndarray:
        """The amplitudes [segment, control]."""
        held = self._held(variables)
        return held if self.bandwidth is None else self._to_segments[0] @ held

    def per_slot(self, variables: np.ndarray) -> np.ndarray:
        held, smoother = self._held(variables), self._smoother
        amps = held.repeat(np.diff(self.edges), axis=0) if smoother is None else smoother @ held
        return np.clip(amps, self.lower, self.upper)  # rounding only

    def pull_back(self, variables: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Derivatives [variable, ...], from those [segment, control, ...] by the amplitudes."""
        rows, rest = slopes.reshape(len(self.taus), -1), slopes.shape[2:]
        rows = rows.copy() if self.bandwidth is None else self._to_segments[1] @ rows
        slopes = rows.reshape(*self._shape, prod(rest))
        for x, y, limit in self.pairs:
            held = (variables.reshape(self._shape)[:, [x, y]] * self._unit[[x, y]])[..., None]
            slope = slopes[:, [x, y]]
            size = np.maximum(np.hypot(held[:, :1], held[:, 1:]), limit)
            outward = held * (held * slope).sum(axis=1, keepdims=True) / size**2
            slopes[:, [x, y]] = (slope - (size > limit) * outward) * limit / size
        return (slopes * self._unit[:, None]).reshape(len(variables), *rest)

    def fit(self, per_slot: np.ndarray) -> np.ndarray:
        """Variables within the bounds whose pulse is near the one given."""
        if self._smoother is None:
            held = np.add.reduceat(per_slot, self.edges[:-1]) / np.diff(self.edges)[:, None]
        else:
            normal = self._smoother.T @ self._smoother
            damped = sparse.csc_array(
                normal + 1e-7 * normal.max() * sparse.identity(normal.shape[0])
            )
            held = (
                spsolve(damped, self._smoother.T @ per_slot).reshape(self._shape)
                if per_slot.size
                else np.zeros(self._shape)
            )
        return np.clip((held / self._unit).ravel(), *self.bounds())

    def random(self, rng: np.random.Generator, size: float) -> np.ndarray:
        """A start that turns a site by about `size` radians; if infinite, over the whole range."""
        lower, upper = self.bounds()
        if size == np.inf and np.isfinite(upper - lower).all():
            return rng.uniform(lower, upper)
        spread = np.minimum(size if size < np.inf else 1.0, (upper - lower) / 4)
        return np.clip(spread * rng.standard_normal(len(lower)), lower, upper)
