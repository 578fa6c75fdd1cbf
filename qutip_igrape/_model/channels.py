"""The lines on which a pulse is played: x/y pairs of controls, and controls that stand alone."""

from dataclasses import dataclass

import numpy as np

from .._runtime import checks
from .model import Model

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


@dataclass(frozen=True)
class Channel:
    name: str
    controls: tuple[int, ...]  # (x, y), or just one
    carrier: float | None = None  # in Hz


def channels_of(model: Model) -> list[Channel]:
    device = model.device
    pairs = model.quadratures
    if device.channel_names:
        named = list(map(Channel, device.channel_names, pairs, device.carriers))
        lone = ((a,) for a in range(2 * len(named), len(device.control_names)))
        return [*named, *(Channel(_name(model, own), own) for own in lone)]
    pairs = tuple(pair for pair in pairs if not any(map(model.is_varying, pair)))
    paired = {control for pair in pairs for control in pair}
    groups = sorted([*pairs, *((a,) for a in range(len(model.controls)) if a not in paired)])
    return [Channel(_name(model, group), group) for group in groups]


def scales_of_controls(model: Model, scale: float | tuple[float, ...]) -> np.ndarray:
    """From one factor, or one for each channel."""
    scales = np.full(len(model.controls), 1.0 if isinstance(scale, tuple) else scale)
    if isinstance(scale, tuple):
        for channel, own in zip(channels_of(model), scale):
            scales[list(channel.controls)] = own
    return scales


def _name(model: Model, controls: tuple[int, ...]) -> str:
    device = model.device
    numbered = "u" + "_".join(map(str, controls))
    if device.control_names:
        return ", ".join(device.control_names[control] for control in controls)
    sites = sorted(model.control_index.supports[controls[0]])
    if device.site_names and len(sites) == 1:
        alone = model.control_index.within(sites) == controls
        return device.site_names[sites[0]] + ("" if alone else f" {numbered}")
    return numbered


def seconds_per_unit(model: Model, time_unit: str | None) -> float:
    known = model.device.time_unit.replace("\u00b5", "u").replace("\u03bc", "u")
    known = known if known in _SECONDS else ""
    if known and time_unit not in (None, known):
        raise ValueError(f"time_unit is {time_unit!r}, but this device's is {known!r}; omit it.")
    if not known and time_unit is None:
        raise ValueError(
            "time_unit is needed, because this system does not say how long its unit of time is. "
            f"Give one of: {', '.join(_SECONDS)}."
        )
    return _SECONDS[checks.choice("time_unit", known or time_unit, _SECONDS)]


def _ladders(levels: int) -> dict[str, np.ndarray]:
    """The operators A through which a line can drive a site, as ``z A + conj(z) A^+``."""
    steps = np.arange(1.0, levels)
    return {"a": np.diag(np.sqrt(steps), 1), "I+": np.diag(np.sqrt(steps * steps[::-1]), 1)}


def field_factors(model: Model, channel: Channel, ladder: str) -> np.ndarray | None:
    """For each control, the z with which it is ``z A + conj(z) A^+`` on all of its sites.

    A is an oscillator's "a", a spin's "I+", or "|i><j|" for any one transition. None if a control
    is anything else.
    """
    factors = []
    transitions = set()
    for control in channel.controls:
        if model.is_varying(control):
            return None
        found = []
        for sites, matrix in model.controls[control].items():
            if len(sites) > 1:
                return None
            if sites:
                operator = matrix.toarray()
                shape = _ladders(len(operator)).get(ladder)
                if shape is None:
                    shape = 1.0 * (np.triu(abs(operator), 1) == abs(operator).max())
                    transitions |= set(map(tuple, np.argwhere(shape)))
                z = np.vdot(shape, operator) / max(np.vdot(shape, shape), 1)
                if not _close(z * shape + np.conj(z) * shape.T, operator):
                    return None
                found.append(z)
        if not found or not _close(np.array(found), found[0]):
            return None
        factors.append(found[0])
    return np.array(factors) if len(transitions) < 2 else None


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(abs(first - second).max() <= 1e-9 * abs(second).max())


def nutation_factors(model: Model, channel: Channel) -> np.ndarray | None:
    """For each control, the w with which it is ``2 pi (Re(w) Ix + Im(w) Iy)``."""
    factors = field_factors(model, channel, "I+")
    return None if factors is None else factors.conj() / np.pi
