"""Reading text files as people and their programs save them."""

import codecs
import re
import unicodedata
from pathlib import Path

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2212"
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_RAISED = ("<super>", "<circle>")
_PLAIN = str.maketrans(_DASHES, "-" * len(_DASHES), _INVISIBLE)


def read_lines(path: Path, max_bytes: int) -> list[str]:
    """The lines, with typographic signs and spaces made plain, and superscripts as ``^{...}``."""
    with path.open("rb") as stream:
        raw = stream.read(max_bytes + 1)
    if len(raw) > max_bytes:
        raise ValueError(
            f"{path} is larger than the limit of {max_bytes // 2**20} MiB for such a file. "
            "Check that it is the right one."
        )
    text = _decode(raw)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it from its program as CSV or text.")
    # Made plain, a footnote's mark would pass for one more digit.
    marks = "".join(c for c in set(text) if unicodedata.decomposition(c).startswith(_RAISED))
    text = re.sub(f"[{marks}]+", r"^{\g<0>}", text) if marks else text
    text = re.sub("[\u2080-\u2089]+", r"_{\g<0>}", text)
    return re.split(r"\r*\n|\r", unicodedata.normalize("NFKC", text).translate(_PLAIN))


def _decode(raw: bytes) -> str:
    for mark, encoding in _BOMS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    for zeros, encoding in ((raw[1::2], "utf-16-le"), (raw[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return raw.decode(encoding, "replace")
    raw = raw.rstrip(b"\0")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Digits, dashes and spaces are the same in all the Windows code pages.
        return raw.decode("cp1252", "replace")
