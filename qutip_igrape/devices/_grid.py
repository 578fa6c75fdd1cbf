"""The cells and numbers of a table, whatever separates and punctuates them."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

#: Tried in this order; None is any white space, which cannot show an empty cell.
DELIMITERS = ("\t", ";", "&", "|", ",", None)
_MARKUP = re.compile(r"\\\\|\\[a-zA-Z]+|[$_^{}]")
_BLANK = re.compile(r"[-:=+. ]*|n/?a|nan", re.IGNORECASE)
_NUMBER = re.compile(r"([+-]?) ?([\d.,' ]*\d[.,]?)(e[+-]?\d+)? ?(hz)?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def rows_of(lines: Iterable[str], delimiter: str | None) -> Iterator[Row]:
    """The rows that hold anything, without comments or LaTeX. A dash is an empty cell."""
    for line, text in enumerate(lines, 1):
        text = _MARKUP.sub("", re.split(r'^[\s",;]*#|\s#\s', text.replace(r"\mu", "u"))[0])
        if delimiter is None:
            cells = re.sub(r"\s+([(\[])", r"\1", text).split()
        else:
            text = text[: csv.field_size_limit()]
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip().strip("\"'").removeprefix("**").removesuffix("**") for cell in cells]
        cells = ["" if _BLANK.fullmatch(cell) and cell != "Na" else cell for cell in cells]
        if any(cells):
            yield Row(line, cells)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


class Numbers:
    """Reads numbers by the decimal mark that the table as a whole shows."""

    def __init__(self, rows: Iterable[Row], delimiter: str | None) -> None:
        shown: dict[str, tuple[int, str]] = {}
        for row in rows:
            for cell in row.cells:
                if (match := _NUMBER.fullmatch(cell)) and (mark := _decimal_mark(match)):
                    shown.setdefault(mark, (row.line, cell))
        if len(shown) > 1:
            (_, first), (line, second) = sorted(shown.values())
            raise ValueError(
                f"line {line}: {second!r} and the earlier {first!r} use different decimal marks. "
                "Use one throughout."
            )
        self._mark = next(iter(shown), None)
        self._may_group = ",." if delimiter == ";" else ","

    def read(self, line: int, cell: str) -> float:
        match = _NUMBER.fullmatch(cell)
        if match and self._mark is None and any(mark in cell for mark in self._may_group):
            raise ValueError(
                f"line {line}: {cell!r} could have a decimal mark or a thousands separator, and no "
                "other number tells which. Write it with one more or one fewer decimal."
            )
        if match:
            whole, _, fraction = match[2].partition(self._mark or ".")
            if re.fullmatch(r"\d*|\d{1,3}([.,' ]\d{3})+", whole) and re.fullmatch(r"\d*", fraction):
                digits = re.sub(r"\D", "", whole)
                value = float(f"{match[1]}{digits}.{fraction}{match[3] or ''}")
                if abs(value) < float("inf"):
                    return value
        raise ValueError(f"line {line}: {cell!r} is not a number. Give a plain value, in Hz.")


def _decimal_mark(match: re.Match[str]) -> str | None:
    """The decimal mark that this number proves, if any."""
    marks = re.findall(r"[.,]", match[2])
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    could_group = not match[3] and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", match[2])
    return marks[-1] if marks and not could_group else None
