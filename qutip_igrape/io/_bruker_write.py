"""The pulse as Bruker shapes (JCAMP-DX "Shape Data")."""

import time
from pathlib import Path

import numpy as np

from .._model.channels import channels_of, nutation_factors, seconds_per_unit
from .._results.result import Result, result_of
from .._runtime import checks, files
from .._runtime.tables import text_table
from ..devices._isotopes import RATIO
from ._names import comment, identifiers


def write_bruker(
    result: Result,
    folder: files.PathLike,
    *,
    negate_phase: bool = True,
    time_unit: str | None = None,
) -> list[Path]:
    """Write ``<channel>.shape`` for each x/y pair, and return their paths.

    No standard record holds the duration, the peak field or the carrier. They go into comments in
    each shape, and into ``settings.txt`` for the operator.

    Parameters
    ----------
    negate_phase : bool
        Write minus the field's angle from Ix towards Iy.
        Bruker's own shapes suggest that sign, but it has not been
        checked on a spectrometer.
    time_unit : {"s", "ms", "us", "ns", "ps"}, optional
        Needed only for a system that you built from Qobjs.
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
    paths = []
    rows = [["shape", "channel", "duration (us)", "peak field (Hz)", "carrier (Hz)"]]
    for name, channel, factor in zip(identifiers(channels), channels, factors):
        field = result.final_amps[:, channel.controls] @ factor / seconds
        field = field.conj() if sign < 0 else field
        settings = {
            "duration_us": result.evo_time * seconds * 1e6,
            "peak_field_hz": abs(field).max(),
            "carrier_hz": channel.carrier or 0.0,
            "phase_sign": sign,
        }
        text = _shape(comment(channel.name), field / (abs(field).max() or 1), settings)
        paths.append(files.write_text(folder / f"{name}.shape", text, "ascii"))
        values = (f"{value:.10g}" for value in list(settings.values())[:3])
        rows.append([paths[-1].name, comment(channel.name), *values])
    minus = "-" if sign < 0 else ""
    notes = (
        "Play all shapes at the same time. The peak field is the nutation frequency at 100%:\n"
        "a 90 degree pulse at that power lasts 1 / (4 * peak field). The carrier is on the scale\n"
        f"of the chemical shifts that were given. The phase is {minus}atan2(y, x).\n"
    )
    if negative := sorted({name for name in model.device.isotopes if RATIO.get(name, 1) < 0}):
        notes += (
            f"The gyromagnetic ratio of {', '.join(negative)} is negative, and nothing here is\n"
            "adjusted for that: see Bruker shapes in the manual.\n"
        )
    files.write_text(folder / "settings.txt", f"{text_table(rows)}\n\n{notes}")
    return paths


def _shape(name: str, field: np.ndarray, settings: dict[str, float]) -> str:
    amplitude = 100 * abs(field)
    phase = np.where(amplitude > 0, np.round(np.angle(field, deg=True), 7) % 360, 0)
    header = {
        "TITLE": f"qutip-igrape pulse for {name}",
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "qutip-igrape",
        "OWNER": "<>",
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
