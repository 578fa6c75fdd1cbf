"""A run's time grid: the slot length, the slots that were asked for, and first estimates."""

import math

import numpy as np

from .._model.options import Options
from .._model.shaping import ramp_slots
from .._model.terms import Sites
from .._strategies.layout import Layout
from .._strategies.plan import Plan, Resumed, Stage, Window
from .guess import Guess
from .scales import Scales, round_down

#: Radians by which a site may turn in a run of slots with one amplitude: if it shares its drives,
#: which must then tell frequencies apart, and if it has its own.
_HOLD_SHARED, _HOLD_OWN = 4.0, 10.0
#: From this many sites on, propagation costs far more than the optimiser's step, and runs of half
#: the length pay with fewer iterations.
_MANY_SITES = 8
_MIN_RUNS = 12
#: The slots that a pulse has at least, if we choose their length; and the shortest pulse.
_RESOLUTION, _FINE_RESOLUTION = 32, 120


class Timing:
    def __init__(
        self, layout: Layout, options: Options, guess: Guess | None, resumed: Resumed | None
    ) -> None:
        model, self._layout, self._options = layout.model, layout, options
        self.reach = options.max_amps(model)
        self.scales = Scales(model, self.reach)
        self._durations: dict[tuple[Sites, Sites, str], float] = {}
        self._exact_dt = options.dt or (guess.pulse.dt if guess else None)
        self.given_dt = self._exact_dt or model.device.dt
        self.dt: float = self.given_dt or self.scales.resolving_dt()
        self.slots = options.num_tslots
        if guess:
            self._take_guess(guess)
        self._may_refine = not (self.given_dt or self.slots or resumed)
        if resumed:
            self.dt = resumed.dt
        if isinstance(options.evo_time, float):
            self._fit_duration(options.evo_time)

    def _take_guess(self, guess: Guess) -> None:
        if guess.pulse.dt and not math.isclose(guess.pulse.dt, self.dt):
            raise ValueError(
                f"dt is {self.dt}, but init_amps was made with {guess.pulse.dt}. Leave dt out."
            )
        if self.total not in (None, guess.pulse.num_tslots):
            raise ValueError(
                f"num_tslots adds up to {self.total}, but init_amps has {guess.pulse.num_tslots} "
                "slots. Make them equal, or leave num_tslots out."
            )
        is_free = (
            guess.stage_slots and self._options.evo_time is None
        ) or self._options.wants_shortest
        if self.slots is None and not is_free:
            self.slots = guess.pulse.num_tslots

    def _fit_duration(self, evo_time: float) -> None:
        count = evo_time / self.dt
        if not count < 1e15:
            raise ValueError(
                f"evo_time is {count:.0e} slots. Give it in the Hamiltonian's time unit."
            )
        if self.slots is None:
            self.slots = max(math.ceil(count - 1e-6), _RESOLUTION if self._may_refine else 1)
        assert self.total is not None
        if self._exact_dt and not math.isclose(self.total, count, rel_tol=1e-9):
            raise ValueError(
                f"evo_time is {evo_time}, but {self.total} slots of {self.dt} make "
                f"{self.total * self.dt:.9g}. Give at most two of evo_time, num_tslots and dt; "
                "init_amps fixes the slots, and a result its dt too."
            )
        self.dt = self._exact_dt or evo_time / self.total

    def settle(self, plan: Plan) -> None:
        """Fit our own slot length to the plan, and check that the slots given are enough for it."""
        least, count = self.ramp + 1, len(plan.stages)
        if self._may_refine and self.slots is None:
            duration = sum(max(map(self._duration, stage)) for stage in plan.stages)
            slots = _FINE_RESOLUTION if self._options.wants_shortest else _RESOLUTION
            self.dt = min(self.dt, round_down(duration / slots)) if duration else self.dt
        elif (
            self.slots
            and (min(self.slots) if isinstance(self.slots, tuple) else self.slots // count) < least
        ):
            why = f" to ramp within bandwidth={self._options.bandwidth}" if self.ramp else ""
            name = "num_tslots" if self._options.evo_time is None else "evo_time"
            raise ValueError(
                f"{name} is too small: each of the {count} steps in a row needs at least "
                f"{least} slots{why}. Give more, or None."
            )

    @property
    def total(self) -> int | None:
        return sum(self.slots) if isinstance(self.slots, tuple) else self.slots

    @property
    def ramp(self) -> int:
        return ramp_slots(self._options.bandwidth, self.dt)

    def first_slots(self, plan: Plan) -> tuple[int, ...]:
        return (self.total,) if self.total else tuple(map(self.estimate, plan.stages))

    def longest(self, plan: Plan) -> int:
        return max(self.slots if isinstance(self.slots, tuple) else self.first_slots(plan))

    def has_time(self, plan: Plan) -> bool:
        return self.total is None or self.total >= sum(map(self.estimate, plan.stages))

    def _duration(self, window: Window) -> float:
        if window.name not in self._durations:
            sites, layout = window.sites, self._layout
            parts = layout.controls(sites), layout.couplers(sites)
            self._durations[window.name] = self.scales.duration(sites, window.subsystem, *parts)
        return (
            self._durations[window.name] * max(1, math.log2(window.rank // window.side_rank)) ** 2
        )

    def estimate(self, stage: Stage) -> int:
        """The slots with which a stage starts when its duration is free."""
        return max(math.ceil(max(map(self._duration, stage)) / self.dt), 4) + self.ramp

    def least(self, stage: Stage) -> int:
        """The slots below which a stage is not shortened. Unbounded drives set no limit."""
        controls = [a for window in stage for a in self._layout.controls(window.sites)]
        if np.isfinite(self.reach[controls]).all():
            return self.ramp + 2
        if any(len(window.sites) > 1 for window in stage):
            return self.ramp + 2 + (self.estimate(stage) - self.ramp) // 4
        # A lone site gets one period of its drift, so that a resonant pulse can do the work.
        period = max(self.scales.period(window.sites[0]) for window in stage)
        return min(max(self.estimate(stage), math.ceil(period / self.dt)), 4 * self.estimate(stage))

    def hold(self, sites: Sites, slots: int) -> int:
        """For how many slots an amplitude can stay the same with no real loss of control."""
        model = self._layout.model
        own = all(model.dims[s] == 2 and len(self._layout.controls((s,))) > 1 for s in sites)
        angle = max(self.scales.rate(sites) * self.dt, 1e-12)
        most = _HOLD_OWN / (1 + (len(sites) >= _MANY_SITES)) if own else _HOLD_SHARED
        return max(1, min(int(most / angle), slots // _MIN_RUNS))
