"""The cells and numbers of a table, whatever separates and punctuates them."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

#: Tried in this order; None is any white space, which cannot show an empty cell.
DELIMITERS = ("\t", ";", "&", "|", ",", None)
_COMMENT = r"""^[\s",;]*[#%]|\s#\s"""
_SYMBOLS = {"pm": "\u00b1", "times": "\u00d7", "cdot": "\u00d7", "mu": "\u03bc", "textminus": "-"}
_SYMBOLS |= {"dagger": "\u2020", "ddagger": "\u2021", "ast": "*", "prime": "'", "pi": "\u03c0"}
#: Markup that is known, in the order of replacement. Any other stays, and is then refused.
_MARKUP = (
    (r"\\\\(\[\w+\])?|\\(hline|toprule|midrule|bottomrule|centering|tabularnewline)\b", ""),
    (
        r"\\begin{tabular}{.*}|\\(begin|end|label|cline|[hv]?phantom|cellcolor|color)(\[\w+\])?{[^{}]*}",
        "",
    ),
    (r"\\(textsuperscript|tnote|footnote)(?={)", "^"),
    (r"\\footnotemark(\[\w\])?", "^{*}"),
    (r"\\textsubscript(?={)", "_"),
    (r"<sup>(.*?)</sup>", r"^{\1}"),
    (r"<sub>(.*?)</sub>", r"_{\1}"),
    (
        r"\\((text|math)(bf|rm|it|sf)|text|boldsymbol|emph|bf|rm|it|bm|num|ce|si|caption)(?![a-zA-Z])",
        "",
    ),
    (r"\\(alpha|beta|gamma|delta|nu|omega)(?![a-zA-Z])", r"\1"),
    (r"\\[,;: ]|~(?=\D)|(?<=\d)~", " "),
    (r"\^([-+]?\d+(?![A-Za-z]{3})|[A-Za-z*\u2020\u2021])", r"^{\1}"),
    (r"\^{+([^{}]*)}", r"^<\1>"),
    (r"\+/?-", "\u00b1"),
    (r"[${}]|\\!", ""),
)
_BLANK = re.compile(r"[-:=+. ]*|n/?a|nan", re.IGNORECASE)
_NUMBER = re.compile(
    r"""(?P<open>\()? (?P<sign>[+-]?) \ ? (?P<digits>[\d.,'\ ]*\d[.,]?) (?P<e>e[+-]?\d+)?
    (?: \ ?\((?:\d\d?|\u00b1?0?[.,]\d+)\) | \ ?\u00b1\ ?[\d.,]+(?:e[+-]?\d+)? )?  # an uncertainty
    (?(open)\)(?=\ ?[\u00d7x*\u00b7]))
    (?: \ ?[\u00d7x*\u00b7]\ ?10\^<(?P<power>[+-]?\d+)> )?
    \ ?(?P<unit>[kmg]?hz|ppm|[mu\u03bc]?s|sec)?
    (?P<mark>\ ?(?:\^<(?:\d\d?|[a-z*\u2020\u2021]+)(?:,\w)*\)?>|[*\u2020\u2021]+|\[[a-z]\]))?""",
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def plain(text: str) -> str:
    """Without LaTeX or HTML. A superscript becomes ``^<...>``; a subscript keeps its ``_``."""
    text = re.sub(r"\\([a-z]+) ?", lambda found: _SYMBOLS.get(found[1], found[0]), text)
    for pattern, replacement in _MARKUP:
        text = re.sub(pattern, replacement, text)
    return text


def bare(cell: str) -> str:
    """A label or heading, with its sub- and superscripts on the line."""
    return re.sub(r"\^<(.*?)>|_", r"\1", cell).strip()


def comment_of(line: str) -> str:
    return "".join(re.split(_COMMENT, line, maxsplit=1)[1:])


def rows_of(lines: Iterable[str], delimiter: str | None) -> Iterator[Row]:
    """The rows of plain lines that hold anything, without comments. A dash is an empty cell."""
    for line, text in enumerate(lines, 1):
        text = re.split(_COMMENT, text)[0]
        if delimiter is None:
            text = re.sub(r"\s*([\u00b1\u00d7])\s*", r"\1", text)
            text = re.sub(r"(?<=[\d)>])\s+(?=([kM]?Hz|ppm|[mu\u03bc]?s)\b)", "", text)
            cells = re.sub(r"\s+([(\[])", r"\1", text).split()
        else:
            text = text[: csv.field_size_limit()]
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        cells = [re.sub(r"""^(\*\*|["'])(.*)\1$|^'""", r"\2", c.strip()).strip('" ') for c in cells]
        cells = ["" if _BLANK.fullmatch(cell) and cell != "Na" else cell for cell in cells]
        if any(cells):
            yield Row(line, cells)


def is_number(cell: str) -> bool:
    return len(cell) < 100 and _NUMBER.fullmatch(cell) is not None


class Numbers:
    """Reads numbers by the decimal mark that the table as a whole shows."""

    def __init__(self, cells: Iterable[tuple[int, str]], delimiter: str | None) -> None:
        shown: dict[str, tuple[int, str]] = {}
        for line, cell in sorted(cells):
            if is_number(cell) and (mark := _decimal_mark(_NUMBER.fullmatch(cell))):
                shown.setdefault(mark, (line, cell))
        if len(shown) > 1:
            (_, first), (line, second) = sorted(shown.values())
            raise ValueError(
                f"line {line}: {second!r} and the earlier {first!r} use different decimal marks. "
                "Use one throughout."
            )
        self._mark = next(iter(shown), None)
        self._may_group = ",." if delimiter == ";" else ","

    def read(self, line: int, cell: str) -> tuple[float, str]:
        """The value, and the unit that stands beside it."""
        if is_number(cell) and (match := _NUMBER.fullmatch(cell)):
            if self._mark is None and any(mark in match["digits"] for mark in self._may_group):
                raise ValueError(
                    f"line {line}: {cell!r} could have a decimal mark or a thousands separator, "
                    "and no other number tells which. Write it with one more or one fewer decimal."
                )
            if match["digits"] == "10" and re.search(r"\^<\d", match["mark"] or ""):
                raise ValueError(
                    f"line {line}: {cell!r} could be a power or a footnote. Write a plain number."
                )
            whole, _, fraction = match["digits"].partition(self._mark or ".")
            if re.fullmatch(r"\d*|\d{1,3}([.,' ]\d{3})+", whole) and re.fullmatch(r"\d*", fraction):
                power = int((match["e"] or "e0")[1:]) + int(match["power"] or 0)
                value = float(f"{match['sign']}{re.sub(r'[^0-9]', '', whole)}.{fraction}e{power}")
                if abs(value) < float("inf"):
                    return value, match["unit"] or ""
        raise ValueError(f"line {line}: {cell!r} is not a number. Give a plain value.")


def _decimal_mark(match: re.Match[str] | None) -> str | None:
    """The decimal mark that this number proves, if any."""
    assert match is not None
    marks = re.findall(r"[.,]", match["digits"])
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    could_group = not match["e"] and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", match["digits"])
    return marks[-1] if marks and not could_group else None
