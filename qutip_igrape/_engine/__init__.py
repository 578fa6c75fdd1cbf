"""Propagation, gradients and costs. Arrays in, arrays out: no Qobj and no strategy."""

from typing import Protocol

import numpy as np


class Propagator(Protocol):
    """All that the search asks of a propagator."""

    def propagate(
        self,
        ket: np.ndarray,
        amps: np.ndarray,
        taus: np.ndarray,
        *,
        for_gradient: bool = False,
        with_path: bool = False,
    ) -> np.ndarray:
        """Apply ``exp(-1j * H(amps[k]) * taus[k])`` for each k; negative `taus` run backwards."""

    def path(self) -> np.ndarray:
        """[slot, amplitude]: the ket at the end of each slot, up to a phase."""

    def gradient(self, costate: np.ndarray, sources: np.ndarray | None = None) -> np.ndarray:
        """``d cost / d amps``, from the cost's derivatives by the conjugate final ket and path."""
