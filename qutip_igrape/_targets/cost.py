"""The user's own function of the final states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import qutip

from .._inputs.convert import space_of
from .._model.oscillators import padded
from .._model.terms import Sites
from .._runtime import checks
from .._runtime.user_function import UserFunctionError, called, real_values
from .ends import Ends, Report
from .support import UNLIKE_A_STATE

_STEP = 1e-6
#: Without a gradient, the cost is called twice for each real number in the states.
_MAX_NUMBERS = 20_000
_SAMPLES = 6
#: With a goal, the error follows the cost down to this share of its range above the goal.
_KNEE_AT_GOAL = 1e-4
#: Its scale is at most so many times the distance from the nearest sample to the goal.
_MAX_STEEPNESS = 1e3
_GRADIENT_TOLERANCE = 1e-3
_FOR_TARGETS = "That is for a target. Write it into the cost, which sees all sites."


@dataclass(frozen=True, eq=False)
class UserCost:
    """The search needs an error above 0, and a cost has no known floor. So with
    ``x = (cost - origin) / scale``, the error is ``(x + sqrt(x**2 + 4 * knee**2)) / 2``."""

    dims: Sites  # of the states that it takes
    goal: float | None
    is_list: bool  # whether `initial` was one
    origin: float = 0.0
    scale: float = 1.0
    knee: float = 1.0
    function: Callable[..., object] | None = None  # None once it is saved
    gradient: Callable[..., object] | None = None
    gradient_factor: float = 1.0


class CostEnds(Ends[UserCost]):
    """Several initial states are one batch, as a gate's are."""

    noun = "a cost"
    refusals = UNLIKE_A_STATE | dict.fromkeys(
        ("subsystem", "spectators", "free_phases", "environment"), _FOR_TARGETS
    )
    is_infidelity = False

    @property
    def loss_weight(self) -> float:
        return 1.0

    @property
    def figure(self) -> str:
        return "cost"

    @property
    def kets(self) -> int:
        return self.initial.tensor.shape[-1] if self.target.is_list else 0  # type: ignore[union-attr]

    @property
    def cost(self) -> "_Error":
        return _Error(self, self.options.shares(len(self.members)))

    @property
    def goal(self) -> float:
        return 0.0 if self.target.goal is None else self.error_of(self.target.goal)

    @property
    def has_goal(self) -> bool:
        return self.target.goal is not None

    @property
    def pools_members(self) -> bool:
        return self.options.weights is not None

    def error_of(self, value: float) -> float:
        x = (value - self.target.origin) / self.target.scale
        knee = self.target.knee
        root = np.hypot(x, 2 * knee)
        return float((x + root) / 2 if x > 0 else 2 * knee**2 / (root - x))

    def value_of(self, error: float) -> float:
        own = self.target
        return float(own.origin + own.scale * (error - own.knee**2 / error))

    def report(self, error: float) -> Report:
        return Report(cost=self.value_of(error))

    def taller_target(self, dims: Sites) -> UserCost:
        return self.target

    @cached_property
    def _space(self) -> object:
        return space_of(replace(self.given, dims=self.target.dims), self.sites)

    @property
    def _count(self) -> int:
        return self.kets or 1

    def states_of(self, final: np.ndarray) -> np.ndarray:
        """[state, row, column], on the levels that the cost knows."""
        levels = tuple(map(slice, self.target.dims))
        size = prod(self.target.dims)
        batch = (*self.shape[: len(self.sites)], self._count)
        if not self.is_open:
            return (
                np.sqrt(self._count) * final.reshape(batch)[levels].reshape(size, -1).T[..., None]
            )
        blocks = final.reshape(*batch, *batch)[*levels, :, *levels]
        return self._count * np.einsum("ikjk->kij", blocks.reshape(size, -1, size, self._count))

    def costate_of(self, slopes: np.ndarray) -> np.ndarray:
        """The adjoint of `states_of`."""
        own = (*self.target.dims, self._count)
        batch = (*self.shape[: len(self.sites)], self._count)
        if not self.is_open:
            return padded(np.sqrt(self._count) * slopes[..., 0].T.reshape(own), batch)
        blocks = self._count * np.einsum("kij,kl->ikjl", slopes, np.eye(self._count))
        return padded(blocks.reshape(*own, *own), (*batch, *batch))

    @cached_property
    def _qobj_dims(self) -> object:
        """QuTiP's own object for them, since it parses a list anew for every Qobj."""
        size = prod(self.target.dims)
        if self.is_open:
            return qutip.Qobj(np.zeros((size, size)), dims=[self._space, self._space])._dims
        return qutip.Qobj(np.zeros((size, 1)), dims=[self._space, [1]])._dims

    def _qobjs(self, states: np.ndarray) -> list[qutip.Qobj]:
        return [qutip.Qobj(state, dims=self._qobj_dims) for state in states]

    def value_at(self, states: np.ndarray) -> float:
        if self.target.function is None:
            raise ValueError("a saved result holds no code, so its cost cannot be found anew.")
        given = called("cost", self.target.function, *self._qobjs(states))
        return float(real_values("cost", given, (), "one real number"))

    def exact_value(self, final: np.ndarray) -> float:
        (read,) = self.readout(final[None], np.zeros(0))
        return self.value_at(self.states_of(read))

    def _slope_along(self, states: np.ndarray, direction: np.ndarray) -> float:
        step = _STEP * direction
        return (self.value_at(states + step) - self.value_at(states - step)) / (2 * _STEP)

    def slopes_at(self, states: np.ndarray) -> np.ndarray:
        """``d cost / d conj(state)``, so that the cost moves by ``2 Re <slopes|d state>``."""
        if self.target.gradient is not None:
            return self.target.gradient_factor * self._given_slopes(states)
        slopes = np.zeros(states.shape, complex)
        for index, row, column in np.ndindex(states.shape):
            is_paired = self.is_open and row != column  # a density matrix stays Hermitian
            if is_paired and row > column:
                continue
            for unit in (1, 1j) if is_paired or not self.is_open else (1,):
                direction = np.zeros(states.shape, complex)
                direction[index, row, column] = unit
                if is_paired:
                    direction[index, column, row] = np.conj(unit)
                slopes += direction * self._slope_along(states, direction) / (4 if is_paired else 2)
        return slopes

    def _given_slopes(self, states: np.ndarray) -> np.ndarray:
        assert self.target.gradient is not None
        given = called("gradient", self.target.gradient, *self._qobjs(states))
        is_lone = getattr(given, "shape", None) in _shapes_of(states[0])
        entries = [given] if is_lone or not checks.is_sequence(given) else list(given)
        arrays = [own.full() if isinstance(own, qutip.Qobj) else np.asarray(own) for own in entries]
        are_right = all(a.shape in _shapes_of(states[0]) and a.dtype.kind in "ifc" for a in arrays)
        if len(arrays) != len(states) or not are_right:
            raise UserFunctionError(
                f"gradient must return a list of {len(states)}, each of the shape "
                f"{states[0].shape} of its state, but returned {checks.brief(given)}."
            )
        slopes = np.array([array.reshape(states[0].shape) for array in arrays], complex)
        if not np.isfinite(slopes).all():
            raise UserFunctionError("gradient returned NaN or infinity. Make it finite.")
        return (slopes + slopes.conj().swapaxes(1, 2)) / 2 if self.is_open else slopes

    def _turned(self, states: np.ndarray, rng: np.random.Generator, angle: float) -> np.ndarray:
        """After a random unitary that moves them, by a phase on each of a few vectors."""
        size = states.shape[1]
        for _ in range(3):
            noise = rng.normal(size=(size, 2)) @ [1, 1j] / np.sqrt(size)
            vector = noise + np.einsum("kij,kj->i", states, rng.normal(size=states.shape[::2]))
            vector /= np.linalg.norm(vector)
            factor = np.exp(1j * angle) - 1
            states = states + factor * vector[:, None] * (vector.conj() @ states)[:, None]
            if self.is_open:
                states = states + np.conj(factor) * (states @ vector)[..., None] * vector.conj()
        return states

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        start = self.states_of(self.start)
        rng = np.random.default_rng(0)
        return [self._turned(start, rng, angle) for angle in np.linspace(1, np.pi, _SAMPLES)]

    def sampled_values(self) -> np.ndarray:
        """At a few fixed states. They give its scale, and tell it from another cost."""
        return np.array([self.value_at(states) for states in self._samples])

    def scaled_target(self) -> UserCost:
        """With the scale of its values near the start, and its gradient checked."""
        own = self.target
        start = self.states_of(self.start)
        if own.gradient is None and start.size * (1 if self.is_open else 2) > _MAX_NUMBERS:
            raise ValueError(
                f"gradient is missing, and the states hold {start.size} amplitudes: too many to "
                "differentiate the cost numerically. Give gradient."
            )
        values = self.sampled_values().tolist()
        origin = min(values) if own.goal is None else own.goal
        spread = np.ptp([*values, origin]) or abs(origin) or 1.0
        # A steep cost has a range in which all that happens near its goal would be rounding.
        distances = abs(np.subtract(values, origin))
        spread = min(spread, _MAX_STEEPNESS * distances[distances > 0].min(initial=np.inf))
        knee = 0.1 if own.goal is None else _KNEE_AT_GOAL
        # Rounded, since a checkpoint must know the problem on another CPU too.
        scale = float(f"{2 * spread:.2g}")
        origin = scale * round(origin / scale, 2) if own.goal is None else origin
        factor = 1.0 if own.gradient is None else self._gradient_factor(self._samples[:3], scale)
        return replace(own, origin=origin, scale=scale, knee=knee, gradient_factor=factor)

    def _gradient_factor(self, samples: Sequence[np.ndarray], scale: float) -> float:
        """By a density matrix, ``O`` and ``O / 2`` are both read as the slope of ``tr(O rho)``."""
        numerical = []
        given = []
        for seed, states in enumerate(samples):
            ahead = self._turned(states, np.random.default_rng(seed), _STEP)
            behind = self._turned(states, np.random.default_rng(seed), -_STEP)
            numerical.append((self.value_at(ahead) - self.value_at(behind)) / _STEP)
            given.append(2 * np.vdot(self._given_slopes(states), ahead - behind).real / _STEP)
        allowed = _GRADIENT_TOLERANCE * np.linalg.norm(numerical) + 1e-8 * scale
        for factor in (1.0, 0.5) if self.is_open else (1.0,):
            if np.linalg.norm(factor * np.array(given) - numerical) <= allowed:
                return factor
        worst = np.argmax(abs(np.subtract(given, numerical)))
        raise ValueError(
            f"gradient does not fit cost: along a test direction it gives the slope "
            f"{given[worst]:.4g}, and the cost has {numerical[worst]:.4g}. Return d cost / d "
            "conj(state), which is A * ket for the cost <ket|A|ket>; or leave gradient out."
        )


def _shapes_of(state: np.ndarray) -> list[tuple[int, ...]]:
    return [state.shape, state.shape[:1]] if state.shape[1] == 1 else [state.shape]


@dataclass(frozen=True)
class _Error:
    ends: CostEnds
    weights: np.ndarray | None

    def __call__(self, final: np.ndarray) -> tuple[float, np.ndarray]:
        errors, costates = self.of_members(final[None])
        return float(errors[0]), costates[0]

    def of_members(self, finals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With weights, each member has the error of the mean cost."""
        ends = self.ends
        states = [ends.states_of(final) for final in finals]
        values = np.array([ends.value_at(own) for own in states])
        if self.weights is not None and len(values) % len(self.weights) == 0:
            means = values.reshape(-1, len(self.weights)) @ self.weights
            values = means.repeat(len(self.weights))
        errors = np.array([ends.error_of(value) for value in values])
        by_value = 1 / (ends.target.scale * (1 + (ends.target.knee / errors) ** 2))
        costates = [
            slope * ends.costate_of(ends.slopes_at(own)) for slope, own in zip(by_value, states)
        ]
        return errors, np.reshape(costates, finals.shape)
