"""A state of the whole register, or of some of its sites."""

from functools import cached_property

import numpy as np

from .._engine import costs
from .._model.convert import padded_state
from .._model.network import State
from .._model.states import Density
from .._model.terms import Sites
from .ends import Ends
from .support import ONE_STEP

_FOR_GATES = {"spectators": "That is for a gate. For a state of some sites, give subsystem."}


class StateEnds(Ends[State | Density]):
    """The fidelity is ``<target|rho|target>``, or Uhlmann's if the target is mixed."""

    noun = "a state"
    refusals = _FOR_GATES

    @cached_property
    def aim(self) -> np.ndarray | None:
        return None if isinstance(self.target, Density) else self._with(self.target.as_ket(), {})

    @cached_property
    def judged(self) -> Sites:
        return getattr(self.target, "sites", None) or self.given.sites

    @cached_property
    def cost(self) -> costs.Cost:
        if isinstance(self.target, Density):
            axes = [self.sites.index(site) for site in self.judged]
            return costs.MissedMixture(self.shape, axes, self.target.square)
        return self._overlap_cost(np.asarray(self.aim))

    def taller_target(self, dims: Sites) -> State | Density:
        return padded_state(self.target, dims)


class SubsystemEnds(StateEnds):
    """The other sites may end anywhere, so there is no state to run backwards."""

    noun = "a goal on a subsystem"
    refusals = _FOR_GATES | ONE_STEP
