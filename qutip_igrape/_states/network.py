"""A pure state as a tensor network along the couplings, from which windows remove the bonds."""

from collections import deque
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import prod

import numpy as np

from .._model.terms import Sites
from .._runtime import memory
from .states import MPS, Change, Ket, changed, product_ket, svd, unfolded

#: The two sites between which a bond runs, the lower one first.
Bond = tuple[int, int]
#: Schmidt values that a window need not see.
_NEGLIGIBLE = 1e-5


def bond_of(a: int, b: int) -> Bond:
    return (a, b) if a < b else (b, a)


@dataclass(frozen=True, eq=False)
class Node:
    """A tensor with an axis for each of its sites, and then one for each of its bonds."""

    sites: Sites
    bonds: tuple[Bond, ...]
    tensor: np.ndarray

    def axis(self, bond: Bond) -> int:
        return len(self.sites) + self.bonds.index(bond)

    def by_side(self, tensor: np.ndarray, side: Collection[int]) -> np.ndarray:
        """A tensor of this shape as [sites, the bonds of `side`, the other bonds]."""
        own = [self.axis(bond) for bond in self.bonds if bond[0] in side or bond[1] in side]
        count = len(self.sites)
        rows = unfolded(tensor, [*range(count), *own])
        return rows.reshape(prod(tensor.shape[:count]), -1, rows.shape[1])


@dataclass(eq=False)
class Network:
    """In Vidal's gauge: a node times the `weights` of its bonds is the state as its sites see it.

    That is exact on a tree, and is the estimate of belief propagation where there are loops. No
    array is ever written into, so a shallow copy is a safe one.
    """

    nodes: list[Node]  # that of each site
    weights: dict[Bond, np.ndarray]
    scale: float = 1.0  # which normalises a network with loops

    def copy(self) -> "Network":
        return Network(list(self.nodes), dict(self.weights), self.scale)

    def distinct(self, sites: Sequence[int] | None = None) -> list[Node]:
        nodes = self.nodes if sites is None else [self.nodes[site] for site in sites]
        return list({node.sites: node for node in nodes}.values())

    def across(self, node: Node, bond: Bond) -> Node:
        return self.nodes[bond[1] if bond[0] in node.sites else bond[0]]

    def factor(self, node: Node, without: Bond | None = None) -> np.ndarray:
        """The product of the weights of a node's bonds, as it multiplies the tensor."""
        weights = (np.ones(1) if bond == without else self.weights[bond] for bond in node.bonds)
        return reduce(np.multiply.outer, weights, np.ones(()))

    def weighted(self, node: Node) -> np.ndarray:
        return node.tensor * self.factor(node)

    def fused(self, sites: Sites) -> Node:
        """The nodes that hold these sites, as one."""
        node, *rest = self.distinct(sites)
        while rest:
            other = max(rest, key=lambda one: len(set(one.bonds).intersection(node.bonds)))
            rest.remove(other)
            node = self._joined(node, other)
        return node

    def _joined(self, first: Node, second: Node) -> Node:
        shared = [bond for bond in first.bonds if bond in second.bonds]
        inner = (self.weights[bond] if bond in shared else np.ones(1) for bond in first.bonds)
        axes = [list(map(node.axis, shared)) for node in (first, second)]
        summed = prod(len(self.weights[bond]) for bond in shared)
        size = first.tensor.size * second.tensor.size / summed**2
        memory.fits("a window on this state", 64 * size, "Compress the state.")
        tensor = first.tensor * reduce(np.multiply.outer, inner, np.ones(()))
        tensor = np.tensordot(tensor, second.tensor, (axes[0], axes[1]))
        labels = [x for one in (first, second) for x in (*one.sites, *one.bonds) if x not in shared]
        sites = tuple(sorted(first.sites + second.sites))
        bonds = tuple(bond for bond in first.bonds + second.bonds if bond not in shared)
        return Node(sites, bonds, tensor.transpose([labels.index(x) for x in (*sites, *bonds)]))

    def put(self, node: Node) -> None:
        node = replace(node, tensor=node.tensor / np.linalg.norm(self.weighted(node)))
        for site in node.sites:
            self.nodes[site] = node

    def matrix(self, sites: Sites) -> np.ndarray:
        node = self.fused(sites)
        return unfolded(self.weighted(node), [node.sites.index(site) for site in sites])

    def apply(self, sites: Sites, change: Change) -> None:
        node = self.fused(sites)
        axes = [node.sites.index(site) for site in sites]
        self.put(replace(node, tensor=changed(node.tensor, axes, change)))

    def send_home(self, kets: dict[int, np.ndarray], clusters: Sequence[Sites]) -> None:
        """Take `clusters` out of their node, and drop the small part that missed `kets`."""
        node = self.fused(tuple(kets))
        axes = [node.sites.index(site) for site in kets]
        rows = unfolded(node.tensor, axes)
        kept = product_ket(list(kets.values())).ravel().conj() @ rows
        if abs(kept).max() < 1e-9:  # only after a step that failed outright
            kept = rows[np.argmax(np.linalg.norm(rows, axis=1))]
        sites = tuple(site for site in node.sites if site not in kets)
        shape = np.delete(node.tensor.shape, axes).tolist()
        self.put(Node(sites, node.bonds, kept.reshape(shape)))
        for cluster in clusters:
            self.put(Node(cluster, (), product_ket([kets[site] for site in cluster])))

    def cut(self, sites: Sites, side: Sites) -> None:
        """Part `side`, with its bonds, from the rest of its node; what joins them is dropped."""
        node = self.fused(sites)
        own = tuple(bond for bond in node.bonds if bond[0] in side or bond[1] in side)
        axes = [*map(node.sites.index, side), *map(node.axis, own)]
        shape = node.tensor.shape
        left, _, right = svd(unfolded(self.weighted(node), axes))
        other = tuple(site for site in node.sites if site not in side)
        halves = (
            Node(side, own, left[:, 0].reshape([shape[axis] for axis in axes])),
            Node(
                other,
                tuple(bond for bond in node.bonds if bond not in own),
                right[0].reshape(np.delete(shape, axes)),
            ),
        )
        # Each half is found from the other, so that nothing is divided by a small weight.
        bras = [self.weighted(half).conj().ravel() for half in halves]
        bare = unfolded(node.tensor, axes)
        for half, tensor in zip(halves, (bare @ bras[1], bras[0] @ bare)):
            self.put(replace(half, tensor=tensor.reshape(half.tensor.shape)))

    def ways(self, start: Node) -> Iterator[tuple[Node, Bond, Node]]:
        """Each node that bonds lead to, the nearest first, with the bond and the node before it."""
        seen = {start.sites}
        waiting = deque([start])
        while waiting:
            node = waiting.popleft()
            for bond in node.bonds:
                if (other := self.across(node, bond)).sites not in seen:
                    seen.add(other.sites)
                    waiting.append(other)
                    yield other, bond, node

    def purified(self, sites: Sites) -> np.ndarray:
        """The state of `sites`, with one more axis for all the rest. It is exact on a tree."""
        tensor = np.ones(1, complex)
        labels = list[Hashable](["rest"])
        waiting = {node.sites: node for node in self.distinct(sites)}
        while waiting:
            root = waiting.pop(next(iter(waiting)))
            way = {node.sites: (node, bond, last) for node, bond, last in self.ways(root)}
            needed = set()
            for key in waiting.keys() & way.keys():
                del waiting[key]
                while key in way and key not in needed:
                    needed.add(key)
                    key = way[key][2].sites
            steps = [(node, bond) for key, (node, bond, _) in way.items() if key in needed]
            kept = {*sites, *(bond for _, bond in steps)}
            for node, arrival in ((root, None), *steps):
                own = [*node.sites, *node.bonds]
                axes = [[names.index(arrival)] if arrival else [] for names in (labels, own)]
                added = node.tensor * self.factor(node, arrival)
                tensor = np.tensordot(tensor, added, (axes[0], axes[1]))
                labels = [label for label in (*labels, *own) if label != arrival]
                front = [axis for axis, label in enumerate(labels) if label in kept]
                left, values, _ = svd(unfolded(tensor, front))
                rows = (left * values)[:, values > _NEGLIGIBLE]
                tensor = rows.reshape(*(tensor.shape[axis] for axis in front), -1)
                labels = [*(labels[axis] for axis in front), "rest"]
        return tensor.transpose(*map(labels.index, sites), -1) / np.linalg.norm(tensor)

    def as_mps(self, order: Sites) -> MPS:
        """For a network of single sites. Each bond is threaded past the sites between its ends."""
        tensors = []
        passing = list[Bond]()
        for node in map(self.nodes.__getitem__, order):
            ending = [bond for bond in passing if bond in node.bonds]
            starting = [bond for bond in node.bonds if bond not in ending]
            sizes = [len(self.weights[bond]) for bond in passing]
            memory.fits(
                "this tensor network, as a matrix product state,",
                64 * prod(sizes) ** 2 * node.tensor.size,
                "Give a network whose bonds follow the couplers, and use strategy='sweep'.",
            )
            root = node.tensor * np.sqrt(self.factor(node))
            axes = [1 + passing.index(bond) for bond in ending], list(map(node.axis, ending))
            tensor = np.tensordot(np.eye(prod(sizes)).reshape(-1, *sizes), root, axes)
            passing = [bond for bond in passing if bond not in ending]
            tensor = np.moveaxis(tensor, 1 + len(passing), 1)
            tensors.append(tensor.reshape(*tensor.shape[:2], -1))
            passing += starting
        return replace(MPS.canonical(tensors)[0], order=order)

    def as_ket(self) -> Ket:
        count = len(self.nodes)
        levels = prod(node.tensor.shape[node.sites.index(s)] for s, node in enumerate(self.nodes))
        remedy = "Keep it as a tensor network, with strategy='sweep'."
        memory.fits(f"the full state of {count} sites", 64 * levels, remedy)
        return Ket(self.scale * self.fused(tuple(range(count))).tensor)


State = Ket | MPS | Network


def product_factors(state: State, num_sites: int) -> list[np.ndarray] | None:
    """Each site's own ket, or None if the state is entangled."""
    factors = []
    for site in range(num_sites):
        left, values, _ = svd(state.matrix((site,)))
        if (values[1:] > 1e-7).any():
            return None
        factors.append(left[:, 0])
    return factors
