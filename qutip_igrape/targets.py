"""Named states of `n` sites.

Each function returns a Qobj ket or, with ``mps=True``, a quimb ``MatrixProductState``. `levels` is
the number of levels of every site, or a list of them; the states use levels 0 and 1.
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import qutip

from ._inputs.convert import as_qobj
from ._inputs.quimb_states import as_quimb
from ._runtime import checks, memory
from ._states.network import Network, Node
from ._states.states import MPS, product_ket

if TYPE_CHECKING:
    from quimb.tensor import TensorNetwork

__all__ = ["cluster", "dicke", "ghz", "graph_state", "random_circuit", "w"]

_CNOT = np.eye(4)[[0, 1, 3, 2]]


def ghz(
    n: int, *, levels: int | Sequence[int] = 2, mps: bool = False
) -> "qutip.Qobj | TensorNetwork":
    """``(|00...0> + |11...1>) / sqrt(2)``."""
    copy = np.zeros((2, 2, 2))
    copy[0, 0, 0] = copy[1, 1, 1] = 1
    return _deliver(_repeat(n, np.ones(2), copy, np.ones(2)), levels, mps)


def w(
    n: int, *, levels: int | Sequence[int] = 2, mps: bool = False
) -> "qutip.Qobj | TensorNetwork":
    """One excitation, shared equally by all sites."""
    return dicke(n, 1, levels=levels, mps=mps)


def dicke(
    n: int, k: int, *, levels: int | Sequence[int] = 2, mps: bool = False
) -> "qutip.Qobj | TensorNetwork":
    """The equal sum of all basis states with `k` sites in level 1."""
    n = checks.integer("n", n)
    k = checks.integer("k", k, 0)
    if k > n:
        raise ValueError(f"k ({k}) excitations do not fit on n ({n}) sites; take k <= n.")
    memory.fits(f"a Dicke state with n={n}, k={k}", 96 * n * (k + 1) ** 2, "Take a smaller k.")
    # The bond counts excitations. Weighting them by their density keeps the count k the likeliest,
    # so that it does not drown in rounding errors.
    stay = np.sqrt(1 - k / n) * np.eye(k + 1)
    rise = np.sqrt(k / n) * np.eye(k + 1, k=1)
    first, last = np.eye(k + 1)[[0, k]]
    return _deliver(_repeat(n, first, np.stack([stay, rise], axis=1), last), levels, mps)


def cluster(
    n: int, *, levels: int | Sequence[int] = 2, mps: bool = False
) -> "qutip.Qobj | TensorNetwork":
    """The linear cluster state: ``|+>`` on every site, then CZ on every bond."""
    tensor = np.array([[1, 1], [1, -1]])[:, :, None] * np.eye(2)
    return _deliver(_repeat(n, np.eye(2)[0], tensor, np.ones(2)), levels, mps)


def graph_state(
    edges: Iterable[Sequence[int]], levels: int | Sequence[int] = 2, network: bool = False
) -> "qutip.Qobj | TensorNetwork":
    """``|+>`` on the sites from 0 to the highest in `edges`, then CZ on every edge.

    With ``network=True`` it is a quimb tensor network, with the open indices k0, k1, ...
    """
    bonds, count = checks.edges("edges", edges, may_skip=checks.is_sequence(levels))
    own: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for bond in bonds:
        for site in bond:
            own[site].append(bond)
    degree = max(map(len, own))
    memory.fits(f"a site with {degree} edges", 256 * 2**degree, "Take a sparser graph.")
    # Each bond carries the level of its lower site, which the upper one turns into a sign.
    halves = (np.sqrt(2) * np.eye(2), np.array([[1.0, 1], [1, -1]]))
    nodes = []
    for site, size in enumerate(_levels(levels, count)):
        tensor = np.zeros((size, *[2] * len(own[site])), complex)
        for level in (0, 1):
            rows = [halves[bond.index(site)][level] for bond in own[site]]
            tensor[level] = product_ket([np.sqrt(0.5), *rows])
        nodes.append(Node((site,), tuple(own[site]), tensor))
    state = Network(nodes, dict.fromkeys(bonds, np.sqrt([0.5, 0.5])))
    if checks.flag("network", network):
        return as_quimb(state)
    memory.fits(
        f"a ket of {count} sites", 64 * prod(len(n.tensor) for n in nodes), "Pass network=True."
    )
    return as_qobj(state)


def random_circuit(
    n: int,
    depth: int,
    seed: int | None = None,
    *,
    levels: int | Sequence[int] = 2,
    mps: bool = False,
) -> "qutip.Qobj | TensorNetwork":
    """The paper's circuit states.

    A layer is a random rotation of every site, then CNOTs on bonds (0, 1), (2, 3), ... in odd
    layers and (1, 2), (3, 4), ... in even ones.
    """
    n = checks.integer("n", n)
    depth = checks.integer("depth", depth, 0)
    rng = np.random.default_rng(None if seed is None else checks.integer("seed", seed, 0))
    rank = 2 ** min(n // 2, (depth + 1) // 2)
    memory.fits(f"a circuit of depth {depth} on {n} sites", 64 * n * rank**2, "Take fewer layers.")
    state = MPS.product([np.eye(2)[0]] * n)
    for layer in range(depth):
        for site in range(n):
            theta, phi, lam = rng.uniform(0, [np.pi, 2 * np.pi, 2 * np.pi])
            cos = np.cos(theta / 2)
            sin = np.sin(theta / 2)
            phases = np.outer([1, np.exp(1j * phi)], [1, np.exp(1j * lam)])
            state.apply((site,), (phases * [[cos, -sin], [-sin, -cos]]).dot)
        for site in range(layer % 2, n - 1, 2):
            state.apply((site, site + 1), _CNOT.dot)
    return _deliver(state, levels, mps)


def _repeat(n: int, first: np.ndarray, tensor: np.ndarray, last: np.ndarray) -> MPS:
    n = checks.integer("n", n)
    memory.fits(f"a state of {n} sites", 1000 * n, "Take fewer sites.")
    tensors = [tensor] * n
    tensors[0] = np.tensordot(first[None], tensors[0], 1)
    tensors[-1] = tensors[-1] @ last[:, None]
    return MPS.canonical(tensors)[0]


def _levels(levels: int | Sequence[int], count: int) -> list[int]:
    dims = list(levels) if checks.is_sequence(levels) else [levels] * count
    if len(dims) != count:
        raise ValueError(f"levels has {len(dims)} entries for {count} sites; give one, or {count}.")
    return [checks.integer("levels", size, 2) for size in dims]


def _deliver(state: MPS, levels: int | Sequence[int], mps: bool) -> "qutip.Qobj | TensorNetwork":
    for site, size in enumerate(_levels(levels, len(state.order))):
        state.tensors[site] = np.pad(state.tensors[site], ((0, 0), (0, size - 2), (0, 0)))
    return as_quimb(state) if checks.flag("mps", mps) else as_qobj(state)
