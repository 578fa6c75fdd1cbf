"""Tunable couplers, played in the laboratory frame; and a fluxonium with its richer model."""

import numpy as np
import qutip

import qutip_igrape as ig
from tests import reference

from .lab_frame import LabFrame, grid, line
from .runs import Rows, figures, peak_megabytes

CZ = qutip.gates.cz_gate()


def fluxoniums(levels: int, **more: object) -> ig.ControlSystem:
    """Two at half a flux quantum, whose charges are coupled and driven. Time is in ns."""
    import scqubits

    energies = []
    charges = []
    for site, (inductive, josephson) in enumerate([(1.0, 4.0), (0.8, 4.2)]):
        circuit = scqubits.Fluxonium(josephson, 1.0, inductive, 0.5, 80)
        values = circuit.eigenvals(12)[:levels]
        charge = circuit.matrixelement_table("n_operator", evals_count=12)[:levels, :levels]
        energies.append((qutip.qdiags(2 * np.pi * (values - values[0]), 0), site))
        charges.append(qutip.Qobj(charge))
    drift = [*energies, (2 * np.pi * 0.2 * qutip.tensor(charges), (0, 1))]
    controls = [(charge, site) for site, charge in enumerate(charges)]
    bound = 2 * np.pi * 0.3
    return ig.ControlSystem.from_terms([levels] * 2, drift, controls, (), -bound, bound, **more)


def _on_twelve_levels(result: ig.Result) -> float:
    system = fluxoniums(12)
    vectors = np.linalg.eigh(system.drift.full())[1]
    kets = []
    for place in (0, 1, 12, 13):
        vector = vectors[:, abs(vectors[place]).argmax()]
        kets.append(vector * abs(vector[place]) / vector[place])
    played = (system.drift, system.controls, result.final_amps, result.dt)
    overlaps = [np.vdot(ket, reference.play(*played, qutip.Qobj(ket))) for ket in kets]
    turns = np.exp(-1j * result.phases @ np.indices((2, 2)).reshape(2, -1))
    return abs(np.mean(CZ.diag() * turns * overlaps)) ** 2


def _row(title: str, result: ig.Result, true: float) -> list[str]:
    own = f"{result.extended_fidelity:.5f}"
    return [title, own, f"{true:.5f}", figures(result.evo_time), figures(result.wall_time)]


def couplers(quick: bool) -> Rows:
    yield ["problem", "`extended_fidelity`", "by independent code", "pulse (ns)", "time (s)"]
    chip = ig.devices.tunable_coupler_lattice(**line(4))
    true = LabFrame(**line(4))
    one = qutip.qeye(2)
    for title, layer, whole in (
        ("A CZ in the middle of four qubits", [(CZ, [1, 2])], one & CZ & one),
        ("Two CZs at once", [(CZ, [0, 1]), (CZ, [2, 3])], CZ & CZ),
    )[: 1 if quick else None]:
        result = ig.optimize_gate(chip, layer, free_phases=True, fid_err_targ=5e-4, seed=0)
        yield _row(title, result, true.gate_fidelity(result, whole))
    if quick:
        return
    result = ig.optimize_state_igrape(chip, qutip.ghz_state(4), fid_err_targ=2e-3, seed=0)
    yield _row("GHZ on the four", result, true.fidelity(result, qutip.ghz_state(4)))
    pair = fluxoniums(4, richer=fluxoniums(8))
    result = ig.optimize_gate(
        pair, CZ, free_phases=True, basis="dressed", fid_err_targ=1.5e-3, seed=0
    )
    yield _row("A CZ on two fluxoniums", result, _on_twelve_levels(result))


def coupler_lattice(quick: bool) -> Rows:
    yield ["GHZ on", "sites", "`extended_fidelity`", "pulse (ns)", "time (s)", "peak memory (MB)"]
    side = 2 if quick else 10
    chip = ig.devices.tunable_coupler_lattice(**grid(side, side))
    target = ig.targets.ghz(side**2, mps=True)
    result = ig.optimize_state_igrape(chip, target, fid_err_targ=0.05, seed=0, num_cpus=2)
    fidelity = f"{result.extended_fidelity:.3f} ± {result.fidelity_uncertainty:.3f}"
    costs = (result.evo_time, result.wall_time, peak_megabytes())
    yield [f"{side} x {side} qubits", len(chip.dims), fidelity, *map(figures, costs)]


TABLES = (couplers, coupler_lattice)
