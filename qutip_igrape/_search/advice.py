"""Why a run missed its goal, and what to try. No remedy is one that is in use, or forbidden."""

import math
from dataclasses import replace

import numpy as np

from .._problem.guess import Waveforms
from .._problem.problem import Problem
from .._results.result import Result
from .._runtime.tables import site_ranges
from .._targets.gate import GateEnds
from .verdict import Requirement, Verdict

#: Sites that a gate does not name are blamed if, without them, under this share of its error stays.
_MOSTLY = 0.8


def outcome(verdict: Verdict, stop_reason: str | None, advice: str | None = None) -> str:
    """A result's `termination_reason`. Without `advice`, the search's steps give it."""
    found = verdict.found
    problem = found.problem
    shortfalls = dict(verdict.shortfalls)
    if not shortfalls and problem.ends.has_goal:
        text = "Goal achieved"
    elif not shortfalls:
        text = stop_reason or "Converged: this is the best found"
    else:
        if stop_reason or shortfalls.keys() == {Requirement.MEMBERS}:
            shortfalls.pop(Requirement.MEMBERS, None)  # the result's own figure shows that
        if advice is None or not verdict.misses_before_losses:
            advice = "" if stop_reason else _advice(verdict)
        sentences = [*shortfalls.values(), "" if stop_reason else advice]
        first, *others = [own for own in sentences if own] or [""]
        listed = " ".join([first, *(own[0].upper() + own[1:] for own in others)])
        text = ": ".join(filter(None, [stop_reason or "Goal not met", listed]))
    if (
        problem.guess
        and found.pulse.pieces is problem.guess.pulse.pieces
        and not problem.choices.guess
    ):
        text += " (the pulse is that of init_amps)"
    return text


def _advice(verdict: Verdict) -> str:
    problem = verdict.found.problem
    result = verdict.result
    if not verdict.misses_before_losses:
        return _on_losses(verdict)
    if not problem.choices.smooth and Requirement.MEMBERS not in verdict.shortfalls:
        return "the checkpoint's steps are from an older release. Give another path to search anew."
    if verdict.shortfalls.keys() == {Requirement.DEVICE}:
        return ""
    text = _diagnosis(verdict)
    if (
        problem.task.unasked
        and not problem.ends.is_open
        and Requirement.MEMBERS in verdict.shortfalls
    ):
        text += _on_unasked_sites(problem, result)
    if isinstance(guess := problem.task.guess, Waveforms) and guess.may_be_merged:
        text += (
            " A QobjEvo merges terms that share a coefficient into one control, and this one has "
            f"{len(problem.model.controls)}: for more, give the list itself."
        )
    return text + problem.kind.collision(problem.options.fid_err_targ)


def _on_losses(verdict: Verdict) -> str:
    ends = verdict.found.problem.ends
    if verdict.loss == math.inf:
        return ""
    goal = "fid_err_targ" if ends.figure == "fidelity" else "goal"
    if verdict.loss and verdict.loss > ends.goal:
        return (
            "the losses alone rule out the goal, and this is the pulse that loses least. Give a "
            f"{goal} that leaves room for them."
        )
    return f"the losses leave too little of the goal for the pulse itself. Give an easier {goal}."


def _on_unasked_sites(problem: Problem, result: Result) -> str:
    ends = result._replay.ends.nearest(1.0, 0.0)
    assert isinstance(ends, GateEnds)
    traced = ends.with_environment(problem.task.unasked)
    replay = replace(result._replay, options=traced.options, known_ends=traced)
    fidelity = replay.value()
    if 1 - fidelity > _MOSTLY * result.fid_err:
        return ""
    return (
        f" The gate does not name sites {site_ranges(problem.task.unasked)}, so they must come "
        "through unchanged. If they start in level 0 and may end anywhere, this pulse has the "
        f"fidelity {fidelity:.6f}: give their states as environment."
    )


def is_outgrown(result: Result) -> bool:
    """Did a matrix product state need a larger bond than it was allowed?"""
    return any(step._record.get("is_outgrown") for step in result.steps)


def _diagnosis(verdict: Verdict) -> str:
    problem = verdict.found.problem
    result = verdict.result
    if is_outgrown(result):
        return (
            f"the state's entanglement outgrows max_bond={problem.options.max_bond}. Give a larger "
            "one, a shorter evo_time, or a gentler start as init_amps."
        )
    extension = result._extension
    if extension and extension.is_required and extension.why_skipped:
        return "give extra_levels=0 if the sites truly have no more levels."
    if Requirement.MEMBERS not in verdict.shortfalls and verdict.found.has_converged:
        return _remedies(problem)
    if not (steps := result.steps):
        return f"no step improved on the start. {_remedies(problem)}"
    step = next((s for s in steps if not s.converged), max(steps, key=lambda s: s.cost))
    if problem.ends.is_open or problem.ends.figure != "fidelity":
        return f"this is the best found, and the goal may be out of reach. {_remedies(problem)}"
    if problem.layout.count_parts(step.sites) > 1:
        remedy = "Nothing couples some of these sites: add a coupling, or choose another target."
        remedy += f" Also, {problem.obstacle}" if problem.obstacle else ""
    elif obstacle := problem.obstacle:
        return f"{obstacle} Add a control that breaks this, or choose another target."
    elif step.converged:
        return _beyond_the_steps(problem, result)
    else:
        remedy = _remedies(problem)
    return (
        f"step {step.stage + 1} on sites {site_ranges(step.sites)} stalled at cost "
        f"{step.cost:.2e} (its goal was {step.goal:.1e}) in {step.num_tslots} slots. {remedy}"
    )


def _beyond_the_steps(problem: Problem, result: Result) -> str:
    options = problem.options
    remedies = problem.kind.remedies(options.basis, options.free_phases)
    if problem.is_small and not options.polish:
        remedies.append("polish=True")
    listed = " or ".join([*remedies, "a larger fid_err_targ"])
    doubt = f" +- {result.fidelity_uncertainty:.1e}" if result.fidelity_uncertainty else ""
    error = f"{result._error:.2e}{doubt}"
    return f"every step met its own goal, but the whole pulse has the error {error}. Give {listed}."


def _remedies(problem: Problem) -> str:
    options = problem.options
    timing = problem.timing
    plan = problem.plan
    most = timing.slot_range[1]
    may_lengthen = not (most and timing.total and timing.total + timing.quantum > most)
    is_free = timing.slots is None
    remedies = {
        "a longer evo_time, or none": may_lengthen and isinstance(options.evo_time, float),
        "more slots, or num_tslots=None": may_lengthen
        and not is_free
        and not isinstance(options.evo_time, float),
        "a far longer evo_time": is_free and not most,
        "wider bounds": np.isfinite(timing.reach).any() and not problem.model.device.pulser,
        "a larger max_iter": options.max_iter,
        "a higher bandwidth": options.bandwidth,
        "extra_levels=0 if the sites truly have no more levels": problem.extra_levels.is_required,
        "a narrower range": problem.span.is_a_range,
        "a richer shape or another start": options.shape,
        "a smaller dt": is_free and not timing.lines,
        "strategy='grape'": plan.strategy != "grape"
        and problem.is_small
        and not problem.has_fallback,
        "an easier goal": True,
    }
    *others, last = (remedy for remedy, helps in remedies.items() if helps)
    lead = (
        "Longer pulses did not help: check that the controls can reach this, or try"
        if is_free
        else "Try"
    )
    return f"{lead} {', '.join(others)}{(', or ' if others else '')}{last}."
