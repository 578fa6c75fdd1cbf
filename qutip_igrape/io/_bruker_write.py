"""The pulse as Bruker shapes (JCAMP-DX "Shape Data")."""

import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._model.channels import Channel, channels_of, nutation_factors, seconds_per_unit
from .._model.model import components
from .._results.result import Result, result_of
from .._runtime import checks, files
from .._runtime.tables import text_table
from .._runtime.workers import one_blas_thread
from ..devices._isotopes import RATIO
from ._names import comment, file_name, identifiers
from ._phases import keeps, pulse_of, shared_phases
from ._ports import amps_of

_ORIGIN = "##ORIGIN= qutip-igrape"
_SETTINGS = "settings.txt"
#: All of a settings.txt that we wrote, and to which nobody has added.
_OUR_SETTINGS = re.compile(
    r"shape +channel .*\n(\S+\.shape .*\n)+\nPlay .*\na 90 .*\nof the .*atan2\(y, x\)\.\n"
    r"(The gyromagnetic .*\nadjusted .*manual\.\n)?"
)


def write_bruker(
    result: Result,
    folder: files.PathLike,
    *,
    negate_phase: bool = True,
    time_unit: str | None = None,
    name: str | None = None,
) -> list[Path]:
    """Write ``<channel>.shape`` for each x/y pair, and return their paths.

    No standard record holds the duration, the peak field or the carrier. They go into comments in
    each shape, and into ``settings.txt`` for the operator. Free phases go into the shapes' own
    phases. Of the files in the folder, only those of an earlier export are replaced.

    Parameters
    ----------
    negate_phase : bool
        Write minus the field's angle from Ix towards Iy.
        Bruker's own shapes suggest that sign, but it has not been
        checked on a spectrometer.
    time_unit : {"s", "ms", "us", "ns", "ps"}, optional
        Needed only for a system that you built from Qobjs.
    name : str, optional
        The shapes' title. The files' names then start with it, so one folder holds several pulses.
    """
    folder = files.as_path("folder", folder)
    model = result_of(result)._model
    sign = -1 if checks.flag("negate_phase", negate_phase) else 1
    channels = channels_of(model)
    if model.couplers or any(len(channel.controls) != 2 for channel in channels):
        raise ValueError(
            "result has switched couplers or a control that is not half of an x/y pair, and a "
            "Bruker shape can hold neither. Use write_openpulse or write_csv."
        )
    seconds = seconds_per_unit(model, time_unit)
    factors = [nutation_factors(model, channel) for channel in channels]
    for channel in (channel for channel, found in zip(channels, factors) if found is None):
        raise ValueError(
            f"result's controls {list(channel.controls)} are not Ix and Iy of spins, equally "
            "strong on each, so no Bruker shape plays them. Use write_openpulse or write_csv."
        )
    fields = _fields(result, channels, [own for own in factors if own is not None])
    prefix = "" if name is None else f"{file_name(checks.text('name', name))}_"
    paths = [folder / f"{prefix}{own}.shape" for own in identifiers(channels)]
    _claim(folder, paths, prefix)
    rows = [["shape", "channel", "duration (us)", "peak field (Hz)", "carrier (Hz)"]]
    for path, channel, nutation in zip(paths, channels, fields):
        field = nutation / seconds
        field = field.conj() if sign < 0 else field
        settings = {
            "duration_us": result.evo_time * seconds * 1e6,
            "peak_field_hz": abs(field).max(),
            "carrier_hz": channel.carrier or 0.0,
            "phase_sign": sign,
        }
        title = f"{comment(name or 'qutip-igrape pulse')} for {comment(channel.name)}"
        text = _shape(title, prefix, field / (abs(field).max() or 1), settings)
        files.write_text(path, text, "ascii")
        values = (f"{value:.10g}" for value in list(settings.values())[:3])
        label = channel.name if channel.name.isprintable() else repr(channel.name)
        rows.append([path.name, label, *values])
    minus = "-" if sign < 0 else ""
    notes = (
        "Play these shapes at the same time. The peak field is the nutation frequency at 100%:\n"
        "a 90 degree pulse at that power lasts 1 / (4 * peak field). The carrier is on the scale\n"
        f"of the chemical shifts that were given. The phase is {minus}atan2(y, x).\n"
    )
    if negative := sorted({own for own in model.device.isotopes if RATIO.get(own, 1) < 0}):
        notes += (
            f"The gyromagnetic ratio of {', '.join(negative)} is negative, and nothing here is\n"
            "adjusted for that: see Bruker shapes in the manual.\n"
        )
    files.write_text(folder / f"{prefix}{_SETTINGS}", f"{text_table(rows)}\n\n{notes}")
    return paths


def _fields(result: Result, channels: list[Channel], factors: list[np.ndarray]) -> list[np.ndarray]:
    """Each channel's nutation field, with the free phases in it.

    A shape cannot turn a frame. But a turn about z after the pulse is the same as the turned pulse,
    if the initial state does not mind a turn before it.
    """
    model = result._model
    amps = result.final_amps.copy()
    fields = [amps[:, channel.controls] @ own for channel, own in zip(channels, factors)]
    if not result.phases.any():
        return fields
    supports = [model.control_index.supports[channel.controls[0]] for channel in channels]
    with one_blas_thread():
        phases = shared_phases(result, components(model.sites, supports), "one shape")
        fields = [own * np.exp(-1j * phases[min(sites)]) for own, sites in zip(fields, supports)]
        for channel, field, own in zip(channels, fields, factors):
            amps[:, channel.controls] = amps_of(field, own)
        turned = replace(result._replay, pulse=pulse_of(result, amps))
        if keeps(result, turned.value(None, 0 * phases)):
            return fields
    raise ValueError(
        "result counts on free phases after the pulse, and a Bruker shape cannot hold these. "
        "Design it without free_phases."
    )


def earlier_shapes(folder: Path, prefix: str = "") -> list[Path]:
    """Those in this folder that we wrote under one name."""
    mark = f"{_ORIGIN}\n##OWNER= <{prefix}>".encode()

    def is_ours(path: Path) -> bool:
        with path.open("rb") as stream:
            return mark in stream.read(1024).replace(b"\r", b"")

    return [path for path in sorted(folder.glob("*.shape")) if path.is_file() and is_ours(path)]


def _claim(folder: Path, paths: list[Path], prefix: str) -> None:
    """The user named only the folder, so nothing of theirs in it may be lost or mixed up."""
    earlier = earlier_shapes(folder, prefix)
    foreign = [path for path in paths if path.exists() and path not in earlier]
    settings = folder / f"{prefix}{_SETTINGS}"
    if settings.exists() and not _OUR_SETTINGS.fullmatch(settings.read_text("utf-8", "replace")):
        foreign.append(settings)
    if foreign:
        raise FileExistsError(
            f"{foreign[0]} exists, and is not as write_bruker left it. Move it, or give another "
            "folder."
        )
    if stale := [path.name for path in earlier if path not in paths]:
        raise FileExistsError(
            f"{folder} holds {', '.join(stale)} from an earlier pulse, which this one would not "
            "replace. Delete that, or give another folder."
        )


def _shape(title: str, prefix: str, field: np.ndarray, settings: dict[str, float]) -> str:
    amplitude = 100 * abs(field)
    phase = np.where(amplitude > 0, np.round(np.angle(field, deg=True), 7) % 360, 0)
    header = {
        "TITLE": title,
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "qutip-igrape",
        "OWNER": f"<{prefix}>",
        "DATE": time.strftime("%Y/%m/%d"),
        "TIME": time.strftime("%H:%M:%S"),
        "MINX": _number(amplitude.min()),
        "MAXX": _number(amplitude.max()),
        "MINY": _number(phase.min()),
        "MAXY": _number(phase.max()),
        "$SHAPE_EXMODE": "None",
        "$SHAPE_TOTROT": _number(0),
        "$SHAPE_BWFAC": _number(0),
        "$SHAPE_INTEGFAC": _number(abs(field.mean())),
        "$SHAPE_MODE": "0",
    }
    lines = [
        *(f"##{key}= {value}" for key, value in header.items()),
        *(f"$$ {key}= {value:.12g}" for key, value in settings.items()),
        f"##NPOINTS= {len(field)}",
        "##XYPOINTS= (XY..XY)",
        *(f"{_number(size)}, {_number(angle)}" for size, angle in zip(amplitude, phase)),
        "##END=",
    ]
    return "\n".join(lines) + "\n"


def _number(value: float) -> str:
    return f"{value:.9E}".replace("E+", "E")
