"""A state of the whole register, or of some of its sites."""

import warnings
from functools import cached_property

import numpy as np

from .._engine import costs
from .._inputs.convert import padded_state
from .._model.terms import Sites
from .._states.network import State
from .._states.states import Density
from .ends import Ends
from .support import ONE_STEP

#: A target whose contrast is under so many times the goal is faint. No goal is below rounding.
_FAINT = 20
_LEAST_GOAL = 1e-13
_FOR_GATES = {
    "spectators": "That is for a gate. For a state of some sites, give subsystem.",
    "environment": "That is for a gate. Put those sites into initial, and give subsystem.",
}


class StateEnds(Ends[State | Density]):
    """The fidelity is ``<target|rho|target>``, or Uhlmann's if the target is mixed."""

    noun = "a state"
    refusals = _FOR_GATES

    @cached_property
    def aim(self) -> np.ndarray | None:
        return None if isinstance(self.target, Density) else self._with(self.target.as_ket(), {})

    @property
    def on_a_chain(self) -> State | None:
        return None if isinstance(self.target, Density) else self.target

    @cached_property
    def judged(self) -> Sites:
        return getattr(self.target, "sites", None) or self.given.sites

    @cached_property
    def cost(self) -> costs.Cost:
        if isinstance(self.target, Density):
            axes = [self.sites.index(site) for site in self.judged]
            return costs.MissedMixture(self.shape, axes, self.target.square)
        return self._overlap_cost(np.asarray(self.aim))

    @cached_property
    def _contrast(self) -> float:
        """How far a mixed target is from the state that knows nothing: 1 for a pure qubit."""
        if not isinstance(self.target, Density):
            return 1.0
        weights = np.maximum(np.linalg.eigvalsh(self.target.square), 0)
        return float(2 * (1 - np.sqrt(weights).sum() ** 2 / len(weights)))

    @property
    def _is_faint(self) -> bool:
        """A target that is exactly that state is meant as it is."""
        return 1e-14 < self._contrast < min(_FAINT * self.options.fid_err_targ, 0.5)

    @property
    def goal(self) -> float:
        """If nearly any state would meet it, the goal is for the part that is polarised."""
        if not self._is_faint:
            return self.options.fid_err_targ
        return max(self._contrast * self.options.fid_err_targ, _LEAST_GOAL)

    def require_meaningful(self) -> None:
        super().require_meaningful()
        if self._is_faint:
            warnings.warn(
                f"target is so near the identity that an unpolarised state has a fidelity of "
                f"{1 - self._contrast / 2:.9g}, so the goal is lowered to an error of "
                f"{self.goal:.1e}. To transfer polarisation, give optimize_expectation the "
                "traceless parts as initial and observable.",
                stacklevel=7,
            )

    def taller_target(self, dims: Sites) -> State | Density:
        return padded_state(self.target, dims)


class SubsystemEnds(StateEnds):
    """The other sites may end anywhere, so there is no state to run backwards."""

    noun = "a goal on a subsystem"
    refusals = _FOR_GATES | ONE_STEP
