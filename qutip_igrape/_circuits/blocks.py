"""The strategy "blocks": each merged block gets a pulse of its own."""

from collections.abc import Sequence

import numpy as np

from .._model.gates import Gate, are_alike
from .alone import each_alone, turn_slots
from .layers import layer_of
from .merging import Block, in_layers
from .timeline import Scheduled, Timeline
from .workshop import Order, Workshop

#: Each block's share of the error, by its number of sites.
WEIGHTS = {1: 0.15, 2: 1.0, 3: 2.0}
#: That of a qubit that waits while its couplers are nearly off.
_AT_REST = 0.02
#: Up to so many blocks of ideal qubits, each gets the longer search for its shortest duration.
FEW_BLOCKS = 40


def _needed(blocks: Sequence[Block]) -> list[Block]:
    return [own for own in blocks if not are_alike(own.gate.matrix, np.eye(2 ** len(own.sites)))]


def block_by_block(shop: Workshop, blocks: Sequence[Block], goal: float) -> Scheduled:
    """Where couplings switch off, each block starts as soon as its own sites are free."""
    model = shop.parts.whole
    blocks = _needed(blocks)
    unit = goal / (sum(WEIGHTS[len(own.sites)] for own in blocks) + WEIGHTS[1] * len(model.qubits))
    is_cheap = len(blocks) <= FEW_BLOCKS and max(model.dims) == 2 and not shop.options.has_losses
    is_cheap = is_cheap and len(shop.options.members(model)) == 1
    is_thorough = shop.options.wants_shortest or (is_cheap and np.isfinite(shop.timing.reach).all())
    timeline = Timeline(shop)
    for layer in in_layers(blocks):
        orders = [timeline.order(own.gate, unit * WEIGHTS[len(own.sites)]) for own in layer]
        found = each_alone(shop, orders, evo_time="shortest" if is_thorough else None)
        for order, block in zip(orders, found):
            timeline.play(order, block)
    return timeline.finished(unit * WEIGHTS[1])


def layer_by_layer(shop: Workshop, blocks: Sequence[Block], goal: float) -> Scheduled:
    """Under always-on couplings, or in a fixed duration, all blocks of a layer play together."""
    layers = in_layers(_needed(blocks))
    timeline = Timeline(shop)
    unit = goal / (
        sum(weight_of(shop, [own.sites for own in layer]) for layer in layers)
        + _closing_weight(shop)
        or 1.0
    )
    slots = _given_slots(shop, unit)
    for layer in layers:
        orders = [timeline.order(own.gate, unit * WEIGHTS[len(own.sites)]) for own in layer]
        play_layer(timeline, orders, unit, slots)
    return timeline.finished(unit * WEIGHTS[1] / 2)


def _closing_weight(shop: Workshop) -> float:
    """The last layer is short, so its qubits need only a part of the usual share."""
    return WEIGHTS[1] * len(shop.parts.whole.qubits) / 2 * (not shop.options.free_phases)


def _given_slots(shop: Workshop, goal: float) -> int | None:
    """What a duration that the user fixed leaves for the one layer."""
    if not (total := shop.timing.total):
        return None
    turns = [Order(Gate(np.eye(2), (site,)), goal) for site in shop.parts.whole.qubits]
    closing = 0 if shop.options.free_phases else turn_slots(shop, turns) + shop.pad
    if (slots := total - closing - shop.pad) <= shop.timing.overhead(padded=False):
        raise ValueError(
            f"the duration has {total} slots, and a layer needs {total - slots} of them just for "
            "its phases and its lines. Give a longer one, or none."
        )
    return slots


def _waiting_weight(shop: Workshop) -> float:
    return _AT_REST if shop.has_flux_gates else WEIGHTS[1]


def weight_of(shop: Workshop, groups: Sequence[Sequence[int]]) -> float:
    """Of a layer with blocks on these groups of sites, in which the other qubits wait."""
    waiting = len(shop.parts.whole.qubits) - sum(map(len, groups))
    return sum(WEIGHTS[len(sites)] for sites in groups) + _waiting_weight(shop) * waiting


def play_layer(
    timeline: Timeline, orders: Sequence[Order], unit: float, slots: int | None, least: int = 0
) -> int:
    """With the identity on all other qubits. `unit` is the goal of a block of weight 1.

    Returns its slots, of which it has at `least` so many.
    """
    busy = {site for order in orders for site in order.gate.sites}
    goal = unit * _waiting_weight(timeline.shop)
    whole = list(orders)
    for site in set(timeline.clock).difference(busy):
        whole.append(Order(Gate(np.eye(2), (site,)), goal, is_empty=site in timeline.empty))
    whole.sort(key=lambda order: order.gate.sites)
    blocks = layer_of(timeline.shop, whole, slots, least)
    for order, block in zip(whole, blocks):
        timeline.play(order, block)
    return len(blocks[0].amps)
