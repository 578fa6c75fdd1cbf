"""The nuclei of NMR, and which of them a label in a table names."""

import re
from collections.abc import Sequence

# By spin: each isotope's Larmor frequency in percent of the proton's, with the sign of its
# gyromagnetic ratio. For spin 1/2 it is that of the reference compound, on which ppm are based.
_TABLE = {
    "1/2": """1H=100 3H=106.663974 3He=-76.179437 13C=25.145020 15N=-10.136767 19F=94.094011
        29Si=-19.867187 31P=40.480742 57Fe=3.237778 77Se=19.071513 89Y=-4.900198 103Rh=-3.186447
        107Ag=-4.047819 109Ag=-4.653533 111Cd=-21.215480 113Cd=-22.193175 115Sn=-32.718749
        117Sn=-35.632259 119Sn=-37.290632 123Te=-26.169742 125Te=-31.549769 129Xe=-27.810186
        169Tm=-8.29 171Yb=17.499306 183W=4.166387 187Os=2.282331 195Pt=21.496784 199Hg=17.910822
        203Tl=57.123200 205Tl=57.683838 207Pb=20.920599""",
    "1": """2H=15.4 6Li=14.7 14N=7.23""",
    "3/2": """7Li=38.9 9Be=-14.1 11B=32.1 21Ne=-7.9 23Na=26.5 33S=7.68 35Cl=9.81 37Cl=8.17
        39K=4.67 41K=2.56 53Cr=-5.66 61Ni=-8.95 63Cu=26.6 65Cu=28.4 69Ga=24.1 71Ga=30.6 75As=17.2
        79Br=25.1 81Br=27.1 87Rb=32.8 131Xe=8.26 135Ba=10 137Ba=11.2 155Gd=-3.07 157Gd=-4.03
        159Tb=24 189Os=7.88 191Ir=1.8 193Ir=1.95 197Au=1.77 201Hg=-6.69""",
    "5/2": """17O=-13.6 25Mg=-6.13 27Al=26.1 47Ti=-5.65 55Mn=24.8 67Zn=6.27 85Rb=9.69 91Zr=-9.34
        95Mo=-6.55 97Mo=-6.68 99Ru=-4.59 101Ru=-5.15 105Pd=-4.6 121Sb=24.1 127I=20.1 141Pr=30.6
        151Eu=24.9 153Eu=11 161Dy=-3.44 163Dy=4.82 173Yb=-4.87 185Re=22.8 187Re=23.1""",
    "3": """10B=10.7""",
    "7/2": """43Ca=-6.74 45Sc=24.3 49Ti=-5.65 51V=26.3 59Co=23.7 123Sb=13 133Cs=13.2 139La=14.2
        143Nd=-5.45 145Nd=-3.36 147Sm=-4.17 149Sm=-3.44 165Ho=21.3 167Er=-2.88 175Lu=11.4
        177Hf=4.06 181Ta=12.1 235U=-1.94""",
    "4": """40K=-5.81""",
    "9/2": """73Ge=-3.5 83Kr=-3.86 87Sr=-4.35 93Nb=24.5 99Tc=22.6 113In=22 115In=22 179Hf=-2.55
        209Bi=16.4""",
    "5": """138La=13.3""",
    "6": """50V=9.98""",
    "7": """176Lu=8.11""",
}
SPIN = {entry.split("=")[0]: spin for spin, row in _TABLE.items() for entry in row.split()}
RATIO = {k: float(v) / 100 for k, v in re.findall(r"(\w+)=(\S+)", " ".join(_TABLE.values()))}
_ELEMENTS = {isotope.lstrip("0123456789") for isotope in SPIN}
_ELEMENTS |= set("Ar Ce Pm Po At Rn Fr Ra Ac Th Pa Np Pu".split())  # with none in the table

#: These need no mass number, and may be lettered, as in Ha and Hb.
USUAL_ISOTOPES = {"H": "1H", "C": "13C", "N": "15N", "F": "19F", "Si": "29Si", "P": "31P"}
_NAMES = {"proton": "H", "hydrogen": "H", "carbon": "C", "nitrogen": "N", "fluorine": "F"}
_NAMES |= {"silicon": "Si", "phosphorus": "P", "platinum": "Pt", "cadmium": "Cd", "helium": "He"}


def spin_of(name: str) -> str:
    """Of an isotope such as 2H, H-2, D or Na. A name that is none of those stands for spin 1/2."""
    name = re.sub(r"^([A-Za-z]+)-(\d+)$", r"\2\1", {"D": "2H"}.get(name, name))
    name = re.sub(r"[A-Za-z]+$", lambda letters: letters[0].title(), name)
    of_element = [spin for isotope, spin in SPIN.items() if isotope.lstrip("0123456789") == name]
    is_quadrupolar = (
        of_element and "1/2" not in of_element and len(name) > 1 and name[0] not in "HCF"
    )
    return SPIN.get(name, of_element[0] if is_quadrupolar else "1/2")


def _spin_half(element: str) -> list[str]:
    return [name for name in SPIN if name.lstrip("0123456789") == element and SPIN[name] == "1/2"]


def isotope_of(label: str, others: Sequence[str] = (), mass: str = "") -> str:
    """The isotope in a label such as C1, 13C1, 2-H or Pt, beside the table's `others`."""
    found = re.fullmatch(r"(\d*)(['a-z]?-| ?)([A-Za-z]+)[- ]?(\d*).*", label, re.DOTALL)
    if not found:
        raise _unclear(label, "names no nucleus")
    before, joint, letters, after = found.groups()
    is_locant = joint.endswith("-")
    mass = mass or ("" if is_locant else before)
    if mass:
        named = (
            mass + s
            for s in (_NAMES.get(letters.lower()), letters[:2].title(), letters[0].upper())
            if s
        )
        isotope = next((name for name in named if name in SPIN), None)
        if isotope is None:
            raise _unclear(label, "names no nucleus of spin 1/2")
    else:
        element = _element(label, letters, others)
        choices = [USUAL_ISOTOPES[element]] if element in USUAL_ISOTOPES else _spin_half(element)
        choices = [c for c in choices if c in (before + element, after + element)] or choices
        if len(choices) != 1:
            listed = f"may be any of {', '.join(choices)}"
            raise _unclear(
                label, listed if choices else f"is {element}, with no nucleus of spin 1/2"
            )
        isotope = choices[0]
    if SPIN[isotope] != "1/2":
        raise ValueError(
            f"{label!r} is {isotope}, of spin {SPIN[isotope]}, and a table holds spin 1/2 only. "
            "Leave it out, or build the system with ControlSystem.from_terms."
        )
    return isotope


def _element(label: str, letters: str, others: Sequence[str]) -> str:
    if letters.lower() in _NAMES:
        return _NAMES[letters.lower()]
    first = letters[0].upper()
    pair = letters[:2].title()
    if re.fullmatch("[CNP][HF]", letters):
        raise _unclear(label, f"may be a {first} or its {letters[1]}")
    if first not in USUAL_ISOTOPES:
        if (pair if len(letters) == 2 else letters.title()) not in _ELEMENTS and pair != "Si":
            raise _unclear(label, "names no nucleus of spin 1/2")
        return pair
    # Capitals are the names of protein chemistry: CA, HG.
    if len(letters) != 2 or pair not in _ELEMENTS or (letters.isupper() and first != "P"):
        return first
    series = {other[1] for other in others if re.match(f"{first}[a-z]", other)} - {pair[1]}
    if chr(ord(pair[1]) - 1) in series or (series and not _spin_half(pair)):
        return first
    if pair == "Ca" and "Ha" in others:
        return first
    if pair[1] <= "h":
        raise _unclear(label, f"may be the element {pair} or a lettered {first}")
    return pair


def _unclear(label: str, why: str) -> ValueError:
    return ValueError(
        f"the label {label!r} {why}. Start it with its mass number and element, as in 13C1 or "
        "119Sn, or add a column 'isotope'."
    )
