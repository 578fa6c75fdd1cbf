"""The check on a matrix product state, for a chain whose ket does not fit.

It takes every term. The uncertainty comes from two more runs: one with a smaller bond, and one with
twice the step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from .._engine.chain import ChainRun
from .._engine.mpo import TooManyLinks
from .._engine.parallel import side_by_side
from .._model.ensemble import Ensemble
from .._model.model import Model
from .._model.terms import Sites
from .._runtime.log import log
from .._states.chain import ChainEnds, ChainModel, Outcome, larger_bond
from .._states.network import State
from .played import Check, PlayedPulse

#: Radians of the fastest site in a step, and the radians by which a site's couplings may be off.
_ANGLE = 0.3
_ACCURACY = 1e-5
#: The coarse run's accuracy is so many times that.
_COARSER = 10.0
_FEWEST_STEPS = 64
_FIRST_BOND = 12
#: The bond grows, and the step shrinks, until each leaves this share of the error in doubt.
_DOUBT_SHARE = 0.05
_LEAST_DOUBT = 1e-5
_MAX_HALVINGS = 2


@dataclass(frozen=True)
class ChainCheck:
    played: PlayedPulse

    def require_affordable(self) -> None:
        """It holds one state, where the search held one for each step."""

    def _ends(self, model: Model) -> ChainEnds:
        pulse = self.played.seen
        initial = self.played.initial
        target = self.played.ends.on_a_chain
        assert isinstance(initial, State) and target is not None
        return ChainEnds(ChainModel(model, pulse.num_tslots * pulse.dt), initial, target)

    def _run(self, line: ChainModel, halvings: int) -> ChainRun:
        """With the usual step halved so many times; -1 doubles it."""
        pulse = self.played.seen
        amps = pulse.amps(range(len(line.model.controls)))
        usual = max(line.duration * line.rate(abs(amps).max(axis=0)) / _ANGLE, _FEWEST_STEPS)
        steps = math.ceil(usual * 2**halvings)
        accuracy = _ACCURACY / _COARSER**halvings
        taus = np.full(len(amps), pulse.dt)
        while True:
            try:
                return ChainRun(line.chain(steps, accuracy), amps, taus, lambda: None)
            except TooManyLinks:  # a finished pulse must not be lost; the uncertainty will tell
                accuracy *= math.sqrt(_COARSER)

    def check(
        self, members: Ensemble, phases: np.ndarray | None, hint: np.ndarray | None, cores: int
    ) -> Check:
        (model,) = members
        ends = self._ends(model)
        run = cache(partial(self._run, ends.line))

        @cache
        def outcome(bond: int, halvings: int) -> Outcome:
            return ends.outcome(run(halvings), bond)

        # The search may have exploited its own truncation, so the check's bond is larger.
        smaller = max(_FIRST_BOND, ends.needed_bond, self.played.searched_bond)
        halvings = 0
        while True:
            bond = larger_bond(smaller)
            run(halvings)  # two threads are about to share it
            wanted = ((bond, halvings), (smaller, halvings), (bond, halvings - 1))
            best, truncated, coarse = side_by_side([partial(outcome, *w) for w in wanted], cores)
            # An error may fall only slowly with the bond, so its change counts twice.
            by_bond = ends.doubt(best, truncated) + abs(best.error - truncated.error)
            # Two runs with one bond also differ by their truncation, which is counted already.
            by_step = max(ends.doubt(best, coarse) - by_bond, abs(best.error - coarse.error) / 2)
            log.info(
                "check: %.4g at bond %d; the bond leaves %.1e in doubt, and the step %.1e",
                *(best.error, bond, by_bond, by_step),
            )
            allowed = max(_DOUBT_SHARE * best.error * ends.per_distance, _LEAST_DOUBT)
            if by_bond > allowed and smaller < (self.played.options.max_bond or 0):
                smaller = bond
            elif by_step > max(allowed, by_bond) and halvings < _MAX_HALVINGS:
                halvings += 1
            else:
                error = np.array([max(best.error, 0.0)])
                return Check(error, np.zeros(len(model.dims)), min(by_bond + by_step, 1.0))

    def _picture_bond(self, ends: ChainEnds) -> int:
        return larger_bond(max(_FIRST_BOND, ends.needed_bond))

    def factor(self, sites: Sites) -> np.ndarray:
        ends = self._ends(self.played.model)
        line = ends.line
        start = line.packed(ends.initial, self._picture_bond(ends))
        return line.as_state(self._run(line, -1).final(start)).matrix(sites)

    def overlaps(self, states: Sequence[State], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = self._ends(self.played.model)
        line = ends.line
        run = self._run(line, -1)
        needed = (ChainEnds(line, own, own).needed_bond for own in states)
        bond = max(self._picture_bond(ends), *needed)
        start, *bras = (line.packed(state, bond) for state in (ends.initial, *states))
        stops = np.round(slots * run.turns / self.played.seen.num_tslots).astype(int).tolist()
        path = run.states(start, list(zip([0, *stops], stops)))
        return slots, np.array([[now.fidelity(bra) for bra in bras] for now in path])
