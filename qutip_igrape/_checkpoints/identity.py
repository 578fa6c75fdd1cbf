"""Whether a checkpoint belongs to a problem."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._control.evolution import Evolution
from .._model.contraction import contract, tensors_of
from .._model.electronics import Electronics
from .._model.model import Model
from .._model.network import Network, State
from .._model.shape import Shape
from .._model.states import MPS, Density, Ket
from .._problem.goal import Goal
from .._problem.guess import Guess
from .._problem.problem import Problem
from .._results import archive
from .._results.result import RECORDS
from .._results.step import Solution
from .._targets.cost import CostEnds
from .._targets.per_member import MemberTargets
from .format1 import migrate

_PROBES = 64
#: A search knows its cost to about this share.
_SAME_COST = 0.05


def identity_of(problem: Problem, as_format3: bool = False) -> tuple[str, tuple[float, ...]]:
    """A hash, but for states, functions and taps: their last bits differ from CPU to CPU.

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
        samples.append(_elsewhere(shape, times, len(model.controls)))
    signatures = (_signature(state, model.dims) for state in (*states, *map(Ket, samples)))
    return _hash(problem, hashed, as_format3), tuple(signatures)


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


def _elsewhere(shape: Shape, times: np.ndarray, controls: int) -> np.ndarray:
    """Two shapes may share their pulse at the start, as they do when it is no pulse at all."""
    nudge = 1e-2 * (abs(shape.start) + (shape.start == 0)) * np.cos(np.arange(len(shape.start)))
    pulses = [np.zeros((len(times), controls))]
    for sign in (1, -1):
        with suppress(ValueError):
            parameters = np.clip(shape.start + sign * nudge, *shape.bounds.T)
            pulses.append(shape._sampled(times, parameters, controls))
    return np.concatenate(pulses)


def on_same_sites(problem: Problem, stages: Sequence[Any]) -> bool:
    """A gate's kets do not say which sites they are on, but its finished step does."""
    names = [name for stage in stages[:1] for name in stage["steps"]]
    return not problem.ends.batch or all(sites == problem.sites for sites, _, _ in names)


def belongs(problem: Problem, identity: Any, rounds: Sequence[Any], as_format3: bool) -> bool:
    if not isinstance(identity, str):
        own, signatures = identity_of(problem, as_format3)
        return own == identity[0] and _are_alike(problem, signatures, identity[1])
    if identity == _hash(problem, (problem.initial, problem.target), True):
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


def may_differ_by_machine(problem: Problem, identity: str | tuple[str, Sequence[float]]) -> bool:
    """For a file from before format 4 whose hash differs. Its steps must then be played to tell."""
    if isinstance(identity, str) or not (_taps(problem) or problem.model.modulations):
        return False
    return _are_alike(problem, identity_of(problem, as_format3=True)[1], identity[1])


def has_its_cost(goal: Goal, found: Solution) -> bool:
    """Does a saved pulse, played on this goal, give the cost that was saved with it?"""
    if found.amps.shape[1] != len(goal.drive.sent):
        return False
    problem = goal.problem(len(found.amps), found.amps)
    variables = problem.parameters.waveform.fit(found.amps, found.parameters)
    finals = Evolution(problem, lambda: None, 1).correct(variables)
    cost = goal.objective(finals, goal.objective.best_phases(finals)).error
    return math.isclose(cost, found.cost, rel_tol=_SAME_COST, abs_tol=1e-9)


def _hash(problem: Problem, states: tuple[object, ...], as_format3: bool) -> str:
    members = tuple(member.without_functions() for member in problem.options.ensemble)
    environment = tuple((site, np.zeros(0)) for site, _ in problem.options.environment)
    options = replace(problem.options, seed=None, ensemble=members, environment=environment)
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
    return archive.fingerprint((model, *states, options, guess), RECORDS | {"Guess": Guess})


def _signature(state: State | Density, dims: Sequence[int]) -> float:
    """The size of the overlap with a fixed state that is like no other."""

    def probe(size: int, site: int = 0) -> np.ndarray:
        count = np.sqrt(np.arange(size) + 2 + site / np.pi)
        return (1 + np.sin(7 * count) / 3) * np.exp(11j * count)

    if isinstance(state, Ket | Density):
        return float(abs(state.tensor.ravel() @ probe(state.tensor.size)))
    factors = [probe(levels, site) for site, levels in enumerate(dims)]
    if isinstance(state, Network):
        bras = [(factor, (site,)) for site, factor in enumerate(factors)]
        return float(abs(contract([*bras, *tensors_of(state, range(len(dims)), "bond", False)])))
    carry = np.ones(1)
    log_size = 0.0
    for site, tensor in zip(state.order, state.tensors):
        carry = factors[site] @ np.tensordot(carry, tensor, 1)
        carry = carry / (size := np.linalg.norm(carry))
        log_size = log_size + np.log(size)
    return float(log_size)
