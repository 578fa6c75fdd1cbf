"""Pure states of a register, held whole (`Ket`) or as a matrix product (`MPS`).

Both show any few sites as a matrix, those sites' levels by everything else, and let that matrix be
changed. Neither ever writes into an array, so a shallow copy is a safe one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np
import scipy.linalg

from .._model.terms import Sites, Terms
from .._runtime import memory

Change = Callable[[np.ndarray], np.ndarray]

#: Schmidt values below this are rounding errors.
_NEGLIGIBLE = 1e-13
_BYTES_PER_AMPLITUDE = 64  # with the copies that reshaping and decomposing take


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver fails on rare degenerate spectra
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def unfolded(tensor: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(tensor, axes, range(len(axes)))
    return moved.reshape(prod(moved.shape[: len(axes)]), -1)


def changed(tensor: np.ndarray, axes: Sequence[int], change: Change) -> np.ndarray:
    shape = np.moveaxis(tensor, axes, range(len(axes))).shape
    return np.moveaxis(change(unfolded(tensor, axes)).reshape(shape), range(len(axes)), axes)


@dataclass(eq=False)
class Ket:
    tensor: np.ndarray  # one axis a site; a gate's has one more, for its batch of kets
    sites: Sites | None = None  # given if the goal is a gate or a subsystem's state
    others: dict[int, np.ndarray] | None = None  # the kets of sites that take no part, if not |0>

    @property
    def is_gate(self) -> bool:
        return self.sites is not None and self.tensor.ndim > len(self.sites)

    @property
    def batch(self) -> int:
        return prod(self.tensor.shape[len(self.sites) :]) if self.sites else 1

    def copy(self) -> "Ket":
        return Ket(self.tensor, self.sites, self.others)

    def _axes(self, sites: Sites) -> Sequence[int]:
        return [self.sites.index(site) for site in sites] if self.sites else sites

    def matrix(self, sites: Sites) -> np.ndarray:
        return unfolded(self.tensor, self._axes(sites))

    def apply(self, sites: Sites, change: Change) -> None:
        self.tensor = changed(self.tensor, self._axes(sites), change)

    def overlap(self, other: "Ket | MPS") -> complex:
        return complex(np.vdot(self.tensor, other.as_ket().tensor))

    def spectra(self) -> list[np.ndarray]:
        """The Schmidt values at each cut between neighbours."""
        cuts = (tuple(range(count)) for count in range(1, self.tensor.ndim))
        return [scipy.linalg.svdvals(self.matrix(left)) for left in cuts]

    def as_ket(self) -> "Ket":
        return self.copy()

    def as_mps(self, order: Sites) -> "MPS":
        mps = MPS(order, [np.zeros(0)] * len(order), [np.ones(1)] * len(order))
        mps.split(0, self.tensor.transpose(order)[None, ..., None])
        return mps


@dataclass(eq=False)
class MPS:
    """Right-canonical tensors ``[left bond, level, right bond]``, of the sites in `order`."""

    order: Sites
    tensors: list[np.ndarray]
    schmidt: list[np.ndarray]  # the Schmidt values of the bond left of each tensor

    @classmethod
    def canonical(cls, tensors: Sequence[np.ndarray]) -> tuple["MPS", float]:
        """The normalised state of any tensors, and the logarithm of the norm that they had."""
        count = len(tensors)
        log_norm = 0.0
        carry = np.ones((1, 1))
        isometries = []
        for tensor in tensors:
            tensor = np.tensordot(carry, tensor, 1)
            isometry, carry = np.linalg.qr(tensor.reshape(-1, tensor.shape[2]))
            isometries.append(isometry.reshape(*tensor.shape[:2], -1))
            size = np.linalg.norm(carry)
            if size == 0:
                return cls((), [], []), -np.inf
            carry = carry / size
            log_norm = log_norm + np.log(size)
        mps = cls(tuple(range(count)), isometries, [np.ones(1)] * count)
        for place in reversed(range(count)):
            tensor = isometries[place] @ carry
            left, values, right = svd(tensor.reshape(len(tensor), -1))
            keep = values > _NEGLIGIBLE
            mps.tensors[place] = right[keep].reshape(-1, *tensor.shape[1:]).astype(complex)
            mps.schmidt[place] = values[keep]
            carry = left[:, keep] * values[keep]
        mps.tensors[0] = mps.tensors[0] * carry[0, 0]
        return mps, log_norm

    @classmethod
    def product(cls, factors: Sequence[np.ndarray]) -> "MPS":
        tensors = [factor.astype(complex)[None, :, None] for factor in factors]
        return cls(tuple(range(len(factors))), tensors, [np.ones(1)] * len(factors))

    def copy(self) -> "MPS":
        return MPS(self.order, list(self.tensors), list(self.schmidt))

    def _fuse(self, sites: Sites) -> tuple[int, np.ndarray, list[int]]:
        """The stretch that covers `sites`: its first place, its tensor, and their axes in that."""
        places = [self.order.index(site) for site in sites]
        first = min(places)
        stretch = self.tensors[first : max(places) + 1]
        size = len(stretch[0]) * prod(t.shape[1] for t in stretch) * stretch[-1].shape[2]
        memory.fits(
            f"the full state of {len(stretch)} sites",
            _BYTES_PER_AMPLITUDE * size,
            "Keep it as a matrix product state (mps=True in targets), with strategy='sweep'.",
        )
        fused = reduce(lambda a, b: np.tensordot(a, b, 1), stretch)
        return first, fused, [1 + place - first for place in places]

    def split(self, first: int, fused: np.ndarray) -> None:
        """Put a stretch back, without ever dividing by a Schmidt value."""
        for place in range(first + fused.ndim - 3, first, -1):
            rows = fused.reshape(len(fused), -1, prod(fused.shape[-2:]))
            weighted = self.schmidt[first][:, None, None] * rows
            _, values, right = svd(weighted.reshape(-1, rows.shape[2]))
            keep = values >= _NEGLIGIBLE * values[0]
            self.schmidt[place] = values[keep]
            self.tensors[place] = right[keep].reshape(-1, *fused.shape[-2:])
            fused = (rows @ right[keep].conj().T).reshape(*fused.shape[:-2], -1)
        self.tensors[first] = fused

    def matrix(self, sites: Sites) -> np.ndarray:
        first, fused, axes = self._fuse(sites)
        return unfolded((fused.T * self.schmidt[first]).T, axes)

    def apply(self, sites: Sites, change: Change) -> None:
        first, fused, axes = self._fuse(sites)
        self.split(first, changed(fused, axes, change))

    def overlap(self, other: "Ket | MPS") -> complex:
        carry = np.ones((1, 1))
        for mine, theirs in zip(self.tensors, other.as_mps(self.order).tensors):
            carry = np.tensordot(mine.conj(), np.tensordot(carry, theirs, 1), ((0, 1), (0, 1)))
        return complex(carry[0, 0])

    def spectra(self) -> list[np.ndarray]:
        return self.schmidt[1:]

    def as_ket(self) -> Ket:
        _, fused, axes = self._fuse(tuple(range(len(self.order))))
        return Ket(fused.transpose(0, *axes, -1)[0, ..., 0])

    def as_mps(self, order: Sites, max_rank: int = 512) -> "MPS":
        """The same state with its sites in another order, by swaps of neighbours."""
        mps = self.copy()
        for goal, site in enumerate(order if order != self.order else ()):
            for place in range(mps.order.index(site), goal, -1):
                a, b = mps.order[place - 1 : place + 1]
                mps.split(place - 1, mps._fuse((a, b))[1].swapaxes(1, 2))
                mps.order = (*mps.order[: place - 1], b, a, *mps.order[place + 1 :])
                if len(mps.schmidt[place]) > max_rank:
                    raise ValueError(
                        f"along the path through the couplers, the state's Schmidt rank passes "
                        f"{max_rank} between sites {b} and {a}. Number the sites along such a path."
                    )
        return mps


@dataclass(eq=False)
class Density:
    """A mixed state: a ket on doubled sites, with the axes of all rows and then of all columns."""

    tensor: np.ndarray
    sites: Sites

    @classmethod
    def of(cls, tensor: np.ndarray, sites: Sites) -> "Density":
        return cls(np.multiply.outer(tensor, tensor.conj()), sites)

    @property
    def shape(self) -> Sites:
        return self.tensor.shape[: self.tensor.ndim // 2]

    @property
    def square(self) -> np.ndarray:
        return self.tensor.reshape(prod(self.shape), -1)

    def of_sites(self, sites: Sites) -> np.ndarray:
        """The reduced density matrix, with the sites in this order."""
        places = unfolded(
            np.arange(prod(self.shape)).reshape(self.shape), [*map(self.sites.index, sites)]
        )
        return self.square[places[:, None], places[None]].sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Observable:
    """What `optimize_expectation` aims at, in place of a state."""

    terms: Terms
    maximize: bool
    goal: float | None


def product_ket(factors: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply.outer, factors)
