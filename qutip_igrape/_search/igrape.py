"""Iterative GRAPE, as the paper states it."""

from dataclasses import replace
from functools import partial

from .._model.pulse import Piece, Pulse
from .._problem.crosstalk import compensated
from .._problem.goal import Goal
from .._problem.problem import Problem
from .._results.step import Solution, Step
from .._runtime.log import log
from .._strategies.plan import Move
from .assembled import Assembled
from .solver import Solver


def igrape(problem: Problem, solver: Solver) -> Assembled:
    """Disentangle each planned cut, then reverse the pulses and join them."""
    budget = solver.budget
    pulse = Pulse(problem.dt, 0, ())
    steps = list[Step]()
    found = list[Solution]()
    log.info(
        "plan: %s in %d stages; %s", problem.plan.strategy, len(budget.ahead), problem.plan.reason
    )
    # The plan has one leg, from the target home; and one more if the initial state is entangled.
    for leg, stages in budget.stages.items():
        state = problem.kind.progression(problem, leg)
        pieces = []
        own_steps = []
        clock = 0
        done = 0
        while done < len(stages):
            if solver.stopped and any(budget.slots):
                clock = solver.close([], [], clock)
                done += 1  # the rest just idles
                continue
            # Find a pulse for each window that frees its subsystem, or brings it home.
            goals = solver.posed(partial(state.goals, stages[done], clock, budget.shares()))
            found = solver.solve(goals)
            if solver.worth_retrying(goals, found) and budget.widen(leg, done):
                log.info("fallback: wider windows, since stage %d stalled", done + 1)
                continue
            # Play those pulses. What is left of the state is a smaller problem.
            done += 1
            for goal, solution in zip(goals, found):
                piece = state.play(goal, solution.amps, done < len(stages) and not solver.stopped)
                pieces.append(piece)
                own_steps.append(step_of(problem, len(budget.slots), goal, solution, piece))
            clock = solver.close(goals, found, clock)
        # What takes the target apart, played in reverse, prepares it.
        part = Pulse(problem.dt, clock, tuple(sorted(pieces, key=lambda piece: piece.start)))
        pulse = (part.reversed() if leg.backwards else part).then(pulse)
        steps = [*(replace(s, start=s.start + clock) for s in steps), *_played(own_steps, clock)]
    whole = found[0] if problem.is_one_step and found else None
    sent = _as_sent(problem, pulse)
    return Assembled(problem, solver.seed, sent, tuple(steps), tuple(budget.slots), whole)


def _as_sent(problem: Problem, pulse: Pulse) -> Pulse:
    """Steps are designed with no crosstalk, so the lines must cancel it."""
    lines = problem.timing.lines
    model = problem.model
    if problem.is_one_step or not (lines and lines._has_crosstalk):
        return pulse
    limits = problem.limits(range(len(model.controls)))
    exact_ends = bool(problem.timing.ramp or problem.timing.margin)
    return compensated(pulse, model, lines, limits, exact_ends)


def _played(steps: list[Step], slots: int) -> list[Step]:
    return [replace(s, start=slots - s.start - s.num_tslots) if s._backwards else s for s in steps]


def step_of(problem: Problem, stage: int, goal: Goal, found: Solution, piece: Piece) -> Step:
    drive = goal.drive
    initial = found.initial_amps
    if initial is not None:
        played = initial if goal.window.move is Move.POLISH else initial[drive.played(len(initial))]
        initial = (played + drive.limits.rest)[:: drive.sign]
    return Step(
        stage=stage,
        sites=goal.window.sites,
        subsystem=goal.window.subsystem,
        cost_name=goal.window.move.value,
        start=piece.start,
        controls=piece.controls,
        couplers=piece.couplers,
        amps=(piece.amps + goal.drive.limits.rest)[:: goal.drive.sign],
        cost=found.cost,
        goal=goal.wanted,
        converged=found.cost <= goal.most,
        cost_history=found.history,
        guide_iterations=found.guide_iterations,
        _dt=problem.dt,
        _backwards=goal.drive.sign < 0,
        _final=found.final,
        _record=found.record,
        _initial_amps=initial,
    )
