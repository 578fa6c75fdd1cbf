"""The lines on which a pulse is played: x/y pairs of controls, and controls that stand alone."""

from dataclasses import dataclass

from .._runtime import checks
from .model import Model

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


@dataclass(frozen=True)
class Channel:
    name: str
    controls: tuple[int, ...]  # (x, y), or just one
    carrier: float | None = None  # in Hz


def channels_of(model: Model) -> list[Channel]:
    device, pairs = model.device, model.quadratures
    if device.channel_names:
        return list(map(Channel, device.channel_names, pairs, device.carriers))
    paired = {control for pair in pairs for control in pair}
    groups = sorted([*pairs, *((a,) for a in range(len(model.controls)) if a not in paired)])
    return [Channel("u" + "_".join(map(str, group)), group) for group in groups]


def seconds_per_unit(model: Model, time_unit: str | None) -> float:
    known = model.device.time_unit
    if known and time_unit not in (None, known):
        raise ValueError(f"time_unit is {time_unit!r}, but this device's is {known!r}; omit it.")
    if not known and time_unit is None:
        raise ValueError(
            "time_unit is needed, because a system built from Qobjs does not know its units. "
            f"Give one of: {', '.join(_SECONDS)}."
        )
    return _SECONDS[checks.choice("time_unit", known or time_unit, _SECONDS)]
