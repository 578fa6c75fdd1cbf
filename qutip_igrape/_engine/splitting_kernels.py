"""The compiled loops of the splitting propagator, on qubits and in single precision.

A ket is a row of blocks: sixteen real parts, then their imaginary parts. So the four lowest bits
of an index are a vector's lanes. A site's turn is the quaternion ``w - 1j * (x X + y Y + z Z)``.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import helper, kernel
from .simd import SINGLE_LANES as LANES
from .simd import Vector, load, splat, store, swapped, total

BLOCK = 2 * LANES


class Layers(NamedTuple):
    """Each layer turns every site for a while, and then kicks with the couplings."""

    bits: np.ndarray  # [site]: its bit in an index
    signs: np.ndarray  # [mask, lane]: -1 where the lane has that bit
    slot: np.ndarray  # [layer]
    time: np.ndarray  # [layer]
    kick: np.ndarray  # [layer]: its row in the next two arrays, or -1 at a slot's end
    phases: np.ndarray  # [kick, ket]: the diagonal couplings; empty if there are none
    mixes: np.ndarray  # [kick and its inverse, pattern]: the cosine, then the complex rest
    masks: np.ndarray  # [flip]: the bits that a part of the couplings flips
    starts: np.ndarray  # [flip]: its first row in `pairs`
    pairs: np.ndarray  # [pair]: two blocks that it mixes, and where each has its coefficients


class Turns(NamedTuple):
    axes: np.ndarray  # [slot, site, xyz]: the direction of each site's field
    rates: np.ndarray  # [slot, site]: its strength
    cos: np.ndarray  # [layer, site]: of rate * time
    sin: np.ndarray
    slopes: np.ndarray  # [slot, site, xyz]: d cost / d field


@helper
def _get(ket: np.ndarray, at: int) -> tuple[Vector, Vector]:
    return load(ket, at), load(ket, at + LANES)


@helper
def _put(ket: np.ndarray, at: int, block: tuple[Vector, Vector]) -> None:
    store(ket, at, block[0])
    store(ket, at + LANES, block[1])


@helper
def _turned(
    turn: tuple[Vector, ...], own: tuple[Vector, Vector], other: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    """The turn's `y` and `z` carry the sign of the site's bit."""
    w, x, y, z = turn
    return (
        w * own[0] + z * own[1] + x * other[1] - y * other[0],
        w * own[1] - z * own[0] - x * other[0] - y * other[1],
    )


@helper
def _signed(w: float, x: float, y: float, z: float, sign: Vector) -> tuple[Vector, ...]:
    return splat(w), splat(x), sign * splat(y), sign * splat(z)


@helper
def _turn(
    layers: Layers, ket: np.ndarray, bit: int, w: float, x: float, y: float, z: float
) -> None:
    if bit < LANES:
        turn = _signed(w, x, y, z, load(layers.signs, bit * LANES))
        swap = bit
        for at in range(0, len(ket), BLOCK):
            own = _get(ket, at)
            _put(ket, at, _turned(turn, own, swapped(own, swap)))
        return
    plus = _signed(w, x, y, z, splat(np.float32(1)))
    minus = _signed(w, x, y, z, splat(np.float32(-1)))
    for index in range(0, len(ket) // 2, BLOCK):
        at = index + (index & -2 * bit)
        up = _get(ket, at)
        down = _get(ket, at + 2 * bit)
        _put(ket, at, _turned(plus, up, down))
        _put(ket, at + 2 * bit, _turned(minus, down, up))


@helper
def _turn_both(
    layers: Layers,
    ket: np.ndarray,
    bra: np.ndarray,
    bit: int,
    w: float,
    x: float,
    y: float,
    z: float,
) -> tuple[float, ...]:
    """Also returns the site's torque before the turn, ``Im <bra|X, Y and Z|ket>``."""
    tx = ty = tz = splat(np.float32(0))
    if bit < LANES:
        sign = load(layers.signs, bit * LANES)
        swap = bit
        turn = _signed(w, x, y, z, sign)
        for at in range(0, len(ket), BLOCK):
            a, b = _get(ket, at)
            p, q = _get(bra, at)
            c, d = swapped((a, b), swap)
            tx = tx + p * d - q * c
            ty = ty - p * c - q * d
            tz = tz + p * b - q * a
            _put(ket, at, _turned(turn, (a, b), (c, d)))
            _put(bra, at, _turned(turn, (p, q), swapped((p, q), swap)))
        return total(tx), total(sign * ty), total(sign * tz)
    plus = _signed(w, x, y, z, splat(np.float32(1)))
    minus = _signed(w, x, y, z, splat(np.float32(-1)))
    for index in range(0, len(ket) // 2, BLOCK):
        up = index + (index & -2 * bit)
        down = up + 2 * bit
        (a, b) = _get(ket, up)
        (c, d) = _get(ket, down)
        (p, q) = _get(bra, up)
        (r, s) = _get(bra, down)
        tx = tx + p * d - q * c + r * b - s * a
        ty = ty + r * a + s * b - p * c - q * d
        tz = tz + p * b - q * a - r * d + s * c
        _put(ket, up, _turned(plus, (a, b), (c, d)))
        _put(ket, down, _turned(minus, (c, d), (a, b)))
        _put(bra, up, _turned(plus, (p, q), (r, s)))
        _put(bra, down, _turned(minus, (r, s), (p, q)))
    return total(tx), total(ty), total(tz)


@helper
def _mixed(
    mixes: np.ndarray, at: int, own: tuple[Vector, Vector], other: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    cos = load(mixes, at)
    p = load(mixes, at + LANES)
    q = load(mixes, at + 2 * LANES)
    return cos * own[0] + p * other[0] - q * other[1], cos * own[1] + p * other[1] + q * other[0]


@helper
def _kick(layers: Layers, ket: np.ndarray, kick: int, undo: int) -> None:
    """The parts of the couplings, in an order that alternates so that its error cancels."""
    parts = len(layers.masks) + 1
    pairs = layers.pairs
    mixes = layers.mixes[2 * kick + undo]
    phases = layers.phases[kick]
    way = splat(np.float32(1 - 2 * undo))
    for count in range(parts):
        flip = parts - 1 - count if (kick + undo) % 2 else count
        if flip == parts - 1:
            for at in range(0, len(phases), BLOCK):
                re, im = _get(ket, at)
                cos, sin = _get(phases, at)
                _put(ket, at, (cos * re + way * sin * im, cos * im - way * sin * re))
            continue
        swap = layers.masks[flip] & (LANES - 1)
        rows = range(layers.starts[flip], layers.starts[flip + 1])
        if layers.masks[flip] < LANES:
            for row in rows:
                at = pairs[row, 0]
                own = _get(ket, pairs[row, 0])
                _put(ket, at, _mixed(mixes, pairs[row, 2], own, swapped(own, swap)))
        else:
            for row in rows:
                at = pairs[row, 0]
                there = pairs[row, 1]
                mine = pairs[row, 2]
                its = pairs[row, 3]
                own = _get(ket, at)
                other = _get(ket, there)
                _put(ket, at, _mixed(mixes, mine, own, swapped(other, swap)))
                _put(ket, there, _mixed(mixes, its, other, swapped(own, swap)))


@helper
def _quaternion(layers: Layers, turns: Turns, layer: int, site: int) -> tuple[float, ...]:
    slot = layers.slot[layer]
    sin = turns.sin[layer, site]
    x = turns.axes[slot, site, 0]
    y = turns.axes[slot, site, 1]
    z = turns.axes[slot, site, 2]
    return turns.cos[layer, site], sin * x, sin * y, sin * z


@helper
def _joined_turn(layers: Layers, turns: Turns, layer: int, site: int) -> tuple[float, ...]:
    """A slot's first turn takes the last one of the slot before with it."""
    w, x, y, z = _quaternion(layers, turns, layer, site)
    if layer and layers.kick[layer - 1] < 0:
        a, b, c, d = _quaternion(layers, turns, layer - 1, site)
        return (
            w * a - x * b - y * c - z * d,
            w * b + x * a + y * d - z * c,
            w * c + y * a + z * b - x * d,
            w * d + z * a + x * c - y * b,
        )
    return w, x, y, z


@helper
def _add_slope(
    layers: Layers, turns: Turns, layer: int, site: int, x: float, y: float, z: float
) -> Any:
    """Integrate the torque back through one turn, and return it as it was before."""
    slot = layers.slot[layer]
    time = layers.time[layer]
    a = turns.axes[slot, site, 0]
    b = turns.axes[slot, site, 1]
    c = turns.axes[slot, site, 2]
    cos = turns.cos[layer, site]
    sin = turns.sin[layer, site]
    along = a * x + b * y + c * z
    u = y * c - z * b
    v = z * a - x * c
    w = x * b - y * a
    x = x - along * a
    y = y - along * b
    z = z - along * c
    reach = sin / turns.rates[slot, site]
    turns.slopes[slot, site, 0] += time * along * a + reach * (cos * x + sin * u)
    turns.slopes[slot, site, 1] += time * along * b + reach * (cos * y + sin * v)
    turns.slopes[slot, site, 2] += time * along * c + reach * (cos * z + sin * w)
    cos, sin = cos * cos - sin * sin, np.float32(2) * sin * cos
    return (
        along * a + cos * x + sin * u,
        along * b + cos * y + sin * v,
        along * c + cos * z + sin * w,
    )


@kernel
def forward(layers: Layers, turns: Turns, ket: np.ndarray, first: int, stop: int) -> None:
    for layer in range(first, stop):
        if layers.kick[layer] >= 0 or layer == len(layers.kick) - 1:
            for site in range(len(layers.bits)):
                w, x, y, z = _joined_turn(layers, turns, layer, site)
                _turn(layers, ket, layers.bits[site], w, x, y, z)
        if layers.kick[layer] >= 0:
            _kick(layers, ket, layers.kick[layer], np.int64(0))


@kernel
def backward(layers: Layers, turns: Turns, kets: np.ndarray, first: int, stop: int) -> None:
    """Run the state and the co-state back side by side."""
    for layer in range(stop - 1, first - 1, -1):
        for which in range(2 if layers.kick[layer] >= 0 else 0):
            _kick(layers, kets[which], layers.kick[layer], np.int64(1))
        if layers.kick[layer] >= 0 or layer == len(layers.kick) - 1:
            for site in range(len(layers.bits)):
                w, x, y, z = _joined_turn(layers, turns, layer, site)
                x, y, z = _turn_both(layers, kets[0], kets[1], layers.bits[site], w, -x, -y, -z)
                x, y, z = _add_slope(layers, turns, layer, site, x, y, z)
                if layer and layers.kick[layer - 1] < 0:
                    _add_slope(layers, turns, layer - 1, site, x, y, z)
