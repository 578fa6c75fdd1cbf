"""Runs of gates on a few sites become one block, which one pulse plays faster than its parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from .._model.gates import Barrier, Gate, joined
from .._model.terms import Sites


@dataclass(eq=False)
class Block:
    parts: list[Gate]
    sites: Sites  # ascending

    @cached_property
    def gate(self) -> Gate:
        return joined(self.parts)


def merged(operations: Sequence[Gate | Barrier], widest: int) -> list[Block]:
    """Blocks of at most `widest` sites, or of one wider gate, in an order that can be played."""
    blocks: dict[Block, None] = {}
    last: dict[int, Block | None] = {}  # on each site, unless a barrier follows it
    for operation in operations:
        if isinstance(operation, Barrier):
            last |= dict.fromkeys(operation.sites)
            continue
        before = list(dict.fromkeys(last.get(site) for site in operation.sites))
        if len(before) == 1 and before[0]:
            before[0].parts.append(operation)
            continue
        sites = set(operation.sites)
        parts = []
        for block in sorted(filter(None, before), key=lambda own: len(own.sites)):
            is_open = all(last[site] is block for site in block.sites)
            if is_open and len(sites.union(block.sites)) <= max(widest, len(operation.sites)):
                sites.update(block.sites)
                parts += block.parts
                del blocks[block]
        block = Block([*parts, operation], tuple(sorted(sites)))
        blocks[block] = None
        last |= dict.fromkeys(sites, block)
    return list(blocks)


def merged_from_the_end(operations: Sequence[Gate | Barrier], widest: int) -> list[Block]:
    """The same rule from the other end often gives other blocks."""
    blocks = merged(operations[::-1], widest)
    return [Block(block.parts[::-1], block.sites) for block in blocks[::-1]]


def are_crowded(first: Sites, second: Sites, near: Callable[[Sites], set[int]]) -> bool:
    """Do two flux gates touch, other than in a chain? They then leave each other too little room
    among the frequencies of their neighbours, and their errors are several times as large."""
    around = near(first)
    return not around.isdisjoint(second) and max(len(around), len(near(second))) > 2


def in_layers(
    blocks: Sequence[Block], clash: Callable[[Sites, Sites], bool] | None = None
) -> list[list[Block]]:
    """Each block goes into the first layer after all those before it on its sites, and in which
    it does not `clash` with another."""
    layers: list[list[Block]] = []
    depth: dict[int, int] = {}
    for block in blocks:
        own = max(depth.get(site, 0) for site in block.sites)
        while clash and own < len(layers) and any(clash(block.sites, b.sites) for b in layers[own]):
            own += 1
        depth |= dict.fromkeys(block.sites, own + 1)
        if own == len(layers):
            layers.append([])
        layers[own].append(block)
    return layers
