"""Matrix product states and operators, laid out for `chain_kernels.py`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from . import chain_kernels as kernels
from .chain_kernels import Form, Scratch
from .mpo import Operator
from .simd import LANES
from .table import aligned_zeros

#: The entries with which a tensor is filled up to the full bond. They change the state by their
#: square, and give its bonds directions in which to grow.
_FILLING = 1e-7


def form_of(sites: int, levels: int, bond: int) -> Form:
    width = LANES * math.ceil(bond / LANES)
    row = 2 * width
    return Form(sites, levels, bond, width, row, bond * row, bond * levels * row)


def scratch_for(form: Form, links: int) -> Scratch:
    matrices = links * form.matrix
    tensors = links * form.tensor
    sizes = (form.sites * matrices, matrices, tensors, tensors, form.tensor)
    return Scratch(*map(aligned_zeros, sizes))


def packed_operators(operators: Sequence[Operator]) -> tuple[np.ndarray, np.ndarray]:
    """[which, is mirrored, site, link, level, level, link], and the links in use on each bond."""
    links = np.array([[1, *(tensor.shape[-1] for tensor in own)] for own in operators])
    levels = operators[0][0].shape[1]
    shape = (len(operators), 2, len(operators[0]), links.max(), levels, levels, links.max())
    array = np.zeros(shape, complex)
    for which, operator in enumerate(operators):
        for site, tensor in enumerate(operator):
            # Rounding leaves dust where a diagonal operator has zeros, which the kernel skips.
            is_kept = abs(tensor).max(axis=(0, 3), keepdims=True) > 1e-14
            array[which, 0, site, : len(tensor), :, :, : tensor.shape[-1]] = tensor * is_kept
    array[:, 1] = array[:, 0, ::-1].swapaxes(2, 5)
    return array, np.stack([links, links[:, ::-1]], axis=1)


def _copied(array: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(len(array))
    copy[:] = array
    return copy


@dataclass(eq=False)
class PackedState:
    """Up to a global phase."""

    form: Form
    canonical: np.ndarray  # the state or its mirror image, whichever is left-canonical
    image: np.ndarray  # the other
    is_mirrored: bool = False

    @classmethod
    def of(cls, tensors: Sequence[np.ndarray], levels: int, bond: int) -> "PackedState":
        """From the tensors [left, level, right] of a normalised state."""
        form = form_of(len(tensors), levels, bond)
        flat = aligned_zeros(form.sites * form.tensor)
        array = flat.reshape(form.sites, bond, levels, 2, form.width)
        generator = np.random.default_rng(0)
        carry = np.ones((1, 1))
        for site, tensor in enumerate(tensors):
            left, own_levels, right = tensor.shape
            shape = (carry.shape[1], own_levels, bond if site < form.sites - 1 else 1)
            filled = _FILLING * generator.normal(size=(*shape, 2)) @ np.array([1, 1j])
            filled[:left, :, :right] = tensor
            rows = np.tensordot(carry, filled, 1).reshape(-1, shape[2])
            isometry, carry = np.linalg.qr(rows)
            isometry = isometry.reshape(-1, own_levels, len(carry))
            for part, values in enumerate((isometry.real, isometry.imag)):
                array[site, : len(isometry), :own_levels, part, : len(carry)] = values
        image = aligned_zeros(len(flat))
        kernels.mirror(form, flat, image)
        return cls(form, flat, image)

    def copy(self) -> "PackedState":
        return replace(self, canonical=_copied(self.canonical), image=_copied(self.image))

    def _laid(self, mirrored: bool) -> np.ndarray:
        return self.canonical if mirrored == self.is_mirrored else self.image

    def tensors(self) -> list[np.ndarray]:
        form = self.form
        array = self._laid(False).reshape(form.sites, form.bond, form.levels, 2, form.width)
        tensors = list(array[..., 0, : form.bond] + 1j * array[..., 1, : form.bond])
        tensors[0] = tensors[0][:1]
        tensors[-1] = tensors[-1][..., :1]
        return tensors

    def fidelity(self, other: "PackedState") -> float:
        form = self.form
        work = aligned_zeros(2 * len(self.image) + form.matrix)
        kinds = np.zeros(form.sites, np.int64)
        unused = np.zeros((1, form.levels, form.levels), complex)
        overlap = kernels.transitions(
            form, self._laid(False), other._laid(True), kinds, work, unused
        )
        return min(abs(overlap) ** 2, 1.0)

    def times(self, operator: Operator) -> "PackedState":
        """Normalised, and with the same bond."""
        (pair,), (links,) = packed_operators([operator])
        own = self.copy()
        way = int(self.is_mirrored)
        operands = (pair[way], pair[1 - way], links[way], own.canonical, own.image)
        kernels.sweep(self.form, scratch_for(self.form, links.max()), *operands)
        return replace(own, is_mirrored=not self.is_mirrored)
