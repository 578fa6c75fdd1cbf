"""Where a spin table keeps what: a matrix, a list of spins, a list of couplings, or several."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, pairwise, takewhile

from ._grid import DELIMITERS, Row, bare, is_number, rows_of
from ._units import SHIFT, T1, T2, J, subjects_of, unit_named

MAX_SPINS = 100
ISOTOPE = "isotope"
_LABELS = re.compile(r"(spin|atom|site|qubit)s?( ?(label|name|id))?|label|name|id", re.IGNORECASE)
#: A cell's line and text.
Cell = tuple[int, str]


@dataclass
class Sheet:
    """A file's cells, sorted by what they are. Spins go by the keys of their labels."""

    delimiter: str | None
    labels: dict[str, Cell] = field(default_factory=dict)
    values: dict[str, dict[str, Cell]] = field(default_factory=dict)  # by quantity, then spin
    couplings: list[tuple[str, str, Cell]] = field(default_factory=list)
    notes: list[Cell] = field(default_factory=list)
    remarks: list[Cell] = field(default_factory=list)  # notes on one spin
    label_units: dict[str, Cell] = field(default_factory=dict)

    def name(self, key: str, line: int, *spellings: str) -> None:
        """A spin's label, less a unit that any of its spellings has."""
        self.labels.setdefault(key, (line, _split_unit(spellings[0])[0]))
        for unit in filter(None, (_split_unit(text)[1] for text in spellings)):
            if self.label_units.setdefault(key, (line, unit))[1] != unit:
                raise ValueError(f"line {line}: {spellings[0]!r} is given two units. Keep one.")
        self.remarks += [
            (line, _split_unit(text)[0]) for text in spellings if re.search(r"[ (\[/]", text)
        ]

    def put(self, quantity: str, key: str, cell: Cell) -> None:
        if (
            cell[1]
            and (other := self.values.setdefault(quantity, {}).setdefault(key, cell))[1] != cell[1]
        ):
            raise ValueError(
                f"line {cell[0]}: {self.labels[key][1]!r} has both {other[1]!r} and {cell[1]!r} "
                f"for {quantity}. Keep one."
            )


@dataclass(frozen=True)
class _Matrix:
    header: Row  # without the corner cell
    corner: str
    rows: list[Row]  # each with its label first

    @cached_property
    def _keys(self) -> set[str]:
        return {_key(row.cells[0]) for row in self.rows} - {""}

    def has_row(self, label: str) -> bool:
        return _key(label) in self._keys


def _split_unit(label: str) -> tuple[str, str]:
    """``H1 [ppm]``, ``H1 (kHz)``, ``H1 / ppm``, ``H1 in ppm`` and ``H1_ppm`` are all H1."""
    found = re.fullmatch(
        r"(?i)(.*?\S)(?: in |\s*[ _/,(\[]\s*)(p\.?p\.?m\.?|[kmg]?hz|cps)\s*[)\]]?", label.strip()
    )
    unit = found and unit_named(found[2])
    return (bare(found[1]), unit) if found and unit else (bare(label), "")


def _key(label: str) -> str:
    return _split_unit(label)[0].replace(" ", "").casefold()


def _quantity(heading: str) -> str | None:
    """What a row or column with this heading holds, if not couplings."""
    text = bare(heading)
    if re.fullmatch(r"isotopes?|nucleus|nuclei|nuclide|element", text, re.IGNORECASE):
        return ISOTOPE
    if time := re.match(r"t ?([12])(?![\da-z])|t([12])(?=m?s$)", text, re.IGNORECASE):
        return f"T{time[1] or time[2]}"
    is_shift = subjects_of(text) == {SHIFT} or text.strip("()[]").lower() == "ppm"
    return SHIFT if is_shift and len(text) < 40 else None


def sort_cells(lines: list[str]) -> Sheet:
    """Of all the ways to see a table in these lines, the one with the most spins."""
    views = []
    unit_notes: dict[str | None, list[Cell]] = {}
    for delimiter in DELIMITERS:
        rows, unit_notes[delimiter] = _with_units_in_headings(list(rows_of(lines, delimiter)))
        listed = _spin_list(rows)
        rest = [
            row for row in rows if not listed or not listed[0].line <= row.line <= listed[-1].line
        ]
        matrices = [
            (sum(map(m.has_row, m.header.cells)), m) for m in islice(_matrices(rest, delimiter), 5)
        ]
        size, matrix = max(matrices, key=lambda pair: pair[0], default=(0, None))
        if listed and size < 2:
            size = 0
            matrix = None  # a list of couplings can look like the start of one
        views.append((max(size, len(listed) - 1), delimiter, listed, matrix, rest))
    size, delimiter, listed, matrix, rest = max(views, key=lambda view: view[0])
    if not size:
        line = next((row.line for row in rows_of(lines, ",")), 1)
        raise ValueError(
            f"line {line}: no spin table starts here or below. It needs a header row, such as "
            "'spin,C,H' or 'spin,shift', then a row for each spin that starts with its label."
        )
    if size > MAX_SPINS:
        line = (matrix.header if matrix else listed[0]).line
        raise ValueError(f"line {line}: more than {MAX_SPINS} spins; keep those you drive.")
    sheet = Sheet(delimiter, notes=unit_notes[delimiter])
    used = _read_list(sheet, listed) | (_read_matrix(sheet, matrix) if matrix else set())
    for row in rest:
        if row.line not in used and not _read_coupling(sheet, row):
            if listed or matrix is None or row.line > matrix.header.line:
                _require_note(sheet, row)
            sheet.notes.append((row.line, " ".join(filter(None, row.cells))))
    return sheet


def _with_units_in_headings(rows: list[Row]) -> tuple[list[Row], list[Cell]]:
    """Without any row of units under a heading; and, as notes, the units of columns of spins."""
    kept: list[Row] = []
    notes = []
    for row in rows:
        cells = [cell.strip("()[] ") for cell in row.cells]
        if re.fullmatch(r"units?:?", cells[0], re.IGNORECASE):
            cells[0] = ""
        is_units = len(cells) > 1 and any(cells) and all(unit_named(c) for c in cells if c)
        if not (kept and is_units) or any(map(is_number, kept[-1].cells)):
            kept.append(row)
            continue
        headings = list(kept[-1].cells)
        if cells[0] and len(cells) == len(headings) - 1:  # spaces do not show the empty first cell
            cells.insert(0, "")
        for place, (heading, unit) in enumerate(zip(headings, cells)):
            if unit and (_quantity(heading) or subjects_of(heading)):
                headings[place] = f"{heading} ({unit})"
            elif unit:
                notes.append((row.line, f"in {unit}"))
        kept[-1] = Row(kept[-1].line, headings)
    return kept, notes


def _require_note(sheet: Sheet, row: Row) -> None:
    """A row that we cannot place may hold words, but no data."""
    cells = [cell for cell in row.cells if cell]
    numeric = sum(map(is_number, cells[1:]))
    names = re.split(r"[-,/:()]", _key(",".join(cells[:2])))
    spins = sum(name in sheet.labels for name in names)
    if numeric and (2 * numeric >= len(cells) or (spins and len(cells) < 5)):
        raise ValueError(
            f"line {row.line}: the row {cells[0]!r} has no column in the header, and joins no two "
            "spins. Correct its label, or start the line with # if it is a note."
        )
    if spins > 1 and 1 < len(cells) < 4 and re.match(r"\W*\d", cells[-1]):
        raise ValueError(f"line {row.line}: {cells[-1]!r} is not a number. Give a plain value.")


def _spin_list(rows: list[Row]) -> list[Row]:
    """A heading with a column of shifts but none of spins, and the rows under it; labels first."""
    for index, (header, first) in enumerate(pairwise(rows)):
        kinds = [_quantity(cell) for cell in header.cells]
        is_matrix = {_key(c) for c in header.cells} & {_key(c) for c in first.cells if c}
        texts = [i for i, cell in enumerate(first.cells) if cell and not is_number(cell)]
        names = [i for i in texts if i < len(kinds) and _LABELS.fullmatch(header.cells[i])]
        start = [*names, *texts, 0][0]
        if (
            SHIFT not in kinds[:start] + kinds[start + 1 :]
            or is_matrix
            or any(map(is_number, header.cells))
        ):
            continue
        place = next(i for i, kind in enumerate(kinds) if kind == SHIFT and i != start)

        def is_spin(row: Row, place: int = place, start: int = start) -> bool:
            cell = "".join(row.cells[place : place + 1])
            pair = re.fullmatch(
                r"J.*|[A-Z]\w*[-/:, ]+[A-Z]\w*", "".join(row.cells[start : start + 1])
            )
            return (
                bool(re.match(r"\W*\d", cell))
                and not re.match(r"\d+-?[A-Z][a-z]?\d*$", cell)
                and not pair
            )

        body: list[Row] = []
        labels = set[str]()
        for row in takewhile(is_spin, islice(rows, index + 1, None)):
            if len(labels.intersection(map(_key, row.cells[:2]))) == 2:  # the couplings begin
                break
            body.append(row)
            labels.update(map(_key, row.cells[start : start + 1]))
        if body:
            rows = [header, *body]
            return [Row(r.line, r.cells[start:] + r.cells[:start]) for r in rows]
    return []


def _read_list(sheet: Sheet, rows: list[Row]) -> set[int]:
    for row in rows[1:]:
        if (key := _key(row.cells[0])) in sheet.labels:
            raise _repeated(row)
        sheet.name(key, row.line, row.cells[0])
    if rows:
        header = Row(rows[0].line, rows[0].cells[1:])
        sheet.notes.append((header.line, rows[0].cells[0]))
        _read_columns(sheet, header, {_key(r.cells[0]): Row(r.line, r.cells[1:]) for r in rows[1:]})
    return {row.line for row in rows}


def _read_coupling(sheet: Sheet, row: Row) -> bool:
    """A row such as ``C1,C2,72.4``, ``C1-C2,72.4`` or ``J(C1,C2),72.4``."""
    cells = [cell for cell in row.cells if cell]
    cells = cells[1:] + cells[:1] if is_number(cells[0]) else cells
    place = next((i for i, cell in enumerate(cells) if is_number(cell)), 0)
    names = re.sub(r"^\d?j\(?|[)=]+$", "", _key(",".join(cells[:place])).rstrip(","))
    for joint in re.finditer(r"[-,/:;]|(?=[a-z])", names):
        first = names[: joint.start()]
        second = names[joint.end() :]
        if first != second and first in sheet.labels and second in sheet.labels:
            if extra := [cell for cell in cells[place + 1 :] if is_number(cell)]:
                raise ValueError(
                    f"line {row.line}: {extra[0]!r} follows the coupling. Keep one value."
                )
            own_unit = "".join(c for c in cells[place + 1 : place + 2] if unit_named(c))
            sheet.couplings.append((first, second, (row.line, cells[place] + own_unit)))
            sheet.remarks += [(row.line, cell) for cell in cells[place + 1 + bool(own_unit) :]]
            return True
    return False


def _matrices(rows: list[Row], delimiter: str | None) -> Iterator[_Matrix]:
    """A header is a row without numbers that names a cell of one of the next rows."""
    for index, header in enumerate(rows):
        keys = set(map(_key, header.cells)) - {""}
        below = (r for r in rows[index + 1 : index + 6] if not _quantity(r.cells[0]))
        first = next(below, Row(0, []))
        column = next((i for i, cell in enumerate(first.cells) if _key(cell) in keys), None)
        if column is None or (
            any(map(is_number, header.cells)) and not _numbers_spins(header, rows[index + 1 :])
        ):
            continue
        body = [
            Row(line, ["".join(cells[column : column + 1]), *cells[:column], *cells[column + 1 :]])
            for line, cells in ((row.line, row.cells) for row in rows[index + 1 :])
        ]
        known = _Matrix(header, "", body)
        named = [i for i, cell in enumerate(header.cells) if known.has_row(cell)]
        # Drop the corner cell, if there is one. Between spaces it may be several words.
        corner = slice(column, column + (column not in named))
        if delimiter is None:
            columns = (i for i, cell in enumerate(header.cells) if i and _quantity(cell))
            two_words = header.cells[0].lower() == "chemical"
            corner = slice(named[0] if two_words else min(named[0], next(columns, named[0])))
        cells = list(header.cells)
        del cells[corner]
        yield _Matrix(Row(header.line, cells), " ".join(header.cells[corner]), body)


def _numbers_spins(header: Row, below: list[Row]) -> bool:
    """Are the header's numbers those that start the next rows, in the same order?"""
    numbers = [cell for cell in header.cells if is_number(cell)]
    is_labels = (
        len(numbers) > 1 and all(map(str.isdecimal, numbers)) and not is_number(header.cells[0])
    )
    return is_labels and numbers == [row.cells[0] for row in below[: len(numbers)]]


def _read_matrix(sheet: Sheet, matrix: _Matrix) -> set[int]:
    header = matrix.header
    rows = dict[str, Row]()
    used = {matrix.header.line}
    keys = [
        _key(cell) if matrix.has_row(cell) and not _quantity(cell) else "" for cell in header.cells
    ]
    sheet.notes.append((header.line, matrix.corner))
    for row in matrix.rows:
        key = _key(row.cells[0])
        if key in rows and any(map(is_number, row.cells[1:])):
            if any(_key(cell) in rows for cell in row.cells[1:2]):
                continue  # one of a list of couplings
            raise _repeated(row)
        if key and key in keys and key not in rows:
            if keys.count(key) > 1:
                raise _odd_column(header, row.cells[0])
            rows[key] = Row(row.line, row.cells[1:])
            sheet.name(key, header.line, header.cells[keys.index(key)], row.cells[0])
            used.add(row.line)
    if sheet.delimiter is None:
        places = [place for place, key in enumerate(keys) if key]
        restored = _restore_gaps([rows[keys[p]] for p in places], len(keys), places[0])
        rows |= dict(zip((keys[place] for place in places), restored))
    has_shifts = SHIFT in sheet.values
    for row in matrix.rows:
        quantity = _quantity(row.cells[0])
        cells = row.cells[1:]
        if quantity and (any(map(is_number, cells)) or quantity == ISOTOPE):
            spins = [key for key in keys if key] if sheet.delimiter is None else keys
            if any(cell and not key for cell, key in zip(cells, [*spins, *[""] * len(cells)])):
                raise _stray(row.line, cells[-1])
            _heading(sheet, quantity, (row.line, row.cells[0]))
            for key, cell in zip(spins, cells):
                sheet.put(quantity, key, (row.line, cell))
            used.add(row.line)
            has_shifts |= quantity == SHIFT
    has_shifts |= SHIFT in map(_quantity, header.cells)
    _read_columns(sheet, header, rows, keys)
    for key, row in rows.items():
        for other, cell in zip(keys, row.cells):
            if other == key and not (has_shifts and cell in ("0", "0.0", "0,0")):
                sheet.put(SHIFT, key, (row.line, cell))
                sheet.values.setdefault(SHIFT, {}).setdefault(key, (row.line, ""))
            elif other and other != key and cell:
                sheet.couplings.append((key, other, (row.line, cell)))
    return used


def _read_columns(
    sheet: Sheet, header: Row, rows: dict[str, Row], spins: list[str] | None = None
) -> None:
    """All columns but those of `spins`."""
    for row in rows.values():
        for place, cell in enumerate(row.cells):
            if cell and not any(header.cells[place : place + 1]):
                raise _stray(row.line, cell)
    for place, heading in enumerate(header.cells):
        if not heading or (spins and spins[place]):
            continue
        cells = {key: (r.line, "".join(r.cells[place : place + 1])) for key, r in rows.items()}
        texts = [text for _, text in cells.values() if text]
        if quantity := _quantity(heading):
            _heading(sheet, quantity, (header.line, heading))
            for key in cells:
                sheet.put(quantity, key, cells[key])
        # An empty column with a short heading is that of a spin whose row has gone missing.
        elif any(map(is_number, texts)) or (not texts and re.search(r"^.{0,2}$|\d", heading)):
            raise _odd_column(header, heading)
        elif texts and all(re.fullmatch(r"\d+[A-Z][a-z]?", bare(text)) for text in texts):
            for key in cells:
                sheet.put(ISOTOPE, key, cells[key])
        else:
            sheet.notes.append((header.line, heading))
            sheet.remarks += cells.values()


def _heading(sheet: Sheet, quantity: str, cell: Cell) -> None:
    line, text = cell
    unit = re.sub(r"(?i)^t ?[12] ?\*?|\bin\b|\W", "", bare(text)) if quantity in (T1, T2) else ""
    stated = re.search(r"[(\[]([^()\[\]]+)[)\]]$", text) if quantity == SHIFT else None
    if (unit := unit or (stated[1] if stated else "")) and not (
        unit_named(unit) or subjects_of(unit) - {J}
    ):
        raise ValueError(
            f"line {line}: {text!r} has an unknown unit. Give Hz, kHz or ppm, and s, ms or us."
        )
    sheet.notes.append((line, f"{quantity} in {unit}" if unit_named(unit) else text))


def _restore_gaps(rows: list[Row], columns: int, first: int) -> list[Row]:
    """Put back the empty cells of a triangle whose cells only white space separates."""
    count = len(rows)
    misfits = []
    layouts = [
        lambda i: (0, 0),
        lambda i: (first + i + 1, count - 1 - i),
        lambda i: (first, i),
        lambda i: (first + i, count - i),
        lambda i: (first, i + 1),
    ]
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


def _repeated(row: Row) -> ValueError:
    return ValueError(
        f"line {row.line}: a second row is labelled {row.cells[0]!r}. Give each spin one row, "
        "under the label that it has in the header."
    )


def _odd_column(header: Row, heading: str) -> ValueError:
    return ValueError(
        f"line {header.line}: the column {heading!r} is repeated or has no row. Give each spin one "
        "column and one row, and no other column of numbers but shift, T1 and T2."
    )


def _stray(line: int, cell: str) -> ValueError:
    return ValueError(
        f"line {line}: {cell!r} stands under no label. If the decimal mark is a comma, separate "
        "the cells by semicolons."
    )
