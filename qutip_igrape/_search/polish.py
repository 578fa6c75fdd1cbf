"""GRAPE on all of an assembled pulse at once, on its own schedule of couplers."""

import math

from .._model.pulse import Pulse
from .._problem.posing import whole_goal
from .._problem.problem import Problem
from .._strategies.plan import Move, Window
from .assembled import Assembled
from .igrape import step_of
from .solver import Solver


def polish(problem: Problem, solver: Solver) -> Assembled:
    """It starts from the problem's guess, which is returned as it is if the run is stopped."""
    rough = problem.guess
    assert rough is not None
    wanted = problem.share * problem.policy.budget_used * problem.ends.goal
    window = Window(problem.sites, problem.ends.judged, Move.POLISH)
    goals = solver.posed(lambda: [whole_goal(problem, window, (wanted, wanted), rough.pulse)])
    stages = len(rough.stage_slots)
    found = solver.polish(goals[0], rough.pulse, stages) if goals else None
    if found is None or not math.isfinite(found.cost):
        return Assembled(problem, solver.seed, rough.pulse, rough.steps, rough.stage_slots)
    piece = problem.piece(window, 0, found.amps)
    switches = rough.pulse.switches(problem.model)
    pulse = Pulse.from_arrays(problem.dt, piece.controls, found.amps, switches)
    steps = (*rough.steps, step_of(problem, stages, goals[0], found, piece))
    return Assembled(problem, solver.seed, pulse, steps, rough.stage_slots, found)
