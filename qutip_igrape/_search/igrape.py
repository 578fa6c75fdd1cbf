"""Iterative GRAPE, as the paper states it."""

from dataclasses import replace

from .._model.pulse import Piece, Pulse
from .._results.result import Result
from .._results.step import Solution, Step
from .goal import Goal, window_goal
from .problem import Problem
from .registers import states_of
from .solver import Solver
from .verify import verify


def igrape(problem: Problem, solver: Solver) -> Result:
    """Plan the cuts, disentangle each, reverse and join, verify."""
    budget, pulse, steps = solver.budget, Pulse(problem.dt, 0, ()), list[Step]()
    # The plan has one leg, from the target home; and one more if the initial state is entangled.
    for leg in problem.plan.legs:
        states = states_of(problem, leg)  # one for each member of the ensemble
        pieces, own_steps, clock, done = [], [], 0, 0
        while done < len(leg.stages):
            if solver.stopped and any(budget.slots):
                clock, done = clock + solver.close([], []), done + 1  # the rest just idles
                continue
            # Find a pulse for each window that frees its subsystem, or brings it home.
            shares = zip(leg.stages[done], budget.shares())
            goals = [window_goal(problem, leg, w, states, clock, share) for w, share in shares]
            found = solver.solve(goals, clock)
            if solver.worth_retrying(goals, found) and problem.widen(leg, done):
                continue
            # Play those pulses. What is left of the state is a smaller problem.
            done += 1
            for goal, solution in zip(goals, found):
                pieces.append(piece := problem.piece(goal.window, clock, solution.amps))
                own_steps.append(step_of(problem, len(budget.slots), goal, solution, piece))
                for state in states if done < len(leg.stages) and not solver.stopped else ():
                    state.advance(goal.window, piece)
            clock += solver.close(goals, found)
        # What takes the target apart, played in reverse, prepares it.
        part = Pulse(problem.dt, clock, tuple(pieces))
        pulse = (part.reversed() if leg.backwards else part).then(pulse)
        steps = [*(replace(s, start=s.start + clock) for s in steps), *_played(own_steps, clock)]
    # The steps' costs only estimate the error, so propagate the whole pulse exactly.
    return verify(problem, pulse, steps, budget.slots, solver.seed)


def _played(steps: list[Step], slots: int) -> list[Step]:
    return [replace(s, start=slots - s.start - s.num_tslots) if s._backwards else s for s in steps]


def step_of(problem: Problem, stage: int, goal: Goal, found: Solution, piece: Piece) -> Step:
    amps = found.amps + problem.model.rest[list(piece.controls)]
    return Step(
        stage=stage,
        sites=goal.window.sites,
        subsystem=goal.window.subsystem,
        cost_name=goal.window.cost,
        start=piece.start,
        controls=piece.controls,
        couplers=piece.couplers,
        amps=amps[::-1] if goal.backwards else amps,
        cost=found.cost,
        goal=goal.wanted,
        converged=found.cost <= goal.most,
        cost_history=found.history,
        guide_iterations=found.guide_iterations,
        _dt=problem.dt,
        _backwards=goal.backwards,
        _final=found.final,
        _record=found.record,
    )
