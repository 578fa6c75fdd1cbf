"""Costs of a final ket, each as its value and its co-state, ``d value / d conj(ket)``.

A ket has one axis a site. Costs are plain objects, so that they can be sent to other processes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _OnSubsystem:
    """A cost of the matrix [subsystem, rest]."""

    def __init__(self, dims: Sequence[int], subsystem: Sequence[int]) -> None:
        self._axes = [*subsystem, *(site for site in range(len(dims)) if site not in subsystem)]
        self._shape, self._back = [dims[s] for s in self._axes], np.argsort(self._axes).tolist()
        self._rows = prod(dims[site] for site in subsystem)

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        value, costate = self._of_matrix(ket.transpose(self._axes).reshape(self._rows, -1))
        return value, costate.reshape(self._shape).transpose(self._back)

    def _of_matrix(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        raise NotImplementedError


class Impurity(_OnSubsystem):
    """``1 - tr(rho_A^2)``."""

    def __init__(self, dims: Sequence[int], subsystem: Sequence[int]) -> None:
        rest = [site for site in range(len(dims)) if site not in subsystem]
        # Both sides of a pure state are equally pure, so take the one with the smaller matrix.
        super().__init__(dims, min(subsystem, rest, key=lambda side: prod(dims[s] for s in side)))

    def _of_matrix(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        density = matrix @ matrix.conj().T
        return 1 - np.vdot(density, density).real, -2 * density @ matrix


class MissedOverlap(_OnSubsystem):
    """``1 - <state|rho_A|state>``."""

    def __init__(self, dims: Sequence[int], subsystem: Sequence[int], state: np.ndarray) -> None:
        super().__init__(dims, subsystem)
        self._bra, self._column = state.ravel().conj(), -state.reshape(-1, 1)

    def _of_matrix(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        remainder = self._bra @ matrix
        return 1 - np.vdot(remainder, remainder).real, self._column * remainder


@dataclass(frozen=True)
class Expectation:
    """``<ket|operator|ket>``, for an operator on the leading sites."""

    operator: Any

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        costate = (self.operator @ ket.reshape(self.operator.shape[1], -1)).reshape(ket.shape)
        return np.vdot(ket, costate).real, costate


@dataclass(frozen=True)
class Sum:
    first: Cost
    second: Cost

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        (value, costate), (extra, extra_costate) = self.first(ket), self.second(ket)
        return value + extra, costate + extra_costate
