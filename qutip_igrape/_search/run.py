"""One run: iGRAPE, and what else is tried while its pulse misses the goal."""

import copy
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

from .._model.limits import pulse_fits
from .._model.pulse import Pulse
from .._problem.guess import read_guess
from .._problem.posing import whole_goal
from .._problem.problem import Choices, Problem
from .._results.experiment import under_own_losses
from .._results.result import Result
from .._runtime.log import log
from .._runtime.monitor import Monitor
from .._runtime.user_function import UserFunctionError
from .._runtime.workers import Workers
from .._strategies.plan import Window
from . import cautions
from .advice import advice, is_outgrown
from .igrape import igrape, step_of
from .memory import Memory, seed_of
from .solver import Solver
from .verify import verify, with_more_levels

#: Of a time limit, the share for a converged pulse where a plain one may have to serve.
_CONVERGING_SHARE = 0.7
#: Of each step's goal, with more levels. It leaves room for what the check finds on yet another.
_SHARE_ON_MORE_LEVELS = 0.8
#: If the check's own uncertainty is over this share of the goal, better steps cannot meet it.
_MAX_DOUBT = 0.7
#: On each step's goal, beyond what the miss itself asks for. Errors that still add up after the
#: first time do so as amplitudes, and need far more.
_TIGHTENINGS = (0.85, 0.3)
#: The seconds that the master equation still gets once a run is stopped.
_GRACE = 1.5


def run(problem: Problem, workers: Workers, memory: Memory) -> Result:
    monitor = workers.monitor
    problem.ends.require_meaningful()
    best = _best_or_plain(problem, workers, memory)
    best = with_more_levels(problem, best, workers.num_cpus, bool(monitor.stop_reason))
    if not problem.ends.has_goal:
        best = replace(best, goal_achieved=not monitor.stop_reason)
        reason = monitor.stop_reason or "Converged: this is the best found"
    else:
        reason = (
            "Goal achieved" if best.goal_achieved else monitor.stop_reason or advice(problem, best)
        )
    if problem.guess and best._pulse.pieces is problem.guess.pulse.pieces:
        reason += " (the pulse is that of init_amps)"
    cautions.warn_of_cut_offs(problem, best)
    if not monitor.stop_reason:
        cautions.warn_of_dips(problem, best)
    best = _with_losses(replace(best, termination_reason=reason), workers)
    best = replace(best, wall_time=monitor.elapsed)
    if isinstance(failure := monitor.failure, UserFunctionError):
        failure.amps = best.final_amps
        failure.result = best
        raise failure
    return best


def _best(problem: Problem, workers: Workers, memory: Memory) -> Result:
    tried = []
    for result in _candidates(problem, workers, memory):
        tried.append(result)
        if result.goal_achieved or workers.monitor.stop_reason:
            break
    return min(tried, key=_error)


def _best_or_plain(problem: Problem, workers: Workers, memory: Memory) -> Result:
    """The goal comes before what we add unasked: in a duration that the user fixed, and on a
    small register where no duration gives both."""
    levels = problem.extra_levels
    waivers = []
    if levels.is_chosen and levels.count:
        waivers.append(Choices(converge=False))
    if problem.timing.smooths:
        waivers.append(Choices(converge=False, smooth=False))
    is_fixed = problem.timing.slots is not None
    if not waivers or not (is_fixed or problem.is_small) or not problem.ends.has_goal:
        return _best(problem, workers, memory)
    best = _best(problem, workers.hurried(_CONVERGING_SHARE), memory)
    if not is_fixed and best.steps and all(step.converged for step in best.steps):
        return best  # it is near, and true on a real transmon
    for defaults in waivers:
        if best.goal_achieved or workers.monitor.stop_reason:
            break
        log.info("fallback: %s, since the goal is missed", defaults)
        plain = _best(Problem(problem.task, defaults), workers, Memory(memory.seed))
        if plain.goal_achieved:
            if not defaults.smooth:
                warnings.warn(
                    "no smooth pulse met the goal in this duration, so this one jumps from sample "
                    "to sample, and a generator will distort it. Give a longer duration, or none.",
                    stacklevel=8,
                )
            return plain
    return best


def _with_losses(result: Result, workers: Workers) -> Result:
    """A stopped run must end promptly, and a finished pulse must not be lost to an error."""
    options = result._options
    if not (options.c_ops or options.noise) or result._replay.ends.figure != "fidelity":
        return result
    if result._replay.ends.is_open and len(result._replay.ends.sites) == len(result._model.dims):
        return replace(result, noisy_fidelity=result.fidelity)
    monitor = workers.monitor
    deadline = math.inf

    def pause() -> None:
        nonlocal deadline
        if monitor.stop_reason and monitor.elapsed > (
            deadline := min(deadline, monitor.elapsed + _GRACE)
        ):
            raise ValueError(
                f"the run was stopped ({monitor.stop_reason}). simulate(result) gives it."
            )

    try:
        mean = under_own_losses(result, pause, workers.num_cpus)
    except ValueError as error:
        warnings.warn(f"noisy_fidelity is None, since {error}", stacklevel=7)
        reason = f"{result.termination_reason} (noisy_fidelity was skipped, since {error})"
        return replace(result, termination_reason=reason)
    return replace(result, noisy_fidelity=1 - mean.error, _is_estimate=mean.is_estimate)


class BatchRun:
    """A whole run as one job."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.work = problem.work

    def __call__(self, monitor: Monitor) -> Result:
        return run(
            self._problem, Workers(1, None, monitor.branch()), Memory(seed_of(self._problem))
        )

    def suffices(self, result: Result) -> bool:
        return True


def _error(result: Result) -> float:
    """The most that it may be, on all the levels that count."""
    error = result._error + result.fidelity_uncertainty
    extension = result._extension
    if extension and extension.is_required and extension.fidelity is not None:
        return max(error, extension.error + extension.uncertainty)
    return error


def _candidates(problem: Problem, workers: Workers, memory: Memory) -> Iterator[Result]:
    tried = []
    solver = Solver(problem, workers, memory)
    if (guess := problem.guess) and problem.admits(guess):
        pulse = replace(guess.pulse, dt=problem.dt)
        try:
            tried.append(verify(problem, solver, pulse, guess.steps, guess.stage_slots))
        except ValueError as error:
            log.info("fallback: init_amps only starts the steps, since its check fails: %s", error)
        yield from tried
    tried.append(igrape(problem, solver))
    yield tried[-1]
    best = min(tried, key=_error)
    if problem.options.max_bond:
        if problem.ket_would_fit and is_outgrown(best):
            log.info("fallback: the whole ket, since the state outgrew its bond")
            whole = problem.on_the_ket()
            yield igrape(whole, Solver(whole, workers, Memory(memory.seed)))
        return
    yield from _on_more_levels(problem, workers, memory.seed, best)
    if problem.windows.is_sweep or not problem.is_small:
        yield from _tightened(problem, workers, memory.seed, best)
    # A single step that stalled has nothing to gain from a polish.
    is_worth_it = best.steps[1:] or any(step.converged for step in best.steps)
    if (
        problem.options.polish
        and is_worth_it
        and not (problem.options.shape or problem.ends.figure != "fidelity")
    ):
        yield from _polished(problem, solver, best)
    if problem.has_fallback and not problem.obstacle:
        log.info("fallback: grape, since %s fell short", problem.plan.strategy)
        whole = problem.fallback()
        yield igrape(whole, Solver(whole, workers, memory))


def _on_more_levels(
    problem: Problem, workers: Workers, seed: int, last: Result
) -> Iterator[Result]:
    """Where the levels that we chose proved too few, go on from the pulse with more."""
    for more in (1, 2):
        extension = last._extension
        if not (problem.extra_levels.is_chosen and extension):
            return
        # The steps' costs hold their twins' errors. What is beyond those, the search did not see.
        seen = sum(step.cost for step in last.steps)
        certain = extension.error - extension.uncertainty
        is_cut_off = certain > (seen if problem.is_one_step else seen + last._error)
        is_cut_off = is_cut_off and (problem.is_one_step or extension.error > problem.ends.goal)
        if not is_cut_off or not all(step.converged for step in last.steps):
            return
        log.info("fallback: %d more levels in the search, since the check found too few", more)
        defaults = replace(problem.choices, more_levels=more)
        again = copy.copy(problem)
        again.guess = read_guess(problem.model, last)
        again.extra_levels = Problem(problem.task, defaults).extra_levels
        last = igrape(again, Solver(again, workers, Memory(seed), _SHARE_ON_MORE_LEVELS))
        yield last


def _tightened(problem: Problem, workers: Workers, seed: int, last: Result) -> Iterator[Result]:
    """Where the steps' errors added up to more than their sum, improve each step a little."""
    share = 1.0
    goal = problem.options.fid_err_targ
    for margin in _TIGHTENINGS:
        if not all(step.converged for step in last.steps) or _error(last) > 3 * goal:
            return
        doubt = last._extension.uncertainty if last._extension else last.fidelity_uncertainty
        if doubt > _MAX_DOUBT * goal:
            return
        share *= margin * (goal / _error(last)) ** 2
        log.info("fallback: every step to %.2g of its goal, since together they missed it", share)
        again = copy.copy(problem)
        again.guess = read_guess(problem.model, last)
        yield (last := igrape(again, Solver(again, workers, Memory(seed), share)))


def _polished(problem: Problem, solver: Solver, rough: Result) -> Iterator[Result]:
    if problem.is_small and pulse_fits(rough.num_tslots, len(problem.model.controls)):
        log.info("fallback: a polish of the whole pulse, whose error is %.3g", _error(rough))
        wanted = problem.policy.budget_used * problem.ends.goal
        window = Window(problem.sites, problem.ends.judged, "polish")
        goals = solver.posed(lambda: [whole_goal(problem, window, (wanted, wanted), rough._pulse)])
        if goals and math.isfinite((found := solver.polish(goal := goals[0], rough._pulse)).cost):
            piece = problem.piece(window, 0, found.amps)
            switches = rough._pulse.switches(problem.model)
            pulse = Pulse.from_arrays(problem.dt, piece.controls, found.amps, switches)
            step = step_of(problem, len(rough._stage_slots), goal, found, piece)
            yield verify(problem, solver, pulse, [*rough.steps, step], rough._stage_slots, found)
