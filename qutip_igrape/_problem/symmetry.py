"""What no pulse can change, where that is cheap to tell, and how high a fidelity it allows."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from .._model import terms as _terms
from .._model.model import Block, components

_MAX_DIM = 2**14
_MAX_SUBSPACE = 256
_MAX_ALGEBRA_DIM = 64
_MAX_ALGEBRA = 120
_ROUNDING = 1e-9


def obstacle(
    block: Block,
    numbers: Mapping[int, np.ndarray],
    initial: np.ndarray,
    target: np.ndarray,
    goal: float,
) -> str | None:
    """Why `target` cannot be reached from `initial` to within `goal`; both may be batches.

    `numbers` has, for each of the block's sites, the excitations of its basis states.
    """
    size = int(np.prod(block.dims))
    if size > _MAX_DIM:
        return None
    operators = [
        _terms.embed(terms, block.dims).tocsr() for terms in (block.drift, *block.controls)
    ]
    operators = [op / abs(op).max() for op in operators if op.nnz]
    start = initial.reshape(size, -1)
    end = target.reshape(size, -1)
    bounds = [*_conserved(block.dims, numbers, operators, start, end)]
    reached = _reached(operators, start)
    if reached is not None:
        highest = float(np.linalg.norm(reached.conj().T @ end) ** 2)
        what = f"the controls keep the state within {reached.shape[1]} of the {size} dimensions"
        # A symmetry with a name says more, and is blamed for what the subspace shows.
        named = [name for bound, name in bounds if bound < 1 - goal]
        bounds.insert(0, (highest - _ROUNDING, named[0] if named else what))
    highest, what = min(bounds, default=(1.0, ""))
    if highest < 1 - goal:
        return f"{what}, so the fidelity cannot pass {max(highest, 0):.4f} at any duration."
    if size <= _MAX_ALGEBRA_DIM and (count := _other_orbit(operators, start, end, goal)):
        return (
            f"the Hamiltonian generates only {count} independent operations, as linear drives on "
            "one spin do, and none of them leads to the target."
        )
    return None


def _conserved(
    dims: Sequence[int],
    numbers: Mapping[int, np.ndarray],
    operators: list[sparse.csr_array],
    start: np.ndarray,
    end: np.ndarray,
) -> Iterator[tuple[float, str]]:
    """Bounds from the weights of both states in the sectors of what is conserved."""
    names = list(numbers)
    indices = np.indices(dims).reshape(len(dims), -1)
    levels = np.array([own[index] for own, index in zip(numbers.values(), indices)])
    labels = {"the number of excitations": levels.sum(axis=0)}
    labels["the parity of the number of excitations"] = levels.sum(axis=0) % 2
    labels |= {f"the level of site {name}": row for name, row in zip(names, levels)}
    entries = [op.tocoo() for op in operators]
    for what, label in labels.items():
        if all((label[op.row] == label[op.col])[abs(op.data) > _ROUNDING].all() for op in entries):
            sectors = ((start[label == k], end[label == k]) for k in np.unique(label))
            yield _best(sectors), f"{what} is conserved"

    index = np.arange(levels.shape[1]).reshape(dims)

    def is_symmetry(moved: np.ndarray) -> bool:
        order = moved.ravel()
        return moved.shape == index.shape and all(
            abs(op[order][:, order] - op).max() < _ROUNDING for op in operators
        )

    pairs = [
        p for p in itertools.combinations(range(len(dims)), 2) if is_symmetry(index.swapaxes(*p))
    ]
    groups = {}
    for group in (g for g in components(range(len(dims)), pairs) if len(g) > 1):
        # The symmetriser is a product of cosets: each adds one more site.
        cosets = [[index.swapaxes(a, b) for a in group[: k + 1]] for k, b in enumerate(group)]
        groups[f"exchanging the sites {[names[s] for s in group]}"] = cosets
    for what, moved in (
        ("mirroring the register", index.T),
        ("flipping every site", np.flip(index)),
    ):
        if is_symmetry(moved):
            groups[what] = [[index, moved]]
    for what, cosets in groups.items():
        had, needed = (reduce(_averaged, cosets, ket) for ket in (start, end))
        yield _best([(had, needed), (start - had, end - needed)]), f"{what} is a symmetry"


def _best(sectors: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """``(sum over sectors of the trace norm of |start><end|)^2``, which no pulse passes."""
    factors = ([np.linalg.qr(batch).R for batch in pair] for pair in sectors)
    return float(sum(np.linalg.norm(a @ b.conj().T, "nuc") for a, b in factors) ** 2)


def _averaged(ket: np.ndarray, coset: list[np.ndarray]) -> np.ndarray:
    return np.mean([ket[moved.ravel()] for moved in coset], axis=0)


def _closure(
    seeds: list[np.ndarray], images: Callable[[np.ndarray], list[np.ndarray]], limit: int
) -> np.ndarray | None:
    """Orthonormal rows that span the seeds and all images of them; None if they are too many."""
    basis = np.zeros((0, seeds[0].size), complex)
    waiting = list(seeds)
    while waiting:
        new = waiting.pop(0).ravel()
        for _ in range(2):
            new = new - (basis.conj() @ new) @ basis
        if (size := np.linalg.norm(new)) > 1e-7:
            if len(basis) == limit:
                return None
            basis = np.vstack([basis, new / size])
            waiting += images(basis[-1])
    return basis


def _reached(operators: list[sparse.csr_array], start: np.ndarray) -> np.ndarray | None:
    rows = _closure(list(start.T), lambda ket: [op @ ket for op in operators], _MAX_SUBSPACE)
    return None if rows is None else rows.T


def _other_orbit(
    operators: list[sparse.csr_array], start: np.ndarray, end: np.ndarray, goal: float
) -> int:
    """The size of the Lie algebra, if the length of a state's projection onto it would change."""
    size = len(start)
    dense = [
        op.toarray() - np.eye(size) * op.diagonal().mean()
        for op in map(sparse.csr_array, operators)
    ]

    def commutators(flat: np.ndarray) -> list[np.ndarray]:
        return [op @ flat.reshape(size, size) - flat.reshape(size, size) @ op for op in dense]

    algebra = _closure(dense, commutators, _MAX_ALGEBRA)
    if algebra is None:
        return 0
    before, after = (
        np.linalg.norm(
            np.einsum("gab,ak,bk->gk", algebra.conj().reshape(-1, size, size), ket, ket.conj()),
            axis=0,
        )
        for ket in (start, end)
    )
    return len(algebra) * int(np.linalg.norm(before - after, 1) > np.sqrt(2 * goal))
