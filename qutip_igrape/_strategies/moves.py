"""What an ideal pulse on one window can do to a network: send leaves home, or cut a bond."""

from collections.abc import Sequence
from math import prod

import numpy as np

from .._model.terms import Sites
from .._states.network import Network, Node
from .._states.states import svd, unfolded
from .plan import Move, Window


def schmidt_ket(
    network: Network, node: Node, window: Window
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The window's state [sites, side, rest] on its leading Schmidt vectors, and those vectors."""
    ket = node.by_side(network.weighted(node), window.side)
    bases = []
    for axis, rank in ((1, window.side_rank), (2, window.rank // window.side_rank)):
        basis = svd(unfolded(ket, [axis]))[0][:, :rank]
        bases.append(np.pad(basis, ((0, 0), (0, rank - basis.shape[1]))))
        ket = np.moveaxis(np.tensordot(ket, bases[-1].conj(), (axis, 0)), -1, axis)
    return ket / np.linalg.norm(ket), bases


def measured(
    network: Network, sites: Sites, subsystem: Sites, move: Move, allowance: float
) -> Window:
    """The window, with ranks that drop at most `allowance` on a side, and what a cut must lose."""
    node = network.fused(sites)
    ket = node.by_side(network.weighted(node), subsystem if move is Move.FREE else ())
    ranks = []
    lost = 0.0
    for axis in (1, 2):
        weights = np.linalg.svd(unfolded(ket, [axis]), compute_uv=False) ** 2
        tails = np.cumsum(weights[::-1])[::-1] / weights.sum()
        ranks.append(max(1, int((tails > allowance).sum())))
        lost += float(tails[ranks[-1] :][:1].sum())
    window = Window(sites, subsystem, move, (), prod(ranks), ranks[0], lost)
    if move is not Move.FREE:
        return window
    # By Uhlmann's theorem: how near the two sides' outer bonds are to sharing nothing.
    best = np.linalg.norm(_alignment(network, node, window), "nuc") ** 2
    return Window(sites, subsystem, move, (), prod(ranks), ranks[0], lost, max(1 - best, 0.0))


def _alignment(network: Network, node: Node, window: Window) -> np.ndarray:
    """``|parted><state|`` on the window, where each part holds its own outer bonds and no more."""
    ket = schmidt_ket(network, node, window)[0]
    levels = node.tensor.shape[: len(node.sites)]
    own = [node.sites.index(site) for site in window.subsystem]
    axes = [*own, *(axis for axis in range(len(levels)) if axis not in own)]
    sizes = prod(levels[axis] for axis in own), prod(levels[axis] for axis in axes[len(own) :])
    parts = [
        np.eye(size, ket.shape[axis]) * np.linalg.norm(unfolded(ket, [axis]), axis=1)
        for axis, size in enumerate(sizes, 1)
    ]
    parted = np.kron(*parts).reshape(*(levels[axis] for axis in axes), -1)
    parted = parted.transpose(*np.argsort(axes), -1).reshape(len(ket), -1)
    return parted @ ket.reshape(len(ket), -1).conj().T / np.linalg.norm(parted)


def play_ideally(network: Network, window: Window, clusters: Sequence[Sites]) -> None:
    """Which levels hold what is left differs from a real pulse's, but no rank depends on that."""
    if window.subsystem != window.sites:
        left, _, right = svd(_alignment(network, network.fused(window.sites), window))
        network.apply(window.sites, (left @ right).dot)
    if window.move is Move.FREE:
        network.cut(window.sites, window.subsystem)
    else:
        network.put(node := network.fused(window.sites))
        levels = dict(zip(node.sites, node.tensor.shape))
        network.send_home({site: np.eye(levels[site])[0] for site in window.subsystem}, clusters)


def flip(levels: int) -> np.ndarray:
    """What an echo does: it exchanges a site's two lowest levels."""
    return np.eye(levels)[[1, 0, *range(2, levels)]]
