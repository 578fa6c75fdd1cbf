"""The user's further systems as members of an ensemble. Each keeps what is its own."""

from dataclasses import replace

import numpy as np

from .._model import terms as _terms
from .._model.channels import channels_of, seconds_per_unit
from .._model.electronics import Electronics
from .._model.model import Model
from .._runtime import checks
from .richer import have_same_functions
from .system import ControlSystem


def checked_systems(name: str, given: object, model: Model) -> tuple[Model, ...]:
    if not checks.is_sequence(given):
        raise TypeError(f"{name} must be a list of ControlSystems, but got {checks.brief(given)}.")
    return tuple(_member(f"{name}[{index}]", own, model) for index, own in enumerate(given))


def _member(name: str, system: object, model: Model) -> Model:
    if not isinstance(system, ControlSystem):
        raise TypeError(f"{name} must be an ig.ControlSystem, but got {checks.brief(system)}.")
    own = system._model
    counts = [(m.dims, len(m.controls), len(m.couplers)) for m in (own, model)]
    if counts[0] != counts[1]:
        raise ValueError(
            f"{name} is {system!r}, but system is {ControlSystem._of(model)!r}. Give each the same "
            "sites, and as many controls and couplers."
        )
    is_within = all(
        any(mine[:2] == pair[:2] and mine[2] <= pair[2] for mine in model.device.max_magnitude)
        for pair in own.device.max_magnitude
    )
    if (own.lower > model.lower).any() or (own.upper < model.upper).any() or not is_within:
        raise ValueError(
            f"{name} has tighter bounds than system, but all play one pulse. Give the tightest "
            "bounds to system."
        )
    if own.device.electronics and not _are_alike(own.device.electronics, model.device.electronics):
        raise ValueError(
            f"{name} has a clock or lines of its own, but all members are played through the same "
            "electronics. Build it on the device of system, or design for it apart."
        )
    if bool(own.richer) != bool(model.richer) or (
        own.richer and model.richer and own.richer.dims != model.richer.dims
    ):
        raise ValueError(
            f"{name} and system must both have a richer model with the same dims, or neither."
        )
    if not have_same_functions(model, own):
        raise ValueError(
            f"{name} has other nonlinear functions than system, or other bounds, but all members "
            "share their values. Give the same of both; the operators may differ."
        )
    device = replace(model.device, t1=own.device.t1 or model.device.t1)
    device = replace(device, t2=own.device.t2 or model.device.t2)
    device = replace(device, unknown_losses=own.device.unknown_losses)
    drift = _terms.add([own.drift, *frame_shifts(own, model)])
    return replace(
        own,
        drift=drift,
        lower=model.lower,
        upper=model.upper,
        device=device,
        c_ops=None,
        ancillas=model.ancillas,
    )


def _are_alike(first: Electronics, second: Electronics | None) -> bool:
    return second is not None and all(
        np.shape(value) == np.shape(other) and (value is other or np.allclose(value, other, atol=0))
        for value, other in zip(vars(first).values(), vars(second).values())
    )


def frame_shifts(member: Model, model: Model) -> list[_terms.Terms]:
    """A device rotates at its own mean frequency, but the pulse has the carriers of `model`."""
    if len(member.device.carriers) != len(model.device.carriers) or not model.device.carriers:
        return []
    seconds = seconds_per_unit(model, None)
    offsets = {}
    for own, shared in zip(channels_of(member), model.device.carriers):
        for site in member.control_index.supports[own.controls[0]]:
            offsets[site] = ((own.carrier or 0.0) - shared) * seconds
    return [_terms.scaled(member.detuning(site), offset) for site, offset in offsets.items()]
