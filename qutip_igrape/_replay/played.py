"""A pulse on its register: what arrives there, and the exact propagation of the whole ket."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle
from typing import Protocol

import numpy as np

from .._control.flow import Flow, exact_propagator
from .._engine.exact import EXACT
from .._engine.parallel import side_by_side
from .._inputs.options import Options
from .._model.ensemble import Ensemble, Trajectory
from .._model.model import Model
from .._model.pulse import Pulse, change_points
from .._model.terms import Sites, Terms
from .._states.gauge import along
from .._states.network import Bond, Network, State
from .._states.register import Register
from .._states.states import Density, Ket
from .._targets.choice import AnyEnds, AnyTarget, ends_of
from . import playback

#: Operators that vary are followed until halving the steps moves the final state by less than this.
_FOLLOWED = 1e-7
_MAX_SEGMENTS = 2**19


@dataclass(frozen=True)
class Check:
    errors: np.ndarray  # of each member
    phases: np.ndarray  # one for each site
    uncertainty: float = 0.0


class Checker(Protocol):
    """One way to the figures of a pulse."""

    def require_affordable(self) -> None:
        """Raise, before any search, if the check could not be made."""

    def check(
        self, members: Ensemble, phases: np.ndarray | None, hint: np.ndarray | None, cores: int
    ) -> Check:
        """With these `phases`, or else with the best ones, of which `hint` may be near."""

    def factor(self, sites: Sites) -> np.ndarray:
        """A matrix M such that ``M @ M.conj().T`` is the final state of these sites."""

    def overlaps(self, states: Sequence[State], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps near these, and the populations [step, state] there."""


@dataclass(frozen=True, eq=False)
class PlayedPulse:
    model: Model
    pulse: Pulse  # as it is sent
    initial: State | Density
    target: AnyTarget
    bonds: tuple[Bond, ...] | None  # of a sweep, whose pieces are small
    options: Options
    known_ends: AnyEnds | None = None
    resting_dims: Sites | None = None  # the levels that a site needs while it is not driven
    searched_bond: int = 0  # of the matrix product state on which the pulse was found

    @cached_property
    def ends(self) -> AnyEnds:
        return self.known_ends or ends_of(self.model, self.options, self.initial, self.target)

    @cached_property
    def seen(self) -> Pulse:
        return playback.seen_pulse(self.pulse, self.model, self.options.lines(self.model))

    @cached_property
    def _following(self) -> tuple[Pulse, float]:
        """The pulse on steps that follow the operators that vary, and the worst member's error."""
        ends = self.ends
        substeps = 1
        last = None
        while True:
            pulse = playback.followed(self.seen, self.model, substeps)
            final = self.finals(ends, ends.members, pulse=pulse).reshape(len(ends.members), -1)
            error = np.inf if last is None else float(np.linalg.norm(final - last, axis=1).max())
            if error <= _FOLLOWED or (last is not None and pulse.num_tslots > _MAX_SEGMENTS):
                return pulse, 2 * error
            substeps *= 2
            last = final

    @cached_property
    def arriving(self) -> Pulse:
        """Constant coefficients for the controls of `playback.with_couplers_as_controls`."""
        return self._following[0] if self.model.modulations else self.seen

    def arriving_on(self, member: Model) -> Pulse:
        """The same for a member, whose nonlinear terms may have values of their own."""
        if not member.nonlinear:
            return self.arriving
        return playback.seen_pulse(self.pulse, member, self.options.lines(self.model))

    @property
    def stepping_error(self) -> float:
        """What those constants may cost in fidelity."""
        return self._following[1] if self.model.modulations else 0.0

    def played_on(self, model: Model, may_wait: bool = False) -> tuple[Model, Pulse]:
        """A constant model, and a pulse in pieces that are apart.

        If diagonal couplings `may_wait`, they do not count as joining pieces.
        """
        lines = self.options.lines(model)
        pulse = self.arriving_on(model)
        model = playback.with_couplers_as_controls(model)
        if self.ends.sites != model.sites:
            pulse = playback.restricted(pulse, model, self.ends.sites)
        islands = model.without_diagonal_couplings if may_wait else model
        is_spread = self.bonds and max((len(p.controls) for p in pulse.pieces), default=0) > 16
        if (lines and lines._has_crosstalk) or is_spread or not pulse.is_apart(islands):
            pulse = pulse.separated(islands)
        return model, pulse

    def as_network(self, state: AnyTarget) -> Network:
        assert isinstance(state, State)
        return state if isinstance(state, Network) else along(state, self.bonds or ())

    @cached_property
    def networks(self) -> tuple[Network, Network]:
        return self.as_network(self.initial), self.as_network(self.target)

    def finals(
        self,
        ends: AnyEnds,
        members: Ensemble,
        c_ops: Sequence[Terms] | None = None,
        pause: Callable[[], None] = lambda: None,
        pulse: Pulse | None = None,
        start: np.ndarray | None = None,
        cores: int = 1,
    ) -> np.ndarray:
        """[member, ...]: the final kets, or the density matrices if `ends` is open."""
        model = self.model
        sites = ends.sites
        if members.has_own_coefficients:
            scaled = ([own.perturbed(s, 0.0) for own in members.systems] for s in members.factors)
            groups = (Ensemble(tuple(systems), offsets=members.offsets) for systems in scaled)
            return np.concatenate(
                [self.finals(ends, group, c_ops, pause, pulse, start, cores) for group in groups]
            )
        starts = ends.starts_of(members) if start is None else [start]
        if not (ends.is_open or model.modulations or members.stacks(starts[0].size)):
            played = zip(map(self.played_on, members), cycle(starts))
            registers = ((Register(own, Ket(ket, sites), p.dt), p) for (own, p), ket in played)
            return np.array([register.play_all(p).as_ket().tensor for register, p in registers])
        pulse = pulse or self.arriving_on(members.systems[0])
        count = len(model.unrolled.controls)
        controls = ends.model.control_index.within(sites)
        couplers = model.coupler_index.within(sites)
        columns = [*controls, *model.following(controls), *np.add(count, couplers).tolist()]
        amps = pulse.amps(columns)
        edges = change_points(amps)
        jumps = (self.options.c_ops if c_ops is None else c_ops) if ends.is_open else None

        def played_through(one: Trajectory) -> np.ndarray:
            flow = Flow([one], [exact_propagator(one, EXACT, pause)])
            return flow.propagate(amps[edges[:-1]], np.diff(edges) * pulse.dt)

        trajectories = members.trajectories(sites, starts, controls, (), couplers, jumps)
        calls = [partial(played_through, one) for one in trajectories]
        return np.concatenate(side_by_side(calls, cores))
