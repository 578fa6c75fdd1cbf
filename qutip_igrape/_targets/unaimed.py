"""A pulse that is only played, with no target."""

from dataclasses import dataclass
from math import nan

import numpy as np

from .._engine import costs
from .._model.terms import Sites
from .ends import Ends, Report


@dataclass(frozen=True)
class Unaimed:
    """What stands in for the target."""


def _no_error(final: np.ndarray) -> tuple[float, np.ndarray]:
    return 0.0, np.zeros_like(final)


class UnaimedEnds(Ends[Unaimed]):
    """It has no error, and its fidelity is NaN."""

    noun = "a pulse with no target"

    @property
    def cost(self) -> costs.Cost:
        return _no_error

    @property
    def has_goal(self) -> bool:
        return False

    def value_of(self, error: float) -> float:
        return nan

    def error_of(self, value: float) -> float:
        return 0.0

    def report(self, error: float) -> Report:
        return Report()

    def taller_target(self, dims: Sites) -> Unaimed:
        return self.target
