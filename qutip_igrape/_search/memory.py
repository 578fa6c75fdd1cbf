"""What a run remembers of its work. A checkpoint is the kind that outlives the process."""

import math
import secrets
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._inputs.options import Options
from .._model.terms import Sites
from .._problem.goal import Goal, Pace
from .._problem.problem import Problem
from .._results.step import Solution
from .._runtime.drafts import Drafts
from .._runtime.monitor import Monitor

#: What a sweep has learnt of durations: each pace's over its estimate, and those that were late.
Notes = tuple[dict[Pace, float], list[Pace]]


def seed_of(options: Options) -> int:
    return secrets.randbits(63) if options.seed is None else options.seed


def offer(monitor: Monitor, sites: Sites, found: Solution, most: float) -> None:
    """As a draft of the window on these sites. Of two that meet the goal, the shorter is kept."""
    if (drafts := monitor.drafts) and math.isfinite(found.cost):
        rank = (max(found.cost / most, 1.0), len(found.amps))
        drafts.offer(sites, rank, replace(found, final=np.zeros(0)))


class Memory:
    """With no file, it holds only the run's seed."""

    notes: Notes | None = None  # what the search had learnt by the stage that was last recalled
    is_outdated = False  # its steps are from a release that asked less of them

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def for_retry(self, name: str) -> "Memory":
        """For a further attempt, whose stages are not those of the first."""
        return Memory(self.seed)

    def drafts(self, problem: Problem, goals: Sequence[Goal]) -> Drafts | None:
        """Where the unfinished stage of these goals is kept."""
        return None

    def recall(self, problem: Problem, goals: Sequence[Goal]) -> list[Solution] | None:
        """The finished stage of these goals."""
        return None

    def keep(
        self,
        problem: Problem,
        goals: Sequence[Goal],
        found: list[Solution],
        notes: Notes | None = None,
    ) -> None:
        """Record a finished stage."""
