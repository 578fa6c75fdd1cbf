"""One run, from a checked problem to a verified result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._model.model import Model
from .._model.register import fidelity
from .._results.result import Result
from .._results.step import Step
from .._runtime.tables import site_ranges
from .._runtime.workers import Workers
from .assemble import Draft, assemble, polish
from .checkpoint import Checkpoint
from .dispatch import Dispatcher
from .problem import Problem


def run(problem: Problem, workers: Workers, checkpoint_path: Path | None = None) -> Result:
    options, monitor, threads = problem.options, workers.monitor, workers.num_cpus
    checkpoint = Checkpoint(checkpoint_path, problem)
    dispatcher = Dispatcher(workers, checkpoint)
    verified: dict[Draft, list[float]] = {}

    def exact(draft: Draft, model: Model) -> float:
        return fidelity(model, draft.pulse, problem.initial, draft.route.legs[0].state, threads)

    def meets_goal(draft: Draft | None) -> bool:
        if draft is not None:
            verified[draft] = [exact(draft, model) for model in problem.members]
        return draft is not None and 1 - min(verified[draft]) <= options.fid_err_targ

    def best() -> Draft:
        return max(verified, key=lambda draft: min(verified[draft]))

    guess = _guess_as_answer(problem)
    achieved = meets_goal(guess) or meets_goal(assemble(problem, dispatcher))
    # A single step on the whole register has nothing to gain from a polish.
    if not achieved and options.polish and len(best().steps) > 1 and not monitor.stop_reason:
        achieved = meets_goal(polish(problem, dispatcher, best()))
    if not achieved and not monitor.stop_reason and (whole := problem.fallback()):
        achieved = meets_goal(assemble(whole, dispatcher))

    draft = best()
    members = dict(zip(options.members, verified[draft]))
    nominal = members.get((1.0, 0.0))
    if nominal is None:
        nominal = exact(draft, problem.model)
    reason = "Goal achieved" if achieved else monitor.stop_reason or _advice(problem, draft.steps)
    return Result(
        fidelity=nominal,
        member_fidelities=members,
        goal_achieved=achieved,
        termination_reason=reason + (" (the pulse is that of init_amps)" if draft is guess else ""),
        wall_time=monitor.elapsed,
        strategy=draft.route.strategy,
        strategy_reason=draft.route.reason,
        seed=checkpoint.seed,
        steps=list(draft.steps),
        _model=problem.model,
        _initial=problem.initial,
        _target=problem.target,
        _order=draft.route.order,
        _options=options,
        _pulse=draft.pulse,
        _stage_slots=draft.stage_slots,
    )


def _guess_as_answer(problem: Problem) -> Draft | None:
    """The guess, if it is a whole pulse that keeps this run's limits."""
    guess, route, bandwidth = problem.guess, problem.route, problem.options.bandwidth
    if guess is None or guess.strategy not in (None, route.strategy) or guess.order != route.order:
        return None
    if guess.strategy is None and problem.model.couplers and route.strategy != "grape":
        return None  # an array says nothing of the couplers
    if (guess.bandwidth or math.inf) > (bandwidth or math.inf):
        return None
    if isinstance(problem.slots, tuple) and guess.stage_slots not in ((), problem.slots):
        return None
    for piece in guess.pulse.pieces:
        if not problem.shaping(piece.controls, np.arange(2)).allows(piece.amps):
            return None
    return Draft(route, replace(guess.pulse, dt=problem.dt), guess.steps, guess.stage_slots)


def _advice(problem: Problem, steps: Sequence[Step]) -> str:
    """Name the step that stalled, and what to try."""
    if not steps:
        return "Goal not met: no step improved on the start. Give more slots, or num_tslots=None."
    step = next((s for s in steps if not s.converged), max(steps, key=lambda s: s.cost))
    if problem.layout.count_parts(step.sites) > 1:
        remedy = "Nothing couples some of these sites: add a coupling, or choose another target."
    elif problem.slots is not None:
        remedy = "Give it more slots, or num_tslots=None, or wider bounds."
    else:
        remedy = (
            "Longer pulses did not help: check that the controls can reach this target, or try "
            "a far larger num_tslots, wider bounds, a smaller dt or strategy='grape'."
        )
    return (
        f"Goal not met: step {step.stage + 1} on sites {site_ranges(step.sites)} stalled at cost "
        f"{step.cost:.2e} (its goal was {step.goal:.1e}) in {step.num_tslots} slots. {remedy}"
    )
