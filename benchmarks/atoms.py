"""The cat of Omran et al. on a chain of atoms, on two cores."""

from typing import Any

import numpy as np
import quimb.tensor as qtn
from scipy import sparse
from scipy.special import jv

import qutip_igrape as ig
from tests import problems, reference

from .runs import Rows, figures, ours


def _on_mirror_pairs(result: ig.Result, target: Any) -> float:
    """By SciPy's sparse products and a Chebyshev series, on all states that mirroring keeps."""
    system, count = result.system, len(result.system.dims)
    mirrored = np.arange(2**count).reshape([2] * count).T.ravel()
    _, pair, sizes = np.unique(np.minimum(mirrored, np.arange(2**count)), False, True, True)
    basis = sparse.csr_array((sizes[pair] ** -0.5, (np.arange(2**count), pair)))
    drift, drive, detuning = (
        basis.T @ operator.to("csr").data_as("csr_matrix").real @ basis
        for operator in (system.drift, *system.controls)
    )
    ket = np.eye(1, len(sizes), dtype=complex)[0]
    for (rabi, delta), slots in reference.runs(result.final_amps):
        diagonal = drift.diagonal() + delta * detuning.diagonal()
        middle, radius = (
            diagonal.min() + np.ptp(diagonal) / 2,
            (np.ptp(diagonal) + count * rabi) / 2,
        )
        twice = sparse.csr_array(2 / radius * (rabi * drive + sparse.diags(diagonal - middle)))
        series = jv(np.arange(500), radius * slots * result.dt)
        last, term, ket = ket, twice @ ket / 2, series[0] * ket
        for order in range(1, np.flatnonzero(abs(series) > 1e-10).max() + 1):
            ket += 2 * (-1j) ** order * series[order] * term
            last, term = term, twice @ term - last
    return abs(np.vdot(basis.T @ target.full().ravel(), ket)) ** 2


def atoms(quick: bool) -> Rows:
    yield ["atoms", "fidelity", "iterations", "time (s)"]
    for count in (14,) if quick else (14, 16, 18, 20):
        options = {"fid_err_targ": 0.03, "num_cpus": 2, "max_wall_time": 1200, "seed": 0}
        run = ours(**problems.atom_chain(count), check=_on_mirror_pairs, **options)
        iterations = sum(len(step.cost_history) - 1 for step in run.result.steps)
        yield [count, f"{run.fidelity:.4f}", iterations, figures(run.seconds)]


def long_chains(quick: bool) -> Rows:
    yield ["problem", "goal", "fidelity", "iterations", "time (s)"]
    for title, count, evo_time, is_cat, goal in (
        ("the cat on 32 atoms, in 2.5 us", 32, 2.5, True, 0.93),
        ("alternating order on 51, with no shifts, in 3 us", 51, 3.0, False, 0.85),
    )[: 0 if quick else None]:
        system = problems.atom_line(count, has_shifts=is_cat)
        target = qtn.MPS_computational_state(("10" * count)[:count])
        if is_cat:
            target = (target + qtn.MPS_computational_state("01" * (count // 2))) / np.sqrt(2)
        options = {"evo_time": evo_time, "fid_err_targ": 1 - goal, "num_cpus": 2, "seed": 0}
        result = ig.optimize_state_igrape(system, target, **options)
        found = f"{result.fidelity:.4f} ± {result.fidelity_uncertainty:.4f}"
        yield [title, goal, found, len(result.steps[0].cost_history), figures(result.wall_time)]


TABLES = atoms, long_chains
