"""Work through a route's stages: share out errors and slots, and retry what stalls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from . import _checks
from ._attempt import Outcome, Task, attempt, product_ket, K
from ._checkpoint import Checkpoint
from ._limits import require_pulse_fits
from ._monitor import Monitor, Progress
from ._problem import Problem
from ._pulse import Piece, Pulse, change_points
from ._register import Register
from ._shaping import even_edges
from ._step import Step
from ._strategies.layout import Plan, Stage, StepPlan
from ._workers import Job, Workers

#: The steps' errors add up only nearly, so a little of the budget is held back.
_BUDGET_USED = 0.97
#: A step may take this many times its share of the budget rather than be tried again.
_SLACK = 3
_GROWTH, _MAX_ROUNDS, _FRUITLESS_ROUNDS = 1.5, 10, 3
#: Sizes of the random starts after a stall at fixed duration, in waves that run side by side.
_RESTARTS = ((3.0, 0.3), (6.0, 1.5))
#: Iterations that a step may still need, at its present rate, before it counts as stalled.
_PATIENCE_FREE, _PATIENCE_FIXED = 400, 3000
_MAX_POLISHED = 2**12
_MIN_GOAL = 1e-14


def _run_task(task: Task, progress: Progress, monitor: Monitor, threads: int) -> Outcome:
    iteration = 0

    def watch(phase: str, cost: float) -> str | None:
        nonlocal iteration
        iteration += 1
        now = replace(progress, phase=phase, iteration=iteration, cost=cost, wall_time=monitor.elapsed)
        return monitor.report(now)

    return attempt(task, watch, threads)


@dataclass
class _Trial:
    """A stage at one duration: its steps' tasks and the best outcome of each."""

    tasks: list[Task]
    outcomes: list[Outcome]
    tolerated: list[float]

    @property
    def excess(self) -> float:
        """At most 1 if every step is good enough."""
        return max(outcome.cost / most for outcome, most in zip(self.outcomes, self.tolerated))


class Search:
    def __init__(
        self, problem: Problem, workers: Workers, monitor: Monitor, checkpoint: Checkpoint
    ) -> None:
        self._problem, self._workers = problem, workers
        self._monitor, self._checkpoint = monitor, checkpoint
        self._stages = problem.route.stages
        self._budget = _BUDGET_USED * problem.options.fid_err_targ
        self._stretch = 1.0  # of the estimated durations, as learnt from similar steps
        self._last_amps: dict[tuple[int, ...], np.ndarray] = {}
        self._calls = 0
        self.steps: list[Step] = []
        self.stage_slots: list[int] = []

    def run(self) -> Pulse:
        """The assembled pulse, in playing order."""
        pulse = Pulse(self._problem.dt, 0, ())
        for index, leg in enumerate(self._problem.route.legs):
            first = len(self.steps)
            part = self._run_leg(leg, backwards=not index)
            part = part if index else part.reversed()
            for place, step in enumerate(self.steps):
                start = step.start + part.num_tslots
                if place >= first:
                    start = step.start if index else part.num_tslots - step.start - step.num_tslots
                self.steps[place] = replace(step, start=start)
            pulse = part.then(pulse)
        return pulse

    def _run_leg(self, leg: Plan, backwards: bool) -> Pulse:
        problem = self._problem
        dt = -problem.dt if backwards else problem.dt
        registers = [Register(m, leg.state, dt, self._workers.num_cpus) for m in problem.members]
        first, pieces = len(self.stage_slots), []
        stop, clock = first + len(leg.stages), 0
        while (index := len(self.stage_slots)) < stop:
            trial = None
            if not self._monitor.stop_reason or not index:
                trial = self._solve(registers, clock, backwards)
            if trial and trial.excess > 1 and self._may_retry and leg.widen and not isinstance(problem.slots, tuple):
                before = self._stages
                wider = leg.widen(index - first)
                if wider and wider[0] != before[index]:
                    self._stages = [*before[:index], *wider, *before[stop:]]
                    stop = index + len(wider)
                    trial = self._solve(registers, clock, backwards)
            if trial is None:
                self.stage_slots.append(self._fixed_slots() or 0)
            else:
                pieces += self._accept(trial, registers, clock, last=index + 1 == stop)
            clock += self.stage_slots[-1]
        return Pulse(problem.dt, clock, tuple(pieces))

    @property
    def _may_retry(self) -> bool:
        """Once the budget is overdrawn, no later step can save the pulse."""
        return self._budget > 0 and not self._monitor.stop_reason

    def _fixed_slots(self) -> int | None:
        problem, index = self._problem, len(self.stage_slots)
        if not isinstance(problem.slots, int):
            return problem.slots and problem.slots[index]
        estimates = [problem.estimate(stage) - problem.ramp for stage in self._stages[index:]]
        least = problem.ramp + 1
        spare = problem.slots - sum(self.stage_slots) - least * len(estimates)
        return least + spare * estimates[0] // sum(estimates)

    def _shares(self) -> list[tuple[float, float]]:
        """For each step of this stage: its share of the error left, and the most that it may take."""
        model, ahead = self._problem.model, self._stages[len(self.stage_slots) :]
        weights = [[math.sqrt(model.dim(step.sites) * step.rank) for step in stage] for stage in ahead]
        left = self._budget - sum(step.truncation for stage in ahead for step in stage)
        left = max(left, 0.1 * self._problem.options.fid_err_targ) if left <= 0 else left
        total, now = sum(map(sum, weights)), sum(weights[0])
        slack = min(_SLACK, (total + now) / (2 * now))
        return [(left * weight / total, slack * left * weight / total) for weight in weights[0]]

    def _solve(self, registers: list[Register], clock: int, backwards: bool) -> _Trial | None:
        """The best trial of the next stage, or None if it needs no time at all."""
        problem, index = self._problem, len(self.stage_slots)
        stage, fixed = self._stages[index], self._fixed_slots()
        tasks, tolerated = [], []
        for step, (share, most) in zip(stage, self._shares()):
            for register in registers:
                register.wait(step.sites, clock)
            tasks.append(self._task(step, registers, backwards, share / _loss_per_cost(step)))
            tolerated.append(max(most / _loss_per_cost(step), _MIN_GOAL))
        if fixed:
            trial = self._try(stage, self._timed(tasks, fixed, clock), tolerated)
            for sizes in _RESTARTS:
                if trial.excess > 1 and self._may_retry:
                    self._restart(stage, trial, sizes)
            return trial
        if (self.steps or index + 1 < len(self._stages)) and all(map(_is_met, tasks)):
            return None
        return self._lengthen(stage, tasks, tolerated)

    def _lengthen(self, stage: Stage, tasks: list[Task], tolerated: list[float]) -> _Trial:
        problem, index = self._problem, len(self.stage_slots)
        estimate = problem.estimate(stage)
        earlier = problem.guess.stage_slots if problem.guess else ()
        slots = math.ceil(estimate * self._stretch)
        if len(earlier) == len(self._stages) and earlier[index] > problem.ramp:
            first = 0 if tasks[0].backwards else len(problem.route.legs[0].stages)
            slots, start = earlier[index], sum(earlier[first:index])
            best = self._try(stage, self._timed(tasks, slots, start), tolerated)
        else:
            best = self._try(stage, self._timed(tasks, slots), tolerated)
        fruitless = 0
        for _ in range(_MAX_ROUNDS - 1):
            if best.excess <= 1 or fruitless == _FRUITLESS_ROUNDS or not self._may_retry:
                break
            slots = math.ceil(slots * _GROWTH)
            if not _pulse_fits(slots, max(len(task.shaping.norms) for task in tasks)):
                break
            trial = self._try(stage, self._timed(tasks, slots), tolerated)
            improved = trial.excess < max(1, 0.98 * best.excess)
            best, fruitless = (trial, 0) if improved else (best, fruitless + 1)
        if problem.route.strategy == "sweep" and best.excess <= 1:
            # The next window is much like this one; but one hard window must not slow all the rest.
            self._stretch = max(1.0, 0.97 * len(best.outcomes[0].amps) / estimate)
        return best

    def _task(self, step: StepPlan, registers: list[Register], backwards: bool, goal: float) -> Task:
        problem, home = self._problem, self._problem.route.home
        controls, couplers = problem.layout.controls(step.sites), problem.layout.couplers(step.sites)
        aim, frozen, guide = problem.initial.as_ket().tensor if home is None else None, {}, None
        if home is not None:
            frozen = {site: home[site] for site in step.frozen}
            if step.cost == "overlap":
                aim = product_ket([home[site] for site in step.subsystem])
            if problem.options.guide and len(step.sites) >= K.get("min", 3) and step.rank == 1:
                guide = tuple(home[site] for site in step.sites)
        return Task(
            blocks=tuple(m.block(step.sites, controls, couplers, frozen=frozen) for m in problem.members),
            kets=tuple(register.purified(step.sites, step.rank) for register in registers),
            backwards=backwards,
            subsystem=tuple(map(step.sites.index, step.subsystem)),
            aim=aim,
            guide=guide,
            shaping=problem.shaping(controls, np.arange(2)),
            goal=max(goal, _MIN_GOAL),
            patience=K.get("pf", _PATIENCE_FREE) if problem.slots is None else _PATIENCE_FIXED,
            seed=(),
            size=K["size"],
            thorough=problem.slots is not None,
        )

    def _timed(self, tasks: list[Task], slots: int, guess_from: int | None = None) -> list[Task]:
        """The tasks at this duration, starting from the user's guess at that slot if there is one."""
        problem, stage = self._problem, self._stages[len(self.stage_slots)]
        hold = problem.scales.hold([site for step in stage for site in step.sites], slots, problem.dt)
        timed = []
        for step, task in zip(stage, tasks):
            edges, start = even_edges(slots, hold), None
            if problem.guess and guess_from is not None:
                pulse = problem.guess.pulse.reversed() if task.backwards else problem.guess.pulse
                start = pulse.amps(problem.layout.controls(step.sites), guess_from, guess_from + slots)
                edges = np.union1d(edges, change_points(start))
            hint = self._last_amps.get(_likeness(task, slots)) if start is None else None
            start = start if start is not None and start.any() else None
            timed.append(replace(task, shaping=replace(task.shaping, edges=edges), start=start, hint=hint))
        return timed

    def _try(self, stage: Stage, tasks: list[Task], tolerated: list[float]) -> _Trial:
        outcomes = self._run([[task] for task in tasks], [step.sites for step in stage], tolerated)
        return _Trial(tasks, outcomes, tolerated)

    def _restart(self, stage: Stage, trial: _Trial, sizes: Sequence[float]) -> None:
        failed = [i for i, outcome in enumerate(trial.outcomes) if outcome.cost > trial.tolerated[i]]
        groups = [[replace(trial.tasks[i], size=s, start=None, hint=None) for s in sizes] for i in failed]
        again = self._run(groups, [stage[i].sites for i in failed], [trial.tolerated[i] for i in failed])
        for i, outcome in zip(failed, again):
            trial.outcomes[i] = min(trial.outcomes[i], outcome, key=lambda tried: tried.cost)

    def _run(
        self, groups: list[list[Task]], sites: list[tuple[int, ...]], enough: list[float]
    ) -> list[Outcome]:
        """From each group of alternatives, the first outcome that is good enough, or the best."""
        self._calls += 1
        if (saved := self._checkpoint.recall(self._calls)) is not None:
            return saved
        jobs = []
        for place, (group, most) in enumerate(zip(groups, enough)):
            stage, count = len(self.stage_slots), len(self._stages)
            progress = Progress(stage, count, sites[place], "", 0, math.nan, group[0].goal, 0.0)
            seeded = (
                replace(task, seed=(self._checkpoint.seed, self._calls, place, number))
                for number, task in enumerate(group)
            )
            suffices = partial(_costs_at_most, most)
            jobs.append([Job(partial(_run_task, t, progress), t.work, suffices) for t in seeded])
        outcomes = [min(tried, key=lambda o: o.cost) for tried in self._workers.run(jobs)]
        if K.get("log"):
            for g, s, o in zip(groups, sites, outcomes):
                if len(s) >= K["log"]: print("   ", s, len(o.amps), len(g[0].shaping.taus), "it", o.guide_iterations, len(o.history), "%.1e -> %.1e / %.1e" % (o.history[o.guide_iterations], o.cost, g[0].goal), "%.2fs" % o.record["wall_time"])
        if not self._monitor.stop_reason:
            self._checkpoint.keep(self._calls, outcomes)
        return outcomes

    def _accept(self, trial: _Trial, registers: list[Register], clock: int, last: bool) -> list[Piece]:
        problem, index = self._problem, len(self.stage_slots)
        home, pieces = problem.route.home, []
        for step, task, outcome, most in zip(self._stages[index], trial.tasks, trial.outcomes, trial.tolerated):
            controls, couplers = problem.layout.controls(step.sites), problem.layout.couplers(step.sites)
            pieces.append(Piece(clock, controls, couplers, outcome.amps))
            for register in registers if not last else ():
                register.play(pieces[-1])
                if home is not None and step.cost == "overlap":
                    register.settle(step.sites, {site: home[site] for site in step.subsystem})
            self._budget -= step.truncation + outcome.cost * _loss_per_cost(step)
            self._record(step, task, outcome, pieces[-1], outcome.cost <= most)
            if problem.route.strategy == "sweep" and K.get("hint", 1):
                self._last_amps[_likeness(task, len(outcome.amps))] = outcome.amps
        self.stage_slots.append(len(trial.outcomes[0].amps))
        return pieces

    def _record(self, plan: StepPlan, task: Task, outcome: Outcome, piece: Piece, converged: bool) -> None:
        amps = outcome.amps + self._problem.model.rest[list(piece.controls)]
        self.steps.append(
            Step(
                stage=len(self.stage_slots),
                sites=plan.sites,
                subsystem=plan.subsystem,
                cost_name=plan.cost,
                start=piece.start,
                controls=piece.controls,
                couplers=piece.couplers,
                amps=amps[::-1] if task.backwards else amps,
                cost=outcome.cost,
                goal=task.goal,
                converged=converged,
                cost_history=outcome.history,
                guide_iterations=outcome.guide_iterations,
                _dt=self._problem.dt,
                _backwards=task.backwards,
                _final=outcome.final,
                _record=outcome.record,
            )
        )

    def polish(self, pulse: Pulse) -> Pulse | None:
        """Optimise all of a pulse at once, keeping its coupler schedule; None if that is too dear."""
        problem, model = self._problem, self._problem.model
        controls = problem.layout.controls(model.sites)
        if model.dim(model.sites) > _MAX_POLISHED or not _pulse_fits(pulse.num_tslots, len(controls)):
            return None
        start, switches = pulse.amps(controls), pulse.switches(model)
        edges = change_points(np.hstack([start, switches]))
        hold = problem.scales.hold(model.sites, pulse.num_tslots, problem.dt)
        edges = np.unique(np.concatenate([a + even_edges(b - a, hold) for a, b in zip(edges, edges[1:])]))
        switched = tuple(range(len(model.couplers)))
        task = Task(
            blocks=tuple(m.block(model.sites, controls, switched=switched) for m in problem.members),
            kets=(problem.initial.as_ket().tensor,) * len(problem.members),
            backwards=False,
            subsystem=model.sites,
            aim=problem.target.as_ket().tensor,
            guide=None,
            shaping=problem.shaping(controls, edges),
            goal=_BUDGET_USED * problem.options.fid_err_targ,
            patience=_PATIENCE_FIXED,
            seed=(),
            start=start,
            switches=switches,
            thorough=True,
        )
        (outcome,) = self._run([[task]], [model.sites], [task.goal])
        plan, piece = StepPlan(model.sites, model.sites, "polish"), Piece(0, controls, switched, outcome.amps)
        self._record(plan, task, outcome, piece, outcome.cost <= task.goal)
        return Pulse.from_arrays(problem.dt, controls, outcome.amps, switches)


def _loss_per_cost(step: StepPlan) -> float:
    return 0.5 if step.cost == "purity" else 1.0


def _costs_at_most(most: float, outcome: Outcome) -> bool:
    return outcome.cost <= most


def _likeness(task: Task, slots: int) -> tuple[int, ...]:
    return slots, len(task.shaping.norms), *task.subsystem, *task.kets[0].shape


def _pulse_fits(slots: int, controls: int) -> bool:
    try:
        require_pulse_fits(slots, controls)
    except ValueError:
        return False
    return True


def _is_met(task: Task) -> bool:
    from ._engine import costs
    dims = task.kets[0].shape
    cost = costs.impurity(dims, task.subsystem) if task.aim is None else costs.missed_overlap(dims, task.subsystem, task.aim.ravel())
    return all(cost(ket)[0] <= 1e-3 * task.goal for ket in task.kets)
