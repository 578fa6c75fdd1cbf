"""The clock on which a system's probes are sent."""

import math

import numpy as np

from .model import Model, norm

#: Radians by which a site may turn in a default slot.
SLOT_ANGLE = 0.5


def round_down(time: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(time))
    return max(x for m in (1, 2, 5) if (x := float(f"{m}e{power}")) <= time * (1 + 1e-9))


def fastest_rate(model: Model) -> float:
    """In radians per unit time, under the drift and the strongest drive."""
    reach = np.maximum(abs(model.lower), abs(model.upper))
    drives = np.where(np.isfinite(reach), reach, 0) * model.control_norms
    return float(max(map(norm, (model.idle, *model.couplers))) + drives.max())


def clock_of(model: Model) -> float:
    """The device's; or else one that resolves the drift and the drives."""
    if known := model.device.dt or model.device.probe_dt:
        return known
    return round_down(SLOT_ANGLE / (fastest_rate(model) or 1.0))
