"""From the optimiser's variables to the samples that are sent, within every limit."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._inputs.options import Pair

#: A Kaiser window of this shape has its first null at 2 / length and side lobes under -40 dB.
_KAISER_BETA = 5.4
_MAX_STRIDE = 4.0
#: The barrier of a least mean starts at this multiple of it, so that its minimum lies above.
_MEAN_MARGIN = 1.2


def ramp_slots(bandwidth: float | None, dt: float) -> int:
    """The slots that a band-limited step spends on rising from zero and falling back."""
    return 0 if bandwidth is None else int(np.ceil(2 / (bandwidth * dt))) + 1


def even_edges(slots: int, hold: int) -> np.ndarray:
    """Cut `slots` into nearly equal runs of at most `hold`."""
    runs = -(-slots // hold)
    return slots * np.arange(runs + 1) // runs


@dataclass(frozen=True, eq=False)
class Limits:
    """Of each control. Amplitudes are counted from its `rest`."""

    norms: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rest: np.ndarray
    pairs: tuple[Pair, ...] = ()
    least_mean: float = 0.0  # of the first control

    def mean_barrier(self, basis: "Basis", values: np.ndarray) -> tuple[float, np.ndarray | None]:
        """A cost for a mean that is nearly too low, and its slope by the `values`."""
        if not self.least_mean:
            return 0.0, None
        shares = np.diff(basis.edges) / basis.slots / self.least_mean
        missing = max(_MEAN_MARGIN - shares @ values[:, 0], 0.0)
        slope = np.zeros(values.shape)
        slope[:, 0] = -2 * missing * shares
        return missing**2, slope

    def use(self, amps: np.ndarray) -> float:
        """The largest share of any limit that these amplitudes take."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.where(amps == 0, 0, abs(amps / np.where(amps > 0, self.upper, self.lower)))
        sizes = [
            np.hypot(amps[:, x], amps[:, y]).max(initial=0) / limit for x, y, limit in self.pairs
        ]
        return float(max([shares.max(initial=0), *sizes]))

    @cached_property
    def discs(self) -> tuple[Pair, ...]:
        """The pairs that only their magnitude limits."""
        reach = np.minimum(self.upper, -self.lower)
        return tuple(pair for pair in self.pairs if reach[list(pair[:2])].min() >= pair[2])


@dataclass(frozen=True)
class Basis:
    """How each value is spread over the slots: held for a run, and smoothed if there is a `ramp`.

    The smoothing window is positive and sums to one, so bounds on the values still bound the
    samples, and the pulse starts and ends at zero.
    """

    edges: tuple[int, ...]  # of the runs; the slots before the first are empty
    slots: int
    ramp: int = 0

    @property
    def runs(self) -> int:
        return len(self.edges) - 1

    @property
    def is_plain(self) -> bool:
        return not self.ramp and (self.edges[0], self.edges[-1]) == (0, self.slots)

    @property
    def matrix(self) -> sparse.csc_array:
        """[slot, run]."""
        return _matrix(self)

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values.repeat(np.diff(self.edges), axis=0) if self.is_plain else self.matrix @ values

    def fit(self, per_slot: np.ndarray) -> np.ndarray:
        """The values whose samples are nearest to these."""
        if not (self.ramp and per_slot.size):
            sums = np.add.reduceat(per_slot[: self.edges[-1]], self.edges[:-1])
            return sums / np.diff(self.edges)[:, None]
        normal = self.matrix.T @ self.matrix
        damped = sparse.csc_matrix(normal + 1e-7 * normal.max() * sparse.identity(self.runs))
        return spsolve(damped, self.matrix.T @ per_slot).reshape(self.runs, -1)


@lru_cache(16)
def _matrix(basis: Basis) -> sparse.csc_array:
    window = np.append(0, np.kaiser(basis.ramp - 1, _KAISER_BETA)) if basis.ramp else np.ones(1)
    bumps = [np.convolve(np.ones(run), window / window.sum()) for run in np.diff(basis.edges)]
    rows = [start + np.arange(len(bump)) for start, bump in zip(basis.edges, bumps)]
    matrix = (np.concatenate(bumps), np.concatenate(rows), np.cumsum([0, *map(len, bumps)]))
    return sparse.csc_array(matrix, shape=(basis.slots, basis.runs))


class Waveform(Protocol):
    """A family of pulses: `values` [run, control] of the variables, spread by a `basis`."""

    @property
    def basis(self) -> Basis: ...

    def bounds(self) -> tuple[np.ndarray, np.ndarray]: ...

    def random(self, rng: np.random.Generator, size: float) -> np.ndarray: ...

    def fit(self, per_slot: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        """Variables within the bounds for a known pulse, which may have come with `parameters`."""

    def values(self, variables: np.ndarray) -> np.ndarray: ...

    def pull_back(self, variables: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Derivatives [variable, k], from those [run, control, k] by the values."""

    def barrier(self, values: np.ndarray) -> tuple[float, np.ndarray | None]:
        """A cost of passing the limits, where bounds on the variables cannot keep them."""

    def sent(self, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The samples [slot, control] within the limits, and any parameters that users see."""

    def finer(self) -> "Waveform | None": ...


@dataclass(frozen=True, eq=False)
class Held:
    """A free value for each control and run.

    If `polar`, a pair that is limited in magnitude has its size and phase as variables, which
    suits pulses that stay at that limit. Otherwise it is projected onto its disc.
    """

    basis: Basis
    limits: Limits
    dt: float
    polar: bool = False

    @cached_property
    def _polar(self) -> tuple[Pair, ...]:
        return self.limits.discs if self.polar else ()

    @cached_property
    def _projected(self) -> list[Pair]:
        return [pair for pair in self.limits.pairs if pair not in self._polar]

    @cached_property
    def unit(self) -> np.ndarray:
        """Variables of order one turn a site by about a radian in all, whatever the units.

        A control with a wider range than the others takes longer strides.
        """
        limits = self.limits
        duration = self.basis.slots * self.dt
        unit = np.sqrt(self.basis.runs) / (duration * np.where(limits.norms > 0, limits.norms, 1))
        ranges = (limits.upper - limits.lower) / unit
        if len(ranges) and np.isfinite(ranges).all() and ranges.all():
            unit *= np.minimum(np.sqrt(ranges / ranges.min()), _MAX_STRIDE)
        for x, y, limit in self._polar:
            unit[y] = unit[x] / limit
        return unit

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = self.limits.lower.copy()
        upper = self.limits.upper.copy()
        for x, y, limit in self._polar:
            lower[[x, y]] = (-limit, -np.inf)
            upper[[x, y]] = (limit, np.inf)
        runs = self.basis.runs
        return np.tile(lower / self.unit, runs), np.tile(upper / self.unit, runs)

    def random(self, rng: np.random.Generator, size: float) -> np.ndarray:
        """A start that turns a site by about `size` radians; if infinite, over the whole range."""
        lower, upper = self.bounds()
        if size == np.inf and np.isfinite(upper - lower).all():
            return rng.uniform(lower, upper)
        spread = np.minimum(size if size < np.inf else 1.0, (upper - lower) / 4)
        start = np.clip(spread * rng.standard_normal(len(lower)), lower, upper)
        for x, y, limit in self._polar:
            columns = start.reshape(self.basis.runs, -1)
            phases = rng.uniform(-1, 1, self.basis.runs)
            columns[:, x] = limit / self.unit[x]
            columns[:, y] = np.pi * phases / self.unit[y]
        return start

    def fit(self, per_slot: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        held = self.basis.fit(per_slot)
        for x, y, _ in self._polar:
            held[:, x] = abs(z := held[:, x] + 1j * held[:, y])
            held[:, y] = np.angle(z)
        return np.clip((held / self.unit).ravel(), *self.bounds())

    def values(self, variables: np.ndarray) -> np.ndarray:
        held = variables.reshape(self.basis.runs, -1) * self.unit
        for x, y, _ in self._polar:
            held[:, x], held[:, y] = (
                held[:, x] * np.cos(held[:, y]),
                held[:, x] * np.sin(held[:, y]),
            )
        for x, y, limit in self._projected:
            held[:, [x, y]] *= limit / np.maximum(np.hypot(held[:, x], held[:, y]), limit)[:, None]
        return held

    def pull_back(self, variables: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        if self.limits.pairs:
            slopes = slopes.copy()
            held = (variables.reshape(self.basis.runs, -1) * self.unit)[..., None]
        for x, y, _ in self._polar:
            cos = np.cos(held[:, y])
            sin = np.sin(held[:, y])
            by_x = slopes[:, x].copy()
            by_y = slopes[:, y].copy()
            slopes[:, x] = cos * by_x + sin * by_y
            slopes[:, y] = held[:, x] * (cos * by_y - sin * by_x)
        for x, y, limit in self._projected:
            pair = held[:, [x, y]]
            slope = slopes[:, [x, y]]
            size = np.maximum(np.hypot(pair[:, :1], pair[:, 1:]), limit)
            outward = pair * (pair * slope).sum(axis=1, keepdims=True) / size**2
            slopes[:, [x, y]] = (slope - (size > limit) * outward) * limit / size
        return (slopes * self.unit[:, None]).reshape(len(variables), slopes.shape[2])

    def barrier(self, values: np.ndarray) -> tuple[float, np.ndarray | None]:
        return self.limits.mean_barrier(self.basis, values)

    def sent(self, variables: np.ndarray) -> tuple[np.ndarray, None]:
        amps = self.basis.spread(self.values(variables))
        return np.clip(amps, self.limits.lower, self.limits.upper), None  # rounding only

    def finer(self) -> "Held | None":
        """With each run halved, if that changes anything."""
        edges = np.array(self.basis.edges)
        if self.basis.ramp or np.diff(edges).max() == 1:
            return None
        halved = np.union1d(edges, (edges[1:] + edges[:-1]) // 2)
        return replace(self, basis=replace(self.basis, edges=tuple(halved.tolist())))
