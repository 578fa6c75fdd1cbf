"""Matrix product operators of local terms: their sum, and their evolution over a short time.

An operator is a list of tensors [link, row, column, link], one for each site. All sites have one
number of levels.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import linalg, sparse

from .table import Terms

Operator = list[np.ndarray]
#: The factors ``|row><column|`` of a term's entry so far, each as (site, row, column).
_Prefix = tuple[tuple[int, int, int], ...]
#: The most links that an operator may have: before it is compressed, and after.
MAX_RAW_LINKS = 600
MAX_LINKS = 64


class TooManyLinks(ValueError):
    """The terms reach so far that a chain is the wrong picture of them."""


def _tensors(terms: Terms, count: int, levels: int, is_product: bool) -> Operator:
    """``sum(terms)``; or ``prod(1 + term)``, without the products of terms whose spans overlap.

    A link stands for the factors that have begun a term. Link 0 has begun none, and in a sum link 1
    has finished one.
    """
    fixed = 1 if is_product else 2
    links: list[dict[_Prefix, int]] = [{} for _ in range(count + 1)]
    entries: list[dict[tuple[int, int, int, int], complex]] = [{} for _ in range(count)]
    reached: dict[_Prefix, int] = {}

    def link_of(prefix: _Prefix, bond: int) -> int:
        return links[bond].setdefault(prefix, fixed + len(links[bond])) if prefix else 0

    for sites, matrix in terms.items():
        shape = [levels] * len(sites)
        rows, columns = (np.transpose(np.unravel_index(i, shape)) for i in (matrix.row, matrix.col))
        for row, column, value in zip(rows.tolist(), columns.tolist(), matrix.data):
            prefix: _Prefix = ()
            for site, i, j in zip(sites, row, column):
                for between in range(reached.get(prefix, site), site):
                    for level in range(levels):
                        place = link_of(prefix, between), level, level, link_of(prefix, between + 1)
                        entries[between][place] = 1
                    reached[prefix] = between + 1
                source = link_of(prefix, site)
                if site == sites[-1]:
                    place = source, i, j, fixed - 1
                    entries[site][place] = entries[site].get(place, 0) + value
                else:
                    prefix = (*prefix, (site, i, j))
                    reached.setdefault(prefix, site + 1)
                    entries[site][source, i, j, link_of(prefix, site + 1)] = 1
    if max(map(len, links)) > MAX_RAW_LINKS:
        raise TooManyLinks
    tensors = []
    for site, own in enumerate(entries):
        shape = [fixed + len(links[site]), levels, levels, fixed + len(links[site + 1])]
        tensor = np.zeros(shape, complex)
        for link in range(fixed):
            tensor[link, :, :, link] = np.eye(levels)
        for place, entry in own.items():
            tensor[place] += entry
        tensors.append(tensor)
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][..., fixed - 1 :]
    return tensors


def compressed(operator: Operator, tolerance: float) -> Operator:
    """Without the singular values that are under `tolerance` times the largest."""
    levels = operator[0].shape[1]
    unit = math.sqrt(levels)  # the identity's norm on a site, which would add up to an overflow
    isometries = []
    carry = np.ones((1, 1))
    for tensor in operator:
        tensor = np.tensordot(carry, tensor / unit, 1)
        isometry, carry = np.linalg.qr(tensor.reshape(-1, tensor.shape[-1]))
        isometries.append(isometry.reshape(*tensor.shape[:-1], -1))
    tensors = []
    for isometry in reversed(isometries):
        tensor = isometry @ carry
        # The default driver can fail to converge on values that span so many decades.
        left, values, right = linalg.svd(
            tensor.reshape(len(tensor), -1), False, check_finite=False, lapack_driver="gesvd"
        )
        kept = max(int((values > tolerance * values[0]).sum()), 1)
        if kept > MAX_LINKS:
            raise TooManyLinks
        tensors.append(unit * right[:kept].reshape(kept, *tensor.shape[1:]))
        carry = left[:, :kept] * values[:kept]
    tensors[-1] = tensors[-1] * carry[0, 0]
    return tensors[::-1]


def sum_of(terms: Terms, count: int, levels: int) -> Operator:
    return compressed(_tensors(terms, count, levels, is_product=False), 1e-14)


def _product(later: Operator, earlier: Operator) -> Operator:
    tensors = []
    for first, second in zip(later, earlier):
        tensor = np.einsum("aijb,cjkd->acikbd", first, second)
        tensors.append(tensor.reshape(len(first) * len(second), *first.shape[1:3], -1))
    return tensors


def _layers(keys: Iterable[tuple[int, ...]]) -> list[list[tuple[int, ...]]]:
    """Few groups of terms, in each of which no two spans overlap."""
    layers: list[list[tuple[int, ...]]] = []
    for sites in sorted(keys, key=lambda sites: (sites[0], sites[-1])):
        free = next((layer for layer in layers if layer[-1][-1] < sites[0]), None)
        if free is None:
            layers.append(free := [])
        free.append(sites)
    return layers


def _less_one(matrix: sparse.coo_array, tau: float) -> sparse.coo_array:
    """``exp(-1j * tau * matrix) - 1``, with its zeros exact."""
    used = np.union1d(matrix.row, matrix.col)
    energies, vectors = np.linalg.eigh(matrix.tocsr()[used][:, used].toarray())
    block = vectors * np.expm1(-1j * tau * energies) @ vectors.conj().T
    rows, columns = np.nonzero(abs(block) > 1e-15 * abs(block).max(initial=0))
    return sparse.coo_array((block[rows, columns], (used[rows], used[columns])), matrix.shape)


def evolution(
    terms: Terms, count: int, levels: int, tau: float, tolerance: float, in_reverse: bool = False
) -> Operator:
    """The product of ``exp(-1j * tau * term)`` over all terms, with about this error for each site.

    Terms so weak that the product of two is under the `tolerance` share one layer.
    """
    gates = {sites: _less_one(matrix, tau) for sites, matrix in terms.items()}
    angles = {sites: abs(gate.data).max(initial=0) for sites, gate in gates.items()}
    strong = [sites for sites in gates if angles[sites] ** 2 > tolerance]
    layers = [*_layers(strong), sorted(gates.keys() - set(strong))]
    operator = [np.eye(levels, dtype=complex)[None, :, :, None]] * count
    for layer in layers[:: -1 if in_reverse else 1]:
        own = _tensors({sites: gates[sites] for sites in layer}, count, levels, is_product=True)
        own = own if layer is not layers[-1] else compressed(own, tolerance / 10)
        operator = compressed(_product(own, operator), tolerance / 10)
    return compressed(operator, tolerance)


def plus_identity(operator: Operator, factor: float, constant: float) -> Operator:
    """``factor * operator + constant``."""
    tensors = []
    for tensor in operator:
        larger = np.pad(tensor, ((0, 1), (0, 0), (0, 0), (0, 1)))
        larger[-1, :, :, -1] = np.eye(tensor.shape[1])
        tensors.append(larger)
    tensors[0] = np.tensordot([[factor, constant]], tensors[0], 1)
    tensors[-1] = tensors[-1].sum(axis=-1, keepdims=True)
    return tensors


def expectation(operator: Operator, state: list[np.ndarray]) -> float:
    """For the tensors [left, level, right] of a normalised state."""
    carry = np.ones((1, 1, 1))  # [bra, link, ket]
    for own, tensor in zip(operator, state):
        opened = np.tensordot(np.tensordot(carry, tensor, 1), own, ((1, 2), (0, 2)))
        carry = np.tensordot(tensor.conj(), opened, ((0, 1), (0, 2))).swapaxes(1, 2)
    return float(carry[0, 0, 0].real)
