"""A user's `Shape` as a waveform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inputs.shape import Shape
from .._runtime.monitor import poll
from .waveforms import Basis, Limits

#: The step of a central difference, in radians.
_STEP = 1e-5
#: The barrier starts this far inside the limits, so that its minimum lies within them.
_INSIDE = 0.995
_STIFFNESS = 30.0


@dataclass(frozen=True, eq=False)
class Shaped:
    """The variables are the parameters, each scaled to turn a site by about a radian."""

    basis: Basis  # of one slot a run
    limits: Limits
    dt: float
    shape: Shape
    margin: int = 0  # slots at each end that the device needs empty

    def _at(self, parameters: np.ndarray) -> np.ndarray:
        times = self.dt * (np.arange(self.basis.slots) + 0.5)
        rest = self.limits.rest
        amps = self.shape._sampled(times, parameters, len(rest)) - rest
        amps[: self.margin] = 0
        amps[len(amps) - self.margin :] = 0
        return amps

    def _slope(self, parameters: np.ndarray, index: int, step: float) -> np.ndarray:
        poll()
        ends = np.array([parameters, parameters])
        ends[:, index] = np.clip(ends[:, index] + [-step, step], *self.shape.bounds[index])
        return (self._at(ends[1]) - self._at(ends[0])) / (np.ptp(ends[:, index]) or 1.0)

    @cached_property
    def _unit(self) -> np.ndarray:
        start = self.shape.start
        widths = np.ptp(self.shape.bounds, axis=1)
        sizes = np.where(start != 0, abs(start), np.where(np.isfinite(widths), widths, 1.0))
        slopes = (self._slope(start, k, 1e-6 * size) for k, size in enumerate(sizes))
        turns = np.array([abs(slope * self.limits.norms).sum() * self.dt for slope in slopes])
        unit = np.divide(1, turns, out=sizes.copy(), where=turns > 0)
        return np.where(widths > 0, np.minimum(unit, widths), 1.0)

    @cached_property
    def _edge(self) -> float:
        """The share of the limits at which the barrier starts: later, if the start needs that."""
        if (use := self.limits.use(self._at(self.shape.start))) > 1 + 1e-9:
            raise ValueError(
                f"shape's start gives amplitudes of {use:.3g} times the system's bounds or "
                "max_magnitude. Give a start that keeps them."
            )
        return max(use + 1e-12, _INSIDE)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.shape.bounds[:, 0] / self._unit, self.shape.bounds[:, 1] / self._unit

    def random(self, rng: np.random.Generator, size: float) -> np.ndarray:
        noise = min(size, np.pi) * rng.standard_normal(len(self._unit))
        return self._kept(np.clip(self.shape.start / self._unit + noise, *self.bounds()))

    def fit(self, per_slot: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        return (self.shape.start if parameters is None else parameters) / self._unit

    def values(self, variables: np.ndarray) -> np.ndarray:
        return self._at(self._parameters(variables))

    def _parameters(self, variables: np.ndarray) -> np.ndarray:
        return np.clip(variables * self._unit, *self.shape.bounds.T)  # rounding only

    def pull_back(self, variables: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        parameters = self._parameters(variables)
        rows = slopes.reshape(-1, slopes.shape[2])
        steps = enumerate(self._unit)
        return np.array(
            [u * self._slope(parameters, k, _STEP * u).ravel() @ rows for k, u in steps]
        )

    def barrier(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """``stiffness * sum((share of a limit - edge)^2)``, over the samples past the edge."""
        limits = self.limits
        ends = np.abs([self.limits.lower, self.limits.upper])
        reach = np.where(np.isfinite(ends), ends, 0).max(axis=0)
        reach = np.where(reach > 0, reach, 1.0)
        edge = self._edge
        excess = (values - np.clip(values, edge * limits.lower, edge * limits.upper)) / reach
        total = (excess**2).sum()
        slope = excess / reach
        for x, y, limit in limits.pairs:
            size = np.maximum(np.hypot(values[:, x], values[:, y]) / limit, edge)
            total += ((size - edge) ** 2).sum()
            slope[:, [x, y]] += values[:, [x, y]] * ((1 - edge / size) / limit**2)[:, None]
        return _STIFFNESS * float(total), 2 * _STIFFNESS * slope

    def _kept(self, variables: np.ndarray) -> np.ndarray:
        """Drawn back towards the start until the limits hold."""
        start = self.shape.start / self._unit
        share = 1e-6
        while self.limits.use(self.values(variables)) > max(self._edge, 1) and share <= 1:
            variables = variables + share * (start - variables)
            share = min(2 * share, 1) + (share == 1)
        return variables

    def sent(self, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept = self._kept(variables)
        return self.values(kept), self._parameters(kept)

    def finer(self) -> None:
        return None
