"""One window's control problem at one duration. It stands alone, and pickles."""

from dataclasses import dataclass

import numpy as np

from .._model.ensemble import Trajectory
from .._model.terms import Sites
from .objective import Objective
from .parameters import ParameterMap

#: What the Python around an iteration costs, in amplitudes times segments.
_OVERHEAD = 2000


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Each trajectory moves under ``drift + sum(c_k(t) G_k)``, with the c_k from `parameters`.

    A ket has an axis for each of `sites`, and perhaps a further one.
    """

    trajectories: tuple[Trajectory, ...]
    parameters: ParameterMap
    objective: Objective
    sites: Sites
    buffer: Sites  # those of them that are not driven

    @property
    def rate(self) -> float:
        return self.parameters.drive.rate

    @property
    def starts(self) -> np.ndarray:
        """[member, ...]."""
        return np.concatenate([one.starts for one in self.trajectories])

    @property
    def work(self) -> int:
        """Roughly, what an iteration costs."""
        turns = self.rate * self.parameters.slots * self.parameters.drive.dt
        segments = max(self.parameters.waveform.basis.runs + 1, turns / 4)
        return int(_OVERHEAD + sum(8 + one.ket.size for one in self.trajectories) * segments)
