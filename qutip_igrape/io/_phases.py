"""How a file carries the virtual Z rotations that follow a pulse."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._control.objective import Objective
from .._model.ensemble import Ensemble
from .._model.pulse import Pulse
from .._model.terms import Sites
from .._results.result import Result
from .._states.states import Ket
from .._targets.unaimed import UnaimedEnds

#: By how much a file's error may pass its result's, as a share of that and in all.
_SHARE = 1e-2
_ROUNDING = 1e-6


def keeps(result: Result, value: float) -> bool:
    """Is this value, of a file as it is played, as good as the one that the result reports?"""
    ends = result._replay.ends
    if isinstance(ends, UnaimedEnds):  # nothing tells whether other phases would do
        return not result.phases.any()
    reported = ends.error_of(result._value)
    return ends.error_of(value) <= (1 + _SHARE) * reported + result.fidelity_uncertainty + _ROUNDING


def shared_phases(result: Result, frames: Sequence[Sites], player: str) -> np.ndarray:
    """Phases as good as the result's, which are equal on the sites of each frame.

    A target such as GHZ fixes only the sum of its phases, so there often are such.
    """
    phases = result.phases
    unequal = [list(sites) for sites in frames if sites and np.ptp(phases[list(sites)]) > 1e-9]
    if not unequal:
        return phases
    for sites in unequal:
        phases[sites] = phases[sites].mean()
    if not result._replay.is_large:
        phases = _best_shared(result, unequal, phases)
    if not keeps(result, result._replay.value(None, phases)):
        raise ValueError(
            f"result has other free phases on each of the sites {unequal[0]}, but {player} can "
            "turn those only together. Design it without free_phases."
        )
    return phases


def _best_shared(result: Result, groups: list[list[int]], phases: np.ndarray) -> np.ndarray:
    replay = result._replay
    ends = replay.ends
    grouped = {site for sites in groups for site in sites}
    groups = [*groups, *([site] for site in ends.free if site not in grouped)]
    number_of = dict(zip(ends.free, ends.readout.numbers))
    numbers = tuple(np.asarray(sum(number_of.get(site, 0) for site in sites)) for sites in groups)
    objective = Objective(ends.cost, 0, 0, replace(ends.readout, numbers=numbers))
    finals = replay.finals(ends, Ensemble((ends.model,)))
    best = objective.best_phases(finals, np.array([phases[sites[0]] for sites in groups]))
    phases = phases.copy()
    for sites, phase in zip(groups, best):
        phases[sites] = phase
    return phases


def holds_when_repeated(result: Result, phases: np.ndarray, turned_amps: np.ndarray) -> bool:
    """Does a gate still work in the frames that its own phases leave, where it has `turned_amps`?

    It does if each line acts only on its own site. A cross-resonance drive acts on another one,
    whose frame has turned by another angle.
    """
    replay = result._replay
    initial = replay.initial
    is_gate = isinstance(initial, Ket) and initial.is_gate and replay.ends.figure == "fidelity"
    if not (is_gate and phases.any()):
        return True
    assert isinstance(initial, Ket) and initial.sites
    sites = list(initial.sites)
    numbers = np.ix_(*(replay.model.levels(site).sum(axis=0) for site in sites))
    owed = np.exp(1j * sum(map(np.multiply, phases[sites], numbers)))
    start = replace(initial, tensor=owed[..., None] * initial.tensor)
    again = replace(replay, pulse=pulse_of(result, turned_amps), initial=start, known_ends=None)
    twice = phases * (1 + np.isin(replay.model.sites, sites))
    return 1 - again.value(None, twice) <= result.fid_err + replay.ends.goal


def pulse_of(result: Result, amps: np.ndarray, parts: int = 1) -> Pulse:
    """The result's pulse with other amplitudes, of which so many rows fill each of its slots."""
    model = result._model
    pulse = result._pulse
    amps = amps - model.rest
    if not result._replay.is_large:
        switches = result.coupler_amps.repeat(parts, axis=0)
        return Pulse.from_arrays(
            pulse.dt / parts, tuple(range(len(model.controls))), amps, switches
        )
    pieces = []
    for piece in pulse.pieces:
        own = amps[parts * piece.start : parts * piece.stop, piece.controls]
        pieces.append(replace(piece, start=parts * piece.start, amps=own))
    return Pulse(pulse.dt / parts, parts * pulse.num_tslots, tuple(pieces))
