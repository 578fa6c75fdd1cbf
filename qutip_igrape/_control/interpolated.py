"""A coarse grid before a fine one: a waveform that is linear between a few knots."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .waveforms import Basis, Held


@dataclass(frozen=True, eq=False)
class Interpolated:
    """The runs of `fine` take their values from the line between knots, which keeps all limits."""

    fine: Held
    knots: int

    @property
    def basis(self) -> Basis:
        return self.fine.basis

    @cached_property
    def _coarse(self) -> Held:
        edges = np.linspace(0, self.basis.slots, self.knots + 1).astype(int)
        return replace(self.fine, basis=Basis(tuple(edges.tolist()), self.basis.slots), polar=False)

    @cached_property
    def _matrix(self) -> np.ndarray:
        """[run, knot]."""
        places = np.linspace(0, self.knots - 1, self.basis.runs)
        return np.maximum(1 - abs(places[:, None] - np.arange(self.knots)), 0)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self._coarse.bounds()

    def random(self, rng: np.random.Generator, size: float) -> np.ndarray:
        return self._coarse.random(rng, size)

    def fit(self, per_slot: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        at_knots = np.linalg.lstsq(self._matrix, self.basis.fit(per_slot), rcond=None)[0]
        return self._coarse.fit(self._coarse.basis.spread(at_knots))

    def values(self, variables: np.ndarray) -> np.ndarray:
        return self._matrix @ self._coarse.values(variables)

    def pull_back(self, variables: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return self._coarse.pull_back(variables, np.tensordot(self._matrix.T, slopes, 1))

    def barrier(self, values: np.ndarray) -> tuple[float, np.ndarray | None]:
        return self.fine.barrier(values)

    def sent(self, variables: np.ndarray) -> tuple[np.ndarray, None]:
        amps = self.basis.spread(self.values(variables))
        limits = self.fine.limits
        return np.clip(amps, limits.lower, limits.upper), None  # rounding only

    def finer(self) -> "Held | Interpolated":
        return (
            self.fine
            if 4 * self.knots > self.basis.runs + 4
            else replace(self, knots=2 * self.knots - 1)
        )
