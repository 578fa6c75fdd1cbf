"""Costs of a final ket, each as its value and its co-state, ``d value / d conj(ket)``.

A ket has one axis a site. Costs are plain objects, so that they can be sent to other processes.
Near zero a step's cost is a sum of squares, ``norm(cost.missed(ket) @ ket.ravel()) ** 2``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Protocol

import numpy as np
from scipy import sparse

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]
_MAX_PHASE_STEPS = 100


class SumOfSquares(Protocol):
    def missed(self, ket: np.ndarray) -> np.ndarray:
        """The bras whose overlaps with a ket near this one are the cost's residuals."""


class _OnSubsystem:
    """A cost of the matrix [subsystem, rest]."""

    def __init__(self, dims: Sequence[int], subsystem: Sequence[int]) -> None:
        self._axes = [*subsystem, *(site for site in range(len(dims)) if site not in subsystem)]
        self._shape = [dims[s] for s in self._axes]
        self._back = np.argsort(self._axes).tolist()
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
        self.subsystem = subsystem
        self.state = state
        self._bra = state.ravel().conj()
        self._column = -state.reshape(-1, 1)
        self._missed: np.ndarray | None = None

    def _of_matrix(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        remainder = self._bra @ matrix
        return 1 - np.vdot(remainder, remainder).real, self._column * remainder

    def of_members(self, kets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = kets.transpose(*np.add(1, self._axes), 0).reshape(self._rows, -1)
        remainders = self._bra @ matrices
        values = 1 - (abs(remainders) ** 2).reshape(-1, len(kets)).sum(axis=0)
        costates = (self._column * remainders).reshape(*self._shape, -1)
        return values, costates.transpose(-1, *self._back)

    def aim(self, shape: Sequence[int]) -> np.ndarray | None:
        """The state, if it is one of the whole ket."""
        is_whole = self._rows == prod(shape)
        return -self._column.reshape(self._shape).transpose(self._back) if is_whole else None

    def missed(self, ket: np.ndarray) -> np.ndarray:
        if self._missed is None:
            self._missed = self._bras(_complement(self._column), np.eye(ket.size // self._rows))
        return self._missed


@dataclass(frozen=True)
class Reshaped:
    """A cost that sees the ket with other axes."""

    cost: Cost
    shape: tuple[int, ...]

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        value, costate = self.cost(ket.reshape(self.shape))
        return value, costate.reshape(ket.shape)


@dataclass(frozen=True)
class MissedSpan:
    """``1 - sum_k |<k|ket>|^2``, for some orthonormal `columns` k."""

    columns: np.ndarray

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        inside = ket.ravel() @ self.columns.conj()
        return 1 - np.vdot(inside, inside).real, -(self.columns @ inside).reshape(ket.shape)

    def missed(self, ket: np.ndarray) -> np.ndarray:
        return _complement(self.columns)


def _complement(columns: np.ndarray) -> np.ndarray:
    return np.linalg.svd(columns)[0][:, columns.shape[1] :].conj().T


class MissedBranches:
    """``1 - max_p |sum_k exp(-1j * (design @ p)[k]) <k|ket>|^2``: an overlap up to some phases.

    `bras` are the branches k of the aim, each with its amplitude. A constant is within `design`.
    """

    def __init__(self, bras: np.ndarray, design: np.ndarray) -> None:
        self.bras = bras
        self._design = design
        # Angles are known only up to whole turns, so the heaviest branches fix them first.
        self._leading: list[int] = []
        weights = np.linalg.norm(bras, axis=1).round(9)
        for branch in np.lexsort((design.sum(axis=1), -weights)).tolist():
            if np.linalg.matrix_rank(design[[*self._leading, branch]]) > len(self._leading):
                self._leading.append(branch)
        self._solve = np.linalg.pinv(design[self._leading])

    def best_phases(self, overlaps: np.ndarray) -> np.ndarray:
        phases = self._solve @ np.angle(overlaps[self._leading])
        if len(self._leading) < len(overlaps):
            weighted = self._design.T * abs(overlaps)
            newton = np.linalg.pinv(weighted @ self._design, 1e-12) @ weighted
            for _ in range(_MAX_PHASE_STEPS):  # each is uphill, since a cosine bends by at most 1
                phases += (step := newton @ np.sin(np.angle(overlaps) - self._design @ phases))
                if abs(step).max() < 1e-9:
                    break
        return phases

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        overlaps = self.bras @ ket.ravel()
        turns = np.exp(-1j * self._design @ self.best_phases(overlaps))
        total = turns @ overlaps
        return 1 - abs(total) ** 2, -total * (turns @ self.bras).conj().reshape(ket.shape)


@dataclass(frozen=True)
class Expectation:
    """``offset + <ket|operator|ket>``."""

    operator: sparse.csr_array
    offset: float = 0.0

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        costate = (self.operator @ ket.ravel()).reshape(ket.shape)
        return self.offset + np.vdot(ket, costate).real, costate


@dataclass(frozen=True)
class Trace:
    """``offset + tr(operator @ rho)``, for a density matrix held as a ket on doubled sites."""

    operator: np.ndarray  # Hermitian, and flattened like rho
    offset: float = 0.0

    def __call__(self, rho: np.ndarray) -> tuple[float, np.ndarray]:
        value = self.offset + np.vdot(self.operator, rho).real
        return value, self.operator.reshape(rho.shape) / 2


class MissedMixture:
    """``1 - (tr sqrt(sqrt(sigma) rho_A sqrt(sigma)))^2``: Uhlmann's infidelity of a subsystem."""

    def __init__(self, dims: Sequence[int], subsystem: Sequence[int], sigma: np.ndarray) -> None:
        weights, vectors = np.linalg.eigh(sigma)
        root = (vectors * np.sqrt(abs(weights)))[:, weights > 1e-14]
        order = [*subsystem, *(site for site in range(len(dims)) if site not in subsystem)]
        self._places = np.arange(prod(dims)).reshape(dims).transpose(order).reshape(len(root), -1)
        self._root = root

    def __call__(self, rho: np.ndarray) -> tuple[float, np.ndarray]:
        root = self._root
        blocks = (self._places[:, None], self._places[None])
        reduced = rho.reshape(self._places.size, -1)[blocks].sum(axis=-1)
        values, vectors = np.linalg.eigh(root.conj().T @ reduced @ root)
        # The root of a rounding error would show in the eighth digit.
        total = np.sqrt(values[values > 1e-15]).sum()
        turned = root @ vectors
        slope = turned / np.sqrt(np.maximum(values, 1e-12)) @ turned.conj().T
        costate = np.zeros((self._places.size,) * 2, complex)
        costate[blocks] = -total / 2 * slope[..., None]
        return 1 - total**2, costate.reshape(rho.shape)


@dataclass(frozen=True)
class Sum:
    """Two costs that must both be met."""

    first: Cost
    second: Cost

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        value, costate = self.first(ket)
        more, further = self.second(ket)
        return value + more, costate + further


def plain(cost: Cost) -> Cost | None:
    """The cost of this file that a wrapper stands for, if it stands for one."""
    return getattr(cost, "plain", cost)


def of_members(cost: Cost, kets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and co-states of the kets [member, ...]."""
    if len(kets) > 1 and (all_at_once := getattr(plain(cost), "of_members", None)):
        return all_at_once(kets)
    values, costates = zip(*map(cost, kets))
    return np.array(values), costates[0][None] if len(kets) == 1 else np.array(costates)


@dataclass(frozen=True)
class SiteSum:
    """``sum_j <ket|A_j|ket>`` for one-site operators, with no matrix of the whole register."""

    diagonal: np.ndarray  # of those that are diagonal, summed and with one axis a site
    others: dict[int, np.ndarray]

    def __call__(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        costate = self.diagonal * ket
        for site, operator in self.others.items():
            columns = ket.reshape(prod(ket.shape[:site]), len(operator), -1)
            costate += (operator @ columns).reshape(ket.shape)
        return np.vdot(ket, costate).real, costate
