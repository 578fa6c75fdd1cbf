"""Reads a `PerMember` target, gate or observable."""

from collections.abc import Callable
from typing import NamedTuple

from .._inputs.options import Options
from .._model.model import Model
from .._model.terms import Sites
from .._results import archive
from .._results.result import RECORDS
from .._runtime.user_function import called
from .._states.network import State
from .._states.states import Density
from .._targets.choice import AnyTarget
from .._targets.per_member import MemberTargets, PerMember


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
) -> PosedEnds:
    if not isinstance(given, PerMember):
        return read(name, given)
    posed = []
    for key in options.members(model).keys():  # noqa: SIM118
        own = called(f"the function of {name}, for the member {key},", given.function, key)
        try:
            posed.append(read(name, own))
        except (TypeError, ValueError) as error:
            raise type(error)(f"for the member {key}, {error}") from None
    shared = {archive.fingerprint((one.initial, one.options.spectators), RECORDS) for one in posed}
    if len(shared) > 1 or len({type(one.target) for one in posed}) > 1:
        raise ValueError(
            f"{name} must be of one kind for all members: on the same sites, from the same initial "
            "kets, and all pure or all mixed."
        )
    prints = [archive.fingerprint(one.target, RECORDS) for one in posed]
    distinct = dict(zip(prints, (one.target for one in posed)))
    if len(distinct) == 1:
        return posed[0]
    places = tuple(map(list(distinct).index, prints))
    return posed[0]._replace(target=MemberTargets(tuple(distinct.values()), places))
