"""Solve one stage: restart what stalls at a fixed duration, lengthen it at a free one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._model.limits import pulse_fits
from .._model.register import Register
from .._model.shaping import even_edges
from .budget import Ledger
from .descent import Outcome, Task
from .dispatch import Alternatives, Dispatcher
from .goal import step_task, timed
from .problem import Problem

#: A growth that did not help is followed by a leap: the estimate may have missed a slow scale.
_GROWTH, _LEAP, _FRUITLESS_GROWTHS, _MAX_STRETCH = 1.5, 2.5, 3, 300
#: Sizes of the random starts after a stall, in waves that run side by side.
_RESTARTS = ((3.0, 0.3), (6.0, 1.5))


@dataclass
class Trial:
    """A stage at one duration: each step's task, best outcome and highest acceptable cost."""

    tasks: list[Task]
    outcomes: list[Outcome]
    most: list[float]

    @property
    def slots(self) -> int:
        return len(self.outcomes[0].amps)

    @property
    def excess(self) -> float:
        """At most 1 if every step is good enough."""
        return max(outcome.cost / most for outcome, most in zip(self.outcomes, self.most))


class StageSolver:
    def __init__(self, problem: Problem, ledger: Ledger, dispatcher: Dispatcher) -> None:
        self._problem, self._ledger, self._dispatcher = problem, ledger, dispatcher
        # A sweep's next window is much like the last, so it takes over its duration and pulse.
        self._stretch = 1.0
        self._hints: dict[tuple[int, ...], np.ndarray] = {}

    def worth_retrying(self, trial: Trial) -> bool:
        stopped = self._dispatcher.monitor.stop_reason
        return trial.excess > 1 and not self._ledger.overdrawn and not stopped

    def solve(self, registers: list[Register], clock: int, backwards: bool) -> Trial | None:
        """The best trial of the ledger's next stage, or None if that needs no time at all."""
        problem, ledger = self._problem, self._ledger
        goals, most = map(list, zip(*ledger.goals()))
        for register in registers:
            register.wait(tuple(site for step in ledger.stage for site in step.sites), clock)
        tasks = [
            step_task(problem, s, registers, backwards, g) for s, g in zip(ledger.stage, goals)
        ]
        if slots := ledger.fixed_slots():
            trial = self._restarted(self._try(tasks, most, slots, clock))
        else:
            pulse_can_spare_it = any(ledger.slots) or ledger.index + 1 < len(ledger.stages)
            if pulse_can_spare_it and all(task.is_met_already() for task in tasks):
                return None
            trial = self._lengthened(self._first_trial(tasks, most), tasks)
        if problem.route.strategy == "sweep" and trial.excess <= 1:
            # Shrinking a little each time keeps one hard window from slowing all the rest.
            self._stretch = max(1.0, 0.93 * trial.slots / problem.estimate(ledger.stage))
            for task, outcome in zip(trial.tasks, trial.outcomes):
                self._hints[_likeness(task)] = outcome.amps
        return trial

    def _first_trial(self, tasks: list[Task], most: list[float]) -> Trial:
        problem, ledger = self._problem, self._ledger
        earlier = problem.guess.stage_slots if problem.guess else ()
        if len(earlier) == len(ledger.stages) and earlier[ledger.index] > problem.ramp:
            leg_start = 0 if tasks[0].backwards else len(problem.route.legs[0].stages)
            clock = sum(earlier[leg_start : ledger.index])
            return self._try(tasks, most, earlier[ledger.index], clock)
        return self._try(tasks, most, math.ceil(self._stretch * problem.estimate(ledger.stage)))

    def _lengthened(self, best: Trial, tasks: list[Task]) -> Trial:
        slots, fruitless, longest = best.slots, 0, _MAX_STRETCH * best.slots
        controls = max(len(task.shaping.norms) for task in tasks)
        while fruitless < _FRUITLESS_GROWTHS and self.worth_retrying(best):
            slots = math.ceil(slots * (_LEAP if fruitless else _GROWTH))
            if slots > longest or not pulse_fits(slots, controls):
                break
            trial = self._try(tasks, best.most, slots)
            better = trial.excess <= max(1, 0.98 * best.excess)
            best, fruitless = (trial, 0) if better else (best, fruitless + 1)
        return best

    def _restarted(self, trial: Trial) -> Trial:
        for sizes in _RESTARTS:
            if not self.worth_retrying(trial):
                break
            failed = {
                place: [replace(task, size=size, start=None, hint=None) for size in sizes]
                for place, task in enumerate(trial.tasks)
                if trial.outcomes[place].cost > trial.most[place]
            }
            for place, outcome in zip(failed, self._run(failed, trial.most)):
                if outcome.cost < trial.outcomes[place].cost:
                    trial.outcomes[place] = outcome
        return trial

    def _try(
        self, tasks: list[Task], most: list[float], slots: int, guess_from: int | None = None
    ) -> Trial:
        problem, stage = self._problem, self._ledger.stage
        sites = [site for step in stage for site in step.sites]
        edges = even_edges(slots, problem.scales.hold(sites, slots, problem.dt))
        tasks = [timed(problem, step, task, edges, guess_from) for step, task in zip(stage, tasks)]
        tasks = [replace(task, hint=self._hints.get(_likeness(task))) for task in tasks]
        return Trial(tasks, self._run({i: [task] for i, task in enumerate(tasks)}, most), most)

    def _run(self, tasks: dict[int, list[Task]], most: list[float]) -> list[Outcome]:
        ledger = self._ledger
        steps = [Alternatives(tasks[i], ledger.stage[i].sites, most[i]) for i in tasks]
        return self._dispatcher.run(steps, ledger.index, len(ledger.stages))


def _likeness(task: Task) -> tuple[int, ...]:
    """Tasks that agree in this can start from each other's pulse."""
    slots, controls = int(task.shaping.edges[-1]), len(task.shaping.norms)
    return slots, controls, *task.subsystem, *task.kets[0].shape
