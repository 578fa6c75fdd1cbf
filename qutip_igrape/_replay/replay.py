"""The figures of an assembled pulse, by the check that suits it."""

import math
from functools import cached_property

import numpy as np

from .._model import terms as _terms
from .._model.dressing import DressedEnergies
from .._model.ensemble import Ensemble
from .._model.model import Model
from .._targets.circuit import Circuit
from .block_check import BlockCheck
from .chain_check import ChainCheck
from .ket_check import KetCheck
from .network_checks import CircuitCheck, EvolutionCheck
from .played import Check, Checker, PlayedPulse

#: The dimension up to which a sweep is played on its whole ket: if it is also a circuit of small
#: gates, and if it is not.
_MAX_WHOLE = 2**12
MAX_WHOLE_COUPLED = 2**16
#: And that up to which a pulse is that was found on a matrix product state.
_MAX_WHOLE_CHAIN = 2**20
_MAX_ISLAND = 1024


class Replay(PlayedPulse):
    @cached_property
    def has_small_gates(self) -> bool:
        """Always-on couplings, or the dressed basis, keep a pulse from being a circuit."""
        for model in (self.model, *self.options.ensemble):
            largest = max(map(model.dim, set(model.without_diagonal_couplings.island_of.values())))
            is_dressed = self.options.basis == "dressed" and not _terms.is_diagonal(model.idle)
            if largest > _MAX_ISLAND or is_dressed:
                return False
        return True

    @cached_property
    def checker(self) -> Checker:
        if isinstance(self.target, Circuit):
            return BlockCheck(self)
        size = self.model.dim(self.model.sites)
        if self.options.max_bond and size > _MAX_WHOLE_CHAIN:
            return ChainCheck(self)
        if not self.bonds:
            return KetCheck(self)
        if self.has_small_gates:
            return CircuitCheck(self) if size > _MAX_WHOLE else KetCheck(self)
        return EvolutionCheck(self) if size > MAX_WHOLE_COUPLED else KetCheck(self)

    @property
    def is_large(self) -> bool:
        """Is its ket never formed?"""
        return not isinstance(self.checker, KetCheck)

    def check(
        self,
        members: Ensemble,
        phases: np.ndarray | None = None,
        hint: np.ndarray | None = None,
        cores: int = 1,
    ) -> Check:
        """With these `phases`, or else with the best of those that are free."""
        phases = phases if self.ends.free else np.zeros(len(self.model.dims))
        return self.checker.check(members, phases, hint, cores)

    def idle_phases(self) -> np.ndarray:
        """With free phases, those that undo the drift of each site that a gate leaves out."""
        model = self.model
        phases = np.zeros(len(model.dims))
        if not (self.options.free_phases and self.ends.batch):
            return phases
        energies = DressedEnergies(model, self.options.fid_err_targ)
        for site in set(model.sites).difference(self.ends.sites):
            levels = energies[site,][:2]
            for pair in (key for key in model.couplings_on([site]) if len(key) == 2):
                levels = levels + energies[pair][:2, :2].mean(axis=1 - pair.index(site))
            angle = (levels[0] - levels[1]) * self.seen.dt * self.seen.num_tslots
            phases[site] = math.remainder(angle, 2 * np.pi)
        return phases

    def value(self, model: Model | None = None, phases: np.ndarray | None = None) -> float:
        """The fidelity, or the goal's other figure: on our own model, or on a perturbed one."""
        members = Ensemble((self.ends.prepared(model) if model else self.ends.model,))
        return self.ends.value_of(float(self.check(members, phases).errors[0]))
