"""The two checks of a sweep whose ket is too large: as a circuit, and as an evolving network."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._engine.parallel import side_by_side
from .._model.ensemble import Ensemble
from .._model.model import Model
from .._model.pulse import Pulse
from .._model.terms import Sites, Terms
from .._states.contraction import TooCostly, order_for
from .._states.network import State
from .circuit import Circuit
from .evolved import COARSE, FINE, Accuracy, Clusters, EvolvedNetwork, fidelity_of, overlap_of
from .ket_check import KetCheck, square_root
from .playback import with_couplers_as_controls
from .played import Check, PlayedPulse


@dataclass(frozen=True)
class _ByContraction(ABC):
    played: PlayedPulse

    @abstractmethod
    def _fidelity(
        self, model: Model, phases: np.ndarray | None, cores: int
    ) -> tuple[float, float, np.ndarray]:
        """With its uncertainty; and the `phases`, which are the best ones if they were None."""

    def check(
        self, members: Ensemble, phases: np.ndarray | None, hint: np.ndarray | None, cores: int
    ) -> Check:
        """The phases are those that suit the middle member."""
        models = list(members)
        fidelities = np.zeros(len(models))
        doubts = np.zeros(len(models))
        for index in dict.fromkeys([len(models) // 2, *range(len(models))]):
            fidelities[index], doubts[index], phases = self._fidelity(models[index], phases, cores)
        return Check(1 - fidelities, np.asarray(phases), float(doubts.max()))


class CircuitCheck(_ByContraction):
    """Exact, where couplings are switched or diagonal."""

    def _circuit(self, model: Model) -> Circuit:
        return Circuit(*self.played.played_on(model, may_wait=True), self.played.networks[0])

    def require_affordable(self) -> None:
        """On a tree, a contraction costs as much as a few windows. Loops can make it costly."""
        model = self.played.model
        initial, target = self.played.networks
        has_loops = len({*initial.weights, *target.weights}) >= len(model.dims)
        if has_loops or model.without_diagonal_couplings is not model:
            sketch = Circuit(model, self.played.pulse, initial, sketch=True)
            try:
                order_for(sketch.overlap(target).tensors)
            except TooCostly as error:
                raise ValueError(f"the fidelity for target could not be checked: {error}") from None

    def _fidelity(
        self, model: Model, phases: np.ndarray | None, cores: int
    ) -> tuple[float, float, np.ndarray]:
        overlap = self._circuit(model).overlap(self.played.networks[1])
        phases = overlap.best_phases() if phases is None else phases
        return overlap.fidelity(phases), 0.0, phases

    def factor(self, sites: Sites) -> np.ndarray:
        if sites == self.played.model.sites:
            return KetCheck(self.played).factor(sites)
        return square_root(self._circuit(self.played.model).density(sites))

    def overlaps(self, states: Sequence[State], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        aims = [self.played.as_network(state) for state in states]
        model, whole = self.played.played_on(self.played.model, may_wait=True)
        rows = []
        for slot in slots.tolist():
            so_far = Pulse(whole.dt, slot, tuple(whole.between(0, slot)))
            circuit = Circuit(model, so_far, self.played.networks[0])
            rows.append([circuit.overlap(aim).fidelity() for aim in aims])
        return slots, np.array(rows)


class EvolutionCheck(_ByContraction):
    """Under any always-on couplings of pairs. It truncates, and says by how much."""

    def evolved(
        self,
        model: Model,
        accuracy: Accuracy,
        c_ops: Sequence[Terms] = (),
        pause: Callable[[], None] = lambda: None,
        marks: Sequence[int] = (),
    ) -> EvolvedNetwork:
        played = self.played
        return EvolvedNetwork(
            with_couplers_as_controls(model),
            played.seen,
            played.networks[0],
            played.options.basis == "dressed",
            accuracy,
            played.resting_dims or model.dims,
            c_ops,
            pause,
            marks,
        )

    def require_affordable(self) -> None:
        Clusters(with_couplers_as_controls(self.played.model), 1)

    def _fidelity(
        self, model: Model, phases: np.ndarray | None, cores: int
    ) -> tuple[float, float, np.ndarray]:
        calls = [partial(self.evolved, model, accuracy) for accuracy in (FINE, COARSE)]
        return fidelity_of(side_by_side(calls, cores), self.played.networks[1], phases)

    def rough_error(self, model: Model, phases: np.ndarray) -> float:
        """At a third of the cost. Most of its own error cancels between models that are near."""
        overlap, _ = overlap_of(self.evolved(model, COARSE).state, self.played.networks[1])
        return 1 - overlap.fidelity(phases)

    def factor(self, sites: Sites) -> np.ndarray:
        model = self.played.model
        network, _ = self.evolved(model, COARSE).state.network(1e-7)
        return network.purified(sites).reshape(model.dim(sites), -1)

    def overlaps(self, states: Sequence[State], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        aims = [self.played.as_network(state) for state in states]
        snapshots = self.evolved(self.played.model, COARSE, marks=slots.tolist()).snapshots
        rows = [[overlap_of(now, aim)[0].fidelity() for aim in aims] for now in snapshots.values()]
        return np.array(list(snapshots)), np.array(rows)
