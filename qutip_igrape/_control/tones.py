"""Tones as a waveform: slow envelopes on carriers at the drift's own transitions.

A weak drive acts only near a resonance. So a few envelopes do the work of thousands of samples.
Each envelope is a sum of cubic B-splines, and starts and ends at zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from .waveforms import Basis, Held

#: The sum of the tones passes unchanged up to this share of a bound, and then bends towards it.
_LINEAR = 0.8
#: A random start of size 1 has envelopes of this share of the bounds.
_RANDOM = 0.05
#: With one, an envelope is too slow to keep a transmon from leaking.
_KNOTS_PER_FLIP = 3
_FEWEST_KNOTS = 6


@dataclass(frozen=True, eq=False)
class Tone:
    """The amplitudes ``Re(envelope(t) * pattern * exp(-1j * frequency * t))``."""

    frequency: float  # in radians per unit time, with the sign of time
    pattern: np.ndarray  # [control]: at an envelope of 1, each is at its bound
    line: int  # the site that it drives
    site: int  # the site at whose frequency it is
    flip_time: float  # of its line's site, at an envelope of 1


@dataclass(frozen=True, eq=False)
class Tones:
    """The variables are the envelopes' coefficients [knot, tone, real or imaginary].

    They give the runs of `fine` their values.
    """

    fine: Held
    tones: tuple[Tone, ...]

    @property
    def basis(self) -> Basis:
        return self.fine.basis

    @cached_property
    def knots(self) -> int:
        duration = (self.basis.edges[-1] - self.basis.edges[0]) * self.fine.dt
        flip_time = min(tone.flip_time for tone in self.tones)
        return max(int(_KNOTS_PER_FLIP * duration / flip_time), _FEWEST_KNOTS)

    @cached_property
    def _middles(self) -> np.ndarray:
        edges = np.array(self.basis.edges)
        return (edges[1:] + edges[:-1]) / 2

    @cached_property
    def _splines(self) -> np.ndarray:
        """[run, knot]."""
        first, *_, last = self.basis.edges
        inner = np.linspace(first, last, self.knots)
        padded = np.concatenate([[first] * 3, inner, [last] * 3])
        return BSpline.design_matrix(self._middles, padded, 3).toarray()[:, 1:-1]

    @cached_property
    def _carriers(self) -> np.ndarray:
        """[run, tone]. A ramp delays each run by half of its length."""
        times = (self._middles + self.basis.ramp / 2) * self.fine.dt
        return np.exp(-1j * np.outer(times, [tone.frequency for tone in self.tones]))

    @cached_property
    def _patterns(self) -> np.ndarray:
        return np.array([tone.pattern for tone in self.tones])

    @cached_property
    def _reach(self) -> np.ndarray:
        return np.minimum(self.fine.limits.upper, -self.fine.limits.lower)

    def _sum(self, variables: np.ndarray) -> np.ndarray:
        """[run, control], as shares of the bounds."""
        envelopes = (self._splines @ variables.reshape(self.knots, -1)).view(complex)
        return ((envelopes * self._carriers) @ self._patterns).real / self._reach

    def _held(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables of `fine` within the bounds, and their slopes by the amplitudes."""
        room = 1 - _LINEAR
        inside = np.clip(shares, -_LINEAR, _LINEAR)
        bent = np.tanh((shares - inside) / room)
        unit = self.fine.unit
        return ((inside + room * bent) * self._reach / unit).ravel(), (1 - bent**2) / unit

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        free = np.full(2 * self.knots * len(self.tones), np.inf)
        return -free, free

    def random(self, rng: np.random.Generator, size: float) -> np.ndarray:
        return _RANDOM * min(size, 6.0) * rng.standard_normal(2 * self.knots * len(self.tones))

    def fit(self, per_slot: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        """Tones start only from envelopes [knot, tone], which may have other knots."""
        assert parameters is not None
        old = (np.arange(len(parameters)) + 0.5) / len(parameters)
        new = (np.arange(self.knots) + 0.5) / self.knots
        envelopes = np.column_stack([np.interp(new, old, own) for own in parameters.T])
        return envelopes.astype(complex).view(float).ravel()

    def envelopes(self, variables: np.ndarray) -> np.ndarray:
        return variables.reshape(self.knots, -1).copy().view(complex)

    def values(self, variables: np.ndarray) -> np.ndarray:
        return self.fine.values(self._held(self._sum(variables))[0])

    def pull_back(self, variables: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        held, bending = self._held(self._sum(variables))
        by_held = self.fine.pull_back(held, slopes).reshape(*bending.shape, -1)
        by_sum = (by_held * bending[..., None]).swapaxes(1, 2)
        by_envelope = (by_sum @ self._patterns.T * self._carriers[:, None]).conj()
        by_knot = self._splines.T @ by_envelope.view(float).reshape(len(by_sum), -1)
        by_knot = by_knot.reshape(self.knots, slopes.shape[2], -1)
        return by_knot.swapaxes(1, 2).reshape(len(variables), -1)

    def barrier(self, values: np.ndarray) -> tuple[float, np.ndarray | None]:
        return self.fine.barrier(values)

    def sent(self, variables: np.ndarray) -> tuple[np.ndarray, None]:
        return self.fine.sent(self._held(self._sum(variables))[0])

    def finer(self) -> Held:
        return self.fine
