"""What a run remembers of its work. A checkpoint is the kind that outlives the process."""

import secrets
from collections.abc import Sequence

from .._problem.goal import Goal, Pace
from .._problem.problem import Problem
from .._results.step import Solution

#: What a sweep has learnt of durations: each pace's over its estimate, and those that were late.
Notes = tuple[dict[Pace, float], list[Pace]]


def seed_of(problem: Problem) -> int:
    return secrets.randbits(63) if problem.options.seed is None else problem.options.seed


class Memory:
    """With no file, it holds only the run's seed."""

    notes: Notes | None = None  # what the search had learnt by the stage that was last recalled
    is_outdated = False  # its steps are from a release that asked less of them

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def for_retry(self, name: str) -> "Memory":
        """For a further attempt, whose stages are not those of the first."""
        return Memory(self.seed)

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
