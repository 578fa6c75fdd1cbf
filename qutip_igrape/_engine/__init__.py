"""Propagation, gradients and costs. Arrays in, arrays out: no Qobj and no strategy."""

from typing import Protocol

import numpy as np


class Propagator(Protocol):
    """All that the search asks of a propagator."""

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, *, for_gradient: bool = False
    ) -> np.ndarray:
        """Apply ``exp(-1j * H(amps[k]) * taus[k])`` for each k; negative `taus` run backwards."""

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        """``d cost / d amps`` of the last propagation, from ``d cost / d conj(final ket)``."""
