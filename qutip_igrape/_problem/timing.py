"""A run's time grid: the slot length, the slots that were asked for, and first estimates."""

import math
from enum import Enum

import numpy as np

from .._control.waveforms import ramp_slots
from .._inputs.options import Options
from .._model.clock import round_down
from .._model.terms import Sites
from .._strategies.layout import Layout
from .._strategies.plan import Plan, Resumed, Stage, Window
from .guess import Guess
from .scales import Scales

#: The slots that a pulse has at least, if we choose their length; and the shortest pulse.
_RESOLUTION = 32
_FINE_RESOLUTION = 120
#: Where a device says nothing of its lines, pulses rise over so many samples, so that a generator
#: can play them. No sample then differs from the last by over `MAX_CHIP_STEP` of the bound.
_CHIP_RAMP = 8
MAX_CHIP_STEP = 0.8
#: A control with no bound could still jump far, so it rises over so many samples.
_UNBOUNDED_RAMP = 40
#: That longer rise takes at most this share of a given duration.
_RAMP_SHARE = 0.1


class Durations(Enum):
    """How free durations are searched."""

    BY_STAGE = "one for each stage"
    BY_KIND = "on one window of each kind, which the others follow"
    BY_WINDOW = "one for each window, which starts once its own sites are free"


def _fits(guess: Guess, options: Options, clock: float | None) -> bool:
    """Has an earlier result the clock, the slots and the duration that are asked for?"""
    pulse = guess.pulse
    slots = options.num_tslots
    total = sum(slots) if isinstance(slots, tuple) else slots
    duration = pulse.num_tslots * pulse.dt
    asked = options.evo_time if isinstance(options.evo_time, float) else duration
    is_same_time = math.isclose(clock or pulse.dt, pulse.dt) and math.isclose(asked, duration)
    return is_same_time and total in (None, pulse.num_tslots)


class Timing:
    def __init__(
        self,
        layout: Layout,
        options: Options,
        guess: Guess | None,
        resumed: Resumed | None,
        may_smooth: bool,
        starts_at_rest: bool,
        is_local: bool,
    ) -> None:
        model = layout.model
        self._layout = layout
        self._options = options
        self._is_local = is_local
        self.reach = options.max_amps(model)
        self.lines = options.lines(model)
        is_prescribed = options.bandwidth or options.shape or options.electronics
        device = model.device
        has_no_modulator = device.pulser and not (
            device.electronics and device.electronics._filters
        )
        is_sharp = device.is_calibrated_chip or has_no_modulator
        self.needs_smoothness = bool(is_sharp and not is_prescribed)
        self.smooths = may_smooth and self.needs_smoothness
        self.scales = Scales(model, self.reach)
        self._durations: dict[tuple[Sites, Sites, str], float] = {}
        self.quantum = self.lines.granularity if self.lines else 1
        clock = self.lines.sample_time if self.lines else options.dt
        self._other_duration = None  # of an earlier result that must be resampled
        if guess and guess.pulse.dt and not _fits(guess, options, clock):
            self._other_duration = guess.pulse.num_tslots * guess.pulse.dt
            guess = None
        self._exact_dt = clock or (guess.pulse.dt if guess else None)
        self.given_dt = self._exact_dt or model.device.dt
        self.dt: float = self.given_dt or self.scales.resolving_dt()
        highest = max((noise.highest_frequency for noise in options.noise), default=0.0)
        if highest and not (clock or guess or options.num_tslots or device.electronics):
            self.dt = min(self.dt, round_down(0.5 / highest))
        # The device counts in its own samples, which the user's electronics may lengthen.
        ticks = self.dt / device.dt if device.electronics and device.dt else 1.0
        fewest, most = device.slot_range
        if most and device.pulser and device.electronics and device.electronics._filters:
            # It has room for the wait after the pulse. A start that moves needs one before it too.
            most -= 0 if starts_at_rest else device.electronics._pad // 2
        self.slot_range = (math.ceil(fewest / ticks - 1e-9), most and int(most / ticks + 1e-9))
        self.margin = math.ceil(device.margin / ticks - 1e-9)
        self.slots = options.num_tslots
        if guess:
            self._take_guess(guess)
        self._may_refine = not (self.given_dt or self.slots or resumed)
        if resumed:
            self.dt = resumed.dt
        if isinstance(options.evo_time, float):
            self._fit_duration(options.evo_time)
        elif self._other_duration and not (self.slots or options.wants_shortest):
            self.slots = self.rounded(math.ceil(self._other_duration / self.dt - 1e-6))
        elif self._other_duration and self.total and not (self.given_dt or resumed):
            self.dt = self._other_duration / self.total
        self._check_device()

    def _take_guess(self, guess: Guess) -> None:
        if self.total not in (None, guess.pulse.num_tslots):
            raise ValueError(
                f"num_tslots adds up to {self.total}, but init_amps has {guess.pulse.num_tslots} "
                "slots. Make them equal, or leave num_tslots out."
            )
        keeps_stages = guess.stage_slots and self._options.evo_time is None
        if self.slots is None and not (keeps_stages or self._options.wants_shortest):
            self.slots = guess.pulse.num_tslots

    def on_our_grid(self, guess: Guess) -> Guess:
        """An earlier result of another clock or duration is resampled."""
        if not self._other_duration:
            return guess
        sites = self._layout.model.sites
        scales = self.scales
        has_carriers = scales.needs_carriers(sites) or scales.weak_drive_period(sites) < math.inf
        slots = self.total or self.rounded(math.ceil(self._other_duration / self.dt))
        return guess.resampled(self.dt, slots, has_carriers)

    def _fit_duration(self, evo_time: float) -> None:
        count = evo_time / self.dt
        if not count < 1e15:
            raise ValueError(
                f"evo_time is {count:.0e} slots. Give it in the Hamiltonian's time unit."
            )
        if self.slots is None:
            if self.lines and not math.isclose(count, round(count), rel_tol=1e-9):
                raise self._off_the_clock(count)
            self.slots = max(math.ceil(count - 1e-6), _RESOLUTION if self._may_refine else 1)
        assert self.total is not None
        if self._exact_dt and not math.isclose(self.total, count, rel_tol=1e-9):
            raise ValueError(
                f"evo_time is {evo_time}, but {self.total} slots of {self.dt} make "
                f"{self.total * self.dt:.9g}. Give at most two of evo_time, num_tslots and dt; "
                "electronics fix dt, and an array as init_amps the slots."
            )
        self.dt = self._exact_dt or evo_time / self.total

    @property
    def _asked_by(self) -> str:
        if self._options.evo_time is not None:
            return "evo_time"
        return "init_amps" if self._options.num_tslots is None else "num_tslots"

    def _off_the_clock(self, count: float) -> ValueError:
        lower = max(int(count // self.quantum), 1) * self.quantum
        return ValueError(
            f"{self._asked_by} makes {count:.9g} samples of {self.dt:g}, but the electronics play "
            f"multiples of {self.quantum} (their granularity). Give num_tslots={lower} or "
            f"{lower + self.quantum}, which last {lower * self.dt:.12g} and "
            f"{(lower + self.quantum) * self.dt:.12g}."
        )

    def _check_device(self) -> None:
        fewest, most = self.slot_range
        if self.total and self.total % self.quantum:
            raise self._off_the_clock(self.total)
        if self.total and not fewest <= self.total <= (most or self.total):
            longest = f" and at most {most * self.dt:g}" if most else ""
            raise ValueError(
                f"{self._asked_by} makes a duration of {self.total * self.dt:g}, but the device "
                f"plays at least {fewest * self.dt:g}{longest}. Give one in that range."
            )

    def settle(self, plan: Plan) -> None:
        """Fit our own slot length to the plan, and check that the slots given are enough for it."""
        count = len(plan.stages)
        least = self.rounded(self.overhead(count > 1) + 1)
        if self._may_refine and self.slots is None:
            duration = sum(max(map(self._duration, stage)) for stage in plan.stages)
            slots = _FINE_RESOLUTION if self._options.wants_shortest else _RESOLUTION
            self.dt = min(self.dt, round_down(duration / slots)) if duration else self.dt
        elif (
            self.slots
            and (min(self.slots) if isinstance(self.slots, tuple) else self.slots // count) < least
        ):
            why = " to rise from zero and fall back" if self.ramp else ""
            if self._options.bandwidth:
                why = f" to ramp within bandwidth={self._options.bandwidth}"
            raise ValueError(
                f"{self._asked_by} is too small: each of the {count} steps in a row needs at least "
                f"{least} slots{why}. Give more, or None."
            )

    @property
    def total(self) -> int | None:
        return sum(self.slots) if isinstance(self.slots, tuple) else self.slots

    @property
    def ramp(self) -> int:
        """Of the control with the least bandwidth."""
        if not self.smooths:
            return max(self._ramps, default=0)
        if np.isfinite(self.reach).all():
            return _CHIP_RAMP
        room = _RAMP_SHARE * self.total if self.total else math.inf
        return int(np.clip(room, _CHIP_RAMP, _UNBOUNDED_RAMP))

    @property
    def _ramps(self) -> list[int]:
        return [
            ramp_slots(own, self.dt) for own in np.ravel(self._options.bandwidth or ()).tolist()
        ]

    def ramps(self, controls: Sites) -> Sites:
        """For each of these controls. Two with a bound on their magnitude must share theirs."""
        if not isinstance(self._options.bandwidth, tuple):
            return (self.ramp,) * len(controls)
        ramps = self._ramps
        for x, y, _ in self._options.pairs(self._layout.model):
            ramps[x] = ramps[y] = max(ramps[x], ramps[y])
        return tuple(ramps[control] for control in controls)

    def overhead(self, padded: bool = True) -> int:
        """The slots of a step in which it does no work."""
        pad = self.lines._pad if self.lines and padded else 0
        return self.ramp + pad + 2 * self.margin

    def rounded(self, slots: int) -> int:
        return -(-slots // self.quantum) * self.quantum

    def first_slots(self, plan: Plan) -> tuple[int, ...]:
        return (self.total,) if self.total else tuple(map(self.estimate, plan.stages))

    def longest(self, plan: Plan) -> int:
        return max(self.slots if isinstance(self.slots, tuple) else self.first_slots(plan))

    def has_time(self, plan: Plan) -> bool:
        return self.total is None or self.total >= sum(map(self.estimate, plan.stages))

    def _duration(self, window: Window) -> float:
        if window.name not in self._durations:
            sites = window.sites
            layout = self._layout
            parts = layout.controls(sites), layout.couplers(sites), self._is_local
            self._durations[window.name] = self.scales.duration(sites, window.subsystem, *parts)
        return (
            self._durations[window.name] * max(1, math.log2(window.rank // window.side_rank)) ** 2
        )

    def working(self, window: Window) -> int:
        """The slots that a window is first given for its work."""
        return max(math.ceil(self._duration(window) / self.dt), 4)

    def estimate(self, stage: Stage) -> int:
        """The slots with which a stage starts when its duration is free."""
        return self.rounded(max(map(self.working, stage)) + self.overhead())

    def least(self, window: Window) -> int:
        """The working slots below which a step is not shortened. Unbounded drives set no limit."""
        if np.isfinite(self.reach[list(self._layout.controls(window.sites))]).all():
            return 2
        working = self.working(window)
        if len(window.sites) > 1:
            return 2 + working // 4
        # A lone site gets one period of its drift, so that a resonant pulse can do the work.
        period = math.ceil(self.scales.period(window.sites[0]) / self.dt)
        return min(max(working, period), 4 * working)
