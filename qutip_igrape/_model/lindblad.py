"""The master equation as local terms on doubled sites, and superoperators as jump operators."""

from collections.abc import Sequence
from math import isqrt

import numpy as np
from scipy import sparse

from .._runtime import memory
from . import terms as _terms
from .model import Block
from .terms import Terms


def doubled(block: Block, jumps: Sequence[Terms], shape: Sequence[int]) -> Block:
    """``d rho / dt = -1j [H, rho] + sum(L rho L^+ - {L^+ L, rho} / 2)``, as a ket's generator.

    `shape` is that of a pure state: the block's dims, and any further axes.
    """
    columns = range(len(shape), 2 * len(shape))

    def commutator(terms: Terms) -> Terms:
        rows = {sites: matrix for sites, matrix in terms.items() if sites}
        return rows | _terms.renumber({s: -m.conj() for s, m in rows.items()}, columns)

    parts = []
    for jump in jumps:
        sites = sorted(_terms.support(jump))
        matrix = _terms.on_support(jump, shape, sites).tocsr()
        decay = -0.5j * matrix.conj().T @ matrix
        own = tuple(sites)
        other = tuple(columns[site] for site in sites)
        both = {own + other: sparse.coo_array(1j * sparse.kron(matrix, matrix.conj(), "csr"))}
        parts += [both, {own: decay.tocoo(), other: -decay.conj().tocoo()}] if sites else []
    controls = tuple(map(commutator, block.controls))
    absorption = block.absorption | _terms.renumber(block.absorption, columns)
    return Block((*shape, *shape), commutator(block.drift), controls, _terms.add(parts), absorption)


def lindblad_form(
    name: str, generator: sparse.coo_array
) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
    """H and the jump operators of a superoperator that acts on column-stacked matrices.

    Reshuffled, it is ``|K><1| + |1><K| + sum(|L><L|)`` with traceless L, where
    ``H = 1j * (K - K^+) / 2``.
    """
    size = isqrt(generator.shape[0])
    entries = sparse.coo_array(generator)
    column, row = divmod(entries.row, size)
    old_column, old_row = divmod(entries.col, size)
    ends = row * size + old_row, column * size + old_column
    used = np.unique(np.concatenate([*ends, np.arange(size) * (size + 1)]))
    memory.fits(name, 100 * len(used) ** 2, "Give a Hamiltonian and collapse operators instead.")
    choi = np.zeros((len(used),) * 2, complex)
    np.add.at(choi, tuple(np.searchsorted(used, index) for index in ends), entries.data)
    one = (used % (size + 1) == 0) / np.sqrt(size)
    floor = 1e-12 * abs(choi).max()
    linear = choi @ one - one * (one @ choi @ one) / 2
    rest = choi - np.outer(linear, one) - np.outer(one, linear.conj())

    def matrix(vector: np.ndarray) -> sparse.csr_array:
        return sparse.coo_array((vector, divmod(used, size)), (size, size)).tocsr()

    jumps = []
    # Cholesky's method with pivots, unlike an eigenbasis, keeps local operators apart.
    while rest[pivot := int(np.argmax(rest.diagonal().real)), pivot].real > floor:
        vector = rest[:, pivot] / np.sqrt(rest[pivot, pivot].real)
        rest -= np.outer(vector, vector.conj())
        jumps.append(matrix(vector * (abs(vector) * abs(vector[pivot]) > floor / 100)))
    drive = matrix(linear / np.sqrt(size))
    lost = sum((jump.conj().T @ jump for jump in jumps), drive + drive.conj().T)
    if max(abs(rest).max(), abs(lost).max()) > 1e3 * floor:
        raise ValueError(
            f"{name} is a superoperator, but not of Lindblad's form: it does not keep states "
            "positive and of trace 1. Build it with qutip.liouvillian or qutip.lindblad_dissipator."
        )
    hamiltonian = 0.5j * (drive - drive.conj().T)
    hamiltonian.data[abs(hamiltonian.data) < floor / 100] = 0
    return hamiltonian, jumps
