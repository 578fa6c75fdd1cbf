"""The same pulse on another system, or from another state, for `simulate`."""

from dataclasses import replace

import numpy as np

from .._inputs.convert import padded_state
from .._inputs.members import frame_shifts
from .._inputs.register_states import is_deviation, read_state_or_deviation
from .._inputs.system import model_of
from .._model import terms as _terms
from .._model.mixing import unmixed
from .._model.oscillators import taller_terms
from .._states.network import State
from .._states.states import Density, Ket, Observable
from .._targets.choice import AnyTarget
from .._targets.cost import UserCost
from .._targets.unaimed import Unaimed
from .result import Result


def _alone(result: Result) -> Result:
    """Without its ensemble, and with the unperturbed system's own ends."""
    ends = result._replay.ends.nearest(1.0, 0.0)
    lone = replace(
        result._options, amp_scales=(1.0,), freq_offsets=(0.0,), ensemble=(), weights=None
    )
    return replace(
        result, _options=lone, _initial=ends.initial, _target=ends.target, _extension=None
    )


def _played(result: Result) -> Result:
    replay = result._replay
    error = replay.ends.error_of(replay.value(None, result.phases))
    return replace(result, **replay.ends.report(error)._asdict(), _error=error)


def on_system(result: Result, system: object) -> Result:
    """With the same samples and phases. The other system may have more levels."""
    old = result._model
    new = model_of(system)
    counts = [(len(own.dims), len(own.controls), len(own.couplers)) for own in (old, new)]
    if counts[0] != counts[1] or np.less(new.dims, old.dims).any():
        raise ValueError(
            f"system is {system!r}, but the result is for {result.system!r}. Give one with the "
            "same sites, controls and couplers, and at least as many levels."
        )
    result = _alone(result)
    options = result._options
    new = new if options.electronics else unmixed(new)
    lines = options.lines(new)
    if lines and not np.isclose(lines.sample_time, result.dt, 1e-9, 0):
        raise ValueError(
            f"system has a clock of {lines.sample_time:g}, but the result has slots of "
            f"{result.dt:g}. Give a system with the same clock."
        )
    drift = _terms.add([new.drift, *frame_shifts(new, old)])
    device = (
        replace(new.device, carriers=old.device.carriers) if new.device.carriers else new.device
    )
    model = replace(
        new, drift=drift, lower=old.lower, upper=old.upper, device=device, ancillas=old.ancillas
    )
    options = replace(
        options,
        c_ops=tuple(taller_terms(jump, old.dims, new.dims) for jump in options.c_ops),
        noise=tuple(noise.taller(old.dims, new.dims) for noise in options.noise),
        penalties=(),
    )
    ends = result._replay.ends
    target = ends.taller_target(new.dims)
    initial = padded_state(ends.initial, new.dims)
    return _played(
        replace(result, _model=model, _options=options, _initial=initial, _target=target)
    )


def from_initial(result: Result, given: object) -> Result:
    """On the whole register, with the target that is left for this state."""
    result = _alone(result)
    model = result._model
    initial = read_state_or_deviation("initial", given, model)
    target = _target_from(result, initial)
    if not isinstance(initial, Density):
        initial = Density.of(initial.as_ket().tensor, model.sites)
    options = replace(
        result._options,
        free_phases=result._phases is not None,
        spectators=None,
        environment=(),
        max_bond=None,
    )
    whole = replace(result, _options=options, _bonds=None, _order=None, fidelity=np.nan)
    return replace(whole, _initial=initial, _target=target)


def _target_from(result: Result, initial: State | Density) -> AnyTarget:
    """A gate's is what it makes of this state, if that is a ket of which it speaks."""
    target = result._target
    if isinstance(target, Observable) or (isinstance(target, UserCost) and not target.is_list):
        return target
    if is_deviation(initial) or not isinstance(target, State | Density):
        return Unaimed()
    if not (isinstance(target, Ket) and target.is_gate):
        return target if isinstance(target, Ket | Density) else target.as_ket()
    before = result._initial
    assert isinstance(before, Ket)
    if isinstance(initial, Density):
        return Unaimed()
    columns = [own.tensor.reshape(-1, own.batch) for own in (before, target)]
    ket = initial.as_ket()
    ket.apply(before.sites or (), (columns[1] @ np.linalg.pinv(columns[0])).dot)
    is_whole = before.sites == result._model.sites
    return ket if is_whole and np.isclose(np.linalg.norm(ket.tensor), 1) else Unaimed()
