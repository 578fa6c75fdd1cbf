"""The options of a run, checked against the system before any work is done."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime import checks
from .model import Model
from .operators import read_collapse, read_penalties
from .shaping import Pair
from .terms import Sites, Terms

STRATEGIES = ("auto", "bisect", "freeze", "sweep", "grape")
#: Below this, rounding errors in the cost are as large as the cost.
_MIN_FID_ERR = 1e-12
_MAX_MEMBERS = 1000


@dataclass(frozen=True, eq=False)
class Options:
    """Everything that decides the pulse, bar the system, the states and a starting guess."""

    strategy: str
    partition: Any
    dt: float | None
    num_tslots: int | tuple[int, ...] | None
    fid_err_targ: float
    seed: int | None
    guide: bool
    polish: bool
    bandwidth: float | None
    max_magnitude: tuple[Pair, ...]
    amp_scales: tuple[float, ...]
    freq_offsets: tuple[Any, ...]  # each a number, or a tuple with one for each site
    evo_time: float | str | None = None
    c_ops: tuple[Terms, ...] = ()
    penalties: tuple[Terms, ...] = ()
    power_penalty: float = 0.0
    subsystem: Sites | None = None

    @classmethod
    def checked(cls, model: Model, given: Mapping[str, Any]) -> "Options":
        def optional(name: str, check: Any, *args: Any) -> Any:
            return None if given[name] is None else check(name, given[name], *args)

        options = cls(
            strategy=checks.choice("strategy", given["strategy"], STRATEGIES),
            partition=optional("partition", _nested_sites, len(model.dims)),
            dt=optional("dt", checks.positive),
            num_tslots=optional("num_tslots", _slots),
            fid_err_targ=checks.positive("fid_err_targ", given["fid_err_targ"]),
            seed=optional("seed", checks.integer, 0),
            guide=checks.flag("guide", given["guide"]),
            polish=checks.flag("polish", given["polish"]),
            bandwidth=optional("bandwidth", checks.positive),
            max_magnitude=optional("max_magnitude", _pairs, model) or (),
            amp_scales=optional("amp_scales", checked_scales) or (1.0,),
            freq_offsets=optional("freq_offsets", checked_offsets, model) or (0.0,),
            evo_time=optional("evo_time", _duration),
            c_ops=optional("c_ops", read_collapse, model) or (),
            penalties=optional("penalties", read_penalties, model) or (),
            power_penalty=optional("power_penalty", _weight) or 0.0,
            subsystem=optional("subsystem", checks.sites, len(model.dims)),
        )
        if options.wants_shortest and options.num_tslots is not None:
            raise ValueError("evo_time='shortest' leaves the slots free; leave num_tslots out.")
        if not _MIN_FID_ERR <= options.fid_err_targ < 1:
            raise ValueError(
                f"fid_err_targ is the allowed 1 - fidelity, from {_MIN_FID_ERR} to below 1, but "
                f"got {options.fid_err_targ}."
            )
        if len(options.amp_scales) * len(options.freq_offsets) > _MAX_MEMBERS:
            raise ValueError(
                f"amp_scales and freq_offsets make more than {_MAX_MEMBERS} combinations; "
                "a few values of each are enough."
            )
        paired = [control for x, y, _ in options.max_magnitude for control in (x, y)]
        for name, controls in (("max_magnitude", paired), ("bandwidth", slice(None))):
            if given[name] is not None and model.rest[controls].any():
                raise ValueError(
                    f"{name} needs controls that can be zero, but the system's bounds exclude "
                    "that. Move the offset into the drift."
                )
        return options

    @property
    def wants_shortest(self) -> bool:
        return self.evo_time == "shortest"

    @property
    def members(self) -> list[tuple[float, Any]]:
        """Each (amplitude scale, frequency offset) that the pulse must serve."""
        return [(scale, offset) for scale in self.amp_scales for offset in self.freq_offsets]

    def max_amps(self, model: Model) -> np.ndarray:
        """How far each control can move from its rest."""
        reach = np.maximum(model.upper - model.rest, model.rest - model.lower)
        for x, y, limit in self.max_magnitude:
            reach[[x, y]] = np.minimum(reach[[x, y]], limit)
        return reach


def _duration(name: str, given: Any) -> float | str:
    return (
        checks.choice(name, given, ["shortest"])
        if isinstance(given, str)
        else checks.positive(name, given)
    )


def _weight(name: str, given: Any) -> float:
    return 0.0 if np.isscalar(given) and given == 0 else checks.positive(name, given)


def _nested_sites(name: str, given: Any, num_sites: int) -> Any:
    if isinstance(given, set | frozenset):
        given = sorted(given)
    if checks.is_sequence(given):
        return tuple(_nested_sites(name, group, num_sites) for group in given)
    return checks.sites(name, given, num_sites)[0]


def _slots(name: str, given: Any) -> int | tuple[int, ...]:
    if not checks.is_sequence(given):
        return checks.integer(name, given)
    if not len(given):
        raise ValueError(f"{name} is empty; give slots for each step, one total, or None.")
    return tuple(checks.integer(f"each entry of {name}", slots) for slots in given)


def _pairs(name: str, given: Any, model: Model) -> tuple[Pair, ...]:
    if not isinstance(given, Mapping):
        if not model.quadratures:
            raise ValueError(
                f"{name} found no x/y pair among neighbouring controls. "
                f"Name the pairs: {name}={{(0, 1): limit}}."
            )
        given = dict.fromkeys(model.quadratures, given)
    for pair in given:
        if not checks.is_sequence(pair) or len(pair) != 2:
            raise TypeError(f"each key of {name} must be a pair of controls, but got {pair!r}.")
    used = [checks.integer(f"each control in {name}", c, 0) for pair in given for c in pair]
    if len(set(used)) < len(used) or max(used, default=0) >= len(model.controls):
        raise ValueError(
            f"{name} must pair distinct controls from 0 to {len(model.controls) - 1}, each once, "
            f"but got {list(given)}."
        )
    supports = model.control_index.supports
    for x, y in given:
        if supports[x] != supports[y]:
            raise ValueError(f"{name} pairs controls {x} and {y}, which act on different sites.")
    return tuple((int(x), int(y), checks.positive(name, given[x, y])) for x, y in given)


def _listed(name: str, given: Any) -> Any:
    if not checks.is_sequence(given) or not len(given):
        raise TypeError(f"{name} must be a list with at least one value, but got {given!r}.")
    return given


def checked_scales(name: str, given: Any) -> tuple[float, ...]:
    return tuple(checks.positive(f"each of {name}", scale) for scale in _listed(name, given))


def checked_offsets(name: str, given: Any, model: Model) -> tuple[Any, ...]:
    offsets = [checks.reals(name, offset) for offset in _listed(name, given)]
    if any(offset.shape not in ((), (len(model.dims),)) for offset in offsets):
        raise ValueError(
            f"each of {name} must be one number, or one for each of the {len(model.dims)} sites."
        )
    return tuple(tuple(offset.tolist()) if offset.ndim else float(offset) for offset in offsets)


def checked_time_limit(given: Any) -> float | None:
    return None if given in (None, math.inf) else checks.positive("max_wall_time", given)
