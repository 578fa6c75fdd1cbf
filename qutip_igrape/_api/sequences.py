"""Arrays, results and waits in a row, as one pulse."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._checkpoints.identity import calibration_identity
from .._model.electronics import Electronics
from .._model.frames import in_frame
from .._model.limits import require_pulse_fits
from .._model.model import Model
from .._model.pulse import Pulse
from .._problem.guess import read_guess
from .._results.result import Result
from .._runtime import checks


class Joined(NamedTuple):
    pulse: Pulse
    phases: np.ndarray  # the sum of its parts'


def named_items(given: object) -> dict[str, Any]:
    """An array may itself come as nested lists, whose entries are then rows of numbers."""

    def is_row(item: object) -> bool:
        return checks.is_sequence(item) and all(isinstance(entry, Real) for entry in item)

    if not isinstance(given, list | tuple) or all(map(is_row, given)):
        return {"pulse": given}
    return {f"pulse[{index}]": item for index, item in enumerate(given)}


def clock_of_items(items: dict[str, Any], dt: float | None) -> float | None:
    """The one that is given, or that of the results. They must all be of one system."""
    results = {name: item for name, item in items.items() if isinstance(item, Result)}
    if not results:
        return dt
    first_name, first = next(iter(results.items()))
    identity = calibration_identity(first._model, (), None, 0)
    for name, result in results.items():
        if not math.isclose(result.dt, dt or first.dt, rel_tol=1e-9):
            raise ValueError(
                f"{name} has slots of {result.dt:g}, but {'dt' if dt else first_name} has "
                f"{dt or first.dt:g}. Design all the pulses with the same dt."
            )
        if not identity.matches(calibration_identity(result._model, (), None, 0)):
            raise ValueError(
                f"{name} is a result for another system than {first_name}. Design both on one "
                "system, or give its final_amps."
            )
    return first.dt


def joined(items: dict[str, Any], model: Model, dt: float, lines: Electronics | None) -> Joined:
    """A result was judged once its lines had rung down, so the next item waits for that."""
    whole = Pulse(dt, 0, ())
    phases = np.zeros(len(model.dims))
    pad = 0
    for name, item in items.items():
        whole = whole.then(Pulse(dt, pad, ()))
        part = _as_pulse(name, item, model, dt)
        require_pulse_fits(whole.num_tslots + part.num_tslots, 1)
        whole = whole.then(in_frame(name, part, model, phases))
        is_result = isinstance(item, Result)
        phases = phases + item.phases if is_result else phases
        pad = lines._pad if lines and is_result else 0
    if not whole.num_tslots:
        raise ValueError("pulse has no slots. Give an array, a result, or a wait above 0.")
    return Joined(whole, phases)


def _as_pulse(name: str, item: object, model: Model, dt: float) -> Pulse:
    if isinstance(item, Real):
        slots = float(checks.reals(name, item)) / dt
        if slots < 0 or abs(slots - round(slots)) > 1e-6:
            raise ValueError(
                f"{name} is a wait of {slots:.9g} slots of {dt:g}. Give a time of whole slots, "
                "from 0 up."
            )
        return Pulse(dt, round(slots), ())
    pulse = read_guess(model, item, name).pulse
    return Pulse(dt, pulse.num_tslots, pulse.pieces)


def sweep_bonds(items: Sequence[object]) -> tuple[tuple[int, int], ...] | None:
    """Along which a lone sweep held its state, so that it can be checked in the same way."""
    is_lone = len(items) == 1 and isinstance(items[0], Result)
    return items[0]._replay.bonds or None if is_lone else None  # type: ignore[attr-defined]
