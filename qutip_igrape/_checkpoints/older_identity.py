"""Whether a checkpoint of formats 1 to 4 belongs to a problem.

Their hashes hold some choices of the search that wrote them. So the problem must first be put on
the slots that the file has.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._control.evolution import SearchDynamics
from .._model.electronics import Electronics
from .._model.model import Model
from .._problem.goal import Goal
from .._problem.guess import Guess, Waveforms
from .._problem.problem import Problem
from .._results import archive
from .._results.result import RECORDS
from .._results.step import Solution
from .._states.network import State
from .._states.states import MPS, Density, Ket
from .._targets.cost import CostEnds
from .._targets.per_member import MemberTargets
from .format1 import migrate
from .identity import shape_elsewhere, state_signature

_PROBES = 64
#: A search knows its cost to about this share.
_SAME_COST = 0.05
#: The bond that format 4 hashed where the user gave none, if it chose a matrix product state.
_CHOSEN_BOND = 24


def _identity_of(problem: Problem, as_format3: bool) -> tuple[list[str], tuple[float, ...]]:
    """The hashes that it may have; and signatures for what differs in its last bits by CPU.

    Up to format 3 the hash held the taps, and a `QobjEvo`'s terms in QuTiP's own order, which
    differs between its versions.
    """
    model = problem.model
    target = problem.target
    shape = problem.options.shape
    targets = target.targets if isinstance(target, MemberTargets) else (target,)
    states = [own for own in (problem.initial, *targets) if isinstance(own, State | Density)]
    hashed: tuple[object, ...] = tuple(t for t in targets if not isinstance(t, State | Density))
    if isinstance(target, MemberTargets):
        hashed += (target.places,)
    times = problem.dt * (np.arange(problem.timing.total or _PROBES) + 0.5)
    samples = [part.function(times) for part in model.varying if part.function]
    samples += [part.values(part.probes()) for part in model.nonlinear]
    samples += [columns @ columns.conj().T for _, columns in problem.options.environment]
    if isinstance(problem.ends, CostEnds):
        samples.append(problem.ends.sampled_values())
    if not as_format3:
        samples += _taps(problem)
    if shape:
        samples.append(shape._sampled(times, shape.start, len(model.controls)))
        samples.append(shape_elsewhere(shape, times, len(model.controls)))
    signatures = (state_signature(state, model.dims) for state in (*states, *map(Ket, samples)))
    bonds = (problem.task.options.max_bond, problem.task.options.max_bond or _CHOSEN_BOND)
    return [_hash(problem, hashed, as_format3, bond) for bond in bonds], tuple(signatures)


def _taps(problem: Problem) -> list[np.ndarray]:
    models = (problem.model, *problem.options.ensemble)
    all_lines = [problem.options.electronics, *(model.device.electronics for model in models)]
    responses = [(lines.response, lines.coupler_response) for lines in all_lines if lines]
    return [taps for pair in responses for taps in pair if taps is not None]


def _without_taps(lines: Electronics | None) -> Electronics | None:
    return lines and replace(lines, response=None, coupler_response=None)


def _model_without_taps(model: Model) -> Model:
    device = replace(model.device, electronics=_without_taps(model.device.electronics))
    return replace(model, device=device)


def on_same_sites(problem: Problem, stages: Sequence[Any]) -> bool:
    """A gate's kets do not say which sites they are on, but its finished step does."""
    names = [name for stage in stages[:1] for name in stage["steps"]]
    return not problem.ends.batch or all(sites == problem.sites for sites, _, _ in names)


def belongs(problem: Problem, identity: Any, rounds: Sequence[Any], as_format3: bool) -> bool:
    if not isinstance(identity, str):
        hashes, signatures = _identity_of(problem, as_format3)
        return identity[0] in hashes and _are_alike(problem, signatures, identity[1])
    if identity == _hash(problem, (problem.initial, problem.target), True, None):
        return True
    # Format 1 hashed the states' bits too. From another CPU, its rounds must speak for themselves.
    options = problem.options
    may_differ = isinstance(problem.target, MPS) and not (
        options.bandwidth or options.max_magnitude
    )
    return may_differ and bool(rounds) and migrate(problem, rounds)[1]


def _are_alike(problem: Problem, signatures: Sequence[float], saved: Sequence[float]) -> bool:
    if problem.options.shape and len(signatures) == len(saved) + 1:
        signatures = signatures[:-1]  # before format 4, a shape was known by its start alone
    return len(signatures) == len(saved) and np.allclose(signatures, saved, rtol=1e-8, atol=0)


def may_be_the_same(
    problem: Problem, identity: str | tuple[str, Sequence[float]], as_format3: bool
) -> bool:
    """For a file whose hash differs, perhaps by no more than its machine or its first estimate.

    Its steps must then be played to tell.
    """
    differs_by_machine = as_format3 and (_taps(problem) or problem.model.modulations)
    was_sampled = isinstance(problem.task.guess, Waveforms)
    if isinstance(identity, str) or not (differs_by_machine or was_sampled):
        return False
    return _are_alike(problem, _identity_of(problem, as_format3)[1], identity[1])


def has_its_cost(goal: Goal, found: Solution) -> bool:
    """Does a saved pulse, played on this goal, give the cost that was saved with it?"""
    if found.amps.shape[1] != len(goal.drive.sent):
        return False
    problem = goal.problem(len(found.amps), found.amps)
    variables = problem.parameters.waveform.fit(found.amps, found.parameters)
    finals = SearchDynamics(problem, lambda: None, 1).correct(variables)
    cost = goal.objective(finals, goal.objective.best_phases(finals)).error
    return math.isclose(cost, found.cost, rel_tol=_SAME_COST, abs_tol=1e-9)


def _hash(
    problem: Problem, states: tuple[object, ...], as_format3: bool, max_bond: int | None
) -> str:
    members = tuple(member.without_functions() for member in problem.options.ensemble)
    environment = tuple((site, np.zeros(0)) for site, _ in problem.options.environment)
    options = replace(problem.options, seed=None, ensemble=members, environment=environment)
    options = replace(options, max_bond=max_bond)
    guess = problem.guess and replace(problem.guess, steps=())  # their wall times differ by run
    # Older releases knew nothing of restricted spaces, and the operators tell those apart.
    device = replace(problem.model.device, restricted=None)
    if device.pulser and device.electronics:  # nor of these, which follow from the Pulser device
        taps = device.electronics.response
        lines = replace(device.electronics, response=None if taps is None else np.trim_zeros(taps))
        device = replace(device, electronics=lines, t1=(), t2=(), least_mean=0.0)
    modulations = list(problem.model.modulations)
    if not as_format3:
        modulations.sort(key=lambda part: part.function is None)
    model = replace(problem.model, device=device, modulations=tuple(modulations))
    model = model.without_functions()
    if not as_format3:
        model = _model_without_taps(model)
        members = tuple(map(_model_without_taps, members))
        options = replace(options, electronics=_without_taps(options.electronics), ensemble=members)
    return archive.fingerprint(
        (model, *states, options, guess), RECORDS | {"Guess": Guess}, version=4
    )
