"""The overlap of a final state with its target as a closed network, and its best phases."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from .._states.contraction import Labels, Tensor, contract, environments, greedy_cost

#: Contractions for the phases. They start near the best ones, which the search has tracked.
_MAX_EVALUATIONS = 40


@dataclass(frozen=True, eq=False)
class Overlap:
    tensors: list[Tensor]
    wires: Sequence[Labels]  # of each site where the two meet: a ket's, and with losses a bra's
    dims: Sequence[int]

    def costs_under(self, multiplications: float) -> bool:
        """Told quickly, so from an order of contraction that may not be the best."""
        return greedy_cost(self.tensors) <= multiplications

    def _turned(self, phases: np.ndarray) -> list[Tensor]:
        turns = [
            (np.exp(sign * phase * np.arange(levels)), (label,))
            for wire, levels, phase in zip(self.wires, self.dims, phases)
            for sign, label in zip((-1j, 1j), wire)
        ]
        return [*self.tensors, *turns]

    def fidelity(self, phases: np.ndarray | None = None) -> float:
        tensors = self._turned(phases) if phases is not None and phases.any() else self.tensors
        return min(float(abs(contract(tensors))) ** (2 / len(self.wires[0])), 1.0)

    def best_phases(self) -> np.ndarray:
        """They lower ``-log |overlap|``, whose slope by a phase is ``-Im(<n> / overlap)``."""

        def value(phases: np.ndarray) -> tuple[float, np.ndarray]:
            tensors = self._turned(phases)
            overlap, slopes = environments(tensors, len(phases))
            turns = (turn for turn, _ in tensors[-len(phases) :])
            means = np.array([(s * t) @ np.arange(len(t)) for s, t in zip(slopes, turns)])
            return -np.log(abs(overlap) + 1e-300), -(means / (overlap or 1.0)).imag

        limits = {"maxfun": _MAX_EVALUATIONS, "ftol": 1e-9}
        return minimize(
            value, np.zeros(len(self.dims)), jac=True, method="L-BFGS-B", options=limits
        ).x
