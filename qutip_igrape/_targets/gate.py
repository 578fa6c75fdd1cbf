"""A gate, as a batch of K kets and their targets."""

from functools import cached_property
from typing import cast

import numpy as np

from .._engine import costs
from .._model.convert import padded_state
from .._model.states import Ket
from .._model.terms import Sites
from .ends import Ends
from .support import ONE_STEP


class GateEnds(Ends[Ket]):
    """The batch is one state, ``sum_k |initial_k>|k> / sqrt(K)``. So its overlap with the targets'
    gives ``|sum_k <target_k|U|initial_k>|^2 / K^2``, and the master equation the same of a map."""

    noun = "a gate"
    refusals = ONE_STEP

    @property
    def kets(self) -> int:
        return self.target.batch

    @cached_property
    def aim(self) -> np.ndarray:
        return self._with(self.target, self._watching)

    @cached_property
    def judged(self) -> Sites:
        return tuple(sorted({*(self.target.sites or ()), *self.spectators}))

    @cached_property
    def cost(self) -> costs.Cost:
        return self._overlap_cost(self.aim)

    def taller_target(self, dims: Sites) -> Ket:
        return cast(Ket, padded_state(self.target, dims))
