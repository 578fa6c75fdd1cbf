"""Smooth pulses in which some controls have less bandwidth than the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from .waveforms import Basis, Held


@dataclass(frozen=True, eq=False)
class Narrowed:
    """The values of `held`, each control's smoothed once more over its number of runs in `widths`.

    That window is positive and sums to one as well, so all limits still hold.
    """

    held: Held
    widths: tuple[int, ...]

    @property
    def basis(self) -> Basis:
        return self.held.basis

    @cached_property
    def _windows(self) -> list[sparse.csr_array]:
        """[run, run] for each control. Values too near the ends for their window count for none."""
        runs = self.basis.runs
        windows = []
        for width in self.widths:
            inner = max(runs - width, 1)
            ramp = width if 1 < width < runs else 0
            matrix = Basis(tuple(range(inner + 1)), runs, ramp).matrix * (width < runs)
            lead = sparse.eye(inner, runs, width // 2)
            windows.append(sparse.csr_array(matrix @ lead if width > 1 else sparse.eye(runs)))
        return windows

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.held.bounds()

    def random(self, rng: np.random.Generator, size: float) -> np.ndarray:
        return self.held.random(rng, size)

    def fit(self, per_slot: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        pairs = zip(self._windows, self.basis.fit(per_slot).T)
        values = np.transpose([lsqr(window, column, damp=1e-3)[0] for window, column in pairs])
        return np.clip((values / self.held.unit).ravel(), *self.bounds())

    def values(self, variables: np.ndarray) -> np.ndarray:
        pairs = zip(self._windows, self.held.values(variables).T)
        return np.transpose([window @ column for window, column in pairs])

    def pull_back(self, variables: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        columns = [window.T @ slopes[:, k] for k, window in enumerate(self._windows)]
        return self.held.pull_back(variables, np.stack(columns, axis=1))

    def barrier(self, values: np.ndarray) -> tuple[float, np.ndarray | None]:
        return self.held.barrier(values)

    def sent(self, variables: np.ndarray) -> tuple[np.ndarray, None]:
        limits = self.held.limits
        return np.clip(self.basis.spread(self.values(variables)), limits.lower, limits.upper), None

    def finer(self) -> None:
        return None
