"""What is tried while a pulse misses the goal. No retry gives up a requirement.

Each looks at the latest verdict, and poses the problem anew with other `Choices`; or gives None.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .._model.limits import pulse_fits
from .._problem.choices import Choices
from .._problem.guess import read_guess
from .._problem.problem import Problem
from .advice import is_outgrown
from .verdict import Requirement, Verdict

#: Of each step's goal, with more levels. It leaves room for what the check finds on yet another.
_SHARE_ON_MORE_LEVELS = 0.8
#: An oscillator of the user's own is first searched as it is, and then on at least so many levels.
_FEWEST_LEVELS = 5
_TRIES_AFTER_A_STALL = 3
#: A pulse with a larger error on the truest model is no start for the next search.
_FAR = 0.1
#: If the check's own uncertainty is over this share of the goal, better steps cannot meet it.
_MAX_DOUBT = 0.7
#: On each step's goal, beyond what the miss itself asks for. Errors that still add up after the
#: first time do so as amplitudes, and need far more.
_TIGHTENINGS = (0.85, 0.3)


@dataclass(frozen=True)
class Retry:
    name: str
    pose: Callable[[Verdict, int], Problem | None]  # it is told how often it was tried before
    most: int = 1
    goes_on: bool = False  # in a checkpoint, its steps follow those of the attempt before it


def _choices(verdict: Verdict) -> Choices:
    return replace(verdict.found.problem.choices, guess=None, polishes=False)


def _again(verdict: Verdict, choices: Choices) -> Problem:
    """From the last pulse if that is near, and otherwise afresh."""
    problem = verdict.found.problem
    if verdict.error > _FAR and problem.ends.has_goal:
        return Problem(problem.task, choices)
    return problem.on_the_same_plan(
        replace(choices, guess=read_guess(problem.model, verdict.result))
    )


def _on_the_ket(verdict: Verdict, tried: int) -> Problem | None:
    """Where a matrix product state was our own choice, and the state outgrew its bond."""
    problem = verdict.found.problem
    if not (problem.ket_would_fit and is_outgrown(verdict.result)):
        return None
    return Problem(problem.task, replace(_choices(verdict), may_truncate=False))


def _on_more_levels(verdict: Verdict, tried: int) -> Problem | None:
    """Where the pulse relies on the cut-off that the search had."""
    found = verdict.found
    problem = found.problem
    result = verdict.result
    extension = result._extension
    if Requirement.LEVELS not in verdict.shortfalls or not extension or extension.why_skipped:
        return None
    count = problem.extra_levels.count
    # The steps' costs hold their twins' errors. What is beyond those, the search did not see.
    seen = sum(step.cost for step in found.steps)
    if not problem.is_one_step:
        seen += result._error
    is_cut_off = extension.error - extension.uncertainty > seen or not count
    if problem.ends.has_goal and not found.has_converged:
        # The search must keep its top level empty, which may be what it stalled on.
        is_cut_off = (
            max(extension.error, *(s.cost for s in found.steps)) > 3 * result._error
            and tried < _TRIES_AFTER_A_STALL
        )
        is_cut_off = is_cut_off and not problem.model.device.is_transmon
    if not is_cut_off or problem.options.max_bond or problem.model.richer:
        return None
    levels = min(problem.model.dims[site] for site in problem.extra_levels.oscillators)
    more = max(_FEWEST_LEVELS - levels, 2, count)
    if problem.model.device.is_transmon:  # which starts with nearly enough
        more = 1
    choices = _choices(verdict)
    share = min(choices.share, _SHARE_ON_MORE_LEVELS)
    return _again(verdict, replace(choices, more_levels=choices.more_levels + more, share=share))


def _on_more_members(verdict: Verdict, tried: int) -> Problem | None:
    """Where the pulse fails between the members, those places become members too."""
    problem = verdict.found.problem
    if Requirement.RANGE not in verdict.shortfalls or not verdict.scan:
        return None
    searched = problem.choices.members or problem.span.given
    seen = max(problem.ends.goal, 2 * sum(step.cost for step in verdict.found.steps))
    members = verdict.scan.with_peaks(
        searched, problem.ends.goal if verdict.found.has_converged else seen
    )
    return (
        None
        if members == searched
        else _again(verdict, replace(_choices(verdict), members=members))
    )


def _tightened(verdict: Verdict, tried: int) -> Problem | None:
    """Where each step met its goal, but their errors and the losses add up to too much."""
    problem = verdict.found.problem
    result = verdict.result
    goal = problem.ends.goal
    room = goal - (verdict.loss or 0.0)
    doubt = result._extension.uncertainty if result._extension else result.fidelity_uncertainty
    is_near = verdict.found.has_converged and verdict.error <= 3 * goal
    can_be_polished = problem.is_small and not (problem.kind.is_sweep or problem.is_one_step)
    if not is_near or doubt > _MAX_DOUBT * room or verdict.error <= room:
        return None
    if problem.options.max_bond or (can_be_polished and verdict.misses_before_losses):
        return None
    choices = _choices(verdict)
    needed = choices.share * (room / verdict.error) ** (1 if problem.is_one_step else 2)
    return _again(verdict, replace(choices, share=_TIGHTENINGS[tried] * min(needed, room / goal)))


def _polished(verdict: Verdict, tried: int) -> Problem | None:
    """All of the pulse at once. A single step that stalled has nothing to gain from that."""
    found = verdict.found
    problem = found.problem
    options = problem.options
    is_allowed = options.polish and problem.ends.figure == "fidelity"
    is_allowed = is_allowed and not (options.shape or options.max_bond)
    fits = problem.is_small and pulse_fits(found.pulse.num_tslots, len(problem.model.controls))
    is_worth_it = found.steps[1:] or any(step.converged for step in found.steps)
    if not (verdict.misses_before_losses and is_allowed and fits and is_worth_it):
        return None
    guess = read_guess(problem.model, verdict.result)
    return problem.on_the_same_plan(replace(problem.choices, guess=guess, polishes=True))


def _brought_up_to_date(verdict: Verdict, tried: int) -> Problem | None:
    """A polish with the levels and the smoothness that an older release's steps did not have."""
    polish = _polished(verdict, tried)
    if polish is None or Requirement.MEMBERS in verdict.shortfalls:
        return polish
    if verdict.error > polish.policy.near * polish.ends.goal:
        return None
    return polish.on_the_same_plan(replace(polish.choices, converge=True, smooth=True))


def _by_grape(verdict: Verdict, tried: int) -> Problem | None:
    """Where the split was our own choice."""
    problem = verdict.found.problem
    if not (verdict.misses_before_losses and problem.has_fallback) or problem.obstacle:
        return None
    whole = Problem(replace(problem.task, guess=None), replace(_choices(verdict), strategy="grape"))
    whole.plan = replace(whole.plan, reason=f"{problem.plan.strategy} was tried and fell short")
    return whole


#: The first that applies is taken.
RETRIES = (
    Retry("the whole ket", _on_the_ket),
    Retry("more levels", _on_more_levels, most=4),
    Retry("more members", _on_more_members, most=8),
    Retry("tighter steps", _tightened, most=len(_TIGHTENINGS)),
    Retry("polish", _polished, goes_on=True),
    Retry("grape", _by_grape, goes_on=True),
)

#: The steps in a checkpoint of formats 1 to 3 are the user's work, so they are not done again.
RETRIES_OF_OLD_STEPS = (Retry("polish", _brought_up_to_date, goes_on=True),)
