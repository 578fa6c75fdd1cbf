"""The pulse as an OpenQASM 3 program with an OpenPulse calibration."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._model.channels import (
    Channel,
    channels_of,
    field_factors,
    nutation_factors,
    seconds_per_unit,
)
from .._model.model import Model
from .._results.result import Result, result_of
from .._runtime import files, memory
from ._names import comment, identifiers


def write_openpulse(result: Result, path: files.PathLike, *, time_unit: str | None = None) -> Path:
    """One port, frame and waveform for each channel and each coupler, played at once.

    A sample times its ``full_scale`` is the z that drives ``z a + conj(z) a^+``; spins differ, and
    the program says so at each port. A coupler's samples are 0 or 1. The program
    declares each ``full_scale`` and the ``sample_time`` at which all ports must run. `time_unit`
    ("s", "ms", "us", "ns" or "ps") is needed only for a system that you built from Qobjs.
    """
    path, model = files.as_path("path", path), result_of(result)._model
    seconds, channels = seconds_per_unit(model, time_unit), channels_of(model)
    samples = result.num_tslots * (len(channels) + len(model.couplers))
    memory.fits("the OpenPulse program", 200 * samples, "Write result.steps one by one instead.")

    constants = [f"const duration sample_time = {result.dt * seconds * 1e9:.15g}ns;"]
    declarations, plays = [], []

    def declare(name: str, note: str, frequency: float, values: Iterable[str]) -> None:
        declarations.extend([
            f"// {note}",
            f"port {name};",
            f"frame {name}_frame = newframe({name}, {frequency!r}, 0);",
            f"waveform {name}_waveform = {{{', '.join(values)}}};",
        ])  # fmt: skip
        plays.append(f"play({name}_frame, {name}_waveform);")

    for name, channel in zip(identifiers(channels), channels):
        factors, drives = _convention(model, channel)
        wave = result.final_amps[:, channel.controls] @ factors
        peak = float(abs(wave).max()) or 1.0
        constants.append(f"const float full_scale_{name} = {peak!r};")
        sites = sorted(model.control_index.supports[channel.controls[0]])
        note = f"{comment(channel.name)}: z drives {drives} on sites {sites}"
        values = (
            f"{z.real:.12g} {'-' if z.imag < 0 else '+'} {abs(z.imag):.12g}im" for z in wave / peak
        )
        declare(f"drive{len(plays)}_{name}", note, channel.carrier or 0.0, values)
    for index, ends in enumerate(model.coupler_index.supports):
        switches = map("{:.1f}".format, result.coupler_amps[:, index])
        declare(f"coupler{index}", f"1 is fully on, between sites {sorted(ends)}", 0.0, switches)

    qubits = ", ".join(f"${site}" for site in model.sites)
    unit = time_unit or model.device.time_unit.replace("\u00b5", "u").replace("\u03bc", "u")
    lines = [
        "OPENQASM 3.0;",
        'defcalgrammar "openpulse";',
        f"// Written by qutip-igrape. Closed-system fidelity {result.fidelity:.6f}.",
        f"// A sample times its full scale is z. What z drives is in rad/{unit}.",
        *constants,
        "cal {",
        *(f"    {line}" for line in declarations),
        "}",
        f"defcal prepare_state {qubits} {{",
        *(f"    {line}" for line in plays),
        "}",
        f"prepare_state {qubits};",
    ]
    return files.write_text(path, "\n".join(lines) + "\n")


def _convention(model: Model, channel: Channel) -> tuple[np.ndarray, str]:
    """Each control's share of z, and what z drives."""
    if not model.device.isotopes and (factors := field_factors(model, channel, "a")) is not None:
        return factors, "z a + conj(z) a^+"
    if (factors := nutation_factors(model, channel)) is not None:
        return factors, "2 pi (Re(z) Ix + Im(z) Iy)"
    if (factors := field_factors(model, channel, "|i><j|")) is not None:
        matrix = next(m for sites, m in model.controls[channel.controls[0]].items() if sites)
        i, j = sorted(matrix.row)
        return factors, f"z |{i}><{j}| + conj(z) |{j}><{i}|"
    if len(channel.controls) == 1:
        return np.ones(1), f"z times control {channel.controls[0]}"
    raise ValueError(
        f"result's controls {list(channel.controls)} are a pair of quadratures, but not those of "
        "an oscillator, a spin or one transition, so no port plays them. Use write_csv."
    )
