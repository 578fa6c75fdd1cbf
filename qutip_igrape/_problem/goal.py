"""What one step must achieve, at any duration: it gives the control problem for each."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from .._control.objective import Objective
from .._control.parameters import Drive, ParameterMap
from .._control.problem import ControlProblem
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
        self, slots: int, start: np.ndarray | None = None, finer: int = 1, size: float = 1.0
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
        rest = self.objective, self.all_sites, self.buffer
        return ControlProblem(self.trajectories, ParameterMap(drive, waveform), *rest)

    def echo(self, slots: int) -> np.ndarray | None:
        """Half turns at a quarter and at three quarters of the time, if that leaves room."""
        turn = self.half_turn
        if turn is None or len(turn) > self.policy.echo_share * (slots - self.drive.overhead) / 2:
            return None
        amps = np.zeros((slots, turn.shape[1]))
        for middle in (slots // 4, 3 * slots // 4):
            first = middle - len(turn) // 2
            amps[first : first + len(turn)] = turn
        return amps

    def passages(
        self, slots: int, pace: float = 1.0, middle: float = 0.0
    ) -> tuple[np.ndarray, ...]:
        """Adiabatic pulses: the drives rise and fall, while the detunings cross their range.

        Halfway they are `middle` Rabi frequencies past zero, and keep `pace` of their mean rate.
        """
        limits = self.drive.limits
        policy = self.policy
        shifts = np.array(self.detunings, bool)
        peaks = np.where(limits.upper > 0, limits.upper, limits.lower)
        if not shifts.any() or shifts.all() or not np.isfinite(peaks[~shifts]).all():
            return ()
        times = (np.arange(slots)[:, None] + 0.5) / slots
        drives = np.minimum(np.minimum(times, 1 - times) / policy.passage_rise, 1)
        rabi = abs(peaks * limits.norms)[~shifts].max()
        place = 2 * times - 1
        way_done = pace * place + (1 - pace) * place**5
        detuning = rabi * (policy.passage_width * way_done + middle * (1 - place**2))
        ramp = detuning / np.where(limits.norms > 0, limits.norms, np.inf)
        pulses = (np.where(shifts, way * ramp, drives * peaks) for way in (1, -1))
        return tuple(np.clip(pulse, limits.lower, limits.upper) for pulse in pulses)

    def ramps(self, slots: int) -> tuple[np.ndarray, ...]:
        """Pulses on which all controls go together from rest or a bound to another of those."""
        limits = self.drive.limits
        if not np.isfinite(limits.upper - limits.lower).all():
            return ()
        levels = np.unique(
            [limits.lower, np.clip(0, limits.lower, limits.upper), limits.upper], axis=0
        )
        return tuple(np.linspace(first, last, slots) for first, last in permutations(levels, 2))

    def plateaus(self, slots: int, seed: int) -> tuple[np.ndarray, ...]:
        """Pulses that hold the controls that tune the system at random places in their range.

        A gate may need a resonance far from rest, which small random pulses never meet.
        """
        drive = self.drive
        limits = drive.limits
        are_nonlinear = [any(part.reads([a]) for part in drive.nonlinear) for a in drive.sent]
        tunes = (np.array(self.detunings, bool) & self.is_gate) | np.array(are_nonlinear, bool)
        tunes &= np.isfinite(limits.upper - limits.lower)
        if not tunes.any() or drive.shape:
            return ()
        low = np.where(tunes, limits.lower, 0)
        high = np.where(tunes, limits.upper, 0)
        heights = np.random.default_rng(seed).uniform(low, high, (self.policy.plateaus, len(low)))
        return tuple(np.tile(row, (slots, 1)) for row in heights)

    def resized(self, amps: np.ndarray, slots: int) -> np.ndarray:
        """The same pulse in another number of slots: with its shape and area, or its carriers."""
        if self.has_carriers:
            return np.pad(amps[:slots], ((0, max(slots - len(amps), 0)), (0, 0)))
        places = ((np.arange(slots) + 0.5) * len(amps) / slots).astype(int)
        return amps[places] * (len(amps) / slots)
