"""Spin tables as papers print them: shifts on the diagonal, couplings off it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import numpy as np

from .._model.system import ControlSystem
from .._runtime import checks, files
from .._runtime.text import read_lines
from ._grid import DELIMITERS, Numbers, Row, is_number, rows_of
from ._nmr import USUAL_ISOTOPES, nmr_system

MAX_BYTES = 2**20
MAX_SPINS = 100
#: Nuclei of spin 1/2. The rarer ones need their mass number, since "Cd" may be the fourth carbon.
_SPIN_HALF = (*USUAL_ISOTOPES.values(), "3H", "3He", "57Fe", "77Se", "89Y", "103Rh", "109Ag",
              "111Cd", "113Cd", "117Sn", "119Sn", "125Te", "129Xe", "183W", "195Pt", "199Hg",
              "205Tl", "207Pb")  # fmt: skip
_TIME = re.compile(r"t ?([12]) ?\*?[ /,]*[(\[]? ?(?:in )?([a-z\u03bc]*) ?[)\]]?", re.IGNORECASE)
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "\u03bcs": 1e-6}
_LARMOR = re.compile(r"[\d.,]+ ?M(Hz)?")


@dataclass(frozen=True)
class _Table:
    delimiter: str | None
    header: Row  # without the corner cell
    rows: list[Row]  # each with its label first

    @cached_property
    def _keys(self) -> set[str]:
        return {_key(row.cells[0]) for row in self.rows} - {""}

    def has_row(self, label: str) -> bool:
        return _key(label) in self._keys


@checks.spelling
def read_spin_table(
    path: files.PathLike, *, channels: str = "isotope", max_rf: float = 10e3, dt: float = 5e-6
) -> ControlSystem:
    """The system in a spin table; the keywords are those of `nmr_system`.

    Labels such as ``C1``, ``13C1`` or ``Ha`` stand along both sides and give the isotopes. Shifts
    are on the diagonal and J in either triangle or both, in Hz. ``T1`` and ``T2`` columns are
    optional. Sites follow the order of the rows. Files may have up to 1 MiB and 100 spins.
    """
    path = files.as_path("path", path)
    lines = read_lines(path, MAX_BYTES)
    try:
        arguments = _arguments(_locate(lines))
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    return nmr_system(**arguments, channels=channels, max_rf=max_rf, dt=dt)


def _key(label: str) -> str:
    return label.replace(" ", "").casefold()


def _locate(lines: list[str]) -> _Table:
    """Of all the ways to see a table in these lines, the one with the most spins."""
    tables = [
        table
        for delimiter in DELIMITERS
        for table in islice(_candidates(list(rows_of(lines, delimiter)), delimiter), 5)
    ]
    if not tables:
        line = next((row.line for row in rows_of(lines, ",")), 1)
        raise ValueError(
            f"line {line}: no spin table starts here or below. It needs a header row of labels, "
            "such as 'spin,C,H', then a row for each spin that starts with its label."
        )
    return max(tables, key=lambda table: sum(map(table.has_row, table.header.cells)))


def _candidates(rows: list[Row], delimiter: str | None) -> Iterator[_Table]:
    """A header is a row without numbers that names a cell of the next row."""
    for index, (header, first) in enumerate(pairwise(rows)):
        keys = set(map(_key, header.cells)) - {""}
        column = next((i for i, cell in enumerate(first.cells) if _key(cell) in keys), None)
        if column is None or any(map(is_number, header.cells)):
            continue
        body = [
            Row(line, ["".join(cells[column : column + 1]), *cells[:column], *cells[column + 1 :]])
            for line, cells in ((row.line, row.cells) for row in rows[index + 1 :])
        ]
        table = _Table(delimiter, Row(header.line, list(header.cells)), body)
        named = [i for i, cell in enumerate(header.cells) if table.has_row(cell)]
        # Drop the corner cell, if there is one. Between spaces it may be several words.
        if delimiter is None:
            del table.header.cells[: named[0]]
        elif column not in named:
            del table.header.cells[column : column + 1]
        yield table


def _is_remark(table: _Table, place: int) -> bool:
    """Is this a column of notes, rather than of a spin whose row has gone missing?"""
    cells = [cell for row in table.rows for cell in row.cells[place + 1 : place + 2]]
    words = any(cells) or not re.search(r"^.{0,2}$|\d", table.header.cells[place])
    return words and not any(map(is_number, cells)) and not table.has_row(table.header.cells[place])


def _isotope(label: str, line: int) -> str:
    mass, name = re.fullmatch(r"(\d*) ?-?(.*)", label, re.DOTALL).groups()  # type: ignore[union-attr]
    for element in (name[:2].capitalize(), name[:1].upper()):
        isotope = mass + element if mass else USUAL_ISOTOPES.get(element)
        if isotope in _SPIN_HALF:
            return isotope
    raise ValueError(
        f"line {line}: the label {label!r} names no nucleus of spin 1/2. Start it with "
        f"{', '.join(USUAL_ISOTOPES)}, or with a mass number, as in 119Sn."
    )


def _spin_rows(table: _Table, labels: list[str]) -> list[Row]:
    """Each spin's row, without its label. Notes around the rows are passed over."""
    keys, found = [_key(label) for label in labels], {}
    for row in table.rows:
        key = _key(row.cells[0])
        numeric = sum(map(is_number, row.cells[1:]))
        if key in found and numeric:
            raise ValueError(
                f"line {row.line}: a second row is labelled {row.cells[0]!r}. Give each spin one "
                "row, under the label that it has in the header."
            )
        if key in keys and key not in found:
            found[key] = Row(row.line, row.cells[1:])
        elif numeric and 2 * numeric >= sum(map(bool, row.cells)):
            raise ValueError(
                f"line {row.line}: the row {row.cells[0]!r} has no column in the header. Add one, "
                "or start the line with # if it is a note."
            )
    for label in labels:
        if _key(label) not in found or keys.count(_key(label)) > 1:
            raise ValueError(
                f"line {table.header.line}: the column {label!r} is repeated or has no row. Give "
                "each spin one column and one row, and no other column of numbers but T1 and T2."
            )
    return [found[key] for key in keys]


def _restore_gaps(rows: list[Row], columns: int) -> list[Row]:
    """Put back the empty cells of a triangle whose cells only white space separates."""
    count = len(rows)
    layouts = [
        lambda i: (0, 0),
        lambda i: (i + 1, count - 1 - i),
        lambda i: (0, i),
    ]
    misfits = []
    for gap in layouts:
        wrong = [row for i, row in enumerate(rows) if len(row.cells) + gap(i)[1] != columns]
        if not wrong:
            return [
                Row(row.line, row.cells[:at] + [""] * size + row.cells[at:])
                for row, (at, size) in zip(rows, map(gap, range(count)))
            ]
        misfits.append(wrong)
    row = min(misfits, key=len)[0]
    raise ValueError(
        f"line {row.line}: {len(row.cells)} values fit neither a triangle nor a full table, and "
        "spaces do not show which cells are empty. Write 0 in them, or separate cells by commas."
    )


def _arguments(table: _Table) -> dict[str, Any]:
    header = table.header
    timed = {i: match for i, cell in enumerate(header.cells) if (match := _TIME.fullmatch(cell))}
    headed = [i for i, cell in enumerate(header.cells) if cell]
    if len(headed) - len(timed) > MAX_SPINS:
        raise ValueError(f"line {header.line}: more than {MAX_SPINS} spins; keep those you drive.")
    places = [i for i in headed if i not in timed and not _is_remark(table, i)]
    labels = [header.cells[place] for place in places]
    rows = _spin_rows(table, labels)
    if table.delimiter is None:
        rows = _restore_gaps(rows, len(header.cells))
    # Sites are numbered in the order of the rows, however the columns are arranged.
    ordered = sorted(zip(rows, places, labels), key=lambda spin: spin[0].line)
    rows, places, labels = map(list, zip(*ordered))
    for row in rows:
        row.cells.extend([""] * (len(header.cells) - len(row.cells)))
        for place, cell in enumerate(row.cells):
            if cell and place not in headed:
                raise ValueError(
                    f"line {row.line}: {cell!r} stands under no label. If the decimal mark is a "
                    "comma, separate the cells by semicolons."
                )
    numbers = Numbers(rows, table.delimiter)
    isotopes = [_isotope(label, header.line) for label in labels]
    square = [Row(row.line, [row.cells[place] for place in places]) for row in rows]
    arguments = {
        "shifts": _shifts(square, labels, isotopes, numbers),
        "couplings": _couplings(square, labels, numbers),
        "isotopes": isotopes,
        "labels": labels,
    }
    for place, match in timed.items():
        if (name := f"t{match[1]}") in arguments or match[2].lower() not in _SECONDS:
            raise ValueError(
                f"line {header.line}: the column {match[0]!r} is repeated or has an unknown unit. "
                "Keep one T1 and one T2, in s, ms or us."
            )
        arguments[name] = _times(rows, place, _SECONDS[match[2].lower()], numbers)
    return arguments


def _shifts(
    rows: list[Row], labels: list[str], isotopes: list[str], numbers: Numbers
) -> list[float]:
    cells, shifts = [row.cells[i] for i, row in enumerate(rows)], []
    for row, cell, label, isotope in zip(rows, cells, labels, isotopes):
        if not cell:
            raise ValueError(
                f"line {row.line}: {label!r} has no shift on the diagonal. Write one in Hz, or 0."
            )
        on_resonance = _LARMOR.fullmatch(cell)
        if on_resonance and any(i == isotope and c != cell for i, c in zip(isotopes, cells)):
            raise ValueError(
                f"line {row.line}: {cell!r} means on resonance, which is unclear beside other "
                f"{isotope} spins. Give all their shifts in Hz."
            )
        shifts.append(0.0 if on_resonance else numbers.read(row.line, cell))
    return shifts


def _couplings(rows: list[Row], labels: list[str], numbers: Numbers) -> np.ndarray:
    given = np.full((len(rows), len(rows)), np.nan)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row.cells):
            if cell and i != j:
                given[i, j] = numbers.read(row.line, cell)
    values = np.nan_to_num(given)
    # A triangle of nothing but zeros is padding, not a claim.
    if np.tril(values).any() and np.triu(values).any():
        for i, j in np.argwhere(np.tril(abs(given - given.T) > 0)):
            raise ValueError(
                f"line {rows[i].line}: J({labels[i]}, {labels[j]}) is {given[i, j]:g} here but "
                f"{given[j, i]:g} on line {rows[j].line}. Make them equal, or leave one empty."
            )
    return values


def _times(rows: list[Row], place: int, unit: float, numbers: Numbers) -> list[float] | None:
    if not any(row.cells[place] for row in rows):
        return None
    times = [unit * numbers.read(row.line, row.cells[place] or "0") for row in rows]
    for row, time in zip(rows, times):
        if time <= 0:
            raise ValueError(
                f"line {row.line}: a relaxation time is missing or not positive. Give one for "
                "every spin, or for none."
            )
    return times
