"""From what a user gives for an option to its checked form."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from typing import TypeVar

import numpy as np

from .._model.channels import channels_of
from .._model.ensemble import Ensemble, Offset, Scale
from .._model.model import Model
from .._model.oscillators import oscillators_of
from .._model.terms import Sites, is_diagonal
from .._runtime import checks
from .options import Options, Pair, Partition

_Kind = TypeVar("_Kind")
#: Below this, rounding errors in the cost are as large as the cost.
_MIN_FID_ERR = 1e-12
_MAX_MEMBERS = 100_000


def require_consistent(model: Model, options: Options) -> None:
    """The options' values, against each other and the system's."""
    count = len(options.members(model))
    if count > _MAX_MEMBERS:
        raise ValueError(
            f"amp_scales, freq_offsets and ensemble make {count} combinations, and the limit is "
            f"{_MAX_MEMBERS}. Take fewer values of each."
        )
    if options.wants_shortest:
        for control in np.flatnonzero(np.isinf(options.max_amps(model))):
            raise ValueError(
                f"evo_time='shortest' needs bounds, but control {control} has none, and a stronger "
                "drive is always quicker. Give amp_lbound and amp_ubound, or max_magnitude."
            )
    lines = options.lines(model)
    needing_zero = {
        "max_magnitude": model.rest[[a for x, y, _ in options.max_magnitude for a in (x, y)]].any(),
        "bandwidth": options.bandwidth and model.rest.any(),
        "electronics": lines and lines._filters and model.rest.any(),
    }
    for name in (name for name, lacks_it in needing_zero.items() if lacks_it):
        raise ValueError(
            f"{name} needs controls that can be zero, but the system's bounds exclude that. Move "
            "the offset into the drift."
        )
    if lines:
        lines._require_controls(len(model.controls))
        if options.dt and not math.isclose(options.dt, lines.sample_time, rel_tol=1e-9):
            raise ValueError(
                f"dt is {options.dt:g}, but the electronics' sample_time is {lines.sample_time:g}, "
                "and one slot is one sample. Leave dt out."
            )


def checked_goal(name: str, given: object) -> float:
    goal = checks.positive(name, given)
    if not _MIN_FID_ERR <= goal < 1:
        raise ValueError(
            f"{name} is the allowed 1 - fidelity, from {_MIN_FID_ERR} to below 1, but got {goal}."
        )
    return goal


def checked_instance(name: str, given: object, kind: type[_Kind]) -> _Kind:
    if not isinstance(given, kind):
        raise TypeError(f"{name} must be an ig.{kind.__name__}, but got {checks.brief(given)}.")
    return given


def checked_spectators(name: str, given: object, num_sites: int) -> Sites | str:
    if isinstance(given, str):
        return checks.choice(name, given, ["neighbours"])
    return (
        () if checks.is_sequence(given) and not len(given) else checks.sites(name, given, num_sites)
    )


def checked_weights(name: str, given: object, members: Ensemble) -> tuple[float, ...] | str:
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


def checked_duration(name: str, given: object) -> float | str:
    return (
        checks.choice(name, given, ["shortest"])
        if isinstance(given, str)
        else checks.positive(name, given)
    )


def checked_weight(name: str, given: object) -> float:
    return 0.0 if np.isscalar(given) and given == 0 else checks.positive(name, given)


def checked_partition(name: str, given: object, num_sites: int) -> Partition:
    if isinstance(given, set | frozenset):
        given = sorted(given)
    if checks.is_sequence(given):
        return tuple(checked_partition(name, group, num_sites) for group in given)
    return checks.sites(name, given, num_sites)[0]


def checked_slots(name: str, given: object) -> int | tuple[int, ...]:
    if not checks.is_sequence(given):
        return checks.integer(name, given)
    if not len(given):
        raise ValueError(f"{name} is empty; give slots for each step, one total, or None.")
    return tuple(checks.integer(f"each entry of {name}", slots) for slots in given)


def checked_pairs(name: str, given: object, model: Model) -> tuple[Pair, ...]:
    if not isinstance(given, Mapping):
        if not model.quadratures:
            raise ValueError(
                f"{name} found no x/y pair among neighbouring controls. "
                f"Name the pairs: {name}={{(0, 1): limit}}."
            )
        _refuse_lone_quadratures(name, model)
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


def _refuse_lone_quadratures(name: str, model: Model) -> None:
    paired = {control for pair in model.quadratures for control in pair}
    moving = [a for a, own in enumerate(model.controls) if a not in paired and not is_diagonal(own)]
    supports = model.control_index.supports
    for x, y in pairwise(moving):
        if supports[x] == supports[y]:
            raise ValueError(
                f"{name} cannot tell whether controls {x} and {y} are an x/y pair, since they are "
                f"not of equal strength. Name all the pairs: {name}={{({x}, {y}): limit, ...}}."
            )


def _listed(name: str, given: object) -> Sequence[object]:
    if not checks.is_sequence(given) or not len(given):
        raise TypeError(f"{name} must be a list with at least one value, but got {given!r}.")
    return given


def checked_scales(name: str, given: object, model: Model) -> tuple[Scale, ...]:
    """A dict by channel stands for all combinations of its values."""
    is_plain = not isinstance(given, Mapping) and all(map(np.isscalar, _listed(name, given)))
    if is_plain:
        return tuple(checks.positive(f"each of {name}", scale) for scale in _listed(name, given))
    names = [channel.name for channel in channels_of(model)]
    if isinstance(given, Mapping):
        columns = [
            _listed(f"each value of {name}", own) for own in by_channel(name, given, names, [1])
        ]
        if math.prod(map(len, columns)) > _MAX_MEMBERS:
            raise ValueError(f"{name} makes over {_MAX_MEMBERS} combinations. Take fewer values.")
        given = list(product(*columns))
    rows = [checks.reals(name, row) for row in _listed(name, given)]
    if any(row.shape not in ((), (len(names),)) or (row <= 0).any() for row in rows):
        raise ValueError(
            f"each of {name} must be a positive number, or one for each of the channels {names}."
        )
    return tuple(tuple(np.broadcast_to(row, len(names)).tolist()) for row in rows)


def by_channel(
    name: str, given: Mapping[object, _Kind], channels: Sequence[str], default: _Kind
) -> list[_Kind]:
    """The keys are the channels' names, or their numbers."""
    values = [default] * len(channels)
    for key, value in given.items():
        if key not in channels and key not in range(len(channels)):
            raise ValueError(
                f"{name} names the channel {key!r}, but the system's are {checks.brief(channels)}."
            )
        values[key if isinstance(key, int | np.integer) else channels.index(key)] = value
    return values


def checked_bandwidth(name: str, given: object, model: Model) -> float | tuple[float, ...]:
    if not checks.is_sequence(given):
        return checks.positive(name, given)
    if len(given) != len(model.controls):
        raise ValueError(
            f"{name} has {len(given)} entries for {len(model.controls)} controls. Give one number, "
            "or one for each control."
        )
    return tuple(checks.positive(f"each of {name}", own) for own in given)


def checked_levels(name: str, given: Mapping[object, object], model: Model) -> dict[int, int]:
    sites = checks.sites(f"the keys of {name}", list(given), len(model.dims))
    counts = {s: checks.integer(f"{name}[{s}]", n, 0) for s, n in zip(sites, given.values())}
    for site in {s for s, count in counts.items() if count}.difference(oscillators_of(model)):
        raise ValueError(f"{name} names site {site}, which is no oscillator. Leave that site out.")
    return counts


def checked_offsets(name: str, given: object, model: Model) -> tuple[Offset, ...]:
    offsets = [checks.reals(name, offset) for offset in _listed(name, given)]
    if any(offset.shape not in ((), (len(model.dims),)) for offset in offsets):
        raise ValueError(
            f"each of {name} must be one number, or one for each of the {len(model.dims)} sites."
        )
    return tuple(tuple(offset.tolist()) if offset.ndim else float(offset) for offset in offsets)


def checked_time_limit(given: object) -> float | None:
    return None if given in (None, math.inf) else checks.positive("max_wall_time", given)
