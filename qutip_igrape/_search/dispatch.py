"""Seed tasks and hand them to the workers, unless the checkpoint has their outcomes already."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from .._model.terms import Sites
from .._runtime.monitor import Monitor, Progress
from .._runtime.workers import Job, Workers
from .checkpoint import Checkpoint
from .descent import Outcome, Task, attempt


@dataclass(frozen=True)
class Alternatives:
    """Tasks for one step. The first whose cost is at most `enough` is taken, or else the best."""

    tasks: Sequence[Task]
    sites: Sites
    enough: float

    def suffices(self, outcome: Outcome) -> bool:
        return outcome.cost <= self.enough


def _run_task(task: Task, progress: Progress, monitor: Monitor, threads: int) -> Outcome:
    count = itertools.count(1)

    def watch(phase: str, cost: float) -> str | None:
        return monitor.report(replace(progress, phase=phase, iteration=next(count), cost=cost))

    return attempt(task, watch, threads)


class Dispatcher:
    def __init__(self, workers: Workers, checkpoint: Checkpoint) -> None:
        self._workers, self._checkpoint = workers, checkpoint
        self.monitor, self.threads = workers.monitor, workers.num_cpus
        self._calls = 0

    def run(self, steps: Sequence[Alternatives], stage: int, num_stages: int) -> list[Outcome]:
        self._calls += 1
        if (saved := self._checkpoint.recall(self._calls)) is not None:
            return saved
        groups = []
        for place, step in enumerate(steps):
            jobs = []
            for number, task in enumerate(step.tasks):
                seeded = replace(task, seed=(self._checkpoint.seed, self._calls, place, number))
                progress = Progress(stage, num_stages, step.sites, "", 0, math.nan, task.goal, 0.0)
                jobs.append(Job(partial(_run_task, seeded, progress), task.work, step.suffices))
            groups.append(jobs)
        outcomes = [min(tried, key=lambda one: one.cost) for tried in self._workers.run(groups)]
        if not self.monitor.stop_reason:
            self._checkpoint.keep(self._calls, outcomes)
        return outcomes
