"""The options of a run, checked against the system before any work is done."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._runtime import checks
from .electronics import Electronics
from .ensemble import Ensemble
from .model import Model
from .operators import read_collapse, read_penalties
from .shape import Shape
from .system import ControlSystem
from .terms import Sites, Terms

STRATEGIES = ("auto", "bisect", "freeze", "sweep", "grape")
#: Below this, rounding errors in the cost are as large as the cost.
_MIN_FID_ERR = 1e-12
_MAX_MEMBERS = 100_000

#: Two controls and the bound on their magnitude.
Pair = tuple[int, int, float]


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
    electronics: Electronics | None = None  # if not the device's own
    shape: Shape | None = None
    free_phases: bool = False
    basis: str = "bare"
    spectators: Sites | str | None = None
    ensemble: tuple[Model, ...] = ()
    weights: tuple[float, ...] | str | None = None
    master_equation: bool = False
    extra_levels: int | None = None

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
            electronics=optional("electronics", _instance, Electronics),
            shape=optional("shape", _instance, Shape),
            free_phases=checks.flag("free_phases", given["free_phases"]),
            basis=optional("basis", checks.choice, ("bare", "dressed")) or model.device.basis,
            spectators=optional("spectators", _spectators, len(model.dims)),
            ensemble=optional("ensemble", _systems, model) or (),
            master_equation=checks.flag("master_equation", given["master_equation"]),
            extra_levels=optional("extra_levels", checks.integer, 0),
        )
        if options.wants_shortest and options.num_tslots is not None:
            raise ValueError("evo_time='shortest' leaves the slots free; leave num_tslots out.")
        if not _MIN_FID_ERR <= options.fid_err_targ < 1:
            raise ValueError(
                f"fid_err_targ is the allowed 1 - fidelity, from {_MIN_FID_ERR} to below 1, but "
                f"got {options.fid_err_targ}."
            )
        if (count := len(members := options.members(model))) > _MAX_MEMBERS:
            raise ValueError(
                f"amp_scales, freq_offsets and ensemble make {count} combinations, and the limit "
                f"is {_MAX_MEMBERS}. Take fewer values of each."
            )
        options._check_combinations(model)
        return replace(options, weights=optional("weights", _weights, members))

    def _check_combinations(self, model: Model) -> None:
        lines = self.lines(model)
        paired = [control for x, y, _ in self.max_magnitude for control in (x, y)]
        for name, is_used, controls in (
            ("max_magnitude", True, paired),
            ("bandwidth", self.bandwidth, slice(None)),
            ("electronics", lines and lines._filters, slice(None)),
        ):
            if is_used and model.rest[controls].any():
                raise ValueError(
                    f"{name} needs controls that can be zero, but the system's bounds exclude "
                    "that. Move the offset into the drift."
                )
        if lines:
            lines._require_controls(len(model.controls))
            if self.dt and not math.isclose(self.dt, lines.sample_time, rel_tol=1e-9):
                raise ValueError(
                    f"dt is {self.dt:g}, but the electronics' sample_time is "
                    f"{lines.sample_time:g}, and one slot is one sample. Leave dt out."
                )
        if self.shape and self.bandwidth:
            raise ValueError(
                "shape and bandwidth both say what is sent. Leave bandwidth out, and write a "
                "smooth shape or give the line as electronics."
            )
        if self.basis == "dressed" and model.modulations:
            raise ValueError("basis='dressed' needs a constant system; give basis='bare'.")

    @property
    def wants_shortest(self) -> bool:
        return self.evo_time == "shortest"

    @property
    def has_losses(self) -> bool:
        return bool(self.c_ops or self.penalties or self.power_penalty)

    def members(self, model: Model) -> Ensemble:
        """All that the pulse must serve."""
        return Ensemble((model, *self.ensemble), self.amp_scales, self.freq_offsets)

    def lines(self, model: Model) -> Electronics | None:
        return self.electronics or model.device.electronics

    def shares(self, count: int) -> np.ndarray | None:
        """Each member's part in the mean, or None if the goal is for each of them."""
        if self.weights is None:
            return None
        weights = np.ones(count) if isinstance(self.weights, str) else np.array(self.weights)
        return weights / weights.sum()

    def max_amps(self, model: Model) -> np.ndarray:
        """How far each control can move from its rest."""
        reach = np.maximum(model.upper - model.rest, model.rest - model.lower)
        for x, y, limit in self.max_magnitude:
            reach[[x, y]] = np.minimum(reach[[x, y]], limit)
        return reach


def _instance(name: str, given: Any, kind: type) -> Any:
    if not isinstance(given, kind):
        raise TypeError(f"{name} must be an ig.{kind.__name__}, but got {checks.brief(given)}.")
    return given


def _spectators(name: str, given: Any, num_sites: int) -> Sites | str:
    if isinstance(given, str):
        return checks.choice(name, given, ["neighbours"])
    return (
        () if checks.is_sequence(given) and not len(given) else checks.sites(name, given, num_sites)
    )


def _systems(name: str, given: Any, model: Model) -> tuple[Model, ...]:
    if not checks.is_sequence(given):
        raise TypeError(f"{name} must be a list of ControlSystems, but got {checks.brief(given)}.")
    members = []
    for index, system in enumerate(given):
        own = _instance(f"{name}[{index}]", system, ControlSystem)._model
        counts = [(m.dims, len(m.controls), len(m.couplers)) for m in (own, model)]
        if counts[0] != counts[1]:
            raise ValueError(
                f"{name}[{index}] is {system!r}, but system is {ControlSystem._of(model)!r}. "
                "Give each the same sites, and as many controls and couplers."
            )
        if own.modulations or model.modulations:
            raise ValueError(
                f"{name} takes constant systems only. For one that depends on time, use "
                "amp_scales and freq_offsets."
            )
        if (own.lower > model.lower).any() or (own.upper < model.upper).any():
            raise ValueError(
                f"{name}[{index}] has tighter bounds than system, but all play one pulse. Give "
                "the tightest bounds to system."
            )
        members.append(replace(own, lower=model.lower, upper=model.upper, device=model.device))
    return tuple(members)


def _weights(name: str, given: Any, members: Ensemble) -> tuple[float, ...] | str:
    if isinstance(given, str):
        return checks.choice(name, given, ["equal"])
    keys = members.keys()
    if isinstance(given, Mapping):
        given = [given[key] for key in keys] if given.keys() == set(keys) else []
    weights = checks.reals(name, given)
    grid = len(members.scales), len(members.offsets), len(members.systems)
    is_grid = np.squeeze(weights).shape == tuple(size for size in grid if size > 1)
    if not (is_grid or weights.shape == (len(keys),)) or (weights < 0).any() or not weights.any():
        raise ValueError(
            f"{name} must hold a number from 0 up for each of the {len(keys)} keys of "
            f"member_fidelities, in their order: {checks.brief(keys)}. Or give 'equal'."
        )
    return tuple(weights.ravel().tolist())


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
