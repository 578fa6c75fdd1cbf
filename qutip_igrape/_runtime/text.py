"""Reading text files as people and their programs save them."""

import re
import unicodedata
from pathlib import Path

import charset_normalizer

#: Digits, dashes and spaces are the same in all the Windows code pages.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2212"
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_RAISED = ("<super>", "<circle>")
_PLAIN = str.maketrans(_DASHES, "-" * len(_DASHES), _INVISIBLE)
#: What a spreadsheet leaves in a cell whose formula failed, or whose column was too narrow.
_FAILED_CELL = re.compile(
    r"""[^#]*?(#[\u00a1\u00bf]?[A-Z][A-Z/0_]+[!?]|#N/?[AVD]\b|#{3,}(?="?[,;\t]"?\w)|(?<=[,;\t])#{3,})"""
)


def require_no_failed_cell(lines: list[str]) -> None:
    """Such a cell starts with #, so it would pass for a comment and its row would be lost."""
    for number, line in enumerate(lines, 1):
        if "#" in line and (failed := _FAILED_CELL.match(line)):
            raise ValueError(
                f"line {number}: {failed[1]!r} is a spreadsheet's error, where a value should be. "
                "Mend that cell, and save the file again."
            )


def read_lines(path: Path, max_bytes: int) -> list[str]:
    """The lines, with typographic signs and spaces made plain, and superscripts as ``^{...}``."""
    with path.open("rb") as stream:
        raw = stream.read(max_bytes + 1)
    if len(raw) > max_bytes:
        raise ValueError(
            f"{path} is larger than the limit of {max_bytes // 2**20} MiB for such a file. "
            "Check that it is the right one."
        )
    matches = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1.0)
    # Its own ranking takes a lone Greek letter or subscript in UTF-8 for Windows text.
    decoded = max(matches, key=lambda own: own.encoding == "utf_8" and 0 not in raw, default=None)
    if decoded is None or "\0" in (text := str(decoded).rstrip("\0")):
        raise ValueError(f"{path} is not a text file. Save it from its program as CSV or text.")
    # Made plain, a footnote's mark would pass for one more digit.
    marks = "".join(c for c in set(text) if unicodedata.decomposition(c).startswith(_RAISED))
    text = re.sub(f"[{marks}]+", r"^{\g<0>}", text) if marks else text
    text = re.sub("[\u2080-\u2089]+", r"_{\g<0>}", text)
    return re.split(r"\r*\n|\r", unicodedata.normalize("NFKC", text).translate(_PLAIN))
