"""The exact value of a closed tensor network, by cotengra, unless it would be too costly."""

import string
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._runtime import memory
from .network import Network

Labels = tuple[Hashable, ...]
#: An array, or a view that only has its shape, and the label of each axis.
Tensor = tuple[np.ndarray, Labels]

#: Multiplications: past the first a better order is sought, and the second takes about a minute.
_CHEAP = 2e9
_MAX_COST = 1e11
_BYTES_PER_ENTRY = 64


class TooCostly(ValueError):
    pass


def tensors_of(
    network: Network, wires: Sequence[Hashable], tag: Hashable, bra: bool
) -> list[Tensor]:
    """A state's tensors, with these labels on its sites."""
    tensors: list[Tensor] = [(np.array(network.scale, complex), ())] if network.scale != 1 else []
    for node in network.distinct():
        tensor = node.tensor * np.sqrt(network.factor(node))
        labels = *(wires[site] for site in node.sites), *((tag, bond) for bond in node.bonds)
        tensors.append((tensor.conj() if bra else tensor, labels))
    return tensors


def norm_of(network: Network) -> float:
    sites = range(len(network.nodes))
    both = [*tensors_of(network, sites, 0, False), *tensors_of(network, sites, 1, True)]
    return float(np.sqrt(abs(contract(both))))


def contract(tensors: Sequence[Tensor], output: Labels = ()) -> np.ndarray:
    return np.asarray(order_for(tensors, output).contract([array for array, _ in tensors]))


def _form(tensors: Sequence[Tensor], output: Labels) -> tuple[Any, Any, Any]:
    numbers: dict[Hashable, int] = {}
    inputs = tuple(tuple(numbers.setdefault(x, len(numbers)) for x in own) for _, own in tensors)
    shapes = tuple(array.shape for array, _ in tensors)
    return inputs, tuple(numbers[label] for label in output), shapes


def greedy_cost(tensors: Sequence[Tensor]) -> float:
    return float(_tree(*_form(tensors, ()), quick=True).contraction_cost())


def order_for(tensors: Sequence[Tensor], output: Labels = ()) -> Any:
    tree = _tree(*_form(tensors, output))
    cost = tree.contraction_cost()
    size = _BYTES_PER_ENTRY * tree.max_size()
    if cost > _MAX_COST or size > memory.limit():
        raise TooCostly(
            f"its exact contraction would take 1e{np.log10(float(cost)):.0f} multiplications and "
            f"{size / 1e9:.2g} GB, and the limits are {_MAX_COST:.0e} and "
            f"{memory.limit() / 1e9:.2g} GB. Take a narrower lattice, or one with fewer loops."
        )
    return tree


@lru_cache(4)
def _tree(
    inputs: tuple[tuple[int, ...], ...],
    output: tuple[int, ...],
    shapes: tuple[tuple[int, ...], ...],
    quick: bool = False,
) -> Any:
    import cotengra  # slow to import

    def found_by(optimize: Any) -> Any:
        return cotengra.array_contract_tree(inputs, output, shapes=shapes, optimize=optimize)

    tree = found_by("greedy")
    if quick:
        return tree
    if tree.contraction_cost() > _CHEAP:
        repeats = max(4, min(64, 40_000 // len(inputs)))
        other = found_by(cotengra.RandomGreedyOptimizer(repeats, seed=0, parallel=False))
        tree = min(tree, other, key=lambda one: one.contraction_cost())
    if _CHEAP < tree.contraction_cost() < 1e6 * _MAX_COST:
        tree = tree.subtree_reconfigure(maxiter=300, seed=0)
    return tree


def environments(tensors: Sequence[Tensor], count: int) -> tuple[complex, list[np.ndarray]]:
    """The value, and its derivative by each of the last `count` tensors, in one pass back."""
    import cotengra

    def product(first: Tensor, second: Tensor, output: Labels) -> np.ndarray:
        letters = dict(zip(dict.fromkeys(first[1] + second[1]), string.ascii_letters))
        a, b, c = ("".join(map(letters.__getitem__, x)) for x in (first[1], second[1], output))
        return np.asarray(cotengra.einsum(f"{a},{b}->{c}", first[0], second[0]))

    nodes = list(tensors)
    path = order_for(tensors).get_ssa_path()
    uses = Counter(label for _, labels in tensors for label in labels)
    for left, right in path:
        uses.subtract(set(nodes[left][1]) & set(nodes[right][1]))
        labels = tuple(x for x in dict.fromkeys(nodes[left][1] + nodes[right][1]) if uses[x] > 1)
        nodes.append((product(nodes[left], nodes[right], labels), labels))
    slopes = {len(nodes) - 1: np.ones((), complex)}
    for parent, pair in reversed(list(enumerate(path, len(tensors)))):
        above = slopes.pop(parent), nodes[parent][1]
        for own, other in (pair, pair[::-1]):
            slopes[own] = product(above, nodes[other], nodes[own][1])
    return complex(nodes[-1][0]), [slopes[k] for k in range(len(tensors) - count, len(tensors))]
