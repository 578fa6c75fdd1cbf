"""States brought into the form of a `Network`: along a tree, or along their own bonds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .network import Bond, Network, Node, State, bond_of
from .states import MPS, Ket, svd, unfolded

#: Schmidt values below this are dropped; each carries a weight of 1e-16 at most.
_NEGLIGIBLE = 1e-8
_MAX_SWEEPS = 50
_MAX_NODE = 2**18


def along(state: State, bonds: Sequence[Bond], max_rank: int = 512) -> Network:
    """A network that has only these `bonds` keeps its own. Any other state needs them a tree."""
    if isinstance(state, Network) and state.weights.keys() <= set(bonds):
        return state.copy()
    if isinstance(state, MPS) and all(len(values) == 1 for values in state.schmidt):
        kets = dict(zip(state.order, state.tensors))
        return Network([Node((site,), (), kets[site].ravel()) for site in sorted(kets)], {})
    parents = _parents(bonds, state.order[0] if isinstance(state, MPS) else 0)
    if not isinstance(state, MPS):
        order = parents if isinstance(state, Ket) else sorted(parents)
        state = state.as_mps(tuple(order))
    mps = state.copy()
    network = Network([None] * len(parents), {})  # type: ignore[list-item]
    shapes = {site: [tensor.shape[1]] for site, tensor in zip(mps.order, mps.tensors)}
    below: dict[int, list[Bond]] = {site: [] for site in parents}
    # From the leaves up, each subtree shrinks to its Schmidt vectors and joins its parent.
    for site, parent in reversed(parents.items()):
        place = mps.order.index(site)
        tensor = mps.tensors[place]
        left, values, _ = svd(unfolded(tensor * mps.schmidt[place][:, None, None], [1]))
        rank = int((values > _NEGLIGIBLE).sum())
        _require_rank(rank, max_rank, site, parent)
        node = Node((site,), tuple(below[site]), left[:, :rank].reshape(*shapes[site], rank))
        bare = node.tensor / network.factor(node)[..., None]
        if rank > 1:
            network.weights[bond := bond_of(site, parent)] = values[:rank]
            network.nodes[site] = Node((site,), (*node.bonds, bond), bare)
            below[parent].append(bond)
            shapes[parent].append(rank)
            if prod(shapes[parent]) > _MAX_NODE:
                raise ValueError(
                    f"site {parent} would have over {len(below[parent]) - 1} bonds, too many for "
                    "one tensor. Add couplers between its neighbours, or entangle fewer of them."
                )
        else:
            network.nodes[site] = replace(node, tensor=bare[..., 0])
        mps.tensors[place] = left[:, :rank].conj().T @ tensor
        if parent != site:
            _absorb(mps, place, mps.order.index(parent), max_rank)
    return network


def _require_rank(rank: int, max_rank: int, site: int, other: int) -> None:
    if rank > max_rank:
        raise ValueError(
            f"along the couplers, the state's Schmidt rank passes {max_rank} between sites {site} "
            f"and {other}. Number the sites along a path of couplers, or give a tensor network "
            "whose bonds follow them."
        )


def _parents(bonds: Sequence[Bond], root: int) -> dict[int, int]:
    """Depth first, so that each subtree is one stretch. The root is its own parent."""
    near = defaultdict(list)
    for a, b in bonds:
        near[a].append(b)
        near[b].append(a)
    parents = dict[int, int]()
    waiting = [(root, root)]
    while waiting:
        site, parent = waiting.pop()
        if site not in parents:
            parents[site] = parent
            waiting += [(other, site) for other in sorted(near[site], reverse=True)]
    return parents


def _pair(mps: MPS, first: int) -> np.ndarray:
    return np.tensordot(mps.tensors[first], mps.tensors[first + 1], 1)


def _absorb(mps: MPS, place: int, goal: int, max_rank: int) -> None:
    """Swap a tensor along to the one at `goal`, and make its level the last part of that one's."""
    site = mps.order[place]
    step = 1 if goal > place else -1
    order = [*mps.order[:place], *mps.order[place + 1 :]]
    for here in range(place, goal - step, step):
        first = min(here, here + step)
        mps.split(first, _pair(mps, first).swapaxes(1, 2))
        _require_rank(len(mps.schmidt[first + 1]), max_rank, site, mps.order[goal])
    first = min(goal, goal - step)
    pair = _pair(mps, first)
    pair = pair.swapaxes(1, 2) if step > 0 else pair
    mps.tensors[first : first + 2] = [pair.reshape(len(pair), -1, pair.shape[-1])]
    del mps.schmidt[first + 1]
    mps.order = tuple(order)


def gauged(nodes: Sequence[Node]) -> tuple[Network, float]:
    """Any one-site nodes in Vidal's gauge, and the logarithm of the factor that they lost."""
    sizes = {bond: node.tensor.shape[node.axis(bond)] for node in nodes for bond in node.bonds}
    network = Network(list(nodes), {b: np.ones(n) for b, n in sizes.items()})
    log_factor = 0.0
    # Outward from one site and back: that settles a tree at once.
    order: dict[Bond, None] = {}
    for node in nodes:
        if node.bonds and node.bonds[0] not in order:
            order |= dict.fromkeys(b for other, _, _ in network.ways(node) for b in other.bonds)
    for _ in range(_MAX_SWEEPS):
        before = dict(network.weights)
        for bond in (*reversed(order), *order):
            if not (size := _regauge(network, bond)):
                return network, -np.inf
            log_factor += np.log(size)
        pairs = ((before[bond], network.weights[bond]) for bond in order)
        if all(len(old) == len(new) and abs(old - new).max() < 1e-10 for old, new in pairs):
            break
    for node in list(network.nodes):
        if not (size := float(np.linalg.norm(network.weighted(node)))):
            return network, -np.inf
        bonds = tuple(bond for bond in node.bonds if len(network.weights[bond]) > 1)
        shape = len(node.tensor), *(len(network.weights[bond]) for bond in bonds)
        network.put(Node(node.sites, bonds, node.tensor.reshape(shape)))
        log_factor += np.log(size)
    network.weights = {bond: w for bond, w in network.weights.items() if len(w) > 1}
    return network, log_factor


def _regauge(network: Network, bond: Bond) -> float:
    """Make a bond's weights its Schmidt values, given the others'. Returns the norm taken out."""
    ends = [network.nodes[site] for site in bond]
    sides = (unfolded(node.tensor * network.factor(node, bond), [node.axis(bond)]) for node in ends)
    first, second = (np.linalg.qr(side.T).R for side in sides)
    weights = network.weights[bond]
    left, values, right = svd((first * weights) @ second.T)
    keep = values > _NEGLIGIBLE * values[0]
    maps = (
        (right[keep].conj() @ second * weights) / values[keep, None],
        (left[:, keep].conj().T @ first * weights) / values[keep, None],
    )
    for node, matrix in zip(ends, maps):
        tensor = np.tensordot(matrix, node.tensor, (1, node.axis(bond)))
        network.nodes[node.sites[0]] = replace(node, tensor=np.moveaxis(tensor, 0, node.axis(bond)))
    size = float(np.linalg.norm(values[keep]))
    network.weights[bond] = values[keep] / size
    return size
