"""What one step must achieve, at any duration: it gives the control problem for each."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._control.objective import Objective
from .._control.parameters import Drive, ParameterMap
from .._control.problem import ControlProblem
from .._control.tones import Tone, Tones
from .._control.waveforms import Held
from .._model.ensemble import Trajectory
from .._model.pulse import change_points
from .._model.terms import Sites
from .._strategies.plan import Window
from .policy import Policy

#: A goal's cost, its number of controls, the places of its subsystem, and the shape of its ket.
Kind = tuple[str, int, Sites, Sites]
Pace = tuple[str, int, int, Sites]


@dataclass(frozen=True)
class Slots:
    """What is known of a step's length. The first two leave out the drive's overhead."""

    estimate: int
    least: int
    hold: int  # for how many an amplitude can stay the same with no real loss of control
    quantum: int = 1
    allowed: tuple[int, int | None] = (1, None)  # by the device
    start: int = 0  # its first one, in the order of optimisation


@dataclass(frozen=True, eq=False)
class Goal:
    """A step as a plain value: its sites, where it starts, its cost, its drives and its
    optimiser."""

    window: Window
    trajectories: tuple[Trajectory, ...]
    objective: Objective
    drive: Drive
    slots: Slots
    policy: Policy
    buffer: Sites = ()  # the sites among its kets' axes that are not driven
    first_size: float = 1.0  # of the first random start
    has_carriers: bool = False  # a stretched pulse would be off resonance
    detunings: tuple[bool, ...] = ()  # for each control, whether it only shifts levels
    is_gate: bool = False
    best_effort: bool = False  # the goal may well be out of reach
    half_turn: np.ndarray | None = None  # [slot, control], if its random starts get an echo
    tones: tuple[Tone, ...] = ()  # on which it starts, if it has carriers
    optimizer: type | None = None  # a subclass of qtrl's, in place of ours
    max_iter: int | None = None  # of each descent

    @property
    def wanted(self) -> float:
        return self.objective.wanted

    @property
    def most(self) -> float:
        return self.objective.most

    @property
    def all_sites(self) -> Sites:
        """The window's, and then its buffer's."""
        return (*self.window.sites, *self.window.buffer)

    @cached_property
    def _shape(self) -> Sites:
        return self.trajectories[0].starts.shape[1:]

    @property
    def kind(self) -> Kind:
        """Goals of one kind can start from each other's pulse."""
        places = tuple(map(self.window.sites.index, self.window.subsystem))
        return self.window.move.value, len(self.drive.sent), places, self._shape

    @cached_property
    def fingerprint(self) -> bytes:
        """The same for goals of one kind whose Hamiltonians are equal."""
        block = self.trajectories[0].block
        digest = hashlib.sha256(repr(self.kind).encode())
        for terms in (block.drift, *block.controls):
            for sites in sorted(terms):
                digest.update(repr(sites).encode() + terms[sites].toarray().round(12).tobytes())
        return digest.digest()

    @property
    def pace(self) -> Pace:
        """Goals that take about as long: those of one kind, and their mirror images."""
        cost, controls, places, shape = self.kind
        return cost, controls, len(places), shape

    def is_met_already(self) -> bool:
        starts = np.concatenate([one.starts for one in self.trajectories])
        phases = np.zeros(len(self.objective.readout.numbers))
        return self.objective(starts, phases).error <= 1e-3 * self.wanted

    def _hold(self, slots: int, finer: int) -> int:
        """A gate or an ensemble needs more variables than freedoms. One state tries fewer first."""
        hold = max(1, min(self.slots.hold, slots // self.policy.min_runs))
        levels = math.prod(self._shape[: len(self.window.sites)])
        kets = min(math.prod(self._shape) // levels, levels)
        members = sum(len(one.starts) for one in self.trajectories if one.given_shape is None)
        members = members if members > self.policy.many_members else 1
        if self.objective.twins:
            members *= 2
        variables = self.policy.variables_per_freedom * members * kets * (2 * levels - kets)
        ample = int(slots * len(self.drive.sent) / variables)
        needs_all = (self.is_gate and not self.buffer) or members > 1
        return max(min(hold, ample), 1 if needs_all else hold // finer, 1)

    def problem(
        self,
        slots: int,
        start: np.ndarray | None = None,
        finer: int = 1,
        size: float = 1.0,
        on_tones: bool = False,
    ) -> ControlProblem:
        """Its runs can hold the pulse `start`; or are `finer`, for a random one of this `size`."""
        drive = self.drive
        changes = np.zeros(0, int)
        polar = size == math.inf
        if start is not None:
            is_switched = drive.switches is not None and len(drive.switches) > 1
            changes = change_points(np.hstack([start, drive.switches]) if is_switched else start)  # type: ignore[list-item]
            sizes = [np.hypot(start[:, x], start[:, y]) / top for x, y, top in drive.limits.discs]
            polar = bool(sizes) and bool(np.median(sizes) > 0.95)
        waveform = drive.waveform(slots, self._hold(slots, finer), changes, polar)
        if on_tones and isinstance(waveform, Held):
            waveform = Tones(replace(waveform, polar=False), self.tones)
        rest = self.objective, self.all_sites, self.buffer
        return ControlProblem(self.trajectories, ParameterMap(drive, waveform), *rest)
