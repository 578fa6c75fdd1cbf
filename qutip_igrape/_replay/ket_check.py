"""The check on the whole ket, or the whole density matrix. It is exact."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from .._control.objective import Objective
from .._engine import costs
from .._engine.parallel import side_by_side
from .._model.ensemble import Ensemble
from .._model.model import Model
from .._model.pulse import Pulse
from .._model.terms import Sites
from .._states.network import State
from .._states.register import Register
from .._states.states import Density, Ket
from .played import Check, PlayedPulse

#: From so many amplitudes on, a second core is worth a second table.
_MIN_HALVED = 2**12


@dataclass(frozen=True)
class KetCheck:
    played: PlayedPulse

    def require_affordable(self) -> None:
        """The search has taken as much memory already."""

    def check(
        self, members: Ensemble, phases: np.ndarray | None, hint: np.ndarray | None, cores: int
    ) -> Check:
        played = self.played
        ends = played.ends
        free = list(ends.free)
        is_overlap = ends.aim is not None and ends.judged == ends.sites and not free
        is_overlap = is_overlap and len(ends.dressings) < 2
        if (
            is_overlap
            and ends.size >= _MIN_HALVED
            and not (ends.is_open or played.model.modulations)
        ):
            errors = np.array([self._met_halfway(model, cores) for model in members])
            return Check(errors, np.zeros(len(played.model.dims)))
        finals = played.finals(ends, members, cores=cores)
        if phases is None:
            weights = played.options.shares(len(members))
            hint = hint[free] if hint is not None and len(hint) > len(free) else hint
            best = Objective(ends.cost, 0, 0, ends.readout, weights).best_phases(finals, hint)
            phases = np.zeros(len(played.model.dims))
            phases[free] = (best + np.pi) % (2 * np.pi) - np.pi
        errors = costs.of_members(ends.cost, ends.readout(finals, phases[free]))[0]
        return Check(np.maximum(errors, 0), phases, played.stepping_error)

    def _met_halfway(self, member: Model, cores: int) -> float:
        """The start runs forwards and the target backwards, side by side."""
        ends = self.played.ends
        model, pulse = self.played.played_on(member)

        def carried(ket: np.ndarray, way: Pulse, slots: int, dt: float) -> Ket:
            half = Pulse(pulse.dt, slots, tuple(way.between(0, slots)))
            return Register(model, Ket(ket, ends.sites), dt).play_all(half).as_ket()

        aim = ends.dressed(np.asarray(ends.aim))
        early = pulse.num_tslots // 2
        forwards = partial(carried, ends.start, pulse, early, pulse.dt)
        backwards = partial(carried, aim, pulse.reversed(), pulse.num_tslots - early, -pulse.dt)
        ket, bra = side_by_side([forwards, backwards], cores)
        return max(1 - abs(bra.overlap(ket)) ** 2, 0.0)

    def factor(self, sites: Sites) -> np.ndarray:
        ends = self.played.ends
        (final,) = self.played.finals(ends, Ensemble((ends.model,)))
        if ends.is_open:
            return square_root(Density(final, ends.sites).of_sites(sites))
        return Ket(final, ends.sites).matrix(sites)

    def overlaps(self, states: Sequence[State], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = self.played.ends
        path = states_along(self.played, Ket(ends.start, ends.sites), slots)
        return slots, np.array(
            [[abs(now.as_ket().overlap(s.as_ket())) ** 2 for s in states] for now in path]
        )


def states_along(played: PlayedPulse, start: State, slots: np.ndarray) -> Iterator[State]:
    """A closed system's state at each of these steps of the signal that arrives."""
    model, pulse = played.played_on(played.ends.model)
    register = Register(model, start, pulse.dt)
    for first, stop in pairwise([0, *slots.tolist()]):
        for piece in pulse.between(first, stop):
            register.play(piece)
        register.wait(played.ends.sites, stop)
        yield register.state


def square_root(density: np.ndarray) -> np.ndarray:
    weights, vectors = np.linalg.eigh(density)
    return vectors * np.sqrt(np.maximum(weights, 0))
