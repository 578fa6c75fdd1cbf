"""From a pulse to a result: its exact fidelity, and what to try if that is too low."""

from collections.abc import Sequence

from .._model.model import Model
from .._model.pulse import Pulse
from .._model.register import fidelity
from .._results.result import Result
from .._results.step import Step
from .._runtime.tables import site_ranges
from .problem import Problem


def verify(
    problem: Problem, pulse: Pulse, steps: Sequence[Step], stage_slots: Sequence[int], seed: int
) -> Result:
    options, plan = problem.options, problem.plan

    def exact(model: Model) -> float:
        return fidelity(model, pulse, problem.initial, plan.legs[0].state)

    members = dict(zip(options.members, map(exact, problem.members)))
    achieved = 1 - min(members.values()) <= options.fid_err_targ
    return Result(
        fidelity=members[1.0, 0.0] if (1.0, 0.0) in members else exact(problem.model),
        member_fidelities=members,
        goal_achieved=achieved,
        termination_reason="Goal achieved" if achieved else _advice(problem, steps),
        wall_time=0.0,
        strategy=plan.strategy,
        strategy_reason=plan.reason,
        seed=seed,
        steps=list(steps),
        _model=problem.model,
        _initial=problem.initial,
        _target=problem.target,
        _order=plan.order,
        _options=options,
        _pulse=pulse,
        _stage_slots=tuple(stage_slots),
    )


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
