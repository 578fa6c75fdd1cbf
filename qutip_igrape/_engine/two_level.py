"""Many two-level members at once, in closed form, with the vector lanes across members.

A slot turns a member by ``exp(-1j * v . sigma)``, whose cosine and sine are short polynomials in
``v . v``. Only the torque ``Im <costate|sigma|ket>`` runs back, since it turns like any vector.
"""

from collections.abc import Sequence
from math import factorial

import numpy as np

from .jit import helper, kernel
from .simd import LANES, Vector, fma, load, splat, store
from .table import Terms

#: Longer slots are cut, so that no member turns by more radians than this in one.
_MAX_ANGLE = 1.0
_ORDERS = np.arange(12)
#: In x = angle**2: cos, sin / angle, (sin / angle)**2, and (1 - sin * cos / angle) / x.
_SERIES = (-1.0) ** _ORDERS * np.array(
    [
        [top / factorial(2 * k + shift) for k, top in zip(range(len(_ORDERS)), tops)]
        for shift, tops in enumerate((_ORDERS**0, _ORDERS**0, 2 * 4.0**_ORDERS, 4 * 4.0**_ORDERS))
    ]
)
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class TwoLevelPropagator:
    """As `ExactPropagator`, for the dims (2, ..., members), and up to each member's phase."""

    def __init__(
        self, dims: Sequence[int], drift: Terms, controls: Sequence[Terms], tolerance: float
    ) -> None:
        self._count = (count := dims[-1])
        self._tolerance = tolerance
        matrices = np.zeros((1 + len(controls), 2, 2, -(-count // LANES) * LANES), complex)
        for matrix, terms in zip(matrices, (drift, *controls)):
            if (m := terms.get((0, len(dims) - 1))) is not None:
                matrix[m.row // count, m.col // count, m.row % count] = m.data
        fields = np.einsum("xji,gijm->gxm", _PAULI, matrices).real / 2
        self._strengths = np.linalg.norm(fields, axis=1).max(axis=1)
        self._fields = fields.reshape(len(fields), 3, -1, LANES).transpose(2, 0, 1, 3).ravel()

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, *, for_gradient: bool = False
    ) -> np.ndarray:
        weights = np.column_stack([np.ones(len(taus)), amps]) * taus[:, None]
        angle = (abs(weights) @ self._strengths).max()
        self._cuts = cuts = int(angle / _MAX_ANGLE) + 1
        self._weights = weights.repeat(cuts, axis=0) / cuts
        self._taus = taus / cuts
        needed = abs(_SERIES[2]) * (angle / cuts) ** (2 * _ORDERS + 1) > self._tolerance
        self._series = np.ascontiguousarray(_SERIES[:, : max(needed.sum(), 2)][:, ::-1])
        turns = np.empty((len(self._fields) // (3 * len(self._strengths) * LANES), 4, LANES))
        _forward(self._fields, self._weights, self._series, turns.ravel())
        w, x, y, z = turns.transpose(1, 0, 2).reshape(4, -1)[:, : self._count]
        up = w - 1j * z
        down = y - 1j * x
        self._final = np.array(
            [up * ket[0] - down.conj() * ket[1], down * ket[0] + up.conj() * ket[1]]
        )
        return self._final

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        p, q = costate.conj()
        a, b = self._final
        torques = np.zeros((3, -(-self._count // LANES) * LANES))
        parts = np.array([(p * b + q * a).imag, (q * a - p * b).real, (p * a - q * b).imag])
        torques[:, : self._count] = parts.reshape(3, -1, self._count).sum(axis=1)
        by_group = torques.reshape(3, -1, LANES).transpose(1, 0, 2).ravel()
        slopes = np.zeros((len(self._taus), self._cuts, len(self._strengths) - 1, LANES))
        _backward(self._fields, self._weights, self._series, by_group, slopes.ravel())
        return 2 * self._taus[:, None] * (slopes @ np.ones(LANES)).sum(axis=1)


@helper
def _rotation(fields: np.ndarray, at: int, weights: np.ndarray, slot: int) -> tuple[Vector, ...]:
    x = y = z = splat(0.0)
    for generator in range(weights.shape[1]):
        weight = splat(weights[slot, generator])
        here = at + 3 * LANES * generator
        x = fma(weight, load(fields, here), x)
        y = fma(weight, load(fields, here + LANES), y)
        z = fma(weight, load(fields, here + 2 * LANES), z)
    return x, y, z


@helper
def _polynomials(series: np.ndarray, row: int, square: Vector) -> tuple[Vector, ...]:
    first = splat(series[row, 0])
    second = splat(series[row + 1, 0])
    for order in range(1, series.shape[1]):
        first = fma(first, square, splat(series[row, order]))
        second = fma(second, square, splat(series[row + 1, order]))
    return first, second


@kernel
def _forward(
    fields: np.ndarray, weights: np.ndarray, series: np.ndarray, turns: np.ndarray
) -> None:
    """Each member's whole turn, as a quaternion."""
    for group in range(len(turns) // (4 * LANES)):
        a = splat(1.0)
        b = splat(0.0)
        c = splat(0.0)
        d = splat(0.0)
        for slot in range(len(weights)):
            x, y, z = _rotation(fields, group * 3 * LANES * weights.shape[1], weights, slot)
            w, sinc = _polynomials(series, np.int64(0), x * x + y * y + z * z)
            x = sinc * x
            y = sinc * y
            z = sinc * z
            a, b, c, d = (
                w * a - x * b - y * c - z * d,
                w * b + x * a + y * d - z * c,
                w * c + y * a + z * b - x * d,
                w * d + z * a + x * c - y * b,
            )
        store(turns, 4 * LANES * group, a)
        store(turns, 4 * LANES * group + LANES, b)
        store(turns, 4 * LANES * group + 2 * LANES, c)
        store(turns, 4 * LANES * group + 3 * LANES, d)


@kernel
def _backward(
    fields: np.ndarray,
    weights: np.ndarray,
    series: np.ndarray,
    torques: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Turn the torque back, and project its mean over each slot on each control's field."""
    controls = weights.shape[1] - 1
    two = splat(2.0)
    for group in range(len(torques) // (3 * LANES)):
        at = group * 3 * LANES * weights.shape[1]
        here = group * 3 * LANES
        a = load(torques, here)
        b = load(torques, here + LANES)
        c = load(torques, here + 2 * LANES)
        for slot in range(len(weights) - 1, -1, -1):
            x, y, z = _rotation(fields, at, weights, slot)
            square = x * x + y * y + z * z
            second, third = _polynomials(series, np.int64(2), square)
            p = b * z - c * y
            q = c * x - a * z
            r = a * y - b * x
            u = q * z - r * y
            v = r * x - p * z
            w = p * y - q * x
            mean_x = a + second * p + third * u
            mean_y = b + second * q + third * v
            mean_z = c + second * r + third * w
            for control in range(controls):
                field = at + 3 * LANES * (control + 1)
                out = LANES * (slot * controls + control)
                slope = fma(mean_x, load(fields, field), load(slopes, out))
                slope = fma(mean_y, load(fields, field + LANES), slope)
                store(slopes, out, fma(mean_z, load(fields, field + 2 * LANES), slope))
            first = two - two * third * square
            second = two * second
            a = a + first * p + second * u
            b = b + first * q + second * v
            c = c + first * r + second * w
