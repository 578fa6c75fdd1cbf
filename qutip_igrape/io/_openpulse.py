"""The pulse as an OpenQASM 3 program with an OpenPulse calibration."""

from collections.abc import Iterable
from pathlib import Path

from .._model.channels import channels_of, seconds_per_unit
from .._results.result import Result, result_of
from .._runtime import checks, files
from ._names import comment, identifiers


def write_openpulse(result: Result, path: files.PathLike, *, time_unit: str | None = None) -> Path:
    """One port, frame and waveform for each channel and each coupler, played at once.

    A channel's samples are ``(x + 1j * y) / full_scale``, and a coupler's are 0 or 1. The program
    declares each ``full_scale`` and the ``sample_time`` at which all ports must run. `time_unit`
    ("s", "ms", "us", "ns" or "ps") is needed only for a system that you built from Qobjs.
    """
    path, model = files.as_path("path", path), result_of(result)._model
    seconds, channels = seconds_per_unit(model, time_unit), channels_of(model)
    samples = result.num_tslots * (len(channels) + len(model.couplers))
    checks.fits("the OpenPulse program", 200 * samples, "Write result.steps one by one instead.")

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
        wave = result.final_amps[:, channel.controls] @ [1, 1j][: len(channel.controls)]
        peak = float(abs(wave).max()) or 1.0
        constants.append(f"const float full_scale_{name} = {peak!r};")
        note = f"{comment(channel.name)}: controls {list(channel.controls)}"
        values = (
            f"{z.real:.12g} {'-' if z.imag < 0 else '+'} {abs(z.imag):.12g}im" for z in wave / peak
        )
        declare(f"drive{len(plays)}_{name}", note, channel.carrier or 0.0, values)
    for index, sites in enumerate(model.coupler_index.supports):
        switches = map("{:.1f}".format, result.coupler_amps[:, index])
        declare(f"coupler{index}", f"1 is fully on, between sites {sorted(sites)}", 0.0, switches)

    qubits = ", ".join(f"${site}" for site in model.sites)
    amp_unit = model.device.amp_unit or "the units of the controls"
    lines = [
        "OPENQASM 3.0;",
        'defcalgrammar "openpulse";',
        f"// Written by qutip-igrape. Closed-system fidelity {result.fidelity:.6f}.",
        f"// A sample times its full scale is x + iy, in {amp_unit}.",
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
