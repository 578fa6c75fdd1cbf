"""Whole chips, from the calibrations that IBM publishes in the package qiskit-ibm-runtime."""

import json
import time
from dataclasses import replace
from importlib.metadata import distribution
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import qutip
from scipy.sparse.csgraph import dijkstra

import qutip_igrape as ig
from qutip_igrape._replay import replay
from qutip_igrape._replay.extended import taller_replay
from tests import chips as made_up

from .runs import Rows, figures, folder, in_new_process, peak_megabytes

EIGHT = [0, 1, 2, 3, 4, 6, 7, 10]


def chip_files(name: str) -> list[dict[str, Any]]:
    place = f"qiskit_ibm_runtime/fake_provider/backends/{name}"
    files = Path(str(distribution("qiskit-ibm-runtime").locate_file(place)))
    return [json.loads((files / f"{kind}_{name}.json").read_text()) for kind in ("conf", "props")]


def _fan_out(properties: dict[str, Any], qubits: list[int]) -> float:
    """In ns: the chip's own CNOTs along shortest paths, from the best root, in the best order."""
    lengths = np.zeros((len(properties["qubits"]),) * 2)
    for gate in (gate for gate in properties["gates"] if gate["gate"] == "cx"):
        values = {entry["name"]: entry["value"] for entry in gate["parameters"]}
        lengths[*gate["qubits"]] = values["gate_length"]
    lengths = lengths[np.ix_(qubits, qubits)]

    def needs(parents: np.ndarray, site: int) -> float:
        own = [(needs(parents, k), lengths[site, k]) for k in np.flatnonzero(parents == site)]
        later, gates = np.reshape(sorted(own, reverse=True), (-1, 2)).T
        return float((np.cumsum(gates) + later).max(initial=0))

    return min(
        needs(tree, root) for root, tree in enumerate(dijkstra(lengths, True, None, True)[1])
    )


def _extended(result: ig.Result) -> str:
    extension = result._extension
    doubt = f" ± {extension.uncertainty:.4f}" if extension.uncertainty else ""
    return f"{result.extended_fidelity:.4f}{doubt} on {3 + extension.extra_levels}"


def _state(name: str, qubits: Any, kind: str, options: dict[str, Any]) -> list[str]:
    content, properties = chip_files(name)
    system = ig.devices.read_ibm_backend(content, properties, qubits)
    count, qubits = len(system.dims), qubits or list(range(content["n_qubits"]))
    if kind == "graph":
        pairs = (pair for pair in content["coupling_map"] if set(pair) <= set(qubits))
        target = ig.targets.graph_state({tuple(sorted(map(qubits.index, p))) for p in pairs}, 3)
    else:
        target = getattr(ig.targets, kind)(count, levels=3, mps=count > 8)
    began = time.perf_counter()
    result = ig.optimize_state_igrape(system, target, **({"seed": 0, "num_cpus": 2} | options))
    cost = figures(time.perf_counter() - began), f"{peak_megabytes():.0f}"
    independent = "-"
    if kind == "ghz" and count <= 8:
        levels = 5 if count == 8 else 7
        found = made_up.ghz_on_many_levels(content, qubits, result, levels)
        independent = f"{found:.4f} on {levels}"
    assert result.goal_achieved
    if count == 27:
        ig.plotting.device_graph(result).savefig(folder(False) / "chip.png", dpi=80)
    own = f"{_fan_out(properties, qubits):.0f}" if kind == "ghz" else "-"
    relaxed = f"{ig.simulate(result).fidelity:.3f}"
    return [_extended(result), independent, relaxed, f"{result.evo_time:.0f}", own, *cost]


def _cnot() -> list[str]:
    content, properties = chip_files("kolkata")
    system, began = ig.devices.read_ibm_backend(content, properties), time.perf_counter()
    options = {"spectators": "neighbours", "fid_err_targ": 1e-3, "seed": 0, "num_cpus": 2}
    result = ig.optimize_gate(system, (qutip.gates.cnot(), [0, 1]), **options)
    cost, sites = (figures(time.perf_counter() - began), f"{peak_megabytes():.0f}"), [0, 1, 2, 4]
    found = made_up.Chip(content, sites, range(27), 6).cnot_fidelity(result, sites)
    assert abs(found - result.extended_fidelity) < 1e-5
    own = f"{_fan_out(properties, [0, 1]):.0f}"
    return [_extended(result), f"{found:.4f} on 6", "-", f"{result.evo_time:.0f}", own, *cost]


_HEADING = ["problem", "`extended_fidelity`, and its levels", "by independent code", "relaxed"]
_HEADING += ["pulse (ns)", "own CNOTs (ns)", "time (s)", "peak MB"]


def chips(quick: bool) -> Rows:
    yield _HEADING
    yield ["CNOT on kolkata's 0 and 1, with its neighbours", *in_new_process(_cnot)]
    for title, *problem in (
        ("GHZ on five of kolkata", "kolkata", [0, 1, 2, 3, 4], "ghz", {}),
        ("on manila's five", "manila", None, "ghz", {}),
        ("on five of guadalupe", "guadalupe", [10, 11, 12, 13, 14], "ghz", {}),
        ("on eight of kolkata", "kolkata", EIGHT, "ghz", {}),
        ("W on those eight", "kolkata", EIGHT, "w", {}),
        ("their graph state", "kolkata", EIGHT, "graph", {}),
    )[: 1 if quick else None]:
        yield [title, *in_new_process(_state, *problem)]


def chip_gates(quick: bool) -> Rows:
    yield [
        "gate",
        "`extended_fidelity`",
        "by independent code",
        "pulse (ns)",
        "iterations",
        "time (s)",
    ]
    cnot = qutip.gates.cnot()
    for name, qubits in (("manila", [0, 1]), ("kolkata", [0, 1]), ("washington", [2, 3])):
        content = chip_files(name)[0]
        system = ig.devices.read_ibm_backend(content, qubits=qubits)
        for title, options in (
            ("to 0.9995", {"fid_err_targ": 5e-4}),
            ("to 0.999 in 1536 slots, free phases", {"fid_err_targ": 1e-3, "num_tslots": 1536}),
        )[quick:]:
            options["free_phases"] = "num_tslots" in options
            result = ig.optimize_gate(system, cnot, num_cpus=1, seed=0, **options)
            true = made_up.Chip(content, qubits, levels=7).cnot_fidelity(result, [0, 1])
            own = f"{result.extended_fidelity:.5f}", f"{true:.5f}", f"{result.evo_time:.0f}"
            yield [f"CNOT on {name}, {title}", *own, result.num_iter, figures(result.wall_time)]


def _whole_chip(title: str, name: str, goal: float, quick: bool) -> Rows:
    yield _HEADING
    if not quick:
        options = {"free_phases": True, "fid_err_targ": goal}
        yield [title, *in_new_process(_state, name, None, "ghz", options)]


def whole_chip(quick: bool) -> Rows:
    return _whole_chip("GHZ on kolkata's 27, to 0.99", "kolkata", 0.01, quick)


def largest_chip(quick: bool) -> Rows:
    return _whole_chip("GHZ on washington's 127, to 0.95", "washington", 0.05, quick)


def counter_rotating(quick: bool) -> Rows:
    """The drive's terms at twice the carrier, once a generator's filter has removed its images."""
    yield ["Bell pulse on kolkata's, on six levels", "rotating wave", "with the other term"]
    content = chip_files("kolkata")[0]
    for qubits in ([0, 1], [7, 10], [12, 13])[: 1 if quick else None]:
        system = ig.devices.read_ibm_backend(content, None, qubits)
        result = ig.optimize_state_igrape(system, qutip.ghz_state(2), seed=0)
        chip, fine = made_up.Chip(content, qubits, levels=6), 32
        carrier = np.mean([content["hamiltonian"]["vars"][f"wq{qubit}"] for qubit in qubits])
        wave = (result.final_amps[:, 0::2] + 1j * result.final_amps[:, 1::2]).repeat(fine, axis=0)
        spectrum, step = np.fft.fft(wave, axis=0), result.dt / fine
        spectrum[abs(np.fft.fftfreq(len(wave), step)) > 0.5 / result.dt] = 0
        wave = np.fft.ifft(spectrum, axis=0)
        turning = np.exp(2j * carrier * step * (np.arange(len(wave)) + 0.5))[:, None]
        ends = np.eye(36)[0], ig.targets.ghz(2, levels=6).full().ravel()
        cells = []
        for drive in (wave, wave + wave.conj() * turning):
            amps = np.ascontiguousarray(drive).view(float)
            cells.append(f"{abs(chip.overlap(amps, step, *ends, result.phases)) ** 2:.6f}")
        yield [f"qubits {qubits[0]} and {qubits[1]}", *cells]


def uncertainty(quick: bool) -> Rows:
    yield ["GHZ on", "levels", "exact", "the network's is off by", "its uncertainty"]
    loop = [1, 2, 3, 5, 8, 11, 14, 13, 12, 10, 7, 4]
    frequencies = [5.2, 5.02, 5.11, 4.9, 5.05, 5.17, 4.95, 5.08]
    ring = made_up.configuration([*((k, k + 1) for k in range(7)), (0, 7)], frequencies, 0.002)
    for title, content, qubits, levels in (
        ("6 of kolkata", chip_files("kolkata")[0], [0, 1, 2, 3, 4, 7], 3),
        ("8 of kolkata", chip_files("kolkata")[0], EIGHT, 3),
        ("8 of brooklyn, with a collision", chip_files("brooklyn")[0], [*range(27, 34), 39], 3),
        ("9 of guadalupe", chip_files("guadalupe")[0], [0, 1, 2, 3, 4, 5, 6, 7, 8], 3),
        ("a made-up loop of 8", ring, None, 3),
        ("kolkata's loop of 12, on two levels", chip_files("kolkata")[0], loop, 2),
    )[: 1 if quick else None]:
        system = ig.devices.read_ibm_backend(content, None, qubits, levels)
        target = ig.targets.ghz(len(system.dims), levels=levels)
        # Only the first fits a ket with more levels.
        is_small = len(system.dims) < 8
        options = {"fid_err_targ": 0.01, "extra_levels": None if is_small else 0, "seed": 0}
        result = ig.optimize_state_igrape(system, target, None, "sweep", **options)
        played, exact = result._replay, result.fidelity
        if is_small:
            levels += result._extension.extra_levels
            played = taller_replay(played, (levels,) * len(system.dims))
            exact = result.extended_fidelity
        with patch.object(replay, "MAX_WHOLE_COUPLED", 1):
            check = replace(played).check(played.ends.members, result.phases)
        missed = 1 - check.errors[0] - exact
        yield [title, levels, f"{exact:.6f}", f"{missed:.1e}", f"{check.uncertainty:.1e}"]


TABLES = chips, chip_gates, whole_chip, largest_chip, counter_rotating, uncertainty
