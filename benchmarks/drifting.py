"""Pulses for a chip that drifts, and the gradient of a loss to coloured noise."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import qutip
from matplotlib.figure import Figure
from scipy import sparse

import qutip_igrape as ig
from qutip_igrape._engine.filtering import ALWAYS, FilteredLoss, Source
from qutip_igrape._inputs.noise import Noise
from qutip_igrape._replay.shots import Mean
from tests import problems

from .calibrated import EIGHT, chip_files
from .drawn import DRIFT, mean_under_drift
from .engine import medians
from .runs import Rows, figures, folder

_HEADING = ["GHZ on kolkata's", "designed", "mean fidelity", "by independent draws"]
_HEADING += ["with T1 and T2 too", "pulse (ns)", "time (s)"]
_CAUSES = ("pulse", "frequency", "coupling", "gain", "T1", "T2")


def _designs(qubits: Any, quick: bool, **options: Any) -> Iterator[tuple[str, ig.Result, Any]]:
    """Each with its simulation under the drift, T1 and T2."""
    chip = ig.devices.read_ibm_backend(*chip_files("kolkata"), qubits)
    noise = ig.devices.deviations(chip, **DRIFT)
    target = ig.targets.ghz(len(chip.dims), levels=3, mps=len(chip.dims) > 8)
    for name, given in (("with `noise`", noise), ("blind", None))[quick:]:
        result = ig.optimize_state_igrape(chip, target, noise=given, seed=0, num_cpus=1, **options)
        yield name, result, ig.simulate(result, None, noise)


def _mean(experiment: Any) -> float:
    """Under the drift alone, from the draws that the experiment has already played."""
    losses = experiment._losses
    with_no_relaxation = Mean(1 - losses.result.fidelity, False)
    return 1 - losses.mean(with_no_relaxation).error


def _against_draws(title: str, qubits: list[int], quick: bool) -> Rows:
    for name, result, experiment in _designs(qubits, quick):
        drawn = mean_under_drift(chip_files("kolkata")[0], qubits, result)
        fidelities = f"{_mean(experiment):.4f}", f"{drawn:.4f}", f"{experiment.fidelity:.3f}"
        yield [title, name, *fidelities, f"{result.evo_time:.0f}", figures(result.wall_time)]


def drift(quick: bool) -> Rows:
    yield _HEADING
    yield from _against_draws("0 and 1", [0, 1], quick)
    if not quick:
        yield from _against_draws("eight", EIGHT, quick)


def drifting_chip(quick: bool) -> Rows:
    heading = ["designed", "mean fidelity", "with T1 and T2 too", "pulse (ns)", "time (s)"]
    yield [*heading, *(f"lost to {cause}" for cause in _CAUSES)]
    if quick:
        return
    picture = Figure(figsize=(10, 4.6), layout="constrained")
    designs = _designs(None, quick, free_phases=True, fid_err_targ=0.02)
    for ax, (name, result, experiment) in zip(picture.subplots(1, 2), designs):
        lost = dict.fromkeys(_CAUSES, 0.0)
        for line, loss in experiment.budget.items():
            lost[line.split()[0]] += loss
        ig.plotting.budget(experiment, ax)
        fidelities = f"{_mean(experiment):.3f}", f"{experiment.fidelity:.3f}"
        title = "Designed {}: {} under drift, {} with T1 and T2".format(name, *fidelities)
        ax.set_title(title.replace("`", ""), fontsize="medium")
        cost = f"{result.evo_time:.0f}", figures(result.wall_time)
        yield [name, *fidelities, *cost, *(f"{loss:.3f}" for loss in lost.values())]
    picture.savefig(folder(False) / "budget.png", dpi=80)


def flicker(quick: bool) -> Rows:
    yield ["designed", "lowest mean fidelity", "time (s)"]
    problem = problems.flicker()
    for name, given in (("with `noise`", problem["noise"]), ("blind", None)):
        options = problem | {"noise": given, "num_cpus": 1}
        results = [ig.optimize_gate(**options, seed=seed) for seed in range(1 if quick else 5)]
        lowest = min(ig.simulate(result, noise=problem["noise"]).fidelity for result in results)
        yield [name, f"{lowest:.4f}", figures(np.median([result.wall_time for result in results]))]


def filter_gradient(quick: bool) -> Rows:
    """A gate on two qubits, each with 1/f dephasing: 200 slots and 200 frequencies."""
    import filter_functions as ff

    yield ["filter_functions (ms)", "ours (ms)", "gain", "the gradients differ by"]
    x, y, z, one = (
        own.full() for own in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2))
    )
    on_each = [(np.kron(own, one) / 2, np.kron(one, own) / 2) for own in (x, y, z)]
    controls, dephasing, drift = [*on_each[0], *on_each[1]], on_each[2], np.kron(z, z) / 8
    amps, taus = np.random.default_rng(0).uniform(-1, 1, (200, 4)), np.full(200, 0.1)
    frequencies = np.geomspace(1e-3, 0.3, 200)
    density = 1e-4 / frequencies

    def theirs() -> np.ndarray:
        names = [f"control {k}" for k in range(4)]
        driven = [*map(list, zip(controls, amps.T, names)), [drift, np.ones(200), "drift"]]
        pulse = ff.PulseSequence(driven, [[own, np.ones(200)] for own in dephasing], taus)
        slopes = ff.gradient.infidelity_derivative(pulse, density, 2 * np.pi * frequencies, names)
        return slopes.sum(axis=0)

    noise = Noise("flicker", {}, None, (frequencies, density))
    sources = [Source({ALWAYS: own}, noise.modes, noise.highest_frequency) for own in dephasing]
    first, *rest = ({(0,): sparse.coo_array(own)} for own in (drift, *controls))
    ours = partial(FilteredLoss((4,), first, rest, np.eye(4) / 2, sources, 1.0), amps, taus)
    distance = np.linalg.norm(ours()[1] - theirs()) / np.linalg.norm(theirs())
    slow, fast = medians(5, theirs, ours)
    yield [figures(1e3 * slow), figures(1e3 * fast), f"{figures(slow / fast)}x", f"{distance:.0e}"]


TABLES = drift, drifting_chip, flicker, filter_gradient
