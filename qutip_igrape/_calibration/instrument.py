"""A simulated instrument."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._model.model import Model
from .._runtime import checks, memory
from .._runtime.workers import one_blas_thread
from .patch import Setup
from .readings import BYTES_PER_READING

NEEDS_DT = (
    "dt is needed: the system has no clock of its own, and arrays do not say how long a slot is. "
    "Give dt."
)


class Probes(list[np.ndarray]):
    """The pulses of one round. They know their clock, and whether anyone has asked for it."""

    def __init__(self, pulses: Iterable[np.ndarray], dt: float) -> None:
        super().__init__(pulses)
        self._dt = dt
        self.is_clock_read = False

    @property
    def dt(self) -> float:
        self.is_clock_read = True
        return self._dt


def checked_pulses(name: str, given: object, setup: Setup) -> list[np.ndarray]:
    if not checks.is_sequence(given) or not len(given):
        raise TypeError(
            f"{name} must be a list of arrays [slot, control], but got {checks.brief(given)}."
        )
    count = len(setup.model.controls)
    pulses = [checks.reals(f"{name}[{index}]", own) for index, own in enumerate(given)]
    for index, amps in enumerate(pulses):
        if amps.ndim != 2 or amps.shape[1] != count or not len(amps):
            raise ValueError(
                f"{name}[{index}] has shape {amps.shape}. It must have one row a slot and {count} "
                "columns, one a control."
            )
    return pulses


class VirtualInstrument:
    """`errors` is [site, level]: the chances of misreading a 0 and a 1."""

    def __init__(
        self, model: Model, dt: float | None, errors: np.ndarray, seed: int | None
    ) -> None:
        self._model = model
        self._dt = dt
        self._errors = errors
        self._rng = np.random.default_rng(seed)
        self._setups: dict[float, Setup] = {}

    def __call__(self, pulses: Sequence[np.ndarray], shots: int) -> list[np.ndarray]:
        shots = checks.integer("shots", shots)
        setup = self._setup_for(pulses.dt if isinstance(pulses, Probes) else self._dt)
        sent = checked_pulses("pulses", pulses, setup)
        needed = BYTES_PER_READING * shots * len(sent) * len(setup.model.dims)
        memory.fits(f"shots={shots}", needed, "Give fewer.")
        with one_blas_thread():
            return [self._read(setup, amps, shots) for amps in sent]

    def _setup_for(self, dt: float | None) -> Setup:
        if dt is None:
            raise ValueError(f"{NEEDS_DT[:-1]} to virtual_instrument.")
        if self._dt and not math.isclose(dt, self._dt):
            raise ValueError(
                f"the instrument's clock is {self._dt:g}, but the probes have slots of {dt:g}. "
                "Give calibrate and virtual_instrument the same dt."
            )
        if dt not in self._setups:
            self._setups[dt] = Setup(self._model, (), dt)
        return self._setups[dt]

    def _read(self, setup: Setup, amps: np.ndarray, shots: int) -> np.ndarray:
        levels = np.zeros((shots, len(setup.model.dims)), int)
        for driven in setup.driven_by(amps):
            patch = setup.converged_patch(driven, [amps], np.zeros(0))
            chances = patch.at(np.zeros(0), False).chances([patch.signal(amps)])[0, 0]
            outcomes = self._rng.choice(len(chances), shots, p=chances / chances.sum())
            levels[:, patch.sites] = np.transpose(
                np.unravel_index(outcomes, [2] * len(patch.sites))
            )
        is_wrong = self._rng.random(levels.shape) < self._errors[np.arange(levels.shape[1]), levels]
        return (levels ^ is_wrong)[:, setup.model.qubits]
