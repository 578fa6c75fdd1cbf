"""Circuits as one pulse: on ideal qubits, on published chips, and against qutip-qip."""

import contextlib
import io
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import qutip
from qutip.core import gates
from scipy.linalg import expm

import qutip_igrape as ig
from tests import chips, reference

from .calibrated import chip_files
from .runs import Rows, figures

ROW = [0, 1, 4, 7, 10, 12]
#: Edges of kolkata that share no qubit.
_APART = [
    (0, 1),
    (2, 3),
    (4, 7),
    (5, 8),
    (10, 12),
    (11, 14),
    (15, 18),
    (16, 19),
    (21, 23),
    (24, 25),
]
_INPUTS = 3
_LEVELS = 5
_HEADING = ["circuit", "our fidelity", "by independent code", "goal met", "pulse (ns)", "time (s)"]


def gmon(count: int) -> ig.ControlSystem:
    """The line of Gokhale et al., MICRO 52, 266 (2019), in ns."""
    kinds = {0.1: qutip.sigmax(), 1.5: qutip.num(2), 0.05: qutip.sigmax() & qutip.sigmax()}
    controls = []
    bounds = []
    for ghz, operator in kinds.items():
        width = len(operator.dims[0])
        for first in range(count + 1 - width):
            controls.append((operator, range(first, first + width)))
            bounds.append(2 * np.pi * ghz)
    return ig.ControlSystem.from_terms([2] * count, [], controls, (), -np.array(bounds), bounds)


def fourier_circuit(count: int) -> list[Any]:
    circuit = []
    for target in range(count):
        circuit.append((gates.snot(), [target]))
        for control in range(target + 1, count):
            circuit.append((gates.cphase(np.pi / 2 ** (control - target)), [control, target]))
    return circuit


def random_layers(count: int, depth: int) -> list[Any]:
    firsts = (first for layer in range(depth) for first in range(layer % 2, count - 1, 2))
    return [(qutip.rand_unitary([2, 2], seed=k), [a, a + 1]) for k, a in enumerate(firsts)]


def trotter_steps(count: int, couplings: list[float], fields: list[float]) -> list[Any]:
    circuit = []
    for coupling, field in zip(couplings, fields):
        for a in sorted(range(count - 1), key=lambda site: site % 2):
            cnot = gates.cnot(), [a, a + 1]
            circuit += [cnot, (gates.rz(coupling), [a + 1]), cnot]
        circuit += [(gates.rx(field), [site]) for site in range(count)]
    return circuit


def _wanted(result: ig.Result, circuit: list[Any], ket: np.ndarray) -> np.ndarray:
    """What the circuit makes of a ket with one axis for each qubit, on the sites where they end."""
    for gate, qubits in circuit:
        count = len(qubits)
        tensor = gate.full().reshape([2] * 2 * count)
        ket = np.tensordot(tensor, ket, (range(count, 2 * count), qubits))
        ket = np.moveaxis(ket, range(count), qubits)
    return ket.transpose(np.argsort(result.layout))


def _on_random_inputs(result: ig.Result, circuit: list[Any], overlap: Any) -> float:
    shape = (_INPUTS, *[2] * len(result.layout))
    kets = np.exp(2j * np.pi * np.random.default_rng(0).random(shape)) / np.sqrt(np.prod(shape[1:]))
    return abs(np.mean([overlap(ket, _wanted(result, circuit, ket)) for ket in kets])) ** 2


def _on_qubits(result: ig.Result, circuit: list[Any]) -> float:
    def overlap(ket: np.ndarray, wanted: np.ndarray) -> complex:
        return np.vdot(wanted, reference.final_ket(result, qutip.Qobj(ket.ravel())))

    return _on_random_inputs(result, circuit, overlap) if len(result.layout) <= 10 else np.nan


def _on_a_chip(result: ig.Result, circuit: list[Any], content: Any, qubits: list[int]) -> float:
    count = len(qubits)
    chip = chips.Chip(content, qubits)
    drives = np.ascontiguousarray(result.final_amps).view(complex)

    def dressed(ket: np.ndarray) -> np.ndarray:
        low = chip.dressed(np.pad(ket, (0, 1)).ravel()).reshape([3] * count)
        return np.pad(low, (0, _LEVELS - 3))

    def overlap(ket: np.ndarray, wanted: np.ndarray) -> complex:
        played = (content, qubits, drives, result.dt, _LEVELS)
        turn = np.exp(1j * np.tensordot(result.phases, np.indices([2] * count), 1))
        return np.vdot(
            dressed(turn * wanted), chips.play_on_many_levels(*played, start=dressed(ket))
        )

    return _on_random_inputs(result, circuit, overlap)


def _row(title: str, result: ig.Result, true: float) -> list[str]:
    own = f"{result.extended_fidelity or result.fidelity:.4f}"
    doubt = result._extension.uncertainty if result._extension else result.fidelity_uncertainty
    return [
        title,
        own + f" \u00b1 {doubt:.4f}" * (doubt > 0),
        "-" if np.isnan(true) else f"{true:.4f}",
        "yes" if result.goal_achieved else "no",
        figures(result.evo_time),
        figures(result.wall_time),
    ]


def compiled(quick: bool) -> Rows:
    yield _HEADING
    for title, system, circuit in (
        ("Toffoli on `gmon`", gmon(3), [(gates.toffoli(), [0, 1, 2])]),
        ("Fourier on four of `gmon`", gmon(4), fourier_circuit(4)),
        (
            "6 random layers on 10 of the chain",
            ig.devices.transmon_chain(10, 2),
            random_layers(10, 6),
        ),
        ("10 random layers on 100", ig.devices.transmon_chain(100, 2), random_layers(100, 10)),
    )[: 1 if quick else None]:
        result = ig.optimize_circuit(system, circuit, seed=0)
        yield _row(title, result, _on_qubits(result, circuit))


def compiled_on_chips(quick: bool) -> Rows:
    yield _HEADING
    cnots = [(gates.cnot(), [a, a + 1]) for a in (0, 2, 4)]
    with tempfile.TemporaryDirectory() as folder:
        native = {"strategy": "native", "library": Path(folder) / "gates", "fid_err_targ": 0.01}
        for title, name, qubits, circuit, options in (
            (
                "Three CNOTs at once on six of kolkata",
                "kolkata",
                ROW,
                cnots,
                {"fid_err_targ": 1e-3, "free_phases": True},
            ),
            (
                "Two Ising steps on them, native",
                "kolkata",
                ROW,
                trotter_steps(6, [0.3, 0.7], [0.5, 0.2]),
                native,
            ),
            (
                "the same with new angles, from the library",
                "kolkata",
                ROW,
                trotter_steps(6, [0.4, 1.7], [0.1, 0.9]),
                native,
            ),
        )[: 1 if quick else None]:
            content = chip_files(name)[0]
            chip = ig.devices.read_ibm_backend(content, qubits=qubits)
            result = ig.optimize_circuit(chip, circuit, seed=0, **options)
            yield _row(title, result, _on_a_chip(result, circuit, content, qubits))


def compiled_on_manila(quick: bool) -> Rows:
    yield _HEADING
    content = chip_files("manila")[0]
    chip = ig.devices.read_ibm_backend(content)
    for title, circuit, goal in (
        ("Toffoli on manila's five", [(gates.toffoli(), [0, 1, 2])], 5e-3),
        ("Fourier on four of them", fourier_circuit(4), 1e-2),
    )[: 0 if quick else None]:
        result = ig.optimize_circuit(chip, circuit, fid_err_targ=goal, num_cpus=1, seed=0)
        yield _row(title, result, _on_a_chip(result, circuit, content, [0, 1, 2, 3, 4]))


def layer_on_a_whole_chip(quick: bool) -> Rows:
    yield _HEADING
    if not quick:
        chip = ig.devices.read_ibm_backend(chip_files("kolkata")[0])
        layer = [(gates.cnot(), list(edge)) for edge in _APART]
        options = {"free_phases": True, "fid_err_targ": 0.01, "num_cpus": 1, "seed": 0}
        result = ig.optimize_gate(chip, layer, **options)
        yield _row("Ten CNOTs at once on kolkata's 27", result, np.nan)


def _by_qip(count: int, duration: float, slots: int, limit: float) -> tuple[float, float]:
    """The seconds and the fidelity of `OptPulseProcessor`, with the circuit as one gate."""
    from qutip_qip.device import OptPulseProcessor

    system = gmon(count)
    whole = qutip.qeye([2] * count)
    for gate, qubits in fourier_circuit(count):
        whole = qutip.expand_operator(gate, [2] * count, qubits) * whole
    processor = OptPulseProcessor(count, drift=0 * whole)
    scaled = [control * bound for control, bound in zip(system.controls, system.amp_ubound)]
    for label, control in enumerate(scaled):
        processor.add_control(control, list(range(count)), label=str(label))
    settings = {"num_tslots": slots, "evo_time": duration, "amp_lbound": -1, "amp_ubound": 1}
    settings |= {"fid_err_targ": 1 - np.sqrt(0.997), "max_wall_time": limit, "max_iter": 10**5}
    np.random.seed(0)
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        _, amps = processor.load_circuit([whole], pulse_scaling=0.3, **settings)
    seconds = time.perf_counter() - began
    made = np.eye(2**count)
    for row in np.transpose(list(amps.values())):
        made = (
            expm(-1j * duration / slots * np.tensordot(row, [own.full() for own in scaled], 1))
            @ made
        )
    return seconds, abs(np.vdot(whole.full(), made) / 2**count) ** 2


def against_qip(quick: bool) -> Rows:
    yield [
        "qubits",
        "pulse (ns)",
        "ours (s)",
        "fidelity",
        "its slots",
        "`OptPulseProcessor` (s)",
        "fidelity",
    ]
    for count, choices in ((3, (16, 32)), (4, (32, 64)), (5, (96,)))[: 1 if quick else None]:
        result = ig.optimize_circuit(gmon(count), fourier_circuit(count), seed=0, num_cpus=1)
        runs = {slots: _by_qip(count, result.evo_time, slots, 60) for slots in choices}
        best = min(runs, key=lambda slots: (max(0.997 - runs[slots][1], 0), runs[slots][0]))
        own = [figures(result.evo_time), figures(result.wall_time), f"{result.fidelity:.4f}"]
        yield [count, *own, best, figures(runs[best][0]), f"{runs[best][1]:.4f}"]


TABLES = (compiled, compiled_on_chips, compiled_on_manila, layer_on_a_whole_chip, against_qip)
