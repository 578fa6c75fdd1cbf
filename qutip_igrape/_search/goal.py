"""Turn planned steps into tasks, and finished tasks into the records that users see."""

import itertools
from dataclasses import replace
from functools import reduce

import numpy as np

from .._model.limits import pulse_fits
from .._model.pulse import Piece, Pulse, change_points
from .._model.register import Register
from .._model.shaping import even_edges
from .._results.step import Step
from .._strategies.layout import StepPlan
from .descent import Outcome, Task
from .problem import Problem

#: Two sites have no plateau to be guided off.
_MIN_GUIDED_SITES = 3


def step_task(
    problem: Problem, step: StepPlan, registers: list[Register], backwards: bool, goal: float
) -> Task:
    """A step's task, as yet one slot long."""
    home, layout = problem.route.home, problem.layout
    controls, couplers = layout.controls(step.sites), layout.couplers(step.sites)
    aim, frozen, guide = None, {}, None
    if home is None:
        aim = problem.initial.as_ket().tensor
    else:
        frozen = {site: home[site] for site in step.frozen}
        if step.cost == "overlap":
            aim = reduce(np.multiply.outer, [home[site] for site in step.subsystem])
        if problem.options.guide and len(step.sites) >= _MIN_GUIDED_SITES and step.rank == 1:
            guide = tuple(home[site] for site in step.sites)
    return Task(
        blocks=tuple(
            m.block(step.sites, controls, couplers, frozen=frozen) for m in problem.members
        ),
        kets=tuple(register.purified(step.sites, step.rank) for register in registers),
        backwards=backwards,
        subsystem=tuple(map(step.sites.index, step.subsystem)),
        aim=aim,
        guide=guide,
        shaping=problem.shaping(controls, np.arange(2)),
        goal=goal,
        fixed_duration=problem.slots is not None,
    )


def timed(
    problem: Problem, step: StepPlan, task: Task, edges: np.ndarray, guess_from: int | None
) -> Task:
    """The task on these runs of slots, starting from the user's guess at that slot of its leg."""
    start = None
    if problem.guess and guess_from is not None:
        pulse = problem.guess.pulse.reversed() if task.backwards else problem.guess.pulse
        amps = pulse.amps(problem.layout.controls(step.sites), guess_from, guess_from + edges[-1])
        # With no drive at all, the gradient often vanishes by symmetry.
        if amps.any():
            start, edges = amps, np.union1d(edges, change_points(amps))
    return replace(task, shaping=replace(task.shaping, edges=edges), start=start)


def polish_task(problem: Problem, pulse: Pulse, goal: float) -> Task | None:
    """All of a pulse at once, on its own coupler schedule; None if that is too dear."""
    model = problem.model
    controls = problem.layout.controls(model.sites)
    if not problem.is_small or not pulse_fits(pulse.num_tslots, len(controls)):
        return None
    start, switches = pulse.amps(controls), pulse.switches(model)
    changes = change_points(np.hstack([start, switches]))
    hold = problem.scales.hold(model.sites, pulse.num_tslots, problem.dt)
    edges = [first + even_edges(stop - first, hold) for first, stop in itertools.pairwise(changes)]
    switched = range(len(model.couplers))
    return Task(
        blocks=tuple(m.block(model.sites, controls, switched=switched) for m in problem.members),
        kets=(problem.initial.as_ket().tensor,) * len(problem.members),
        backwards=False,
        subsystem=model.sites,
        aim=problem.target.as_ket().tensor,
        guide=None,
        shaping=problem.shaping(controls, np.unique(np.concatenate(edges))),
        goal=goal,
        fixed_duration=True,
        start=start,
        switches=switches,
    )


def piece_of(problem: Problem, step: StepPlan, start: int, outcome: Outcome) -> Piece:
    layout = problem.layout
    return Piece(start, layout.controls(step.sites), layout.couplers(step.sites), outcome.amps)


def record(
    problem: Problem,
    stage: int,
    step: StepPlan,
    piece: Piece,
    task: Task,
    outcome: Outcome,
    most: float,
) -> Step:
    amps = outcome.amps + problem.model.rest[list(piece.controls)]
    return Step(
        stage=stage,
        sites=step.sites,
        subsystem=step.subsystem,
        cost_name=step.cost,
        start=piece.start,
        controls=piece.controls,
        couplers=piece.couplers,
        amps=amps[::-1] if task.backwards else amps,
        cost=outcome.cost,
        goal=task.goal,
        converged=outcome.cost <= most,
        cost_history=outcome.history,
        guide_iterations=outcome.guide_iterations,
        _dt=problem.dt,
        _backwards=task.backwards,
        _final=outcome.final,
        _record=outcome.record,
    )
