"""Whether a pulse meets the goal. This is the one place that decides it.

The pulse is played on the members as given, on more levels, over the range between the members,
and under the collapse operators and the noise. It must also keep the device's rules.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from .._model.ensemble import Ensemble, Key
from .._replay import extended
from .._replay.between import Scan, scanned
from .._replay.extended import Extension
from .._replay.replay import Replay
from .._results.experiment import own_losses
from .._results.result import Result
from .._results.step import searched_bond
from .._runtime.log import log
from .._runtime.monitor import Monitor
from .._runtime.user_function import UserFunctionError
from .._runtime.workers import Workers
from .._targets.cost import CostEnds
from .assembled import Assembled

#: With no goal, more levels may worsen the value by this share of its range.
_SHIFTED = 1e-2
#: The seconds that the losses still get once a run is stopped.
_GRACE = 1.5


class Requirement(Enum):
    MEMBERS = auto()
    LEVELS = auto()
    RANGE = auto()
    DEVICE = auto()
    LOSSES = auto()


@dataclass(frozen=True, eq=False)
class Verdict:
    """The losses are costly to find, so they are counted only by `with_losses`."""

    found: Assembled
    result: Result
    error: float  # the most that it may be on the truest model, before the losses
    shortfalls: dict[Requirement, str]  # what each requirement that is missed finds
    scan: Scan | None = None
    loss: float | None = None  # what the losses add to the error

    @property
    def misses_before_losses(self) -> bool:
        return bool(self.shortfalls.keys() - {Requirement.LOSSES})

    @property
    def badness(self) -> tuple[bool, float]:
        return self.misses_before_losses, self.error + (self.loss or 0.0)


@dataclass(frozen=True)
class _OnMembers:
    errors: dict[Key, float]
    nominal: float  # the error on the unperturbed system
    error: float  # of the worst member, or the weighted mean
    uncertainty: float
    phases: np.ndarray


def judged(found: Assembled, workers: Workers) -> Verdict:
    try:
        return _judged(found, workers.num_cpus, bool(workers.monitor.stop_reason))
    except UserFunctionError as error:
        error.amps = found.pulse.played_amps(found.problem.model)
        raise


def _judged(found: Assembled, cores: int, is_stopped: bool) -> Verdict:
    problem = found.problem
    replay = problem.replay(found.pulse, searched_bond(found.steps))
    ends = replay.ends
    hint = found.whole.phases if found.whole else found.phases
    members = _on_members(replay, cores, found.phases if found.has_fixed_phases else None, hint)
    log.info(
        "check: the whole pulse has the error %.3g +- %.1g", members.error, members.uncertainty
    )
    error = members.error + members.uncertainty
    goal = ends.goal if ends.has_goal else error + _SHIFTED
    shortfalls = {}

    def require(requirement: Requirement, where: str, own: float, doubt: float) -> float:
        if not own + doubt <= goal:
            margin = f" +- {abs(ends.value_of(own + doubt) - ends.value_of(own)):.1e}" * (doubt > 0)
            shortfalls[requirement] = (
                f"{where} the {ends.figure} is {ends.value_of(own):.6g}{margin}."
            )
        return own + doubt

    require(Requirement.MEMBERS, "on the system as given", members.error, members.uncertainty)

    truest = replay
    extension = None
    if problem.extra_levels.is_checked:
        extension, taller = _on_more_levels(found, replay, members.phases, cores, is_stopped)
        if extension.is_required and taller:
            truest = taller
            where = f"on {extension.extra_levels} more levels of each oscillator"
            where = "on the richer system" if problem.model.richer else where
            error = max(
                error, require(Requirement.LEVELS, where, extension.error, extension.uncertainty)
            )
        elif extension.is_required:
            why = f"it must hold on more levels, and that was not checked: {extension.why_skipped}"
            shortfalls[Requirement.LEVELS] = why

    scan = None
    is_in_vain = shortfalls and (replay.is_large or is_stopped)
    if problem.span.is_a_range and ends.has_goal and not is_in_vain:
        scan = scanned(truest, members.phases, cores)
        dip = replace(scan.dip, error=ends.error_of(truest.ends.value_of(scan.dip.error)))
        scan = replace(scan, dip=dip)
        where = "over the range of amp_scales and freq_offsets"
        if not (shortfalls and dip.error + scan.uncertainty <= error * (1 + 1e-6)):
            error = max(error, require(Requirement.RANGE, where, dip.error, scan.uncertainty))

    if broken := problem.broken_rule(found.pulse):
        shortfalls[Requirement.DEVICE] = broken
    result = replace(
        _result(found, replay, members), _extension=extension, _dip=scan.dip if scan else None
    )
    if isinstance(ends, CostEnds):  # its error holds a steep cost only up to rounding
        (final,) = replay.finals(ends, Ensemble((ends.model,)))
        result = replace(result, cost=(cost := ends.exact_value(final)))
        if len(ends.members) == 1 and ends.target.goal is not None and cost > ends.target.goal:
            shortfalls[Requirement.MEMBERS] = f"on the system as given the cost is {cost:.6g}."
    return Verdict(found, result, error, shortfalls, scan)


def _on_members(
    replay: Replay, cores: int, phases: np.ndarray | None = None, hint: np.ndarray | None = None
) -> _OnMembers:
    ends = replay.ends
    keys = ends.members.keys()
    check = replay.check(ends.members, phases, hint, cores)
    weights = replay.options.shares(len(keys))
    error = float(check.errors.max() if weights is None else weights @ check.errors)
    errors = dict(zip(keys, check.errors.tolist()))
    nominal = (1.0, 0.0, 0)[: len(keys[0])]
    if nominal in errors and not ends.pools_members:
        return _OnMembers(errors, errors[nominal], error, check.uncertainty, check.phases)
    own = replay.check(Ensemble((ends.model,)), check.phases)
    uncertainty = max(check.uncertainty, own.uncertainty)
    return _OnMembers(errors, float(own.errors[0]), error, uncertainty, check.phases)


def _on_more_levels(
    found: Assembled, replay: Replay, phases: np.ndarray, cores: int, is_stopped: bool
) -> tuple[Extension, Replay | None]:
    """A search exploits whatever cut-off it has, so the check has more levels than the search."""
    levels = found.problem.extra_levels
    is_required = levels.is_required
    extra = extended.levels_to_check(replay, levels.oscillators, levels.count)
    dims = extended.taller_dims(replay, levels.oscillators, extra)
    if (is_stopped or not is_required) and not extended.is_affordable(replay, dims, is_stopped):
        why = "the run was stopped." if is_stopped else "it would take minutes."
        return Extension(is_required=is_required, why_skipped=why), None
    try:
        extended.require_fits(replay, dims)
        taller = extended.taller_replay(replay, dims)
        there = _on_members(taller, cores, phases)
    except ValueError as refusal:  # a finished pulse must not be lost
        return Extension(is_required=is_required, why_skipped=str(refusal)), None
    fidelity = taller.ends.report(there.nominal).fidelity
    error = replay.ends.error_of(taller.ends.value_of(there.error))
    log.info("check: on %d more levels, %.3g +- %.1g", extra, error, there.uncertainty)
    return Extension(extra, fidelity, error, there.uncertainty, is_required), taller


def _result(found: Assembled, replay: Replay, members: _OnMembers) -> Result:
    """Its outcome is filled in at the end of the run."""
    problem = found.problem
    plan = problem.plan
    ends = replay.ends
    return Result(
        **ends.report(members.nominal)._asdict(),
        member_fidelities={key: ends.report(own).fidelity for key, own in members.errors.items()},
        goal_achieved=False,
        termination_reason="",
        wall_time=0.0,
        strategy=plan.strategy,
        strategy_reason=plan.reason,
        seed=found.seed,
        steps=list(found.steps),
        fidelity_uncertainty=members.uncertainty,
        parameters=found.whole.parameters if found.whole else None,
        _phases=members.phases + replay.idle_phases() if ends.free else None,
        _error=members.error,
        _model=problem.model,
        _initial=problem.initial,
        _target=problem.task.target,
        _order=plan.order,
        _bonds=plan.bonds,
        _options=problem.asked,
        _pulse=found.pulse,
        _stage_slots=found.stage_slots,
    )


def with_losses(verdict: Verdict, workers: Workers) -> Verdict:
    """With what the collapse operators and the noise take."""
    result = verdict.result
    options = result._options
    if verdict.loss is not None or not (options.c_ops or options.noise):
        return verdict
    ends = result._replay.ends
    is_fidelity = ends.figure == "fidelity"
    if ends.is_open and (len(ends.sites) == len(result._model.dims) or not is_fidelity):
        noisy = result.fidelity if is_fidelity else None  # it has followed them already
        return replace(verdict, result=replace(result, noisy_fidelity=noisy), loss=0.0)
    if not (is_fidelity or ends.has_goal):
        return verdict

    where = "under " + " and ".join(name for name in ("c_ops", "noise") if vars(options)[name])
    try:
        mean, loss = own_losses(result, _Deadline(workers.monitor), workers.num_cpus)
    except ValueError as refusal:  # a finished pulse must not be lost
        why = f"it must hold {where}, and that was not checked: {refusal}"
        return replace(
            verdict, shortfalls=verdict.shortfalls | {Requirement.LOSSES: why}, loss=math.inf
        )
    log.info("check: %s, the error rises by %.3g", where, loss)
    if is_fidelity:
        result = replace(result, noisy_fidelity=1 - mean.error, _is_estimate=mean.is_estimate)
    shortfalls = dict(verdict.shortfalls)
    if verdict.error + loss > ends.goal and (loss > ends.goal or not shortfalls):
        value = ends.value_of(
            min(verdict.error + loss, 1.0) if ends.is_infidelity else verdict.error + loss
        )
        shortfalls[Requirement.LOSSES] = f"{where} the {ends.figure} is {value:.6g}."
    return replace(verdict, result=result, shortfalls=shortfalls, loss=loss)


class _Deadline:
    """Called now and then, it ends a calculation soon after the run is stopped."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._end = math.inf

    def __call__(self) -> None:
        monitor = self._monitor
        if monitor.stop_reason:
            self._end = min(self._end, monitor.elapsed + _GRACE)
        if monitor.elapsed > self._end:
            raise ValueError("the run was stopped. simulate(result) gives that figure.")
