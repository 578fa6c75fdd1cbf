"""Spin tables as papers print them. What is not understood is refused, with its line."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inputs.system import ControlSystem
from .._runtime import checks, files
from .._runtime.text import read_lines, require_no_failed_cell
from ._grid import Numbers, bare, comment_of, plain
from ._isotopes import RATIO, isotope_of
from ._layouts import ISOTOPE, Cell, Sheet, sort_cells
from ._nmr import nmr_system
from ._units import FREQUENCIES, SHIFT, T1, T2, TIMES, J, Units

MAX_BYTES = 2**20
_MAX_LINE = 20_000
#: Enough to list each coupling of the most spins.
_MAX_ROWS = 6000
_LARMOR = re.compile(r"[\d.,]+ ?M(Hz)?")


@checks.spelling
def read_spin_table(
    path: files.PathLike,
    *,
    channels: str = "isotope",
    max_rf: float | Mapping[str, float] = 10e3,
    dt: float = 5e-6,
    coupling: str = "full",
    spectrometer_mhz: float | None = None,
) -> ControlSystem:
    """The system in a spin table; the manual's page on formats has the rules.

    Shifts in ppm need `spectrometer_mhz`, the proton frequency in MHz. The other keywords are
    those of `nmr_system`. Sites follow the rows. Files may have up to 1 MiB and 100 spins.
    """
    path = files.as_path("path", path)
    if spectrometer_mhz is not None and checks.positive("spectrometer_mhz", spectrometer_mhz) > 1e4:
        raise ValueError(f"spectrometer_mhz is in MHz, such as 400, but got {spectrometer_mhz}.")
    lines = read_lines(path, MAX_BYTES)
    try:
        for number in (n for n, line in enumerate(lines, 1) if len(line) > _MAX_LINE):
            raise ValueError(f"line {number}: it is too long for a table. Check the file.")
        if sum(bool(line.strip(" \t,;")) for line in lines) > _MAX_ROWS:
            raise ValueError(
                f"line {_MAX_ROWS}: a spin table has at most so many rows. Check the file."
            )
        require_no_failed_cell(lines)
        lines = list(map(plain, lines))
        sheet = sort_cells(lines)
        sheet.notes += [(number, comment_of(line)) for number, line in enumerate(lines, 1)]
        arguments = (reader := _Reader(sheet, spectrometer_mhz)).arguments()
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    if spectrometer_mhz is not None and not reader.has_ppm:
        raise ValueError(
            f"spectrometer_mhz is given, but {path} gives no shift in ppm. If its shifts are in "
            "ppm, say so in its corner cell or in a line such as '# shifts in ppm'. If they are in "
            "Hz, leave spectrometer_mhz out."
        )
    return nmr_system(**arguments, channels=channels, max_rf=max_rf, dt=dt, coupling=coupling)


class _Reader:
    def __init__(self, sheet: Sheet, spectrometer_mhz: float | None) -> None:
        self._sheet = sheet
        self._mhz = spectrometer_mhz
        self._spins = list(sheet.labels)
        self._labels = {key: label for key, (_, label) in sheet.labels.items()}
        self.has_ppm = False
        self._isotopes = {key: self._isotope(key) for key in self._spins}
        self._units = Units(len(set(self._isotopes.values())) > 1)
        for line, unit in sheet.label_units.values():
            # On a label it is the unit of that spin's shift, and so must be on every label.
            is_general = {u for _, u in sheet.label_units.values()} == {unit} and len(
                sheet.label_units
            ) == len(self._spins)
            self._units.note(
                line, f"shifts in {unit}" if unit == "ppm" else unit, partial=not is_general
            )
        for note in sorted(sheet.notes):
            self._units.note(*note)
        for remark in sheet.remarks:
            self._units.note(*remark, partial=True)
        cells = [cell for q in (SHIFT, T1, T2) for cell in sheet.values.get(q, {}).values()]
        self._numbers = Numbers(cells + [cell for *_, cell in sheet.couplings], sheet.delimiter)

    def arguments(self) -> dict[str, Any]:
        return {
            "shifts": [self._shift(key) for key in self._spins],
            "couplings": self._couplings(),
            "isotopes": list(self._isotopes.values()),
            "labels": list(self._labels.values()),
            "t1": self._times(T1),
            "t2": self._times(T2),
        }

    def _isotope(self, key: str) -> str:
        label = self._labels[key]
        line, given = self._sheet.values.get(ISOTOPE, {}).get(key, (self._sheet.labels[key][0], ""))
        given = re.sub(r"^([A-Za-z]+)-?(\d+)$", r"\2\1", bare(given))
        try:
            if not given or given.isdecimal():
                return isotope_of(label, list(self._labels.values()), given)
            isotope = isotope_of(given)
            if label in RATIO and label != isotope:
                raise ValueError(f"the spin {label!r} has the isotope {given!r}. Correct one.")
            return isotope
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None

    def _value(self, quantity: str, cell: Cell, isotope: str = "") -> float:
        value, own = self._numbers.read(*cell)
        unit, line = self._units.of(quantity, cell[0], own)
        if unit != "ppm":
            return value * (FREQUENCIES | TIMES)[unit]
        if self._mhz is None:
            raise ValueError(
                f"line {line}: shifts in ppm need the field. Give the spectrometer's proton "
                "frequency as spectrometer_mhz (--spectrometer-mhz on the command line)."
            )
        self.has_ppm = True
        return value * self._mhz * abs(RATIO[isotope])

    def _shift(self, key: str) -> float:
        shifts = self._sheet.values.get(SHIFT, {})
        isotope = self._isotopes[key]
        line, text = shifts.get(key, (self._sheet.labels[key][0], ""))
        if not text:
            raise ValueError(f"line {line}: {self._labels[key]!r} has no shift. Write one, or 0.")
        if not _LARMOR.fullmatch(text):
            return self._value(SHIFT, (line, text), isotope)
        alike = {shifts.get(k, (0, ""))[1] for k in self._spins if self._isotopes[k] == isotope}
        if len(alike) == 1:
            return 0.0
        if all(other.endswith("MHz") for other in alike):
            return self._value(SHIFT, (line, text))
        raise ValueError(
            f"line {line}: {text!r} means on resonance, which is unclear beside other {isotope} "
            "spins. Give all their shifts in Hz."
        )

    def _couplings(self) -> np.ndarray:
        count = len(self._spins)
        labels = list(self._labels.values())
        given = np.full((count, count), np.nan)
        lines = np.zeros((count, count), int)
        for first, second, cell in self._sheet.couplings:
            at = self._spins.index(first), self._spins.index(second)
            value = self._value(J, cell)
            if lines[at] and value != given[at]:
                raise ValueError(f"line {cell[0]}: line {lines[at]} gives this J too. Keep one.")
            given[at] = value
            lines[at] = cell[0]
        values = np.nan_to_num(given)
        # A triangle of nothing but zeros is padding, not a claim.
        if np.tril(values).any() and np.triu(values).any():
            for i, j in np.argwhere(np.tril(abs(given - given.T) > 1e-9 * abs(given))):
                raise ValueError(
                    f"line {lines[i, j]}: J({labels[i]}, {labels[j]}) is {given[i, j]:g} here but "
                    f"{given[j, i]:g} on line {lines[j, i]}. Make them equal, or leave one empty."
                )
        return values

    def _times(self, quantity: str) -> list[float] | None:
        if not (cells := self._sheet.values.get(quantity)):
            return None
        times = {key: self._value(quantity, cell) for key, cell in cells.items()}
        for key in (key for key in self._spins if times.get(key, 0) <= 0):
            line, _ = cells.get(key) or self._sheet.values[SHIFT][key]
            raise ValueError(
                f"line {line}: a relaxation time is missing or not positive. Give {quantity} for "
                "every spin, or for none."
            )
        return [times[key] for key in self._spins]
