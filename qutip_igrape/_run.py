"""One run from a checked problem to a verified result."""

from pathlib import Path
from typing import Any

import numpy as np

from ._checkpoint import Checkpoint
from ._monitor import Monitor
from ._problem import Problem
from ._pulse import Pulse
from ._result import Result
from ._search import Search
from ._states import Train
from ._step import Step
from ._tables import site_ranges
from ._workers import Workers


def run(
    problem: Problem, monitor: Monitor, num_cpus: int, executor: Any = None, path: Path | None = None
) -> Result:
    checkpoint = Checkpoint(path, problem)
    search = Search(problem, Workers(num_cpus, executor, monitor), monitor, checkpoint)
    least = 1 - problem.options.fid_err_targ
    verified: list[tuple[list[float], Pulse]] = []

    def verify(pulse: Pulse | None) -> bool:
        if pulse is not None:
            verified.append((problem.fidelities(pulse, num_cpus), pulse))
        return any(min(fidelities) >= least for fidelities, _ in verified)

    def best() -> tuple[list[float], Pulse]:
        return max(verified, key=lambda pair: min(pair[0]))

    guess = _playable_guess(problem)
    achieved = verify(guess) or verify(search.run())
    # One step on the whole register has nothing to gain from a polish.
    if not achieved and problem.options.polish and len(search.steps) > 1 and not monitor.stop_reason:
        achieved = verify(search.polish(best()[1]))
    fidelities, pulse = best()

    reason = "Goal achieved" if achieved else monitor.stop_reason or _advice(problem, search.steps)
    steps, stage_slots = search.steps, tuple(search.stage_slots)
    if problem.guess and pulse is guess:
        reason += " (the pulse is that of init_amps)"
        steps, stage_slots = list(problem.guess.steps), problem.guess.stage_slots
    members = dict(zip(problem.options.members, fidelities))
    nominal = members.get((1.0, 0.0))
    state = problem.route.legs[0].state
    return Result(
        fidelity=problem.fidelities(pulse, num_cpus, [problem.model])[0] if nominal is None else nominal,
        member_fidelities=members,
        goal_achieved=achieved,
        termination_reason=reason,
        wall_time=monitor.elapsed,
        strategy=problem.route.strategy,
        strategy_reason=problem.route.reason,
        seed=checkpoint.seed,
        steps=steps,
        _model=problem.model,
        _initial=problem.initial,
        _target=problem.target,
        _order=state.order if isinstance(state, Train) else None,
        _options=problem.options,
        _pulse=pulse,
        _stage_slots=stage_slots,
    )


def _playable_guess(problem: Problem) -> Pulse | None:
    """The guess, if it is a whole pulse that keeps this run's limits and could be its answer."""
    guess, model, options = problem.guess, problem.model, problem.options
    if guess is None or guess.strategy not in (None, problem.route.strategy):
        return None
    if guess.strategy is None and model.couplers and problem.route.strategy != "grape":
        return None  # an array says nothing of the couplers
    if options.bandwidth is not None and (guess.bandwidth or np.inf) > options.bandwidth:
        return None
    if isinstance(problem.slots, tuple) and guess.stage_slots not in ((), problem.slots):
        return None
    for piece in guess.pulse.pieces:
        limits = problem.shaping(piece.controls, np.arange(2))
        inside = ((limits.lower <= piece.amps) & (piece.amps <= limits.upper)).all()
        sizes = ((np.hypot(*piece.amps[:, [x, y]].T).max(), most) for x, y, most in limits.pairs)
        if not inside or any(size > most * (1 + 1e-12) for size, most in sizes):
            return None
    return Pulse(problem.dt, guess.pulse.num_tslots, guess.pulse.pieces)


def _advice(problem: Problem, steps: list[Step]) -> str:
    """Name the step that stalled, and what to try."""
    own = [step for step in steps if step.cost_name != "polish"]
    step = next((s for s in own if not s.converged), max(own, key=lambda s: s.cost))
    if problem.layout.count_parts(step.sites) > 1:
        remedy = "Nothing couples some of these sites: add a coupling, or choose another target."
    elif problem.slots is not None:
        remedy = "Give it more slots, or num_tslots=None, or wider bounds."
    else:
        remedy = (
            "Longer pulses did not help: check that the controls can reach this target, or try "
            "wider bounds, a smaller dt, a larger fid_err_targ or strategy='grape'."
        )
    return (
        f"Goal not met: step {step.stage + 1} on sites {site_ranges(step.sites)} stalled at cost "
        f"{step.cost:.2e} (its goal was {step.goal:.1e}) in {step.num_tslots} slots. {remedy}"
    )
