"""A checked problem: the system, the states, the route between them and its time grid."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model.limits import require_block_fits, require_pulse_fits
from .._model.model import Model
from .._model.options import Options
from .._model.shaping import Shaping, ramp_slots
from .._model.states import State
from .._model.terms import Sites
from .._strategies.choice import Route, Router
from .._strategies.layout import Layout, Stage
from .guess import Guess
from .scales import Scales

_MAX_RESCUED = 2**12


class Problem:
    """Building one raises every error that the input can cause, and takes little time."""

    def __init__(
        self, model: Model, options: Options, initial: State, target: State, guess: Guess | None
    ) -> None:
        self.model, self.options, self.guess = model, options, guess
        self.initial, self.target = initial, target
        self.layout = Layout(model)
        self._reach = options.max_amps(model)
        self.scales = Scales(model, self._reach)
        given_dt = options.dt or (guess.pulse.dt if guess else None) or model.device.dt
        self.dt: float = given_dt or self.scales.default_dt()
        self.ramp = ramp_slots(options.bandwidth, self.dt)
        self._durations: dict[Sites, float] = {}

        self.slots = options.num_tslots
        strategy = options.strategy
        if guess:
            self._check_guess(guess)
            if self.slots is None and not guess.stage_slots:
                self.slots = guess.pulse.num_tslots
            if strategy == "auto" and options.partition is None:
                strategy = guess.strategy or strategy
        num_stages = len(self.slots) if isinstance(self.slots, tuple) else None
        router = Router(
            self.layout, initial, target, options.partition, num_stages, options.fid_err_targ
        )
        automatic = strategy == "auto"
        self.route = router.automatic(self._has_time) if automatic else router.as_asked(strategy)
        self._check_sizes()
        self.members = [model.perturbed(*member) for member in options.members]

    @property
    def total_slots(self) -> int | None:
        return sum(self.slots) if isinstance(self.slots, tuple) else self.slots

    @property
    def is_small(self) -> bool:
        """Can the whole register be optimised at once, should the steps fail?"""
        return self.model.dim(self.model.sites) <= _MAX_RESCUED

    def fallback(self) -> "Problem | None":
        """GRAPE, if the split was our own choice and nothing else was prescribed."""
        options, route = self.options, self.route
        free = options.strategy == "auto" and options.partition is None and self.slots is None
        coupled = self.layout.count_parts(self.model.sites) == 1 if self.is_small else False
        if not (free and coupled) or route.strategy == "grape":
            return None
        whole = replace(options, strategy="grape")
        problem = Problem(self.model, whole, self.initial, self.target, None)
        problem.route = replace(problem.route, reason=f"{route.strategy} was tried and fell short")
        return problem

    def _check_guess(self, guess: Guess) -> None:
        if guess.pulse.dt and not math.isclose(guess.pulse.dt, self.dt):
            raise ValueError(
                f"dt is {self.dt}, but init_amps was made with {guess.pulse.dt}. Leave dt out."
            )
        if self.total_slots not in (None, guess.pulse.num_tslots):
            raise ValueError(
                f"num_tslots adds up to {self.total_slots}, but init_amps has "
                f"{guess.pulse.num_tslots} slots. Make them equal, or leave num_tslots out."
            )

    def _has_time(self, route: Route) -> bool:
        needed = sum(map(self.estimate, route.stages))
        return self.total_slots is None or self.total_slots >= needed

    def _check_sizes(self) -> None:
        stages, least = self.route.stages, self.ramp + 1
        if isinstance(self.slots, tuple):
            shortest, longest = min(self.slots), max(self.slots)
        elif self.slots is not None:
            shortest, longest = self.slots // len(stages), self.slots
        else:
            shortest, longest = least, max(map(self.estimate, stages))
        if shortest < least:
            why = f" to ramp within bandwidth={self.options.bandwidth}" if self.ramp else ""
            raise ValueError(
                f"num_tslots is too small: each of the {len(stages)} steps in a row needs at least "
                f"{least} slots{why}. Give more, or None."
            )
        largest = max((step.sites for stage in stages for step in stage), key=self.model.dim)
        require_block_fits(self.model, largest, len(self.options.members))
        require_pulse_fits(longest, len(self.layout.controls(largest)))

    def _duration(self, sites: Sites) -> float:
        if sites not in self._durations:
            controls, couplers = self.layout.controls(sites), self.layout.couplers(sites)
            self._durations[sites] = self.scales.duration(sites, controls, couplers)
        return self._durations[sites]

    @property
    def work(self) -> int:
        """Roughly, what an iteration of the dearest step costs."""
        stage = self.route.stages[0]
        slots = self.estimate(stage)
        runs = slots // self.scales.hold(stage[0].sites, slots, self.dt)
        return len(self.members) * self.model.dim(stage[0].sites) * stage[0].rank * runs

    def estimate(self, stage: Stage) -> int:
        """The slots with which a stage starts when its duration is free."""
        duration = max(
            self._duration(step.sites) * max(1, math.log2(step.rank)) ** 2 for step in stage
        )
        return max(math.ceil(duration / self.dt), 4) + self.ramp

    def shaping(self, controls: Sequence[int], edges: np.ndarray) -> Shaping:
        model, chosen = self.model, list(controls)
        pairs = tuple(
            (chosen.index(x), chosen.index(y), limit)
            for x, y, limit in self.options.max_magnitude
            if x in chosen and y in chosen
        )
        reach = self._reach[chosen]
        lower = np.maximum(model.lower[chosen] - model.rest[chosen], -reach)
        upper = np.minimum(model.upper[chosen] - model.rest[chosen], reach)
        norms = model.control_norms[chosen]
        return Shaping(edges, self.dt, norms, lower, upper, pairs, self.options.bandwidth)
