"""Fits to the counts of a simulated instrument."""

import time

import numpy as np
import qutip

import qutip_igrape as ig
from tests import reference

from .calibrated import chip_files
from .runs import Rows, figures

_UNCALIBRATED = {"frequency": 200e-6, "anharmonicity": 2e-3, "coupling": 0.1, "gain": 0.03}
_UNCALIBRATED |= {"phase": 0.05, "crosstalk": 0.02}


def _bell_on(true: ig.ControlSystem, model: ig.ControlSystem) -> float:
    """By SciPy, in the true chip's dressed basis, and up to free phases."""
    options = {"free_phases": True, "fid_err_targ": 2e-4, "seed": 0, "num_cpus": 2}
    result = ig.optimize_state_igrape(model, qutip.ghz_state(2), **options)
    ket = reference.play(
        true.drift, true.controls, result.final_amps, result.dt, qutip.basis(25, 0)
    )
    vectors = np.linalg.eigh(true.drift.full())[1]
    dressed = vectors[:, abs(vectors[[0, 6]]).argmax(axis=1)]
    return float(abs(ket @ dressed.conj()).sum() ** 2 / 2)


def calibration(quick: bool) -> Rows:
    yield ["draw", "Bell, from the file", "from the fit", "reduced chi-squared", "time (s)"]
    files = chip_files("kolkata")
    chip, tall = (ig.devices.read_ibm_backend(*files, [0, 1], levels) for levels in (3, 5))
    unknown, on_tall = (ig.devices.deviations(own, **_UNCALIBRATED) for own in (chip, tall))
    for seed in range(1 if quick else 5):
        rng = np.random.default_rng(seed)
        true = tall.deviated(on_tall, [own.sigma * rng.normal() for own in on_tall])
        measure = ig.virtual_instrument(true, [0.01, 0.03], seed)
        began = time.perf_counter()
        fit = ig.calibrate(chip, unknown, measure, 100_000, seed)
        seconds = figures(time.perf_counter() - began)
        kept = (f"{_bell_on(true, model):.4f}" for model in (chip, fit.system))
        yield [seed, *kept, f"{fit.reduced_chi_squared:.2f}", seconds]


TABLES = (calibration,)
