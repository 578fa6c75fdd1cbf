"""From a pulse to a result: its exact fidelity."""

from collections.abc import Sequence

from .._model.pulse import Pulse
from .._results.result import Result
from .._results.step import Step
from .problem import Problem


def verify(
    problem: Problem, pulse: Pulse, steps: Sequence[Step], stage_slots: Sequence[int], seed: int
) -> Result:
    options, plan = problem.options, problem.plan

    exact = problem.replay(pulse).fidelity
    members = dict(zip(options.members, map(exact, problem.members)))
    achieved = 1 - min(members.values()) <= options.fid_err_targ
    return Result(
        fidelity=members[1.0, 0.0] if (1.0, 0.0) in members else exact(problem.model),
        member_fidelities=members,
        goal_achieved=achieved,
        termination_reason="",
        wall_time=0.0,
        strategy=plan.strategy,
        strategy_reason=plan.reason,
        seed=seed,
        steps=list(steps),
        _model=problem.model,
        _initial=problem.initial,
        _target=problem.target,
        _order=plan.order,
        _bonds=plan.legs[0].bonds,
        _options=options,
        _pulse=pulse,
        _stage_slots=tuple(stage_slots),
    )
