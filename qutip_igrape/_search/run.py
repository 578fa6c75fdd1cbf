"""One run: iGRAPE, and what else is tried while its pulse misses the goal."""

import copy
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from .._model.limits import pulse_fits
from .._model.pulse import Pulse
from .._results.experiment import simulate
from .._results.result import Result
from .._runtime.monitor import Monitor
from .._runtime.tables import site_ranges
from .._runtime.workers import Workers
from .advice import advice
from .budget import BUDGET_USED
from .checkpoint import Checkpoint
from .goal import polish_goal
from .guess import read_guess
from .igrape import igrape, step_of
from .problem import Problem
from .solver import Solver
from .verify import verify

#: The population of an oscillator's top level that is worth a warning.
_TOP_LEVEL = 3e-3
_QUICK_DIM = 32


def run(problem: Problem, workers: Workers, checkpoint_path: Path | None = None) -> Result:
    checkpoint, monitor = Checkpoint(checkpoint_path, problem), workers.monitor
    tried = []
    for result in _candidates(checkpoint.resumed(problem), workers, checkpoint):
        tried.append(result)
        if result.goal_achieved or monitor.stop_reason:
            break
    best = max(tried, key=_worst)
    reason = None if best.goal_achieved else monitor.stop_reason
    reason = reason or ("Goal achieved" if best.goal_achieved else advice(problem, best))
    if problem.guess and best._pulse.pieces is problem.guess.pulse.pieces:
        reason += " (the pulse is that of init_amps)"
    _warn_of_cut_offs(best)
    noisy = _noisy_fidelity(best, monitor) if problem.options.c_ops else None
    return replace(best, termination_reason=reason, wall_time=monitor.elapsed, noisy_fidelity=noisy)


def _noisy_fidelity(result: Result, monitor: Monitor) -> float | None:
    """A stopped run must end promptly, and a finished pulse must not be lost to an error."""
    try:
        if monitor.stop_reason and result._replay.size > _QUICK_DIM:
            raise ValueError("the run was stopped. simulate(result) gives it.")
        return simulate(result).fidelity
    except ValueError as error:
        warnings.warn(f"noisy_fidelity is None, since {error}", stacklevel=7)
        return None


def _warn_of_cut_offs(result: Result) -> None:
    # After a polish, the other steps no longer describe the pulse.
    steps = [step for step in result.steps if step.cost_name == "polish"] or result.steps
    peaks = {
        int(name.removeprefix("top_level_")): peak
        for step in steps
        for name, peak in step._record.items()
        if name.startswith("top_level_") and peak > _TOP_LEVEL
    }
    if peaks:
        site = max(peaks, key=peaks.__getitem__)
        levels = result._model.dims[site]
        warnings.warn(
            f"the pulse puts up to {peaks[site]:.2g} of the population in the top level of the "
            f"oscillator on site {site_ranges(sorted(peaks))}, so it may rely on the cut-off. Give "
            f"more levels, or penalties=[(qutip.fock_dm({levels}, {levels - 1}) + "
            f"qutip.fock_dm({levels}, {levels - 2}), {site})].",
            stacklevel=7,
        )


class BatchRun:
    """A whole run as one job."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.work = problem, problem.work

    def __call__(self, monitor: Monitor) -> Result:
        return run(self._problem, Workers(1, None, monitor.branch()))

    def suffices(self, result: Result) -> bool:
        return True


def _worst(result: Result) -> float:
    return min(result.member_fidelities.values())


def _candidates(problem: Problem, workers: Workers, checkpoint: Checkpoint) -> Iterator[Result]:
    tried, solver = [], Solver(problem, workers, checkpoint)
    if (guess := problem.guess) and problem.admits(guess):
        pulse = replace(guess.pulse, dt=problem.dt)
        tried.append(verify(problem, pulse, guess.steps, guess.stage_slots, checkpoint.seed))
        yield tried[-1]
    tried.append(igrape(problem, solver))
    yield tried[-1]
    best = max(tried, key=_worst)
    if problem.plan.strategy == "sweep" or not problem.is_small:
        yield from _tightened(problem, workers, checkpoint.seed, best)
    # A single step that stalled has nothing to gain from a polish.
    if problem.options.polish and (best.steps[1:] or any(s.converged for s in best.steps)):
        yield from _polished(problem, solver, best)
    if problem.has_way_out and not problem.obstacle:
        whole = problem.way_out()
        yield igrape(whole, Solver(whole, workers, checkpoint))


def _tightened(problem: Problem, workers: Workers, seed: int, last: Result) -> Iterator[Result]:
    """Where the steps' errors added up to more than their sum, improve each step a little."""
    share, goal = BUDGET_USED, problem.options.fid_err_targ
    for _ in range(2):
        if not all(step.converged for step in last.steps) or 1 - _worst(last) > 3 * goal:
            return
        share *= 0.85 * (goal / (1 - _worst(last))) ** 2
        again = copy.copy(problem)
        again.guess = read_guess(problem.model, last)
        yield (last := igrape(again, Solver(again, workers, Checkpoint(None, again, seed), share)))


def _polished(problem: Problem, solver: Solver, rough: Result) -> Iterator[Result]:
    if problem.is_small and pulse_fits(rough.num_tslots, len(problem.model.controls)):
        goal = polish_goal(problem, rough._pulse, BUDGET_USED * problem.options.fid_err_targ)
        found = solver.polish(goal, rough._pulse)
        if not math.isfinite(found.cost):
            return
        piece, switches = (
            problem.piece(goal.window, 0, found.amps),
            rough._pulse.switches(problem.model),
        )
        pulse = Pulse.from_arrays(problem.dt, piece.controls, found.amps, switches)
        step = step_of(problem, len(rough._stage_slots), goal, found, piece)
        yield verify(problem, pulse, [*rough.steps, step], rough._stage_slots, solver.seed)
