"""The same pulse on a richer model, which shows if it relies on what the system leaves out.

That model is the system's own `richer` one, or else has more levels on every oscillator.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from .._inputs.convert import padded_state
from .._model.model import norm
from .._model.oscillators import taller_model, taller_terms
from .._model.terms import Sites
from .._runtime import memory
from .._targets.choice import AnyTarget
from .._targets.circuit import Circuit
from .block_check import MAX_PAIR
from .replay import Replay

#: Amplitudes times sites times radians. A core does some 5e8 of that in a second.
_QUICK_WORK = 1e9
_MAX_WORK = 5e10
_BYTES_PER_AMPLITUDE = 750


@dataclass(frozen=True)
class Extension:
    """What a check on more levels found; or why it was skipped."""

    extra_levels: int = 0
    fidelity: float | None = None  # on the unperturbed system
    error: float = np.nan  # of the worst member, or the weighted mean
    uncertainty: float = 0.0
    is_required: bool = False  # whether the goal must be met there too
    why_skipped: str = ""


def taller_dims(replay: Replay, oscillators: Sites, extra: int) -> Sites:
    """Spectators stay as they are: nothing lifts them past level 1."""
    if replay.model.richer:
        return replay.model.richer.dims
    whole = (site for site, count in replay.options.levels_by_site if not count)
    growing = set(oscillators).intersection(replay.ends.driven).difference(whole)
    given = replay.model.dims
    return tuple(levels + extra if site in growing else levels for site, levels in enumerate(given))


def taller_replay(replay: Replay, dims: Sites) -> Replay:
    given = replay.model.dims
    options = replace(
        replay.options,
        ensemble=tuple(taller_model(member, dims) for member in replay.options.ensemble),
        c_ops=tuple(taller_terms(jump, given, dims) for jump in replay.options.c_ops),
        penalties=(),
    )
    initial = replay.initial
    target: AnyTarget = replay.target
    if replay.bonds:  # a sweep's states are small as networks, however they were given
        initial, target = replay.networks
    target = replace(replay.ends, target=target).taller_target(dims)
    model = taller_model(replay.model, dims)
    initial = padded_state(initial, dims)
    taller = Replay(model, replay.pulse, initial, target, replay.bonds, options)
    return replace(taller, resting_dims=given, searched_bond=replay.searched_bond)


def _amplitudes(replay: Replay, dims: Sites) -> int:
    """Of the largest ket that the check holds."""
    ends = replay.ends
    if isinstance(replay.target, Circuit):
        return MAX_PAIR
    if replay.bonds:
        pieces = [replay.model.control_index.supports[a] for a in range(len(replay.model.controls))]
        return max(prod(dims[site] for site in sites) for sites in pieces) ** 2
    size = prod(dims[site] for site in ends.sites) * (ends.batch or 1)
    return size**2 if ends.is_open else size


def require_fits(replay: Replay, dims: Sites) -> None:
    needed = _BYTES_PER_AMPLITUDE * _amplitudes(replay, dims)
    memory.fits("the check on more levels", needed, "Take fewer sites, or fewer extra_levels.")


def work_of(replay: Replay, dims: Sites) -> float:
    """Roughly, what the check takes. Energies grow as the square of the levels, at worst."""
    model = replay.model
    ends = replay.ends
    pulse = replay.seen
    growth = max(new / old for new, old in zip(dims, model.dims)) ** 3
    strongest = max((abs(piece.amps).max(initial=0) for piece in pulse.pieces), default=0)
    rate = growth * norm(model.idle_on(ends.sites)) + strongest * model.control_norms.max()
    sites = len(ends.sites)
    size = _amplitudes(replay, dims)
    if isinstance(replay.target, Circuit):
        size = min(size, 4 * max(dims) ** 4)
        sites = min(sites, 4)
    if replay.bonds:
        size = size * max(dims) if replay.has_small_gates else min(prod(dims), 2**16)
        sites = 1 if replay.has_small_gates else min(sites, 6)
    terms = pulse.num_tslots * (sites * rate * pulse.dt + 4)
    return float(len(ends.members) * size * len(ends.sites) * terms)


def levels_to_check(replay: Replay, oscillators: Sites, searched: int) -> int:
    """Past those of the search: half as many again as the system has, if that is quick."""
    if replay.model.richer:
        return 0
    generous = max(2, max(replay.model.dims[site] for site in oscillators) // 2)
    for margin in (generous, 2):
        dims = taller_dims(replay, oscillators, searched + margin)
        if not replay.is_large and work_of(replay, dims) <= _QUICK_WORK:
            return searched + margin
    return searched + 1


def is_affordable(replay: Replay, dims: Sites, is_hurried: bool) -> bool:
    """A sweep's check takes time in proportion to its search, so only a stop rules it out."""
    work = work_of(replay, dims)
    if is_hurried:
        return work <= _QUICK_WORK
    return bool(replay.bonds) or work <= _MAX_WORK
