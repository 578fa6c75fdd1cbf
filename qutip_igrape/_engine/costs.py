"""Costs of a final ket, each as its value and its co-state, ``d value / d conj(ket)``.

A ket has one axis a site. Costs are plain objects, so that they can be sent to other processes.
Near zero a step's cost is a sum of squares, ``norm(cost.missed(ket) @ ket.ravel()) ** 2``.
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

    def _bras(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Every product of a bra on the subsystem and one on the rest."""
        bras = (rows[:, None, :, None] * columns[:, None]).reshape(-1, *self._shape)
        return bras.transpose(0, *np.add(1, self._back)).reshape(len(bras), -1)


class Impurity(_OnSubsystem):
    """``1 - tr(rho_A^2)``."""

    def __init__(self, dims: Sequence[int], subsystem: Sequence[int]) -> None:
        rest = [site for site in range(len(dims)) if site not in subsystem]
        # Both sides of a pure state are equally pure, so take the one with the smaller matrix.
        super().__init__(dims, min(subsystem, rest, key=lambda side: prod(dims[s] for s in side)))

    def _of_matrix(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        density = matrix @ matrix.conj().T
        return 1 - np.vdot(density, density).real, -2 * density @ matrix

    def missed(self, ket: np.ndarray) -> np.ndarray:
        left, _, right = np.linalg.svd(ket.transpose(self._axes).reshape(self._rows, -1))
        return self._bras(np.sqrt(2) * left[:, 1:].conj().T, right[1:].conj())


class MissedOverlap(_OnSubsystem):
    """``1 - <state|rho_A|state>``."""

    def __init__(self, dims: Sequence[int], subsystem: Sequence[int], state: np.ndarray) -> None:
        super().__init__(dims, subsystem)
        self._bra, self._column = state.ravel().conj(), -state.reshape(-1, 1)
        self._missed: np.ndarray | None = None

    def _of_matrix(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        remainder = self._bra @ matrix
        return 1 - np.vdot(remainder, remainder).real, self._column * remainder

    def missed(self, ket: np.ndarray) -> np.ndarray:
        if self._missed is None:
            self._missed = self._bras(_complement(self._column), np.eye(ket.size // self._rows))
        return self._missed


@dataclass(frozen=True)
class MissedSpan:
    """The weight of a ket outside the span of some orthonormal `columns`."""

    columns: np.ndarray

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        inside = ket.ravel() @ self.columns.conj()
        return 1 - np.vdot(inside, inside).real, -(self.columns @ inside).reshape(ket.shape)

    def missed(self, ket: np.ndarray) -> np.ndarray:
        return _complement(self.columns)


def _complement(columns: np.ndarray) -> np.ndarray:
    return np.linalg.svd(columns)[0][:, columns.shape[1] :].conj().T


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


@dataclass(frozen=True)
class SiteSum:
    """The sum of one-site operators' expectations, with no matrix of the whole register."""

    diagonal: np.ndarray  # of those that are diagonal, summed and with one axis a site
    others: dict[int, np.ndarray]

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        costate = self.diagonal * ket
        for site, operator in self.others.items():
            columns = ket.reshape(prod(ket.shape[:site]), len(operator), -1)
            costate += (operator @ columns).reshape(ket.shape)
        return np.vdot(ket, costate).real, costate


@dataclass(frozen=True)
class Running:
    """A cost along the way: what collapse operators take, to first order, and penalties.

    The loss rate is ``sum(<L^+ L> - |<L>|^2)``. A penalty counts by its mean over the path.
    """

    jumps: tuple[tuple[Any, Any], ...]  # each L with its adjoint
    decay: Any  # sum(L^+ L)
    penalty: Any

    def __call__(self, path: np.ndarray, taus: np.ndarray) -> tuple[float, np.ndarray]:
        """By the trapezoid rule on the kets [slot, amplitude] at the slots' ends."""
        weights, kets = (taus + np.append(taus[1:], 0)) / 2, np.ascontiguousarray(path.T)
        bras = kets.conj()
        sources = self.decay @ kets + self.penalty @ kets / taus.sum()
        rates = np.einsum("ak,ak->k", bras, sources).real
        for jump, adjoint in self.jumps:
            jumped = jump @ kets
            mean = np.einsum("ak,ak->k", bras, jumped)
            rates -= abs(mean) ** 2
            sources -= mean.conj() * jumped + mean * (adjoint @ kets)
        return float(rates @ weights), (sources * weights).T
