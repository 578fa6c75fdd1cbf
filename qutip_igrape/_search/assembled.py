"""What a search hands to the check."""

from dataclasses import dataclass

import numpy as np

from .._model.pulse import Pulse
from .._problem.problem import Problem
from .._results.step import Solution, Step


@dataclass(frozen=True, eq=False)
class Assembled:
    """A whole pulse, and the steps that made it. Their costs only estimate its error."""

    problem: Problem
    seed: int
    pulse: Pulse
    steps: tuple[Step, ...]
    stage_slots: tuple[int, ...]
    whole: Solution | None = None  # the solution that made all of the pulse, if one did
    phases: np.ndarray | None = None  # near the best of those that are free, if that is known
    has_fixed_phases: bool = False  # whether those are to be taken as they are

    @property
    def has_converged(self) -> bool:
        return all(step.converged for step in self.steps)
