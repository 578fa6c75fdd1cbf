"""Walk a route stage by stage, and put the steps' pulses together in playing order."""

from dataclasses import dataclass, replace

from .._model.pulse import Piece, Pulse
from .._model.register import Register
from .._results.step import Step
from .._strategies.choice import Route
from .._strategies.layout import Plan, StepPlan
from .budget import BUDGET_USED, Ledger
from .dispatch import Alternatives, Dispatcher
from .goal import piece_of, polish_task, record
from .problem import Problem
from .solver import StageSolver, Trial


@dataclass(frozen=True, eq=False)
class Draft:
    """A whole pulse that is not yet verified, and how it came about."""

    route: Route
    pulse: Pulse
    steps: tuple[Step, ...]
    stage_slots: tuple[int, ...]


def assemble(problem: Problem, dispatcher: Dispatcher) -> Draft:
    ledger = Ledger(problem)
    solver = StageSolver(problem, ledger, dispatcher)
    pulse = Pulse(problem.dt, 0, ())
    steps: list[Step] = []
    for index, plan in enumerate(problem.route.legs):
        leg = _Leg(problem, plan, ledger, dispatcher.threads, backwards=not index)
        while ledger.index < leg.stop:
            # Once stopped, the stages that are left just idle; but a result needs one step.
            stopped = dispatcher.monitor.stop_reason and (steps or leg.steps)
            leg.take(None if stopped else leg.solve(solver))
        part = Pulse(problem.dt, leg.clock, tuple(leg.pieces))
        if leg.backwards:
            pulse = part.reversed()
            steps = [replace(s, start=leg.clock - s.start - s.num_tslots) for s in leg.steps]
        else:
            pulse = part.then(pulse)
            steps = [*(replace(s, start=s.start + leg.clock) for s in steps), *leg.steps]
    return Draft(problem.route, pulse, tuple(steps), tuple(ledger.slots))


class _Leg:
    """The way from one state home, in the direction in which it is optimised."""

    def __init__(
        self, problem: Problem, plan: Plan, ledger: Ledger, threads: int, backwards: bool
    ) -> None:
        self._problem, self._plan, self._ledger, self.backwards = problem, plan, ledger, backwards
        dt = -problem.dt if backwards else problem.dt
        self._registers = [Register(model, plan.state, dt, threads) for model in problem.members]
        self._first, self.stop, self.clock = ledger.index, ledger.index + len(plan.stages), 0
        self.pieces: list[Piece] = []
        self.steps: list[Step] = []

    def solve(self, solver: StageSolver) -> Trial | None:
        trial = solver.solve(self._registers, self.clock, self.backwards)
        if trial and solver.worth_retrying(trial) and self._widen():
            return solver.solve(self._registers, self.clock, self.backwards)
        return trial

    def _widen(self) -> bool:
        ledger, problem = self._ledger, self._problem
        if self._plan.widen is None or isinstance(problem.slots, tuple):
            return False
        # With a total of slots to keep, there may be none to spare for further stages.
        limit = self.stop - ledger.index if problem.slots else None
        wider = self._plan.widen(ledger.index - self._first, limit)
        if not wider or wider[0] == ledger.stage:
            return False
        ledger.stages[ledger.index : self.stop] = wider
        self.stop = ledger.index + len(wider)
        return True

    def take(self, trial: Trial | None) -> None:
        """Close the stage with this trial, or with none."""
        problem, ledger, home = self._problem, self._ledger, self._problem.route.home
        finished = zip(ledger.stage, trial.tasks, trial.outcomes, trial.most) if trial else ()
        for step, task, outcome, most in finished:
            piece = piece_of(problem, step, self.clock, outcome)
            self.pieces.append(piece)
            self.steps.append(record(problem, ledger.index, step, piece, task, outcome, most))
            ledger.charge(step, outcome.cost)
            for register in self._registers if ledger.index + 1 < self.stop else ():
                register.play(piece)
                if home is not None and step.cost == "overlap":
                    register.settle(step.sites, {site: home[site] for site in step.subsystem})
        ledger.slots.append(trial.slots if trial else ledger.fixed_slots() or 0)
        self.clock += ledger.slots[-1]


def polish(problem: Problem, dispatcher: Dispatcher, draft: Draft) -> Draft | None:
    task = polish_task(problem, draft.pulse, BUDGET_USED * problem.options.fid_err_targ)
    if task is None or task.switches is None:
        return None
    sites, stage = problem.model.sites, len(draft.stage_slots)
    (outcome,) = dispatcher.run([Alternatives([task], sites, task.goal)], stage, stage)
    plan = StepPlan(sites, sites, "polish")
    piece = piece_of(problem, plan, 0, outcome)
    step = record(problem, stage, plan, piece, task, outcome, task.goal)
    pulse = Pulse.from_arrays(problem.dt, piece.controls, outcome.amps, task.switches)
    return Draft(draft.route, pulse, (*draft.steps, step), draft.stage_slots)
