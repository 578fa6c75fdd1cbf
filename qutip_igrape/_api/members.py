"""Reads a `PerMember` target, gate, observable or initial state."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from .._inputs.options import Options
from .._model.ensemble import Key
from .._model.model import Model
from .._model.terms import Sites
from .._results import archive
from .._results.result import RECORDS
from .._runtime.user_function import called
from .._states.network import State
from .._states.states import Density
from .._targets.choice import AnyTarget, ends_of
from .._targets.per_member import MemberTargets, PerMember

_Read = TypeVar("_Read")


class PosedEnds(NamedTuple):
    """What a goal makes of the user's arguments."""

    options: Options
    initial: State | Density
    target: AnyTarget
    unasked: Sites = ()  # the sites that a gate must leave as they are, though it names none


def posed_for_members(
    name: str,
    given: object,
    read: Callable[[str, object], PosedEnds],
    model: Model,
    options: Options,
    initials: Sequence[State | Density] = (),
) -> PosedEnds:
    """`initials` has one for each member, if they differ."""
    if not (isinstance(given, PerMember) or initials):
        return read(name, given)
    keys = options.members(model).keys()
    posed = of_each_member(name, given, read, keys)
    shared = {archive.fingerprint((one.initial, one.options.spectators), RECORDS) for one in posed}
    if len(shared) > 1 or len({type(one.target) for one in posed}) > 1:
        raise ValueError(
            f"{name} must be of one kind for all members: on the same sites, from the same initial "
            "kets, and all pure or all mixed."
        )
    posed = [one._replace(initial=own) for one, own in zip(posed, initials)] or posed
    prints = [archive.fingerprint((one.initial, one.target), RECORDS) for one in posed]
    distinct = dict(zip(prints, posed))
    if len(distinct) == 1:
        return posed[0]
    places = tuple(map(list(distinct).index, prints))
    starts = tuple(one.initial for one in distinct.values()) if initials else ()
    targets = MemberTargets(tuple(one.target for one in distinct.values()), places, starts)
    nominal = ends_of(model, posed[0].options, posed[0].initial, targets).nearest(1.0, 0.0)
    return posed[0]._replace(initial=nominal.initial, target=targets)


def of_each_member(
    name: str, given: object, read: Callable[[str, object], _Read], keys: Sequence[Key]
) -> list[_Read]:
    if not isinstance(given, PerMember):
        return [read(name, given)] * len(keys)
    found = []
    for key in keys:
        own = called(f"the function of {name}, for the member {key},", given.function, key)
        try:
            found.append(read(name, own))
        except (TypeError, ValueError) as error:
            raise type(error)(f"for the member {key}, {error}") from None
    return found


def read_initials(
    given: object, read: Callable[[str, object], State | Density], model: Model, options: Options
) -> list[State | Density]:
    """One for each member, or none if they share one. All are kets, or all are matrices."""
    if not isinstance(given, PerMember):
        return []
    members = options.members(model)
    if options.subsystem or members.has_own_coefficients:
        raise ValueError(
            "an initial state for each member cannot be combined with subsystem, or with "
            "amp_scales on nonlinear terms. Give one initial state for all."
        )
    states = of_each_member("initial", given, read, members.keys())
    whole = [own if isinstance(own, Density) else own.as_ket() for own in states]
    if not any(isinstance(own, Density) for own in whole):
        return list(whole)
    return [
        own if isinstance(own, Density) else Density.of(own.tensor, model.sites) for own in whole
    ]
