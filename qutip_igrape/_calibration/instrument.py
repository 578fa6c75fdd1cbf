"""A simulated instrument."""

from collections.abc import Sequence

import numpy as np

from .._runtime import checks
from .._runtime.workers import one_blas_thread
from .patch import Setup

#: For one site in one shot, with the copies that checking and counting take.
BYTES_PER_READING = 32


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

    def __init__(self, setup: Setup, errors: np.ndarray, seed: int | None) -> None:
        self._setup = setup
        self._errors = errors
        self._rng = np.random.default_rng(seed)

    def __call__(self, pulses: Sequence[np.ndarray], shots: int) -> list[np.ndarray]:
        shots = checks.integer("shots", shots)
        with one_blas_thread():
            return [
                self._read(amps, shots) for amps in checked_pulses("pulses", pulses, self._setup)
            ]

    def _read(self, amps: np.ndarray, shots: int) -> np.ndarray:
        setup = self._setup
        levels = np.zeros((shots, len(setup.model.dims)), int)
        for driven in setup.driven_by(amps):
            patch = setup.converged_patch(driven, [amps], np.zeros(0))
            chances = patch.at(np.zeros(0), False).chances([patch.signal(amps)])[0, 0]
            outcomes = self._rng.choice(len(chances), shots, p=chances / chances.sum())
            levels[:, patch.sites] = np.transpose(
                np.unravel_index(outcomes, [2] * len(patch.sites))
            )
        is_wrong = self._rng.random(levels.shape) < self._errors[np.arange(levels.shape[1]), levels]
        return levels ^ is_wrong
