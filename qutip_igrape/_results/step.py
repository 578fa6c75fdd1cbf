"""The record of one sub-optimisation."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qutip
from qutip_qtrl.optimresult import OptimResult

from .._inputs.convert import as_qobj
from .._states.states import Density, Ket


@dataclass(frozen=True, eq=False)
class Solution:
    """What the search found for one window, before it has its place in a pulse."""

    amps: np.ndarray  # [slot, control], in the order of optimisation, counted from the rest
    cost: float
    history: np.ndarray
    guide_iterations: int
    final: np.ndarray | Density  # the first member's ket, or its `Density`
    record: dict[str, Any]  # the plain attributes of qtrl's OptimResult
    parameters: np.ndarray | None = None  # of a shape
    phases: np.ndarray | None = None  # that are free
    running_cost: float = math.inf  # known once it has been lowered
    initial_amps: np.ndarray | None = None  # from which the descent began
    envelopes: np.ndarray | None = None  # [knot, tone], if the pulse is still a sum of tones

    def continued_by(self, later: "Solution") -> "Solution":
        totals = ("num_iter", "num_fid_func_calls", "wall_time")
        record = later.record | {name: self.record[name] + later.record[name] for name in totals}
        record["initial_fid_err"] = self.history[0]
        history = np.append(self.history[:-1], later.history)
        later = replace(later, history=history, record=record, initial_amps=self.initial_amps)
        return replace(later, guide_iterations=self.guide_iterations)


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    """One sub-optimisation of a result.

    If a result ends with a polish, that step holds the pulse, and the others what it started from.
    """

    stage: int  #: steps with the same number are played side by side
    sites: tuple[int, ...]  #: the sites that it simulates
    subsystem: tuple[int, ...]  #: those of them that it splits off
    cost_name: str  #: "purity", "overlap", "echo", "polish", or a circuit's "block"
    start: int  #: its first slot in the assembled pulse
    controls: tuple[int, ...]  #: the controls that it drives
    couplers: tuple[int, ...]  #: the couplers that it uses
    amps: np.ndarray  #: [slot, control], in playing order
    cost: float  #: at the end
    goal: float  #: its share of the error budget
    converged: bool  #: whether the cost came near enough to the goal
    cost_history: np.ndarray  #: at the start and after each iteration of the attempt that was kept
    guide_iterations: int  #: in these first iterations the history includes the guide
    _dt: float
    _backwards: bool
    _final: np.ndarray | Density
    _record: dict[str, Any]
    _initial_amps: np.ndarray | None = None  # like `amps`

    @property
    def num_tslots(self) -> int:
        return len(self.amps)

    @property
    def _state(self) -> qutip.Qobj:
        if isinstance(self._final, np.ndarray) and not self._final.size:
            raise ValueError("this step held a matrix product state, and does not keep it.")
        return as_qobj(self._final if isinstance(self._final, Density) else Ket(self._final))

    @property
    def reduced_state(self) -> qutip.Qobj:
        """The state in which the step leaves `subsystem`: a density matrix, or a ket if whole."""
        state = self._state
        if len(self.subsystem or self.sites) == len(state.dims[0]):
            return state
        return state.ptrace([self.sites.index(site) for site in self.subsystem or self.sites])

    @property
    def optim_result(self) -> OptimResult:
        """qtrl's account, with counts summed over the phases and slots as they were optimised."""
        result = OptimResult()
        vars(result).update(self._record)
        result.time = self._dt * np.arange(self.num_tslots + 1)
        result.final_amps = self.amps[::-1] if self._backwards else self.amps
        if self._initial_amps is not None:
            result.initial_amps = self._initial_amps[:: -1 if self._backwards else 1]
        if isinstance(self._final, Density) or self._final.size:
            result.evo_full_final = self._state
        return result

    def __repr__(self) -> str:
        aim = list(self.subsystem or self.sites)
        return (
            f"Step(sites={list(self.sites)}, {self.cost_name} of {aim}, "
            f"{self.num_tslots} slots, cost={self.cost:.2e})"
        )


def searched_bond(steps: Iterable[Step]) -> int:
    """The largest bond of a matrix product state on which any was found; or else 0."""
    return max((int(step._record.get("bond", 0)) for step in steps), default=0)
