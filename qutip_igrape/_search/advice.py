"""Why a run missed its goal, and what to try. No remedy is one that is in use, or forbidden."""

from dataclasses import replace

import numpy as np

from .._problem.guess import Waveforms
from .._problem.problem import Problem
from .._results.result import Result
from .._runtime.tables import site_ranges
from .._targets.gate import GateEnds

#: Sites that a gate does not name are blamed if, without them, under this share of its error stays.
_MOSTLY = 0.8


def advice(problem: Problem, result: Result) -> str:
    merged = (
        " A QobjEvo merges terms that share a coefficient into one control, and this one has "
        f"{len(problem.model.controls)}: for more, give the list itself."
    )
    text = "Goal not met: " + _diagnosis(problem, result)
    if problem.task.unasked and not problem.ends.is_open:
        text += _on_unasked_sites(problem, result)
    if isinstance(guess := problem.task.guess, Waveforms) and guess.may_be_merged:
        text += merged
    return text + problem.windows.collision(problem.options.fid_err_targ)


def _on_unasked_sites(problem: Problem, result: Result) -> str:
    ends = problem.ends.nearest(1.0, 0.0)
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


def _diagnosis(problem: Problem, result: Result) -> str:
    if is_outgrown(result):
        return (
            f"the state's entanglement outgrows max_bond={problem.options.max_bond}. Give a larger "
            "one, a shorter evo_time, or a gentler start as init_amps."
        )
    extension = result._extension
    if extension and extension.is_required and extension.why_skipped:
        return f"it must hold on more levels too, and that check failed: {extension.why_skipped}"
    if not problem.has_its_mean(result._pulse):
        return "the mean amplitude is under the channel's min_avg_amp. Give a shorter evo_time."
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
    remedies = problem.windows.remedies(options.basis, options.free_phases)
    if problem.is_small and not options.polish:
        remedies.append("polish=True")
    listed = " or ".join([*remedies, "a larger fid_err_targ"])
    doubt = f" +- {result.fidelity_uncertainty:.1e}" if result.fidelity_uncertainty else ""
    error = f"{result._error:.2e}{doubt}"
    if (extension := result._extension) and extension.is_required:
        error += f", and {extension.error + extension.uncertainty:.2e} at most on more levels"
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
        "a higher bandwidth": options.bandwidth,
        "extra_levels=0, which drops the goal on more levels": problem.extra_levels.count,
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
