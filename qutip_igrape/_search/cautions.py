"""Warnings about a pulse that meets the goal as it was posed, but perhaps not as it was meant."""

import warnings
from dataclasses import replace

import numpy as np

from .._problem.problem import Problem
from .._results.result import Result

#: Errors below this are not worth a warning; nor is an expectation that moves by under this share
#: of its range.
_NEGLIGIBLE = 1e-9
_SHIFTED = 1e-2
#: Between members, an error of so many times the goal is a dip.
_DIP = 3.0
#: Up to so many members, three points between each two are tried, and not one.
_FEW_MEMBERS = 30


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=8)


def warn_of_cut_offs(problem: Problem, result: Result) -> None:
    extension = result._extension
    ends = problem.ends
    if extension is None or extension.fidelity is None:
        return
    is_worse = extension.error > 2 * max(ends.goal, result._error, _NEGLIGIBLE)
    if ends.figure != "fidelity":
        is_worse = abs(extension.error - result._error) > _SHIFTED
    if not is_worse:
        return
    levels = problem.extra_levels
    remedy = f"extra_levels={extension.extra_levels}"
    if levels.count and levels.is_chosen:
        remedy = "weaker drives, a longer evo_time, or a target on lower levels"
        if problem.timing.slots is not None:
            remedy = "a longer duration, or none"
    there = ends.value_of(extension.error)
    warn(
        f"the pulse relies on the cut-off: with {extension.extra_levels} more levels on each "
        f"oscillator, its {ends.figure} is {there:.4g}, not {ends.value_of(result._error):.4g}. "
        f"Give {remedy}; a system with more levels alone is exploited in turn."
    )


def warn_of_dips(problem: Problem, result: Result) -> None:
    """Scales and offsets stand for a range, but the search sees only the values given."""
    members = problem.members
    ends = problem.ends
    replay = problem.replay(result._pulse)
    is_one_range = ends.has_goal and ends.has_one_goal and not ends.pools_members
    if not result.goal_achieved or not is_one_range or replay.is_large:
        return
    shares = (0.25, 0.5, 0.75) if len(members) <= _FEW_MEMBERS else (0.5,)
    for name, field in (("freq_offsets", "offsets"), ("amp_scales", "scales")):
        given = getattr(members, field)
        if len(given) < 2 or not all(isinstance(value, float) for value in given):
            continue
        values = np.unique(given)
        between = (values[:-1, None] + np.outer(np.diff(values), shares)).ravel()
        if not len(between):
            continue
        others = replace(members, **{field: tuple(between.tolist())})
        errors = replay.check(others, result.phases).errors
        error = errors.max() if problem.options.weights is None else errors.mean()
        if error > _DIP * max(ends.goal, result._error):
            warn(
                f"the pulse meets its goal at the {name} given, but between them its {ends.figure} "
                f"falls to {ends.value_of(float(errors.max())):.4g}. If they stand for a range, "
                "give more of them, closer together."
            )
