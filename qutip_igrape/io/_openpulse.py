"""The pulse as an OpenQASM 3 program with an OpenPulse calibration."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from .._model.channels import seconds_per_unit
from .._model.model import Model
from .._results.result import Result, result_of
from .._runtime import checks, files, memory
from .._runtime.workers import one_blas_thread
from ._names import comment, identifiers
from ._ports import (
    Port,
    frame_angle,
    full_scales,
    playable_phases,
    played_quality,
    ports_of,
)


@checks.spelling
def write_openpulse(
    result: Result,
    path: files.PathLike,
    carriers: Sequence[float] | str | None = None,
    full_scale: Sequence[float] | float | None = None,
    *,
    time_unit: str | None = None,
) -> Path:
    """One port, frame and waveform for each channel and each coupler, played at once.

    A sample times its ``full_scale`` is the z that drives ``z a + conj(z) a^+``; spins differ, and
    the program says so at each port. A coupler's samples are 0 or 1. Free phases follow the pulse
    as frame shifts. The heading has the fidelity of the file as it is played.

    Parameters
    ----------
    carriers : list of float or "sites", optional
        Each channel's frequency in Hz, or each site's own. By default that of the model's frame.
    full_scale : list of float, optional
        For each channel, the z of a sample of magnitude 1. By default the pulse's own peak.
    time_unit : {"s", "ms", "us", "ns", "ps"}, optional
        Needed only for a system that you built from Qobjs.
    """
    path = files.as_path("path", path)
    model = result_of(result)._model
    seconds = seconds_per_unit(model, time_unit)
    ports = ports_of(result, carriers, seconds)
    count = result.num_tslots * (len(ports) + len(model.couplers))
    memory.fits("the OpenPulse program", 200 * count, "Write result.steps one by one instead.")
    waves = [port.samples(result.final_amps, result.dt) for port in ports]
    scales = full_scales(ports, waves, full_scale)
    with one_blas_thread():
        phases = playable_phases(result, ports)

    constants = [f"const duration sample_time = {result.dt * seconds * 1e9:.15g}ns;"]
    declarations = []
    plays = []
    turns = []

    def declare(name: str, note: str, frequency: float, values: Iterable[str]) -> None:
        declarations.append(f"// {note}")
        declarations.append(f"port {name};")
        declarations.append(f"frame {name}_frame = newframe({name}, {frequency!r}, 0);")
        declarations.append(f"waveform {name}_waveform = {{{', '.join(values)}}};")
        plays.append(f"play({name}_frame, {name}_waveform);")

    names = identifiers([port.channel for port in ports])
    for index, port in enumerate(ports):
        name = f"drive{index}_{names[index]}"
        constants.append(f"const float full_scale_{names[index]} = {scales[index]!r};")
        note = f"{comment(port.channel.name)}: z drives {port.drives} on sites {list(port.sites)}"
        declare(name, note, port.carrier, map(_complex, waves[index] / scales[index]))
        angle = frame_angle(port, phases) - port.detuning * result.evo_time
        if shift := math.remainder(angle, 2 * np.pi):
            turns.append(f"shift_phase({name}_frame, {shift!r});")
    framed = {site for port in ports if port.transition for site in port.sites}
    for site in sorted(set(np.flatnonzero(phases).tolist()) - framed):
        declarations.append(
            f"// Nothing drives site {site} here. Later pulses on it take this frame."
        )
        declarations.append(f"port site{site};")
        declarations.append(f"frame site{site}_frame = newframe(site{site}, 0.0, 0);")
        turns.append(f"shift_phase(site{site}_frame, {-float(phases[site])!r});")
    for index, ends in enumerate(model.coupler_index.supports):
        switches = map("{:.1f}".format, result.coupler_amps[:, index])
        declare(f"coupler{index}", f"1 is fully on, between sites {sorted(ends)}", 0.0, switches)

    numbers = _qubit_numbers(model)
    qubits = ", ".join(f"${numbers[site]}" for site in model.qubits)
    unit = time_unit or model.device.time_unit.replace("\u00b5", "u").replace("\u03bc", "u")
    lines = [
        "OPENQASM 3.0;",
        'defcalgrammar "openpulse";',
        *(f"// {line}" for line in _heading(result, ports, phases)),
        f"// A sample times its full scale is z. What z drives is in rad/{unit}.",
        *constants,
        "cal {",
        *(f"    {line}" for line in declarations),
        "}",
        f"defcal prepare_state {qubits} {{",
        *(f"    {line}" for line in (*plays, *turns)),
        "}",
        f"prepare_state {qubits};",
    ]
    return files.write_text(path, "\n".join(lines) + "\n")


def _complex(sample: complex) -> str:
    return f"{sample.real:.12g} {'-' if sample.imag < 0 else '+'} {abs(sample.imag):.12g}im"


def _qubit_numbers(model: Model) -> Sequence[int]:
    if model.device.is_calibrated_chip:
        return [int(name.removeprefix("q")) for name in model.device.site_names]
    return model.sites


def _heading(result: Result, ports: list[Port], phases: np.ndarray) -> list[str]:
    with one_blas_thread():
        quality = played_quality(result, ports, phases)
    figure = f"Closed-system fidelity {quality:.6f}"
    if result._replay.ends.figure != "fidelity":
        figure = f"{result._replay.ends.figure.capitalize()} {quality:.6g}"
    elif result._replay.ends.is_open:
        figure = f"Under the master equation, fidelity {quality:.6f}"
    if result.fidelity_uncertainty > 5e-7:
        figure += f" +- {result.fidelity_uncertainty:.1e}"
    figure = "It has no target" if math.isnan(quality) else figure
    heading = [f"Written by qutip-igrape. {figure}."]
    lines = result._options.lines(result._model)
    if lines and lines._filters:
        heading.append(
            "That is through the lines of the result's electronics, once they ring down."
        )
    numbers = _qubit_numbers(result._model)
    for site in np.flatnonzero(phases).tolist():
        heading.append(f"Its frame shifts stand for rz({-phases[site]:.12g}) ${numbers[site]}.")
    return heading
