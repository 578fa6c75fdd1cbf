"""A checked problem: the system, the states, the plan between them and its time grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._engine import costs
from .._model.limits import require_block_fits, require_pulse_fits
from .._model.model import Block, Model
from .._model.options import Options
from .._model.pulse import Piece
from .._model.register import Register
from .._model.shaping import Shaping, ramp_slots
from .._model.states import State, product_ket
from .._model.terms import Sites
from .._strategies.choice import Planner
from .._strategies.layout import Layout
from .._strategies.plan import Leg, Plan, Stage, Window
from .guess import Guess
from .scales import Scales

_MAX_RESCUED = 2**12


@dataclass(frozen=True)
class Resumed:
    """What a checkpoint has settled already."""

    strategy: str
    reason: str
    dt: float
    path: Sites | None = None  # that a sweep must follow
    stages: tuple[tuple[bool, Stage], ...] = ()  # each with whether it ran backwards


class Problem:
    """Building one raises every error that the input can cause, and takes little time."""

    def __init__(
        self,
        model: Model,
        options: Options,
        initial: State,
        target: State,
        guess: Guess | None,
        resumed: Resumed | None = None,
    ) -> None:
        self.model, self.options, self.guess = model, options, guess
        self.initial, self.target = initial, target
        self.layout = Layout(model)
        self._reach = options.max_amps(model)
        self.scales = Scales(model, self._reach)
        self.given_dt = options.dt or (guess.pulse.dt if guess else None) or model.device.dt
        self.dt: float = resumed.dt if resumed else self.given_dt or self.scales.resolving_dt()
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
        planner = Planner(
            self.layout, initial, target, options.partition, num_stages, options.fid_err_targ
        )
        if resumed:
            self.plan = replace(planner.as_asked(resumed.strategy), reason=resumed.reason)
        elif strategy == "auto":
            self.plan = planner.automatic(self._has_time)
        else:
            self.plan = planner.as_asked(strategy)
        self._widened: set[tuple[bool, int]] = set()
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
        options, plan = self.options, self.plan
        free = options.strategy == "auto" and options.partition is None and self.slots is None
        coupled = self.layout.count_parts(self.model.sites) == 1 if self.is_small else False
        if not (free and coupled) or plan.strategy == "grape":
            return None
        whole = replace(options, strategy="grape")
        problem = Problem(self.model, whole, self.initial, self.target, None)
        problem.plan = replace(problem.plan, reason=f"{plan.strategy} was tried and fell short")
        return problem

    def resuming(self, resumed: Resumed) -> "Problem":
        return Problem(self.model, self.options, self.initial, self.target, self.guess, resumed)

    def block(self, model: Model, window: Window) -> Block:
        sites, home = window.sites, self.plan.home
        frozen = {site: home[site] for site in window.frozen} if home else {}
        return model.block(
            sites, self.layout.controls(sites), self.layout.couplers(sites), frozen=frozen
        )

    def cost(self, window: Window, dims: Sequence[int]) -> costs.Cost:
        home, subsystem = self.plan.home, [window.sites.index(site) for site in window.subsystem]
        if window.cost == "purity":
            return costs.Impurity(dims, subsystem)
        if home is None:
            return costs.MissedOverlap(dims, subsystem, self.initial.as_ket().tensor)
        return costs.MissedOverlap(
            dims, subsystem, product_ket([home[s] for s in window.subsystem])
        )

    def registers(self, leg: Leg) -> list[Register]:
        dt = -self.dt if leg.backwards else self.dt
        return [Register(model, leg.state, dt) for model in self.members]

    def piece(self, window: Window, start: int, amps: np.ndarray) -> Piece:
        layout = self.layout
        return Piece(start, layout.controls(window.sites), layout.couplers(window.sites), amps)

    def sent_home(self, window: Window) -> dict[int, np.ndarray]:
        home = self.plan.home
        return {s: home[s] for s in window.subsystem} if home and window.cost == "overlap" else {}

    def widen(self, leg: Leg, index: int) -> bool:
        """Replan a leg with roomier windows in one stage, once at most."""
        if (
            not leg.widen
            or isinstance(self.slots, tuple)
            or (leg.backwards, index) in self._widened
        ):
            return False
        self._widened.add((leg.backwards, index))
        # With a total of slots to keep, there may be none to spare for further stages.
        wider = leg.widen(index, len(leg.stages) - index if self.slots else None)
        if not wider or wider[0] == leg.stages[index]:
            return False
        leg.stages[index:] = wider
        return True

    def admits(self, guess: Guess) -> bool:
        """Is the guess a whole pulse that keeps this run's limits?"""
        plan, bandwidth = self.plan, self.options.bandwidth
        if guess.strategy not in (None, plan.strategy) or guess.order != plan.order:
            return False
        if guess.strategy is None and self.model.couplers and plan.strategy != "grape":
            return False  # an array says nothing of the couplers
        if (guess.bandwidth or math.inf) > (bandwidth or math.inf):
            return False
        if isinstance(self.slots, tuple) and guess.stage_slots not in ((), self.slots):
            return False
        return all(
            self.shaping(p.controls, np.arange(2)).allows(p.amps) for p in guess.pulse.pieces
        )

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

    def _has_time(self, plan: Plan) -> bool:
        needed = sum(map(self.estimate, plan.stages))
        return self.total_slots is None or self.total_slots >= needed

    def _check_sizes(self) -> None:
        stages, least = self.plan.stages, self.ramp + 1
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
        stage = self.plan.stages[0]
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
