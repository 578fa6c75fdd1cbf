"""Fits to the counts of a simulated machine, and pulses that are designed on them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip

import qutip_igrape as ig
from tests import true_atoms

from .calibrated import EIGHT, chip_files
from .runs import Rows, figures
from .true_chip import UNCALIBRATED, TrueChip

_DRAWS = 5
_DRAWS_FOR_ERRORS = 30
_HEADING = ["draw", "GHZ on the true chip", "reduced chi-squared", "the fit (s)"]


def _timed_fit(
    system: ig.ControlSystem,
    unknown: list[ig.Deviation],
    instrument: Callable[[list[np.ndarray], int], list[np.ndarray]],
    shots: int,
    seed: int,
    dt: float | None = None,
) -> tuple[ig.Fit, float]:
    """With the seconds, less those of the instrument."""
    measuring = []

    def measure(pulses: list[np.ndarray], shots: int) -> list[np.ndarray]:
        began = time.perf_counter()
        readings = instrument(pulses, shots)
        measuring.append(time.perf_counter() - began)
        return readings

    began = time.perf_counter()
    fit = ig.calibrate(system, unknown, measure, shots, seed, dt=dt)
    return fit, time.perf_counter() - began - sum(measuring)


def _fitted(name: str, qubits: list[int], shots: int, seed: int) -> tuple[TrueChip, ig.Fit, float]:
    content, properties = chip_files(name)
    chip = ig.devices.read_ibm_backend(content, properties, qubits)
    true = TrueChip(content, qubits, seed)
    unknown = ig.devices.deviations(chip, **UNCALIBRATED)
    return true, *_timed_fit(chip, unknown, true.measure, shots, seed)


def _ghz_on(true: TrueChip, model: ig.ControlSystem, **options: Any) -> str:
    target = ig.targets.ghz(len(model.dims), levels=3)
    result = ig.optimize_state_igrape(model, target, free_phases=True, seed=0, **options)
    return f"{true.ghz_fidelity(result.final_amps):.4f}"


def calibration(quick: bool) -> Rows:
    yield ["draw", "Bell, from the file", "from the fit", "reduced chi-squared", "the fit (s)"]
    published = ig.devices.read_ibm_backend(*chip_files("kolkata"), [0, 1])
    for seed in range(1 if quick else _DRAWS):
        true, fit, seconds = _fitted("kolkata", [0, 1], 100_000, seed)
        kept = (_ghz_on(true, model, fid_err_targ=2e-4) for model in (published, fit.system))
        yield [seed, *kept, f"{fit.reduced_chi_squared:.2f}", figures(seconds)]


def stated_errors(quick: bool) -> Rows:
    yield ["draws", "true values", "within one stated error", "within two", "within three"]
    draws = 1 if quick else _DRAWS_FOR_ERRORS
    misses = []
    for seed in range(draws):
        true, fit, _ = _fitted("kolkata", [0, 1], 100_000, seed)
        misses += [abs(fit.values[name] - x) / fit.errors[name] for name, x in true.errors.items()]
    yield [draws, len(misses), *(f"{np.mean(np.less(misses, k)):.1%}" for k in (1, 2, 3))]


def _on_a_chip(name: str, qubits: list[int], draws: int) -> Rows:
    yield _HEADING
    for seed in range(draws):
        true, fit, seconds = _fitted(name, qubits, 1_000_000, seed)
        yield [seed, _ghz_on(true, fit.system), f"{fit.reduced_chi_squared:.2f}", figures(seconds)]


def calibration_of_five(quick: bool) -> Rows:
    return _on_a_chip("manila", [0, 1, 2, 3, 4], 0 if quick else _DRAWS)


def calibration_of_eight(quick: bool) -> Rows:
    return _on_a_chip("kolkata", EIGHT, 0 if quick else _DRAWS)


def calibration_of_atoms(quick: bool) -> Rows:
    yield ["draw", "CZ, from the model", "from the fit", "reduced chi-squared", "the fit (s)"]
    model, unknown = true_atoms.model()
    for seed in range(1 if quick else _DRAWS):
        true = true_atoms.TrueAtoms(seed)
        fit, seconds = _timed_fit(model, unknown, true.measure, 100_000, seed, true_atoms.CLOCK)
        kept = []
        for system in (model, fit.system):
            result = ig.optimize_gate(system, qutip.gates.cz_gate(), fid_err_targ=2e-4, seed=0)
            kept.append(f"{true.cz_fidelity(result.final_amps, result.dt):.4f}")
        yield [seed, *kept, f"{fit.reduced_chi_squared:.2f}", figures(seconds)]


TABLES = calibration, stated_errors, calibration_of_five, calibration_of_eight, calibration_of_atoms
