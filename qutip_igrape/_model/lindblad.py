"""The master equation as local terms on doubled sites, and superoperators as jump operators."""

from collections.abc import Sequence
from math import isqrt

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._runtime import memory
from . import terms as _terms
from .model import Block
from .terms import Terms


def commutator(terms: Terms, axes: int) -> Terms:
    """``[H, rho]``. The first `axes` of a density matrix are its rows, and the rest its columns."""
    rows = {sites: matrix for sites, matrix in terms.items() if sites}
    columns = {sites: -matrix.conj() for sites, matrix in rows.items()}
    return rows | _terms.renumber(columns, range(axes, 2 * axes))


def dissipator(jumps: Sequence[Terms], shape: Sequence[int]) -> Terms:
    """``1j * sum(L rho L^+ - {L^+ L, rho} / 2)``. `shape` is that of a pure state."""
    columns = range(len(shape), 2 * len(shape))
    parts = []
    for jump in jumps:
        sites = sorted(_terms.support(jump))
        matrix = _terms.on_support(jump, shape, sites).tocsr()
        decay = -0.5j * matrix.conj().T @ matrix
        own = tuple(sites)
        other = tuple(columns[site] for site in sites)
        both = {own + other: sparse.coo_array(1j * sparse.kron(matrix, matrix.conj(), "csr"))}
        parts += [both, {own: decay.tocoo(), other: -decay.conj().tocoo()}] if sites else []
    return _terms.add(parts)


def doubled(block: Block, jumps: Sequence[Terms], shape: Sequence[int]) -> Block:
    """``d rho / dt = -1j [H, rho] + sum(L rho L^+ - {L^+ L, rho} / 2)``, as a ket's generator.

    `shape` is that of a pure state: the block's dims, and any further axes.
    """
    columns = range(len(shape), 2 * len(shape))
    drift = commutator(block.drift, len(shape))
    controls = tuple(commutator(terms, len(shape)) for terms in block.controls)
    absorption = block.absorption | _terms.renumber(block.absorption, columns)
    return Block((*shape, *shape), drift, controls, dissipator(jumps, shape), absorption)


def sectors_of(generator: sparse.coo_array, controls: Sequence[sparse.coo_array]) -> np.ndarray:
    """The finest labels of the levels, such that no coherence between two labels ever arises."""
    size = isqrt(generator.shape[0])
    column, row = divmod(generator.row, size)
    old_column, old_row = divmod(generator.col, size)
    links = sum((abs(matrix).tocsr() for matrix in controls), sparse.csr_array((size, size)))
    count = -1
    while True:
        found, labels = connected_components(sparse.csr_matrix(links), directed=False)
        if found == count:
            return labels
        count = found
        inside = labels[old_row] == labels[old_column]
        reached = (np.ones(inside.sum()), (row[inside], column[inside]))
        links = links + sparse.coo_array(reached, (size, size))


def lindblad_form(
    name: str, generator: sparse.coo_array, sectors: np.ndarray | None = None
) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
    """H and the jump operators of a superoperator that acts on column-stacked matrices.

    Reshuffled, it is ``|K><1| + |1><K| + sum(|L><L|)`` with traceless L, where
    ``H = 1j * (K - K^+) / 2``. With `sectors`, that need hold only for states with no coherence
    between them, so each sector has an identity and a K of its own.
    """
    size = isqrt(generator.shape[0])
    sectors = np.zeros(size, int) if sectors is None else sectors
    entries = sparse.coo_array(generator)
    column, row = divmod(entries.row, size)
    old_column, old_row = divmod(entries.col, size)
    inside = sectors[old_row] == sectors[old_column]
    ends = (row * size + old_row)[inside], (column * size + old_column)[inside]
    used = np.unique(np.concatenate([*ends, np.arange(size) * (size + 1)]))
    memory.fits(name, 100 * len(used) ** 2, "Give a Hamiltonian and collapse operators instead.")
    choi = np.zeros((len(used),) * 2, complex)
    np.add.at(choi, tuple(np.searchsorted(used, index) for index in ends), entries.data[inside])
    floor = 1e-12 * abs(choi).max()
    rest = choi.copy()
    linear = np.zeros(len(used), complex)
    for sector, count in enumerate(np.bincount(sectors)):
        one = ((used % (size + 1) == 0) & (sectors[used // size] == sector)) / np.sqrt(count)
        own = choi @ one - one * (one @ choi @ one) / 2
        rest -= np.outer(own, one) + np.outer(one, own.conj())
        linear += own / np.sqrt(count)

    def matrix(vector: np.ndarray) -> sparse.csr_array:
        return sparse.coo_array((vector, divmod(used, size)), (size, size)).tocsr()

    jumps = []
    # Cholesky's method with pivots, unlike an eigenbasis, keeps local operators apart.
    while rest[pivot := int(np.argmax(rest.diagonal().real)), pivot].real > floor:
        vector = rest[:, pivot] / np.sqrt(rest[pivot, pivot].real)
        rest -= np.outer(vector, vector.conj())
        jumps.append(matrix(vector * (abs(vector) * abs(vector[pivot]) > floor / 100)))
    drive = matrix(linear)
    lost = sum((jump.conj().T @ jump for jump in jumps), drive + drive.conj().T)
    if max(abs(rest).max(), abs(lost).max()) > 1e3 * floor:
        raise ValueError(
            f"{name} is a superoperator, but not of Lindblad's form: it does not keep states "
            "positive and of trace 1. Build it with qutip.liouvillian or qutip.lindblad_dissipator."
        )
    hamiltonian = 0.5j * (drive - drive.conj().T)
    hamiltonian.data[abs(hamiltonian.data) < floor / 100] = 0
    return hamiltonian, jumps
