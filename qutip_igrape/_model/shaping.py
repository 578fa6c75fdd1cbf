"""From the optimiser's variables to amplitudes that respect every limit by construction."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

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


@dataclass(frozen=True, eq=False)
class Shaping:
    """One variable for each control and each run of slots between `edges`.

    Without a bandwidth, the amplitude is held over the run, which the engine then crosses in one
    go. With one, the held values are smoothed by a window that is positive and sums to one, so
    bounds on the variables still bound the amplitudes, and the pulse starts and ends at zero.
    """

    edges: np.ndarray
    dt: float
    norms: np.ndarray  # of each control operator
    lower: np.ndarray
    upper: np.ndarray
    pairs: tuple[Pair, ...] = ()
    bandwidth: float | None = None

    @cached_property
    def _smoother(self) -> Any:
        """The matrix [slot, run], or None without a bandwidth."""
        if self.bandwidth is None:
            return None
        slots, ramp = int(self.edges[-1]), ramp_slots(self.bandwidth, self.dt)
        window = np.kaiser(ramp - 1, _KAISER_BETA)
        edges = even_edges(slots - ramp, max(1, ramp // 5))
        bumps = [np.convolve(np.ones(run), window / window.sum()) for run in np.diff(edges)]
        rows = [1 + start + np.arange(len(bump)) for start, bump in zip(edges, bumps)]
        starts = np.cumsum([0, *map(len, bumps)])
        matrix = (np.concatenate(bumps), np.concatenate(rows), starts)
        return sparse.csc_array(matrix, shape=(slots, len(bumps)))

    @cached_property
    def segments(self) -> np.ndarray:
        """The edges of the stretches of constant amplitude."""
        return self.edges if self.bandwidth is None else np.arange(self.edges[-1] + 1)

    @property
    def taus(self) -> np.ndarray:
        return np.diff(self.segments) * self.dt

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

    def amps(self, variables: np.ndarray) -> np.ndarray:
        """The amplitudes [segment, control]."""
        held = variables.reshape(self._shape) * self._unit
        for x, y, limit in self.pairs:
            held[:, [x, y]] *= limit / np.maximum(np.hypot(held[:, x], held[:, y]), limit)[:, None]
        amps = held if self._smoother is None else self._smoother @ held
        return np.minimum(np.maximum(amps, self.lower), self.upper)  # rounding only

    def pull_back(self, variables: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient by the variables, from that by the amplitudes."""
        gradient = gradient.reshape(-1, len(self.norms))
        gradient = gradient.copy() if self._smoother is None else self._smoother.T @ gradient
        for x, y, limit in self.pairs:
            held = variables.reshape(self._shape)[:, [x, y]] * self._unit[[x, y]]
            slope = gradient[:, [x, y]]
            size = np.maximum(np.hypot(*held.T), limit)[:, None]
            outward = held * (held * slope).sum(axis=1, keepdims=True) / size**2
            gradient[:, [x, y]] = (slope - (size > limit) * outward) * limit / size
        return (gradient * self._unit).ravel()

    def per_slot(self, amps: np.ndarray) -> np.ndarray:
        return amps.repeat(np.diff(self.segments), axis=0)

    def fit(self, per_slot: np.ndarray) -> np.ndarray:
        """Variables within the bounds whose pulse is near the one given."""
        if self._smoother is None:
            held = np.add.reduceat(per_slot, self.edges[:-1]) / np.diff(self.edges)[:, None]
        else:
            fits = [lsqr(self._smoother, wave, 1e-3, 1e-10, 1e-10)[0] for wave in per_slot.T]
            held = np.reshape(fits, self._shape[::-1]).T
        return np.clip((held / self._unit).ravel(), *self.bounds())

    def random(self, rng: np.random.Generator, size: float) -> np.ndarray:
        lower, upper = self.bounds()
        spread = np.minimum(size, (upper - lower) / 4)
        return np.clip(spread * rng.standard_normal(len(lower)), lower, upper)
