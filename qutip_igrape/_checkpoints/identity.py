"""What tells one task from another, in a checkpoint.

It holds only what the user gave, so that a later release knows the task however it would search.
Plain values are hashed. Operators, states and functions each become a number, their *signature*,
since their last bits differ from CPU to CPU and their stored form from release to release.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._inputs.noise import Noise
from .._inputs.shape import Shape
from .._inputs.varying import early_values
from .._model.electronics import Electronics
from .._model.model import Model, norm
from .._model.terms import Terms
from .._problem.guess import Guess
from .._problem.task import Task
from .._results import archive
from .._results.result import RECORDS
from .._states.contraction import contract, tensors_of
from .._states.network import Network, State
from .._states.states import Density, Ket, Observable, product_ket
from .._targets.choice import ends_of
from .._targets.cost import CostEnds, UserCost
from .._targets.per_member import MemberTargets

#: With no duration given, functions of time are sampled over so many radians of the system.
_SPAN = 100.0


class Identity(NamedTuple):
    digest: str
    signatures: tuple[float, ...]

    def matches(self, saved: tuple[str, Sequence[float]]) -> bool:
        digest, signatures = saved
        if digest != self.digest or len(signatures) != len(self.signatures):
            return False
        return np.allclose(signatures, self.signatures, rtol=1e-10, atol=0)


def identity_of(task: Task) -> Identity:
    """Of a search. The seed is no part of it."""
    model = task.model
    options = task.options
    span = options.evo_time if isinstance(options.evo_time, float) else _span(model)
    facts = [*_system(model, span), *_state(task.initial, model.dims), *_target(task)]
    for member in options.ensemble:
        facts += _system(member, span)
    for operators in (options.c_ops, options.penalties):
        facts += _operators(operators, model.dims)
    for site, roots in options.environment:
        facts += [site, _signature(roots @ roots.conj().T)]
    facts += [*_lines(options.electronics), *_noises(options.noise, model.dims)]
    if shape := options.shape:
        count = len(model.controls)
        at_start = partial(shape._sampled, parameters=shape.start, controls=count)
        for function in (at_start, partial(shape_elsewhere, shape, controls=count)):
            facts.append(_signature(early_values(function, span)))
    if isinstance(task.guess, Guess):
        facts += [_signature(piece.amps) for piece in task.guess.pulse.pieces]
    elif task.guess:
        facts += [_signature(early_values(function, span)) for function in task.guess.functions]
    plain = replace(options, ensemble=(), c_ops=(), penalties=(), environment=(), noise=())
    return _identity([*facts, replace(plain, seed=None, electronics=None)])


def calibration_identity(
    model: Model, noises: Sequence[Noise], dt: float | None, shots: int
) -> Identity:
    return _identity([*_system(model, _span(model)), *_noises(noises, model.dims), dt, shots])


class _Signature(float):
    """A fact that is compared up to rounding."""


def _identity(facts: Sequence[object]) -> Identity:
    plain = tuple(fact for fact in facts if not isinstance(fact, _Signature))
    signatures = tuple(float(fact) for fact in facts if isinstance(fact, _Signature))
    return Identity(archive.fingerprint(plain, RECORDS), signatures)


def _span(model: Model) -> float:
    parts = [part.terms for part in model.modulations] or [model.drift, *model.controls]
    return _SPAN / (max(map(norm, parts)) or 1.0)


def _system(model: Model, span: float) -> Iterator[object]:
    yield from (model.dims, model.lower, model.upper, model.device.dt)
    constant = model.unrolled
    own = constant.controls[: len(model.controls)]
    for operators in ([constant.drift], own, model.couplers, model.jumps, model.c_ops or ()):
        yield from _operators(operators, model.dims)
    for part in model.varying:
        assert part.function is not None
        yield from _operators([part.terms], model.dims)
        yield from (part.owner, _signature(early_values(part.function, span)))
    for term in model.nonlinear:
        yield from _operators([term.terms], model.dims)
        yield _signature(term.values(term.probes()))
    yield from _lines(model.device.electronics)
    if model.ancillas or model.richer:
        yield model.ancillas
        yield from _system(model.richer, span) if model.richer else ()


def _lines(lines: Electronics | None) -> Iterator[object]:
    yield lines and replace(lines, response=None, coupler_response=None)
    for taps in (lines.response, lines.coupler_response) if lines else ():
        yield None if taps is None else _signature(taps)


def _noises(noises: Sequence[Noise], dims: Sequence[int]) -> Iterator[object]:
    for noise in noises:
        yield from (noise.name, tuple(noise.parts), _Signature(noise.sigma or 0.0))
        yield from _operators(noise.parts.values(), dims)
        yield from map(_signature, noise.spectrum or ())
        yield from _operators(noise.jumps, dims) if noise.jumps else ()


def _target(task: Task) -> Iterator[object]:
    targets = [task.target]
    if isinstance(task.target, MemberTargets):
        targets = list(task.target.targets)
        yield task.target.places
        for initial in task.target.initials:
            yield from _state(initial, task.model.dims)
    for target in targets:
        if isinstance(target, UserCost):
            ends = ends_of(task.model, task.options, task.initial, target)
            assert isinstance(ends, CostEnds)
            yield from (target.goal, _signature(ends.sampled_values()))
        elif isinstance(target, Observable):
            yield from (target.goal, target.maximize)
            yield from _operators([target.terms], task.model.dims)
        else:
            assert isinstance(target, State | Density)
            yield from _state(target, task.model.dims)


def _state(state: State | Density, dims: Sequence[int]) -> Iterator[object]:
    yield getattr(state, "sites", None)
    yield _Signature(state_signature(state, dims))


def _operators(operators: Iterable[Terms], dims: Sequence[int]) -> Iterator[object]:
    """Each one's expectation in a fixed product state, which is the same however it is split."""
    for terms in operators:
        total = 0j
        for sites, matrix in terms.items():
            ket = product_ket([np.ones(1), *(_probe(dims[site], site) for site in sites)]).ravel()
            total += np.vdot(ket, matrix @ ket) / np.vdot(ket, ket)
        yield _Signature(total.real + np.pi * total.imag)
    yield "end of these operators"


def _signature(array: np.ndarray) -> _Signature:
    return _Signature(abs(array.ravel() @ _probe(array.size)))


def _probe(size: int, site: int = 0) -> np.ndarray:
    count = np.sqrt(np.arange(size) + 2 + site / np.pi)
    return (1 + np.sin(7 * count) / 3) * np.exp(11j * count)


def shape_elsewhere(shape: Shape, times: np.ndarray, controls: int) -> np.ndarray:
    """Two shapes may share their pulse at the start, as they do when it is no pulse at all."""
    nudge = 1e-2 * (abs(shape.start) + (shape.start == 0)) * np.cos(np.arange(len(shape.start)))
    pulses = [np.zeros((len(times), controls))]
    for sign in (1, -1):
        with suppress(ValueError):
            parameters = np.clip(shape.start + sign * nudge, *shape.bounds.T)
            pulses.append(shape._sampled(times, parameters, controls))
    return np.concatenate(pulses)


def state_signature(state: State | Density, dims: Sequence[int]) -> float:
    """The size of the overlap with a fixed state that is like no other."""

    if isinstance(state, Ket | Density):
        return _signature(state.tensor)
    factors = [_probe(levels, site) for site, levels in enumerate(dims)]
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
