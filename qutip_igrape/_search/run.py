"""One run: search, check, and retry while the pulse misses the goal."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from .._problem.problem import Problem
from .._results.result import Result
from .._runtime.log import log
from .._runtime.monitor import Monitor
from .._runtime.user_function import UserFunctionError, with_pulse
from .._runtime.workers import Workers
from .advice import outcome
from .assembled import Assembled
from .igrape import igrape
from .memory import Memory, seed_of
from .polish import polish
from .retries import RETRIES, RETRIES_OF_OLD_STEPS, Retry
from .solver import Solver
from .verdict import Verdict, judged, with_losses

#: The check's time is known only roughly. It gets at most this share of a time limit; and a run
#: is refused if it would take this multiple of the limit, and so many seconds more.
_MOST_RESERVED = 0.8
_OVERRUN = 2.0
_GRACE = 2.0


def run(problem: Problem, workers: Workers, memory: Memory) -> Result:
    """The first pulse that meets the goal; or else the best on the truest model."""
    monitor = workers.monitor
    problem.ends.require_meaningful()
    _leave_room_for_the_check(problem, workers)
    verdicts = []
    try:
        for verdict in _verdicts(problem, workers, memory):
            verdicts.append(verdict)
            if not verdict.shortfalls or monitor.stop_reason:
                break
    except UserFunctionError as error:
        if not verdicts:
            raise
        monitor.fail(error)
    return concluded(min(verdicts, key=lambda verdict: verdict.badness), workers)


def concluded(verdict: Verdict, workers: Workers, advice: str | None = None) -> Result:
    """The result of a run that ends with this verdict. A user's error is raised with it."""
    monitor = workers.monitor
    best = with_losses(verdict, workers)
    is_cut_short = monitor.stop_reason and not best.found.problem.ends.has_goal
    result = replace(
        best.result,
        goal_achieved=not (best.shortfalls or is_cut_short),
        termination_reason=outcome(best, monitor.stop_reason, advice),
        wall_time=monitor.elapsed,
        _iterations=monitor.iterations,
    )
    if monitor.failure:
        raise with_pulse(monitor.failure, result.final_amps, result)
    return result


def _leave_room_for_the_check(problem: Problem, workers: Workers) -> None:
    """The check cannot be cut short, so the search ends in time for it."""
    left = workers.monitor.time_left
    if left == math.inf:
        return
    seconds = problem.check_seconds / min(workers.num_cpus, 2)
    if problem.timing.total and seconds > _OVERRUN * max(left, 0) + _GRACE:
        raise ValueError(
            f"max_wall_time is too short: to check any pulse of this duration takes some "
            f"{seconds:.2g} s. Give more time; or a shorter evo_time, in the Hamiltonian's unit."
        )
    workers.monitor.reserve(min(seconds, _MOST_RESERVED * left))


def _verdicts(problem: Problem, workers: Workers, memory: Memory) -> Iterator[Verdict]:
    """On the user's own pulse, on the first search, and on each retry."""

    def checked(found: Assembled) -> Verdict:
        verdict = judged(found, workers)
        return verdict if verdict.shortfalls else with_losses(verdict, workers)

    if problem.guess and problem.admits(problem.guess):
        try:
            yield _with_true_costs(checked(_as_given(problem, memory.seed)))
        except ValueError as error:
            log.info("fallback: init_amps only starts the steps, since its check fails: %s", error)

    reserve = _reserve(problem, workers, memory)
    found = igrape(problem, Solver(problem, workers, memory))
    is_unfinished = workers.monitor.stop_reason and not (found.has_converged and _is_whole(found))
    yield (latest := checked(reserve if reserve and is_unfinished else found))

    retries = RETRIES_OF_OLD_STEPS if memory.is_outdated else RETRIES
    tried = Counter[Retry]()
    while posed := _next(retries, latest, tried):
        retry, again = posed
        log.info("fallback: %s, since %s", retry.name, " ".join(latest.shortfalls.values()))
        memory = memory if retry.goes_on else memory.for_retry(f"{retry.name} {tried[retry]}")
        search = polish if again.choices.polishes else igrape
        yield (latest := checked(search(again, Solver(again, workers, memory))))


def _next(
    retries: tuple[Retry, ...], latest: Verdict, tried: Counter[Retry]
) -> tuple[Retry, Problem] | None:
    for retry in (own for own in retries if tried[own] < own.most):
        try:
            problem = retry.pose(latest, tried[retry])
        except ValueError as refusal:  # a finished pulse must not be lost
            log.info("fallback: not %s, since %s", retry.name, refusal)
            continue
        if problem:
            tried[retry] += 1
            return retry, problem
    return None


def _as_given(problem: Problem, seed: int) -> Assembled:
    guess = problem.guess
    assert guess is not None
    pulse = replace(guess.pulse, dt=problem.dt)
    return Assembled(problem, seed, pulse, guess.steps, guess.stage_slots)


def _with_true_costs(verdict: Verdict) -> Verdict:
    """The steps of an earlier result have the costs of their own problem, which may be another."""
    result = verdict.result
    guess = verdict.found.problem.guess
    if guess and guess.steps and not math.isclose(guess.error, result._error, abs_tol=1e-10):
        cost = math.nan if guess.steps[1:] else result._error
        result = replace(result, steps=[replace(step, cost=cost) for step in guess.steps])
    return replace(verdict, result=result)


def _reserve(problem: Problem, workers: Workers, memory: Memory) -> Assembled | None:
    """A quick pulse that is blind to the losses, in case a time limit cuts the others short.

    Steps in a row are worth nothing until the last is done, and lowering a loss is slow.
    """
    options = problem.options
    has_limit = workers.monitor.time_left < math.inf
    if problem.is_one_step or not has_limit or not (options.noise or options.c_ops):
        return None
    blind = problem.on_the_same_plan(replace(problem.choices, is_blind=True))
    found = igrape(blind, Solver(blind, workers, memory.for_retry("blind")))
    return None if workers.monitor.stop_reason and problem.resumed else found


def _is_whole(found: Assembled) -> bool:
    """Was no stage left out?"""
    return len({step.stage for step in found.steps}) == len(found.stage_slots)


class BatchRun:
    """A whole run as one job."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.work = problem.work

    def __call__(self, monitor: Monitor) -> Result:
        problem = self._problem
        return run(problem, Workers(1, None, monitor.branch()), Memory(seed_of(problem.options)))

    def suffices(self, result: Result) -> bool:
        return True
