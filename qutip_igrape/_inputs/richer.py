"""A truer model of a system, which must take the same pulse."""

from dataclasses import replace

import numpy as np

from .._model.model import Model


def have_same_functions(first: Model, second: Model) -> bool:
    """Do their nonlinear terms have the same values? The operators may differ."""
    return len(first.nonlinear) == len(second.nonlinear) and all(
        np.array_equal(mine.tangent, other.tangent)
        and np.array_equal(mine.values(mine.probes()), other.values(mine.probes()))
        for mine, other in zip(first.nonlinear, second.nonlinear)
    )


def checked_richer(richer: Model, model: Model) -> Model:
    """It takes the bounds, the device and the ancillas of the system itself."""
    if len(richer.dims) != len(model.dims) or np.less(richer.dims, model.dims).any():
        raise ValueError(
            f"richer has sites with dims {list(richer.dims)}, but the system has "
            f"{list(model.dims)}. Give it the same sites, each with at least as many levels."
        )
    counts = [(len(own.controls), len(own.couplers)) for own in (richer, model)]
    if counts[0] != counts[1]:
        raise ValueError(
            f"richer has {counts[0][0]} controls and {counts[0][1]} couplers, but the system has "
            f"{counts[1][0]} and {counts[1][1]}. Give it the same ones, in the same order."
        )
    pairs = zip(model.control_index.supports, richer.control_index.supports)
    for control in (place for place, (own, other) in enumerate(pairs) if not own <= other):
        raise ValueError(
            f"control {control} of richer does not act on the sites of the system's control "
            f"{control}. Give it the same controls, in the same order."
        )
    if richer.ancillas not in ((), model.ancillas):
        raise ValueError("richer has other ancillas than the system. Give it the same, or none.")
    if any(own.modulations or own.device.restricted for own in (richer, model)):
        raise ValueError(
            "richer cannot be combined with operators that depend on time, or with a restricted "
            "space. Design on the richer system itself."
        )
    if richer.richer or (richer.jumps and not model.jumps):
        raise ValueError(
            "richer has a richer model of its own, or losses that the system lacks. Give the "
            "richest model directly, and losses as c_ops."
        )
    if not have_same_functions(model, richer):
        raise ValueError(
            "richer has other nonlinear functions than the system, or other bounds on their "
            "controls. Give the same of both; the operators may differ."
        )
    richer = replace(richer, lower=model.lower, upper=model.upper)
    return replace(richer, device=model.device, ancillas=model.ancillas)
