"""Whether a checkpoint belongs to a problem."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._model.contraction import contract, tensors_of
from .._model.network import Network, State
from .._model.shape import Shape
from .._model.states import MPS, Density, Ket
from .._problem.guess import Guess
from .._problem.problem import Problem
from .._results import archive
from .._results.result import RECORDS
from .._targets.cost import CostEnds
from .._targets.per_member import MemberTargets
from .format1 import migrate

_PROBES = 64


def identity_of(problem: Problem) -> tuple[str, tuple[float, ...]]:
    """A hash, but for states and functions: their last bits differ from CPU to CPU."""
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
    if shape:
        samples.append(shape._sampled(times, shape.start, len(model.controls)))
        samples.append(_elsewhere(shape, times, len(model.controls)))
    signatures = (_signature(state, model.dims) for state in (*states, *map(Ket, samples)))
    return _hash(problem, hashed), tuple(signatures)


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


def belongs(problem: Problem, identity: Any, rounds: Sequence[Any]) -> bool:
    if not isinstance(identity, str):
        own, signatures = identity_of(problem)
        if problem.options.shape and len(signatures) == len(identity[1]) + 1:
            signatures = signatures[:-1]  # before format 4, a shape was known by its start alone
        is_alike = len(signatures) == len(identity[1]) and own == identity[0]
        return is_alike and np.allclose(signatures, identity[1], rtol=1e-8, atol=0)
    if identity == _hash(problem, (problem.initial, problem.target)):
        return True
    # Format 1 hashed the states' bits too. From another CPU, its rounds must speak for themselves.
    options = problem.options
    may_differ = isinstance(problem.target, MPS) and not (
        options.bandwidth or options.max_magnitude
    )
    return may_differ and bool(rounds) and migrate(problem, rounds)[1]


def _hash(problem: Problem, states: tuple[object, ...]) -> str:
    unknown = [None for _ in problem.model.nonlinear]
    members = tuple(member.with_functions(unknown) for member in problem.options.ensemble)
    environment = tuple((site, np.zeros(0)) for site, _ in problem.options.environment)
    options = replace(problem.options, seed=None, ensemble=members, environment=environment)
    guess = problem.guess and replace(problem.guess, steps=())  # their wall times differ by run
    # Older releases knew nothing of restricted spaces, and the operators tell those apart.
    device = replace(problem.model.device, restricted=None)
    if device.pulser and device.electronics:  # nor of these, which follow from the Pulser device
        taps = device.electronics.response
        lines = replace(device.electronics, response=None if taps is None else np.trim_zeros(taps))
        device = replace(device, electronics=lines, t1=(), t2=(), least_mean=0.0)
    parts = tuple(replace(part, function=None) for part in problem.model.modulations)
    model = replace(problem.model.with_functions(unknown), device=device, modulations=parts)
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
