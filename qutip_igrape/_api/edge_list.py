"""A file that lists a chip's edges. What is not understood is refused, with its line."""

import re
from pathlib import Path

from .._runtime.text import read_lines, require_no_failed_cell

_MAX_BYTES = 2**23
_SEPARATORS = re.compile(r"""[\s,;|"'\[({}]+|(?<=\d)-+""")
_NUMBER = re.compile(r"\+?[0-9]{1,9}(\.[0-9]*)?(e[-+]?[0-9]{1,2})?", re.IGNORECASE)


def read_edges(path: str) -> list[tuple[int, int]]:
    """Two site numbers a line, under any headings; or a JSON or Python list of pairs."""
    lines = read_lines(Path(path), _MAX_BYTES)
    try:
        require_no_failed_cell(lines)
        edges = _edges([line.partition("#")[0] for line in lines])
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    if not edges:
        raise ValueError(f"{path} lists no edges. Give two site numbers on each line.")
    return edges


def _edges(entries: list[str]) -> list[tuple[int, int]]:
    text = " ".join(entries)
    if text.lstrip().startswith(("[", "(")):
        if text.count("[") != text.count("]") or text.count("(") != text.count(")"):
            raise ValueError("its brackets do not all close, so it was cut. Copy it again, whole.")
        entries = re.split(r"[\])]", text)
    edges: list[tuple[int, int]] = []
    rows = [[cell for cell in _SEPARATORS.split(entry) if cell] for entry in entries]
    # pandas numbers its rows under an empty heading, and may number its columns too.
    has_index = (
        entries[0].startswith((",", ";", "\t")) and len(rows[0]) == 2 and _is_indexed(rows[1:])
    )
    for number, (entry, cells) in enumerate(zip(entries, rows), 1):
        if not cells or entry.lower().strip('" ').startswith("sep=") or (has_index and number == 1):
            continue
        sites = [_site(cell) for cell in (cells[1:] if has_index else cells)]
        if len(sites) == 2 and sites[0] is not None and sites[1] is not None:
            edges.append((sites[0], sites[1]))
        elif edges or not _is_heading(cells):
            raise ValueError(
                f"entry {number}: {entry.strip()[:40]!r} is not an edge. Give two site numbers on "
                "each line, counted from 0, and nothing else."
            )
    return edges


def _site(cell: str) -> int | None:
    is_whole = _NUMBER.fullmatch(cell) and float(cell).is_integer()
    return int(float(cell)) if is_whole else None


def _is_indexed(rows: list[list[str]]) -> bool:
    filled = filter(None, rows)
    return all(len(cells) == 3 and cells[0] == str(row) for row, cells in enumerate(filled))


def _is_heading(cells: list[str]) -> bool:
    """It may hold numbers, as "qubit 1, qubit 2" does; but an edge with one bad cell is none."""
    words = sum(cell[0].isalpha() for cell in cells)
    return words >= 2 or not any(re.match(r"\W?\d", cell) for cell in cells)
