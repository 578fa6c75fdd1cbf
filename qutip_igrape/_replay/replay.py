"""The fidelity of an assembled pulse: on the whole ket, as a circuit, or as an evolving network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._control.ends import Ends, is_open_problem
from .._control.flow import Flow, exact_propagator
from .._control.objective import Objective
from .._engine import costs
from .._engine.exact import EXACT
from .._engine.parallel import side_by_side
from .._model import terms as _terms
from .._model.contraction import TooCostly, order_for
from .._model.ensemble import Ensemble, Trajectory
from .._model.gauge import along
from .._model.model import Model
from .._model.network import Bond, Network, State
from .._model.options import Options
from .._model.pulse import Pulse, change_points
from .._model.register import Register
from .._model.states import Density, Ket, Observable
from .._model.terms import Sites, Terms
from . import playback
from .circuit import Circuit
from .evolved import COARSE, FINE, Clusters, Evolved, fidelity_of, overlap_of

#: The dimension up to which a sweep is played on its whole ket: if it is also a circuit of small
#: gates, and if it is not.
_MAX_WHOLE, _MAX_WHOLE_TIED = 2**12, 2**16
_MAX_ISLAND = 1024
#: From so many amplitudes on, a second core is worth a second table.
_MIN_HALVED = 2**12
#: Operators that vary are followed until halving the steps moves the final state by less than this.
_FOLLOWED, _MAX_SEGMENTS = 1e-7, 2**19


@dataclass(frozen=True)
class Check:
    fidelities: np.ndarray  # of each member; for an observable, one less its scaled cost
    phases: np.ndarray  # one for each site
    uncertainty: float = 0.0


@dataclass(frozen=True, eq=False)
class Replay:
    model: Model
    pulse: Pulse  # as it is sent
    initial: State | Density
    target: State | Density | Observable
    bonds: tuple[Bond, ...] | None  # of a sweep, whose pieces are small
    options: Options
    known_ends: Ends | None = None
    resting_dims: Sites | None = None  # the levels that a site needs while it is not driven

    @cached_property
    def ends(self) -> Ends:
        is_open = is_open_problem(self.model, self.options, self.initial, self.target)
        return self.known_ends or Ends(self.model, self.options, self.initial, self.target, is_open)

    @cached_property
    def seen(self) -> Pulse:
        return playback.seen_pulse(self.pulse, self.model, self.options.lines(self.model))

    @cached_property
    def _following(self) -> tuple[Pulse, float]:
        """The pulse on steps that follow the operators that vary, and the error that is left."""
        ends, substeps, last = self.ends, 1, None
        while True:
            pulse = playback.followed(self.seen, self.model, substeps)
            final = self.finals(ends, Ensemble((ends.model,)), pulse=pulse)
            error = np.inf if last is None else float(np.linalg.norm(final - last))
            if error <= _FOLLOWED or (last is not None and pulse.num_tslots > _MAX_SEGMENTS):
                return pulse, 2 * error
            substeps, last = 2 * substeps, final

    @cached_property
    def arriving(self) -> Pulse:
        """Constant coefficients for the controls of `playback.with_couplers_as_controls`."""
        return self._following[0] if self.model.modulations else self.seen

    def played_on(self, model: Model) -> tuple[Model, Pulse]:
        """A constant model and a pulse in pieces that are apart, unless couplings only can wait."""
        model, pulse, lines = (
            playback.with_couplers_as_controls(model),
            self.arriving,
            self.options.lines(model),
        )
        if self.ends.sites != model.sites:
            pulse = playback.restricted(pulse, model, self.ends.sites)
        islands = model.loosened if self.is_circuit else model
        is_spread = self.is_large and max((len(p.controls) for p in pulse.pieces), default=0) > 16
        if (lines and lines._has_crosstalk) or is_spread or not pulse.is_apart(islands):
            pulse = pulse.separated(islands)
        return model, pulse

    @cached_property
    def is_tied(self) -> bool:
        """Do always-on couplings, or the dressed basis, keep it from being a circuit?"""
        for model in (self.model, *self.options.ensemble):
            is_island_large = (
                max(map(model.dim, set(model.loosened.island_of.values()))) > _MAX_ISLAND
            )
            if is_island_large or (
                self.options.basis == "dressed" and not _terms.is_diagonal(model.idle)
            ):
                return True
        return False

    @cached_property
    def is_large(self) -> bool:
        size = self.model.dim(self.model.sites)
        return bool(self.bonds) and size > (_MAX_WHOLE_TIED if self.is_tied else _MAX_WHOLE)

    @property
    def is_circuit(self) -> bool:
        return self.is_large and not self.is_tied

    @cached_property
    def networks(self) -> tuple[Network, Network]:
        states: Any = self.initial, self.target
        initial, target = (
            s if isinstance(s, Network) else along(s, self.bonds or ()) for s in states
        )
        return initial, target

    def require_affordable(self) -> None:
        """On a tree, a contraction costs as much as a few windows. Loops can make it costly."""
        if self.is_large and self.is_tied:
            Clusters(playback.with_couplers_as_controls(self.model), 1)
        if not self.is_circuit:
            return
        initial, target = self.networks
        has_loops = len({*initial.weights, *target.weights}) >= len(self.model.dims)
        if has_loops or self.model.loosened is not self.model:
            try:
                order_for(
                    Circuit(self.model, self.pulse, initial, sketch=True).overlap(target).tensors
                )
            except TooCostly as error:
                raise ValueError(f"the fidelity for target could not be checked: {error}") from None

    def finals(
        self,
        ends: Ends,
        members: Ensemble,
        c_ops: Sequence[Terms] | None = None,
        pause: Callable[[], None] = lambda: None,
        pulse: Pulse | None = None,
        start: np.ndarray | None = None,
        cores: int = 1,
    ) -> np.ndarray:
        """[member, ...]: the final kets, or the density matrices if `ends` is open."""
        model, sites, start = self.model, ends.sites, ends.start if start is None else start
        if not (ends.is_open or model.modulations or members.stacks(start.size)):
            played = map(self.played_on, members)
            registers = ((Register(own, Ket(start, sites), p.dt), p) for own, p in played)
            return np.array([register.play_all(p).as_ket().tensor for register, p in registers])
        pulse, count = pulse or self.arriving, len(model.unrolled.controls)
        controls = ends.model.control_index.within(sites)
        couplers = model.coupler_index.within(sites)
        columns = [*controls, *range(len(model.controls), count), *np.add(count, couplers).tolist()]
        edges = change_points(amps := pulse.amps(columns))
        jumps = (self.options.c_ops if c_ops is None else c_ops) if ends.is_open else None

        def played_through(one: Trajectory) -> np.ndarray:
            flow = Flow([one], [exact_propagator(one, EXACT, pause)])
            return flow.propagate(amps[edges[:-1]], np.diff(edges) * pulse.dt)

        trajectories = members.trajectories(sites, start, controls, (), couplers, jumps)
        calls = [partial(played_through, one) for one in trajectories]
        return np.concatenate(side_by_side(calls, cores))

    def evolved(self, model: Model, accuracy: Any, *losses: Any) -> Evolved:
        whole = playback.with_couplers_as_controls(model)
        is_dressed = self.options.basis == "dressed"
        return Evolved(
            whole,
            self.seen,
            self.networks[0],
            is_dressed,
            accuracy,
            self.resting_dims or model.dims,
            *losses,
        )

    def check(
        self,
        members: Ensemble,
        phases: np.ndarray | None = None,
        hint: np.ndarray | None = None,
        cores: int = 1,
    ) -> Check:
        """With these `phases`, or else with the best of those that are free."""
        ends, zeros = self.ends, np.zeros(len(self.model.dims))
        phases = phases if ends.free else zeros
        if self.is_large:
            return self._contracted(members, phases, cores)
        is_overlap = ends.aim is not None and ends.judged == ends.sites and not ends.free
        if is_overlap and ends.size >= _MIN_HALVED and not (ends.is_open or self.model.modulations):
            return Check(np.array([self._met_halfway(model, cores) for model in members]), zeros)
        finals, free = self.finals(ends, members, cores=cores), list(ends.free)
        if phases is None:
            objective = Objective(ends.cost, 0, 0, ends.readout, self.options.shares(len(members)))
            zeros[free] = (objective.best_phases(finals, hint) + np.pi) % (2 * np.pi) - np.pi
            phases = zeros
        values = costs.of_members(ends.cost, ends.readout(finals, phases[free]))[0]
        return Check(
            np.minimum(1 - values, 1), phases, self._following[1] if self.model.modulations else 0.0
        )

    def _met_halfway(self, member: Model, cores: int) -> float:
        """The start runs forwards and the target backwards, side by side."""
        ends, (model, pulse) = self.ends, self.played_on(member)

        def carried(ket: np.ndarray, way: Pulse, slots: int, dt: float) -> Any:
            half = Pulse(pulse.dt, slots, tuple(way.between(0, slots)))
            return Register(model, Ket(ket, ends.sites), dt).play_all(half)

        aim, early = ends.dressed(np.asarray(ends.aim)), pulse.num_tslots // 2
        forwards = partial(carried, ends.start, pulse, early, pulse.dt)
        backwards = partial(carried, aim, pulse.reversed(), pulse.num_tslots - early, -pulse.dt)
        ket, bra = side_by_side([forwards, backwards], cores)
        return min(abs(bra.overlap(ket)) ** 2, 1.0)

    def _contracted(self, members: Ensemble, phases: np.ndarray | None, cores: int) -> Check:
        """The phases are those that suit the middle member."""
        models, found = list(members), {}
        for index in dict.fromkeys([len(models) // 2, *range(len(models))]):
            if self.is_tied:
                calls = [partial(self.evolved, models[index], own) for own in (FINE, COARSE)]
                runs = side_by_side(calls, cores)
                *found[index], phases = fidelity_of(runs, self.networks[1], phases)
            else:
                overlap = Circuit(*self.played_on(models[index]), self.networks[0]).overlap(
                    self.networks[1]
                )
                phases = overlap.best_phases() if phases is None else phases
                found[index] = [overlap.fidelity(phases), 0.0]
        fidelities, uncertainties = np.transpose([found[index] for index in sorted(found)])
        return Check(fidelities, np.asarray(phases), float(uncertainties.max()))

    def fidelity(self, model: Model | None = None, phases: np.ndarray | None = None) -> float:
        """On our own model, or on a perturbed one."""
        members = Ensemble((self.ends.prepared(model) if model else self.ends.model,))
        return float(self.check(members, phases).fidelities[0])

    def factor(self, sites: Sites) -> np.ndarray:
        """A matrix M such that ``M @ M.conj().T`` is the final state of these sites."""
        ends = self.ends
        if self.is_large and self.is_tied:
            ket = self.evolved(self.model, COARSE).state.network(1e-7)[0].purified(sites)
            return ket.reshape(self.model.dim(sites), -1)
        if self.is_large and len(sites) < len(self.model.dims):
            density = Circuit(*self.played_on(self.model), self.networks[0]).density(sites)
        else:
            (final,) = self.finals(ends, Ensemble((ends.model,)))
            if not ends.is_open:
                return Ket(final, ends.sites).matrix(sites)
            density = Density(final, ends.sites).of_sites(sites)
        weights, vectors = np.linalg.eigh(density)
        return vectors * np.sqrt(np.maximum(weights, 0))

    def overlaps(self, states: Sequence[State], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On a large register: steps near these, and the populations [step, state] there."""
        aims = [replace(self, target=state).networks[1] for state in states]
        model, whole = self.played_on(self.model) if self.is_circuit else (self.model, self.seen)
        rows = []
        for slot in slots.tolist() if self.is_circuit else ():
            circuit = Circuit(
                model, Pulse(whole.dt, slot, tuple(whole.between(0, slot))), self.networks[0]
            )
            rows.append([circuit.overlap(aim).fidelity() for aim in aims])
        if self.is_circuit:
            return slots, np.array(rows)
        run = self.evolved(model, COARSE, (), lambda: None, slots.tolist())
        found = [
            [overlap_of(state, aim)[0].fidelity() for aim in aims]
            for state in run.snapshots.values()
        ]
        return np.array(list(run.snapshots)), np.array(found)
