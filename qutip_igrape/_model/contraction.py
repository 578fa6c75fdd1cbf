"""The exact value of a closed tensor network, by cotengra, unless it would be too dear."""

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
_CHEAP, _MAX_COST = 2e9, 1e11
_BYTES_PER_ENTRY = 64


class TooDear(ValueError):
    pass


def tensors_of(
    network: Network, wires: Sequence[Hashable], tag: Hashable, bra: bool
) -> list[Tensor]:
    """A state's tensors, with these labels on its sites."""
    tensors: list[Tensor] = [(np.array(network.scale, complex), ())] * (network.scale != 1)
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


def order_for(tensors: Sequence[Tensor], output: Labels = ()) -> Any:
    numbers: dict[Hashable, int] = {}
    inputs = tuple(tuple(numbers.setdefault(x, len(numbers)) for x in own) for _, own in tensors)
    shapes = tuple(array.shape for array, _ in tensors)
    tree = _tree(inputs, tuple(numbers[label] for label in output), shapes)
    cost, size = tree.contraction_cost(), _BYTES_PER_ENTRY * tree.max_size()
    if cost > _MAX_COST or size > memory.limit():
        raise TooDear(
            f"its exact contraction would take 1e{np.log10(float(cost)):.0f} multiplications and "
            f"{size / 1e9:.2g} GB, and the limits are {_MAX_COST:.0e} and "
            f"{memory.limit() / 1e9:.2g} GB. Take a narrower lattice, or one with fewer loops."
        )
    return tree


@lru_cache(4)
def _tree(inputs: Any, output: Any, shapes: Any) -> Any:
    import cotengra  # slow to import

    def found_by(optimize: Any) -> Any:
        return cotengra.array_contract_tree(inputs, output, shapes=shapes, optimize=optimize)

    tree = found_by("greedy")
    if tree.contraction_cost() > _CHEAP:
        repeats = max(4, min(64, 40_000 // len(inputs)))
        other = found_by(cotengra.RandomGreedyOptimizer(repeats, seed=0, parallel=False))
        tree = min(tree, other, key=lambda one: one.contraction_cost())
    if _CHEAP < tree.contraction_cost() < 1e6 * _MAX_COST:
        tree = tree.subtree_reconfigure(maxiter=300, seed=0)
    return tree
