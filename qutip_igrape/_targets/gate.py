"""A gate, as a batch of K kets and their targets."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from .._engine import costs
from .._inputs.convert import padded_state
from .._model.gates import with_empty
from .._model.model import Model
from .._model.oscillators import padded
from .._model.terms import Sites
from .._states.states import Ket
from .ends import Ends
from .support import UNLIKE_A_STATE


def gate_kets(matrix: np.ndarray, model: Model, empty: Sites = ()) -> tuple[Ket, Ket]:
    """The batches before and after a gate on all of a system's qubits. The `empty` ones of those
    start in level 0."""
    inputs = with_empty(model.qubits, empty)
    levels = [1 if site in model.ancillas else 2 for site in model.sites]
    before, after = (
        padded(own[:, inputs].reshape(*levels, -1) / np.sqrt(len(inputs)), model.dims)
        for own in (np.eye(len(matrix), dtype=complex), matrix.astype(complex))
    )
    return Ket(before, model.sites), Ket(after, model.sites)


class GateEnds(Ends[Ket]):
    """The batch is one state, ``sum_k |initial_k>|k> / sqrt(K)``. So its overlap with the targets'
    gives ``|sum_k <target_k|U|initial_k>|^2 / K^2``, and the master equation the same of a map."""

    noun = "a gate"
    refusals = UNLIKE_A_STATE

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

    def with_environment(self, sites: Sites) -> "GateEnds":
        """With these sites, which had the identity and the fastest labels, in level 0 instead."""

        def without(batch: Ket) -> Ket:
            own = batch.sites or ()
            levels = tuple(0 if site in sites else slice(None) for site in own)
            tensor = batch.tensor[*levels, :: 2 ** len(sites)]
            return Ket(tensor / np.linalg.norm(tensor), tuple(s for s in own if s not in sites))

        ground = tuple((site, np.ones((1, 1))) for site in sites)
        options = replace(self.options, environment=(*self.options.environment, *ground))
        initial = without(cast(Ket, self.initial))
        return GateEnds(self.given, options, initial, without(self.target), self.is_open)
