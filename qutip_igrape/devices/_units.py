"""The units of a spin table, from whatever its titles, headings and notes say of them."""

import re

from ._grid import bare

SHIFT = "shifts"
J = "J"
T1 = "T1"
T2 = "T2"
#: In Hz, and in seconds.
FREQUENCIES = {"mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {"hertz": "Hz", "cps": "Hz", "kilohertz": "kHz", "megahertz": "MHz", "mhz": "MHz"}
_SPELLINGS |= {"sec": "s", "second": "s", "msec": "ms", "millisecond": "ms", "microsecond": "us"}
_SPELLINGS |= {"usec": "us", "partspermillion": "ppm", "ppm": "ppm", "hz": "Hz", "khz": "kHz"}
_SPELLINGS |= {"ghz": "GHz", "kilohz": "kHz", "megahz": "MHz"} | {unit: unit for unit in TIMES}

_SUBJECTS = {
    (J,): r"off[- ]?diagonal\w*|coupling\w*|[1-5n]?j(?:ij|[ch]{2})?",
    (SHIFT,): r"\w*shifts?|offsets?|frequenc\w+|freq|diagonal\w*|larmor|delta|nu|omega"
    r"|[\u03b4\u03bd\u03c9]i?",
    (T1,): r"t ?1",
    (T2,): r"t ?2",
    (T1, T2): r"relaxation|times",
}
_UNIT = (
    r"(?:[kmg]|(?<![\d ] )k |(?:kilo|mega)[- ]?)?(?:hz|hertz)|cps"
    r"|p\.?p\.?m|parts per million|[mu\u03bc]?secs?"
    r"|(?:milli|micro)?seconds|(?-i:[mun\u03bc]s)|(?:(?<=in )|(?<=[(\[/])|(?<=/ ))m?s(?![-^/])"
)
_TOKEN = re.compile(
    rf"(?<![^\W\d])(?:{'|'.join(f'({p})' for p in _SUBJECTS.values())}|({_UNIT}))(?!\w)", re.I
)
#: Scales and units that change the numbers, and that we do not convert.
_FOREIGN = re.compile(
    r"\brad(ians?|s)?\b|\bangular\b|(?<![/(])(?<!/ )\b2 ?\*?(\u03c0|pi\b)"
    r"|\bunits? of (?![kmg]?hz|ppm|m?s\b)\S+"
    r"|\b(ppb|[a-fh-jln-z]hz|gauss|[mu\u03bc]?ev)\b|\bcm ?\^?<?-1|\b1/m?s\b|\bs\^?<?-1"
    r"|\b(in|of) (thousands|hundreds|tens)\b"
    r"|(\b(in|x|by)|[\u00d7*(\[/]) ?(10\^\S+|1e[-+]?\d|10+(?![\d.,]| ?(%|mhz|k\b|mm)))"
    r"|\bx10+\b|(\bin |[(\[/] ?)(min(utes)?|hours|(?-i:mT)|ps)\b",
    re.IGNORECASE,
)
_ONE_NUCLEUS = re.compile(
    r"(?<!and )(?<!\w)(\d*[HCNFP]\d?|(?i:carbon|proton|fluorine)s?)"
    r"\W+(chemical )?(shifts?|values|in)\b"
)


def unit_named(text: str) -> str | None:
    word = re.sub(r"[-. ]", "", text).replace("\u03bc", "u")
    if word in FREQUENCIES:
        return word
    return _SPELLINGS.get(word.lower()) or _SPELLINGS.get(word.lower().removesuffix("s"))


def subjects_of(text: str) -> set[str]:
    tokens = (match.lastindex or 0 for match in _TOKEN.finditer(bare(text)))
    return {name for i in tokens if i <= len(_SUBJECTS) for name in list(_SUBJECTS)[i - 1]}


def _measured_by(unit: str) -> set[str]:
    return {SHIFT} if unit == "ppm" else {T1, T2} if unit in TIMES else {SHIFT, J}


class Units:
    def __init__(self, several_isotopes: bool) -> None:
        self._several = several_isotopes
        # A claim that names its quantity goes before one that does not.
        self._claims: dict[tuple[str, bool], tuple[str, int]] = {}

    def note(self, line: int, text: str, *, partial: bool = False) -> None:
        """Take in some text. A `partial` one, like a footnote, speaks of some cells only."""
        if foreign := _FOREIGN.search(text):
            raise ValueError(
                f"line {line}: {foreign[0]!r} is an unknown unit or scale. Give Hz, kHz, MHz or "
                "ppm, and s, ms or us; or remove those words if they do not apply."
            )
        partial = partial or bool(
            re.match(r"\W*(\^<\w>(?![A-Z])|\[\w\])|\s*[*\u2020\u2021]\s?\w", text)
        )
        text = bare(text)
        partial = partial or (self._several and bool(_ONE_NUCLEUS.search(text)))
        partial = partial or bool(re.search(r"\b(except|only)\b", text))
        named = set[str]()
        earlier = set[str]()
        units = []
        for match in _TOKEN.finditer(text):
            if (index := match.lastindex or 0) <= len(_SUBJECTS):
                named |= set(list(_SUBJECTS)[index - 1])
            # Neither "400 MHz" nor "converted from ppm" says what the table is in.
            elif not re.search(r"((?<![Tt\d])\d+[- ]?|from )$", text[: match.start()]):
                unit = unit_named(match[0]) or ""
                follows = re.match(r" (for )?(the )?(chemical )?(\S+)", text[match.end() :])
                about = named or (subjects_of(follows[4]) if follows else set()) or earlier
                units.append((unit, about & _measured_by(unit)))
                earlier = units[-1][1]
                named = set()
        for unit, about in units:
            if partial and unit not in ("Hz", "s"):
                raise ValueError(
                    f"line {line}: {unit!r} may hold for only some of the values. Write the unit "
                    "beside each of them, or state it for all shifts, all J or all times."
                )
            for quantity in () if partial else about or _measured_by(unit):
                self._claim(line, quantity, unit, bool(about) or unit == "ppm")
        if (word := re.search(r"\bT ?[12]\*? in (\S{1,2}s)\b", text)) and not unit_named(word[1]):
            raise ValueError(f"line {line}: {word[1]!r} is an unknown unit. Give s, ms or us.")

    def _claim(self, line: int, quantity: str, unit: str, named: bool) -> None:
        other, where = self._claims.setdefault((quantity, named), (unit, line))
        if other != unit:
            raise ValueError(
                f"line {line}: this gives {quantity} in {unit}, but line {where} gives it in "
                f"{other}. State one unit for each quantity, as in 'shifts in ppm; J in Hz'."
            )

    def of(self, quantity: str, line: int, own: str) -> tuple[str, int]:
        """The unit of a value that has the `own` one beside it, and the line that gives it."""
        if own:
            if quantity not in _measured_by(unit := unit_named(own) or ""):
                raise ValueError(f"line {line}: {own!r} is no unit for {quantity}. Correct it.")
            return unit, line
        default = "s" if quantity in (T1, T2) else "Hz", line
        return self._claims.get((quantity, True)) or self._claims.get((quantity, False), default)
