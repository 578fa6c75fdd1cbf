"""The model that IBM publishes for a fixed-frequency chip. No string in it is evaluated."""

import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import qutip

from .._inputs.operators import Term
from .._inputs.system import ControlSystem
from .._model.electronics import Electronics
from .._model.model import Device, components
from .._runtime import checks, files, memory
from .._runtime.text import read_lines

_MAX_BYTES = 2**24
#: All terms that `h_str` may have, with # for each number: a Duffing oscillator, exchange, drives.
_KNOWN_TERMS = {
    "_SUM[i,#,#,wq{i}/#*(I{i}-Z{i})]", "_SUM[i,#,#,delta{i}/#*O{i}*O{i}]",
    "_SUM[i,#,#,-delta{i}/#*O{i}]", "_SUM[i,#,#,omegad{i}*X{i}||D{i}]",
    "jq#q#*Sp#*Sm#", "jq#q#*Sm#*Sp#", "omegad#*X#||U#",
}  # fmt: skip
_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "\u03bcs": 1e3, "\u00b5s": 1e3, "ns": 1.0}
#: No sample lasts under this many ns, and no qubit turns faster in rad/ns: so those are in seconds.
_MIN_DT = 1e-4
_MAX_FREQUENCY = 1e6
_MAX_DRIVE = 0.05  # in GHz


@checks.spelling
def read_ibm_backend(
    configuration: files.PathLike | Mapping[str, object],
    properties: files.PathLike | Mapping[str, object] | None = None,
    qubits: Sequence[int] | None = None,
    levels: int = 3,
    max_drive: float | None = None,
) -> ControlSystem:
    """A chip's published model, in the rotating-wave approximation. Time is in ns.

    The frame rotates at the qubits' mean frequency, the exchange is always on, and states are
    dressed by default. Site j has the controls ``(a + a.dag()) / 2`` and
    ``1j * (a.dag() - a) / 2``, numbered 2j and 2j + 1.

    Parameters
    ----------
    configuration, properties : path or dict
        The files ``conf_NAME.json`` and ``props_NAME.json``, of up to 16 MiB. The first gives the
        Hamiltonian and the clock, and the second T1 and T2.
    qubits : list of int, optional
        The qubits that become the sites, in this order. By default all.
    levels : int
        Levels of each transmon.
    max_drive : float, optional
        Bound on each quadrature / 2 pi, in GHz. By default it is 0.05, and no pulse passes a
        line's full scale, which is the file's ``omegad``.
    """
    levels = checks.integer("levels", levels, 2)
    bound = (
        2 * np.pi * (_MAX_DRIVE if max_drive is None else checks.positive("max_drive", max_drive))
    )
    chip = _Chip(_content("configuration", configuration), needs_anharmonicity=levels > 2)
    chosen = checks.sites("qubits", range(chip.count) if qubits is None else qubits, chip.count)
    memory.fits(
        f"a device of {len(chosen)} sites", 4000 * len(chosen) * levels**4, "Take fewer levels."
    )
    couplings = chip.published(chosen)
    site_of = {qubit: site for site, qubit in enumerate(chosen)}
    frequencies = [chip.value(f"wq{qubit}") for qubit in chosen]
    a = qutip.destroy(levels)
    number = qutip.num(levels)
    carrier = float(np.mean(frequencies))
    _require_reach(chip, chosen, np.subtract(frequencies, carrier))
    exchange = qutip.tensor(a.dag(), a) + qutip.tensor(a, a.dag())
    drift: list[Term] = [
        (
            (frequency - carrier) * number
            + chip.value(f"delta{qubit}") / 2 * number * (number - 1),
            site,
        )
        for site, (qubit, frequency) in enumerate(zip(chosen, frequencies))
    ]
    drift += [(value * exchange, (site_of[p], site_of[q])) for (p, q), value in couplings.items()]
    quadratures = (a + a.dag()) / 2, 1j * (a.dag() - a) / 2
    controls = [(quadrature, site) for site in site_of.values() for quadrature in quadratures]
    scales = [abs(chip.value(f"omegad{qubit}")) if max_drive is None else 0 for qubit in chosen]
    bounds = np.repeat([min(bound, scale or bound) for scale in scales], 2)
    system = ControlSystem.from_terms([levels] * len(chosen), drift, controls, (), -bounds, bounds)
    t1, t2 = (
        ((), ()) if properties is None else _times(_content("properties", properties), chip, chosen)
    )
    lacking = [qubit for qubit, *own in zip(chosen, t1, t2) if math.inf in own]
    names = tuple(f"q{qubit}" for qubit in chosen)
    device = Device(
        dt=chip.dt,
        time_unit="ns",
        amp_unit="rad/ns",
        site_names=names,
        channel_names=names,
        carriers=(1e9 * carrier / (2 * np.pi),) * len(chosen),
        t1=t1,
        t2=t2,
        electronics=Electronics(chip.dt, granularity=chip.constraint("granularity")),
        basis="dressed",
        slot_range=(chip.constraint("min_length"), None),
        max_magnitude=tuple(
            (2 * site, 2 * site + 1, scale)
            for site, scale in enumerate(scales)
            if 0 < scale < 2**0.5 * bound
        ),
        unknown_losses=f"properties lacks T1 or T2 of qubits {lacking}" if lacking else "",
    )
    return ControlSystem._of(system._model, device)


def _require_reach(chip: "_Chip", chosen: Sequence[int], detunings: np.ndarray) -> None:
    """All lines share one frame, and samples hold no frequency past half of their rate."""
    site = int(np.argmax(abs(detunings)))
    away = 1e3 * abs(detunings[site]) / (2 * np.pi)
    if away > (reach := 500 / chip.dt):
        raise ValueError(
            f"qubit {chosen[site]} is {away:.0f} MHz from the frame at the qubits' mean frequency, "
            f"but samples on this chip's clock of {chip.dt:g} ns reach only {reach:.0f} MHz. "
            "Choose qubits with nearer frequencies."
        )


def _content(name: str, given: object) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        path = files.as_path(name, given)
        text = "\n".join(read_lines(path, _MAX_BYTES))
        try:
            given = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"{name}: {path} is not JSON ({error}). Give IBM's file as it is."
            ) from None
    key = "n_qubits" if name == "configuration" else "qubits"
    if not isinstance(given, Mapping) or key not in given:
        raise ValueError(
            f"{name} has no {key!r}. Give conf_NAME.json first, and props_NAME.json second."
        )
    return given


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


class _Chip:
    """A configuration. Zero means not published."""

    def __init__(self, content: Mapping[str, Any], needs_anharmonicity: bool) -> None:
        self._content = content
        self.name = content.get("backend_name")
        self._own = ("wq", "delta") if needs_anharmonicity else ("wq",)
        self.count = checks.integer("configuration's n_qubits", content["n_qubits"])
        model = content.get("hamiltonian")
        self._values = model.get("vars") if isinstance(model, Mapping) else None
        if not isinstance(self._values, Mapping) or not self.count <= len(self._values):
            raise ValueError(
                "configuration publishes no values in hamiltonian.vars, so no choice of qubits "
                "would work. Take another chip, or build it with ControlSystem.from_terms."
            )
        terms = model.get("h_str") or []  # type: ignore[union-attr]
        for term in map(str, terms if isinstance(terms, list) else [terms]):
            if re.sub(r"\d+", "#", term.replace(" ", "")) not in _KNOWN_TERMS:
                raise ValueError(
                    f"configuration's h_str has the term {checks.brief(term)}, which is none of a "
                    "transmon's, an exchange or a drive. Build it with ControlSystem.from_terms."
                )
        dt = checks.positive("configuration's dt", content.get("dt"))
        self.dt = dt * 1e9 if dt < _MIN_DT else dt
        self._unit = 1.0
        if max(self.value(f"wq{qubit}") for qubit in range(self.count)) > _MAX_FREQUENCY:
            self._unit = 1e-9

    def value(self, key: str) -> float:
        if not _is_number(value := self._values.get(key, 0)):  # type: ignore[union-attr]
            raise ValueError(
                f"configuration's {key} is {checks.brief(value)}; it must be a finite number."
            )
        return value * self._unit

    def constraint(self, key: str) -> int:
        limits = self._content.get("timing_constraints")
        return checks.integer(
            f"configuration's {key}", (isinstance(limits, Mapping) and limits.get(key)) or 1
        )

    def _couplings(self) -> dict[tuple[int, int], float]:
        names = (re.fullmatch(r"jq(\d{1,6})q(\d{1,6})", str(key)) for key in self._values)  # type: ignore[union-attr]
        named: dict[tuple[int, int], float] = {}
        for name in filter(None, names):
            first, second = sorted(map(int, name.groups()))
            value = self.value(name[0])
            known = named.get((first, second), 0.0)
            if value and known and not math.isclose(value, known, rel_tol=1e-9):
                raise ValueError(
                    f"configuration gives two couplings of qubits {first} and {second}, "
                    f"{known:.6g} and {value:.6g}. Remove the wrong one from hamiltonian.vars."
                )
            named[first, second] = value or known
        mapped = self._content.get("coupling_map")
        listed = (
            checks.edges("configuration's coupling_map", mapped, may_skip=True)[0] if mapped else []
        )
        return dict.fromkeys(listed, 0.0) | named

    def published(self, chosen: Sequence[int]) -> dict[tuple[int, int], float]:
        """The couplings among these qubits, if all that they need is there."""
        inside = {pair: j for pair, j in self._couplings().items() if set(pair) <= set(chosen)}
        known = {pair: j for pair, j in inside.items() if j}
        lacking = [
            f"{kind}{q}" for q in chosen for kind in self._own if not self.value(f"{kind}{q}")
        ]
        absent = [f"jq{p}q{q}" for p, q in inside if (p, q) not in known]
        if lacking or len(components(chosen, known)) > len(components(chosen, inside)):
            good = {
                q for q in range(self.count) if all(self.value(f"{kind}{q}") for kind in self._own)
            }
            links = [pair for pair, j in self._couplings().items() if j and set(pair) <= good]
            best = max(
                components(good, links),
                key=lambda part: (len(set(part) & set(chosen)), len(part)),
                default=(),
            )
            remedy = f"qubits={list(best)} would work" if best else "No choice of qubits would work"
            if lacking and all(key.startswith("delta") for key in lacking):
                remedy += "; levels=2 needs no anharmonicity"
            missing = [*lacking, *absent]
            listed = ", ".join(missing[:12]) + (
                f" and {len(missing) - 12} more" if len(missing) > 12 else ""
            )
            raise ValueError(f"configuration does not publish {listed}. {remedy}.")
        if absent:
            raise ValueError(
                f"configuration does not publish {', '.join(absent)}, though the chip has that "
                "coupling. Leave out one qubit of each such pair, or put a measured value into "
                "hamiltonian.vars."
            )
        return known


def _times(
    content: Mapping[str, Any], chip: _Chip, chosen: Sequence[int]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """T1 and T2 in ns; infinite where the file has none."""
    listed = content["qubits"]
    if (
        not isinstance(listed, list)
        or len(listed) != chip.count
        or content.get("backend_name", chip.name) != (chip.name or content.get("backend_name"))
    ):
        raise ValueError(
            f"properties is not of the chip {chip.name!r} with {chip.count} qubits. Give its own."
        )
    times = np.full((2, len(chosen)), math.inf)
    for (row, name), (site, qubit) in itertools.product(enumerate(("T1", "T2")), enumerate(chosen)):
        entries = listed[qubit] if isinstance(listed[qubit], list) else []
        entry = next((e for e in entries if isinstance(e, Mapping) and e.get("name") == name), {})
        if value := entry.get("value"):
            if not _is_number(value) or value < 0 or str(entry.get("unit")) not in _NANOSECONDS:
                raise ValueError(
                    f"properties gives {name} of qubit {qubit} as {checks.brief(value)} "
                    f"{checks.brief(entry.get('unit'))}. It must be a time in s, ms, us or ns."
                )
            times[row, site] = value * _NANOSECONDS[entry["unit"]]
    # A measured T2 can pass 2 T1, which no relaxation gives. The lower of the two is the safer.
    times[1] = np.where(np.isfinite(times[1]), np.minimum(times[1], 2 * times[0]), math.inf)
    return tuple(times[0].tolist()), tuple(times[1].tolist())
