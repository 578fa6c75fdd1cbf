"""The check on a matrix product state, for a chain whose ket does not fit.

It is made twice. The second run has a larger bond, half the step and couplings that reach further,
and their difference is the uncertainty.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._engine import chain_kernels
from .._engine.chain import ChainRun
from .._engine.parallel import side_by_side
from .._model.chain import ChainModel, bond_of_state
from .._model.ensemble import Ensemble
from .._model.model import Model, norm
from .._model.network import State
from .._model.terms import Sites
from .played import Check, Played

#: Radians of the fastest site in a step, and radians a site of couplings that are left out.
_COARSE = (0.8, 1e-2)
_FINE = (0.4, 1e-3)
_FIRST_BOND = 12
_GROWTH = 1.5
#: The bond grows until the weight that is dropped is under this share of the error.
_DROPPED_SHARE = 0.03
_LEAST_DROPPED = 1e-5


@dataclass(frozen=True)
class ChainCheck:
    played: Played

    def require_affordable(self) -> None:
        """It holds one state, where the search held one for each step."""

    @cached_property
    def _ends(self) -> tuple[State, State]:
        initial = self.played.initial
        target = self.played.target
        assert isinstance(initial, State) and isinstance(target, State)
        return initial, target

    @property
    def _first_bond(self) -> int:
        return max(_FIRST_BOND, *(bond_of_state(own, self.played.model) for own in self._ends))

    def _run(
        self, model: Model, angle: float, neglected: float
    ) -> tuple[ChainModel, ChainRun, int]:
        pulse = self.played.seen
        duration = pulse.num_tslots * pulse.dt
        amps = pulse.amps(range(len(model.controls)))
        driven = abs(amps).max(axis=0) @ model.control_norms
        idle = max(
            sum(norm({s: m}) for s, m in model.idle_on([site]).items()) for site in model.sites
        )
        steps = math.ceil(duration * (driven + idle + sum(map(norm, model.couplers))) / angle) + 1
        line = ChainModel(model, duration)
        width = line.width_for(neglected)
        taus = np.full(len(amps), pulse.dt)
        return line, ChainRun(line.chain(width), amps, taus, steps, lambda: None), width

    def _played(
        self, model: Model, bond: int, accuracy: tuple[float, float]
    ) -> tuple[float, float, float]:
        """The error, the weight that is dropped, and the angle of the couplings left out."""
        line, run, width = self._run(model, *accuracy)
        start, aim = (line.as_array(state, bond) for state in self._ends)
        overlap = chain_kernels.transitions(aim, run.final(start))[0]
        return max(1 - abs(overlap) ** 2, 0.0), run.dropped, line.neglected(width)

    def check(
        self, members: Ensemble, phases: np.ndarray | None, hint: np.ndarray | None, cores: int
    ) -> Check:
        (model,) = members
        bond = self._first_bond
        while True:
            calls = [
                partial(self._played, model, math.ceil(_GROWTH * bond), _FINE),
                partial(self._played, model, bond, _COARSE),
            ]
            (error, dropped, neglected), (coarse, _, _) = side_by_side(calls, cores)
            is_enough = dropped <= max(_DROPPED_SHARE * error, _LEAST_DROPPED)
            if is_enough or bond >= (self.played.options.max_bond or 0):
                break
            bond = math.ceil(_GROWTH * bond)
        uncertainty = abs(error - coarse) + 2 * dropped + neglected**2
        return Check(np.array([error]), np.zeros(len(model.dims)), min(uncertainty, 1.0))

    def factor(self, sites: Sites) -> np.ndarray:
        line, run, _ = self._run(self.played.model, *_COARSE)
        return line.as_state(run.final(line.as_array(self._ends[0], self._first_bond))).matrix(
            sites
        )

    def overlaps(self, states: Sequence[State], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        line, run, _ = self._run(self.played.model, *_COARSE)
        bond = max(self._first_bond, *(bond_of_state(own, line.model) for own in states))
        start, *bras = (line.as_array(state, bond) for state in (self._ends[0], *states))
        rows = np.array(
            [
                [abs(chain_kernels.transitions(bra, now)[0]) ** 2 for bra in bras]
                for path in ([start], run.path(start))
                for now in path
            ]
        )
        return slots, rows[
            np.round(slots * (len(rows) - 1) / self.played.seen.num_tslots).astype(int)
        ]
