"""Changes in the rates at which a system decays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model import terms as _terms
from .._model.model import Model
from .._model.terms import Terms
from .operators import decay_operators, dephasing_operators, relaxation


def _multiple(jump: Terms, unit: Terms) -> float:
    """The r for which the first has r times the dissipator of the second; or 0."""
    keys = [sites for sites in unit if sites]
    if set(keys) != set(filter(None, jump)):
        return 0.0

    def inner(first: Terms, second: Terms) -> complex:
        return sum(first[key].conj().multiply(second[key]).sum() for key in keys)

    along = abs(inner(unit, jump)) ** 2 / inner(unit, unit).real
    is_parallel = along > (1 - 1e-9) * inner(jump, jump).real
    return along / inner(unit, unit).real if is_parallel else 0.0


def losses_of(model: Model) -> tuple[Terms, ...]:
    """Those of its Liouvillian; or else those of its device, if they are known."""
    device = model.device
    is_known = device.has_losses and not device.unknown_losses
    return model.jumps or (relaxation(model) if is_known else ())


def least_change(losses: Sequence[Terms], jumps: Sequence[Terms]) -> float:
    """The x below which one of the rates of these `jumps` would be negative."""
    return -min(sum(_multiple(loss, jump) for loss in losses) for jump in jumps)


def with_rate_changed(model: Model, name: str, jumps: Sequence[Terms], change: float) -> Model:
    """In the device's T1 and T2 where they can hold it, and otherwise in a Liouvillian drift."""
    losses = losses_of(model)
    least = least_change(losses, jumps)
    if change < least - 1e-9 * abs(least):
        raise ValueError(f"{name} is {change:g}, but below {least:g} a rate is negative.")
    if not model.jumps and (changed := _in_lifetimes(model, jumps, change)):
        return changed
    for jump in jumps:
        rate = change + sum(_multiple(loss, jump) for loss in losses)
        others = (loss for loss in losses if not _multiple(loss, jump))
        losses = (*others, _terms.scaled(jump, np.sqrt(max(rate, 0.0))))
    device = replace(model.device, t1=(), t2=())
    return replace(model, jumps=tuple(filter(None, losses)), device=device)


def _in_lifetimes(model: Model, jumps: Sequence[Terms], change: float) -> Model | None:
    device = model.device
    if not (device.has_losses or device.carriers):
        return None
    site = min(_terms.support(jumps[0]))
    forever = (np.inf,) * len(model.dims)
    decay = 1 / np.array(device.t1 or forever)
    dephasing = 1 / np.array(device.t2) - decay / 2 if device.t2 else np.zeros(len(forever))
    for rates, units in ((decay, decay_operators), (dephasing, dephasing_operators)):
        own = units(model, site)
        shares = [sum(_multiple(jump, unit) for jump in jumps) for unit in own]
        if len(own) == len(jumps) and shares[0] and np.allclose(shares, shares[0], atol=0):
            rates[site] = max(rates[site] + change * shares[0], 0.0)
            with np.errstate(divide="ignore"):
                t1, t2 = (tuple((1 / total).tolist()) for total in (decay, dephasing + decay / 2))
            return replace(model, device=replace(device, t1=t1, t2=t2))
    return None
