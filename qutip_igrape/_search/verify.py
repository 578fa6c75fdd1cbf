"""From a pulse to a result: its exact fidelity, on the system as given and on more levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._model.ensemble import Ensemble, Key
from .._model.pulse import Pulse
from .._problem.crosstalk import compensated
from .._problem.problem import Problem
from .._replay import extended
from .._replay.extended import Extension
from .._replay.replay import Replay
from .._results.result import Result
from .._results.step import Solution, Step, searched_bond
from .._runtime.log import log
from .._runtime.user_function import UserFunctionError
from .solver import Solver


def as_sent(problem: Problem, pulse: Pulse) -> Pulse:
    """Steps are designed with no crosstalk, so the lines must cancel it."""
    lines = problem.timing.lines
    model = problem.model
    if problem.is_one_step or not (lines and lines._has_crosstalk):
        return pulse
    limits = problem.limits(range(len(model.controls)))
    exact_ends = bool(problem.timing.ramp or problem.timing.margin)
    return compensated(pulse, model, lines, limits, exact_ends)


@dataclass(frozen=True)
class _Verdict:
    members: dict[Key, float]  # each one's error
    nominal: float  # the error on the unperturbed system
    error: float  # of the worst member, or the weighted mean
    uncertainty: float
    phases: np.ndarray


def _judged(
    replay: Replay, cores: int, phases: np.ndarray | None = None, hint: np.ndarray | None = None
) -> _Verdict:
    ends = replay.ends
    keys = ends.members.keys()
    check = replay.check(ends.members, phases, hint, cores)
    weights = replay.options.shares(len(keys))
    error = float(check.errors.max() if weights is None else weights @ check.errors)
    members = dict(zip(keys, check.errors.tolist()))
    nominal = (1.0, 0.0, 0)[: len(keys[0])]
    if nominal in members and not ends.pools_members:
        return _Verdict(members, members[nominal], error, check.uncertainty, check.phases)
    own = replay.check(Ensemble((ends.model,)), check.phases)
    uncertainty = max(check.uncertainty, own.uncertainty)
    return _Verdict(members, float(own.errors[0]), error, uncertainty, check.phases)


def verify(
    problem: Problem,
    solver: Solver,
    pulse: Pulse,
    steps: Sequence[Step],
    stage_slots: Sequence[int],
    whole: Solution | None = None,
) -> Result:
    """`whole` is the solution that made all of the pulse, if one did."""
    plan = problem.plan
    ends = problem.ends
    try:
        replay = problem.replay(pulse, searched_bond(steps))
        verdict = _judged(replay, solver.cores, hint=whole.phases if whole else None)
    except UserFunctionError as error:
        error.amps = pulse.played_amps(problem.model)
        raise
    log.info(
        "check: the whole pulse has the error %.3g +- %.1g", verdict.error, verdict.uncertainty
    )
    result = Result(
        **ends.report(verdict.nominal)._asdict(),
        member_fidelities={key: ends.report(own).fidelity for key, own in verdict.members.items()},
        goal_achieved=verdict.error + verdict.uncertainty <= ends.goal
        and problem.has_its_mean(pulse),
        termination_reason="",
        wall_time=0.0,
        strategy=plan.strategy,
        strategy_reason=plan.reason,
        seed=solver.seed,
        steps=list(steps),
        fidelity_uncertainty=verdict.uncertainty,
        parameters=whole.parameters if whole else None,
        _phases=verdict.phases if ends.free else None,
        _error=verdict.error,
        _model=problem.model,
        _initial=problem.initial,
        _target=problem.target,
        _order=plan.order,
        _bonds=plan.bonds,
        _options=problem.options,
        _pulse=pulse,
        _stage_slots=tuple(stage_slots),
    )
    if not problem.extra_levels.count:
        return result
    extension = _extension(problem, result, solver.cores, solver.stopped, is_required=True)
    is_met = extension.error + extension.uncertainty <= ends.goal
    return replace(result, _extension=extension, goal_achieved=result.goal_achieved and is_met)


def with_more_levels(problem: Problem, result: Result, cores: int, is_stopped: bool) -> Result:
    """With its `extended_fidelity`, on more levels than the search used."""
    levels = problem.extra_levels
    if set(levels.oscillators).isdisjoint(problem.ends.driven):
        return result
    if result._extension and levels.is_chosen:
        return result
    return replace(result, _extension=_extension(problem, result, cores, is_stopped, False))


def _extension(
    problem: Problem, result: Result, cores: int, is_stopped: bool, is_required: bool
) -> Extension:
    """The user's own `extra_levels` are required as they are. Ours must hold on more still."""
    levels = problem.extra_levels
    replay = problem.replay(result._pulse, searched_bond(result.steps))
    extra = levels.count
    if levels.is_chosen or not is_required:
        extra = extended.levels_to_check(replay, levels.oscillators, levels.count)
    dims = extended.taller_dims(replay, levels.oscillators, extra)
    is_optional = is_stopped or not is_required
    if is_optional and not extended.is_affordable(replay, dims, is_stopped):
        why = "the run was stopped" if is_stopped else "it would take minutes"
        return Extension(is_required=is_required, why_skipped=why)
    try:
        extended.require_fits(replay, dims)
        taller = extended.taller_replay(replay, dims)
        verdict = _judged(taller, cores, result.phases)
    except ValueError as error:  # a finished pulse must not be lost
        return Extension(is_required=is_required, why_skipped=str(error))
    fidelity = taller.ends.report(verdict.nominal).fidelity
    error_there = problem.ends.error_of(taller.ends.value_of(verdict.error))
    log.info("check: on %d more levels, %.3g +- %.1g", extra, error_there, verdict.uncertainty)
    return Extension(extra, fidelity, error_there, verdict.uncertainty, is_required)
