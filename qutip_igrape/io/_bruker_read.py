"""Reading Bruker shapes, whoever wrote them."""

import math
import re
from dataclasses import dataclass

import numpy as np

from .._runtime import checks, files
from .._runtime.text import read_lines

MAX_BYTES = 64 * 2**20
_SETTING = re.compile(r"\s*(duration_us|peak_field_hz|carrier_hz|phase_sign)=\s*([-+.\deE]+)\s*")

#: Some programs overshoot 100% a little. Far more is a phase in the wrong column.
_MAX_PERCENT = 120


@dataclass(frozen=True, eq=False)
class BrukerShape:
    """A shape's points. The last four fields are None unless `write_bruker` made the file."""

    amplitude: np.ndarray  #: in percent of the peak field
    phase: np.ndarray  #: in degrees, as in the file
    header: dict[str, str]  #: the records by name, such as ``"TITLE"``
    duration: float | None = None  #: in s
    peak_field: float | None = None  #: in Hz
    carrier: float | None = None  #: in Hz
    phase_sign: float | None = None  #: ``x + 1j * y`` has the angle ``phase_sign * phase``

    def amps(self, peak_field: float) -> np.ndarray:
        """Its x and y values, one row for each point, if 100% is this field.

        A file that does not give its `phase_sign` is read as `write_bruker` writes by default.
        """
        size = checks.positive("peak_field", peak_field) * self.amplitude / 100
        angle = np.radians((self.phase_sign or -1) * self.phase)
        return np.transpose([size * np.cos(angle), size * np.sin(angle)])


def read_bruker(path: files.PathLike) -> BrukerShape:
    """Read a JCAMP-DX shape of up to 64 MiB."""
    path = files.as_path("path", path)
    lines = read_lines(path, MAX_BYTES)
    try:
        return _parse(lines)
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None


def _parse(lines: list[str]) -> BrukerShape:
    records: dict[str, list[str]] = {}
    starts: dict[str, int] = {}
    settings: dict[str, float] = {}
    points = []
    record = ""
    for number, line in enumerate(lines, 1):
        text, _, remark = line.partition("$$")
        text = text.strip().strip('"').rstrip(",; \t")
        if match := _SETTING.fullmatch(remark):
            settings[match[1]] = _value(match[2], number)
        if "END" in starts and re.match(r"##\s*XYPOINTS", text, re.IGNORECASE):
            raise ValueError(f"line {number}: a second shape starts. Keep one in each file.")
        if "END" in starts:
            continue
        if text.startswith("##"):
            name, _, value = text[2:].partition("=")
            record = name.strip().upper()
            records[record] = [value.strip()]
            starts[record] = number
        elif text and record == "XYPOINTS":
            points.append(_point(text, number))
        elif text and record:
            records[record].append(text)

    header = {name: "\n".join(texts) for name, texts in records.items()}
    if not points:
        raise ValueError(
            f"line {starts.get('XYPOINTS', len(lines))}: no points follow a ##XYPOINTS= record, so "
            "this is no shape file, or a cut one. Export the shape again."
        )
    if "END" not in starts:
        raise ValueError(f"line {len(lines)}: the file stops before ##END=. Copy it again, whole.")
    promised = header.get("NPOINTS", "").partition("\n")[0]
    if promised and _value(promised, starts["NPOINTS"]) != len(points):
        raise ValueError(
            f"line {starts['NPOINTS']}: NPOINTS is {promised}, but {len(points)} points follow. "
            "Correct it, or restore the missing rows."
        )
    amplitude, phase = np.array(points).T
    duration = settings["duration_us"] / 1e6 if "duration_us" in settings else None
    extras = map(settings.get, ("peak_field_hz", "carrier_hz", "phase_sign"))
    return BrukerShape(amplitude, phase, header, duration, *extras)


def _point(text: str, line: int) -> tuple[float, float]:
    # A comma with no space beside it is a decimal mark, unless nothing else separates the two.
    cells = re.split(r'\s*;\s*|"\s*,\s*"?|,"|\s*,\s+|\s+,?', text)
    cells = cells if len(cells) > 1 else text.split(",")
    if len(cells) != 2:
        raise ValueError(
            f"line {line}: {text[:40]!r} is not one amplitude and one phase. Write two numbers, "
            "such as '100.0, 90.0'."
        )
    amplitude = _value(cells[0], line)
    if abs(amplitude) > _MAX_PERCENT:
        raise ValueError(
            f"line {line}: the amplitude is {amplitude:g}% of the peak field. Put the amplitude "
            "first and the phase second, and scale the amplitudes to at most 100."
        )
    return amplitude, _value(cells[1], line)


def _value(text: str, line: int) -> float:
    try:
        value = float(text.strip('"').replace(",", ".").replace("_", "?"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {text[:40]!r} is not a finite number. Correct it.")
    return value
