"""A checked problem: the system, the states, the plan between them, and what each window sees."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._engine import costs
from .._model import terms as _terms
from .._model.limits import require_block_fits, require_pulse_fits
from .._model.model import BySite, Model
from .._model.network import State, product_factors
from .._model.options import Options
from .._model.pulse import Piece, Pulse
from .._model.replay import Replay
from .._model.shaping import Shaping
from .._model.states import Ket, product_ket
from .._model.terms import Sites, Terms
from .._strategies.choice import Planner
from .._strategies.layout import Layout
from .._strategies.plan import Leg, Plan, Resumed, Window
from . import symmetry
from .guess import Guess, Waveforms
from .timing import Timing

_MAX_RESCUED = 2**12
#: The dimension up to which `auto` makes one joint pulse; the second is for the shortest pulse.
_MAX_JOINT, _MAX_JOINT_SHORTEST = 128, 1024


class Problem:
    """Building one raises every error that the input can cause, and takes little time."""

    def __init__(
        self,
        model: Model,
        options: Options,
        initial: State,
        target: State,
        guess: Guess | Waveforms | None,
        resumed: Resumed | None = None,
    ) -> None:
        self.model, self.options, self.initial, self.target = model, options, initial, target
        self.sites = initial.sites if isinstance(initial, Ket) and initial.sites else model.sites
        self.layout = Layout(model)
        self.guess = guess if isinstance(guess, Guess) else None
        self.timing = Timing(self.layout, options, self.guess, resumed)
        self.plan = self._planned(resumed)
        self.timing.settle(self.plan)
        self._check_sizes()
        if isinstance(guess, Waveforms):
            self.guess = guess.sampled(model, self.timing.first_slots(self.plan), self.dt)
        if self.plan.legs[0].bonds:
            self.replay(self._sketch()).require_affordable()
        self.members = [model.perturbed(*member) for member in options.members]
        self._widened: set[tuple[bool, int]] = set()

    def _planned(self, resumed: Resumed | None) -> Plan:
        options, slots, strategy = self.options, self.timing.slots, self.options.strategy
        if self.guess and strategy == "auto" and options.partition is None:
            strategy = self.guess.strategy or strategy
        num_stages = len(slots) if isinstance(slots, tuple) else None
        planner = Planner(self.layout, self.initial, self.target, options, num_stages, resumed)
        if isinstance(self.initial, Ket) and self.initial.sites:
            return planner.direct(
                self.sites, options.subsystem and tuple(sorted(options.subsystem))
            )
        if resumed:
            return replace(planner.as_asked(resumed.strategy), reason=resumed.reason)
        if strategy != "auto":
            return planner.as_asked(strategy)
        largest = _MAX_JOINT_SHORTEST if options.wants_shortest else _MAX_JOINT
        is_open = options.num_tslots is None and options.partition is None
        if is_open and self.model.dim(self.sites) <= largest and self._is_one_part:
            reason = (
                "the whole register is cheap, so it gets one joint pulse, which is the shortest"
            )
            return replace(planner.as_asked("grape"), reason=reason)
        return planner.automatic(self.timing.has_time)

    def _check_sizes(self) -> None:
        stages, longest = self.plan.stages, self.timing.longest(self.plan)
        largest = max((window.sites for stage in stages for window in stage), key=self.model.dim)
        require_pulse_fits(longest, len(self.layout.controls(largest)))
        kets = self.initial.batch if isinstance(self.initial, Ket) else 1
        running = self.options.c_ops or self.options.penalties
        samples = math.ceil(longest * self.dt * self.timing.scales.rate(largest)) if running else 0
        require_block_fits(self.model, largest, len(self.options.members), kets, samples)

    def replay(self, pulse: Pulse) -> Replay:
        first, last = self.plan.legs[0], self.plan.legs[-1]
        initial = self.initial if last.backwards else last.state
        return Replay(
            self.model, pulse, initial, first.state if first.bonds else self.target, first.bonds
        )

    def _sketch(self) -> Pulse:
        """The plan's pieces in playing order, each one slot long."""
        stages = [
            s for leg in self.plan.legs[::-1] for s in leg.stages[:: -1 if leg.backwards else 1]
        ]
        pieces = (
            self.piece(w, k, np.zeros((1, 0))) for k, stage in enumerate(stages) for w in stage
        )
        return Pulse(self.dt, len(stages), tuple(pieces))

    @property
    def dt(self) -> float:
        return self.timing.dt

    @property
    def work(self) -> float:
        """Roughly, what an iteration of the dearest step costs."""
        stage = self.plan.stages[0]
        turns = self.timing.estimate(stage) * self.dt * self.timing.scales.rate(stage[0].sites)
        return (
            len(self.members) * self.model.dim(stage[0].sites) * stage[0].rank * max(turns / 4, 12)
        )

    @property
    def is_small(self) -> bool:
        """Can the whole register be optimised at once, should the steps fail?"""
        return self.model.dim(self.sites) <= _MAX_RESCUED

    @cached_property
    def _is_one_part(self) -> bool:
        return self.layout.count_parts(self.sites) == 1

    @property
    def has_way_out(self) -> bool:
        """GRAPE is one, if the split was our own choice and nothing else was prescribed."""
        options = self.options
        free = (
            options.strategy == "auto" and options.partition is None and options.num_tslots is None
        )
        return free and self.plan.strategy != "grape" and self.is_small and self._is_one_part

    def way_out(self) -> "Problem":
        whole = replace(self.options, strategy="grape")
        problem = Problem(self.model, whole, self.initial, self.target, None)
        problem.plan = replace(
            problem.plan, reason=f"{self.plan.strategy} was tried and fell short"
        )
        return problem

    def resuming(self, resumed: Resumed) -> "Problem":
        return Problem(self.model, self.options, self.initial, self.target, self.guess, resumed)

    @cached_property
    def obstacle(self) -> str | None:
        """What forbids the target, if that can be told."""
        if not self.is_small or self.options.subsystem:
            return None
        controls, couplers = self.layout.controls(self.sites), self.layout.couplers(self.sites)
        block = self.model.block(self.sites, controls, switched=couplers)
        kets = self.initial.as_ket().tensor, self.target.as_ket().tensor
        return symmetry.obstacle(block, self.sites, *kets, self.options.fid_err_targ)

    def piece(self, window: Window, start: int, amps: np.ndarray) -> Piece:
        layout = self.layout
        return Piece(start, layout.controls(window.sites), layout.couplers(window.sites), amps)

    def _home_of(self, sites: Sites) -> dict[int, np.ndarray]:
        return {site: self.plan.home[site] for site in sites} if self.plan.home else {}

    def parked(self, window: Window) -> dict[int, np.ndarray]:
        return self._home_of(window.frozen)

    def sent_home(self, window: Window) -> dict[int, np.ndarray]:
        return self._home_of(window.subsystem if window.cost == "overlap" else ())

    def guide_ends(self, window: Window) -> dict[int, np.ndarray]:
        """The kets towards which the window's sites can be guided."""
        if self.options.subsystem:
            factors = product_factors(Ket(self.target.as_ket().tensor), len(window.subsystem))
            return dict(zip(window.subsystem, factors or ()))
        return self._home_of(window.sites)

    def cost(self, window: Window, dims: Sequence[int], backwards: bool) -> costs.Cost:
        if window.cost == "purity":
            own_bonds = [len(window.sites)] * (window.side_rank > 1)
            return costs.Impurity(dims, [*map(window.sites.index, window.subsystem), *own_bonds])
        if self.plan.home is None:
            return self.overlap_with(
                (self.initial if backwards else self.target).as_ket(), window, dims
            )
        return self.overlap_with(Ket(product_ket([*self.sent_home(window).values()])), window, dims)

    def overlap_with(self, aim: Ket, window: Window, dims: Sequence[int]) -> costs.Cost:
        """A gate's batch of kets is one ket with a further axis, which its aim has too."""
        axes = [window.sites.index(site) for site in window.subsystem]
        axes += [len(window.sites)] * (aim.tensor.ndim > len(axes))
        return costs.MissedOverlap(dims, axes, aim.tensor)

    @cached_property
    def _running_index(self) -> list[BySite]:
        return [
            BySite(map(_terms.support, ops)) for ops in (self.options.c_ops, self.options.penalties)
        ]

    def running_on(self, sites: Sites) -> list[list[Terms]]:
        """The collapse operators and the penalties that touch these sites."""
        groups = zip((self.options.c_ops, self.options.penalties), self._running_index)
        return [[operators[k] for k in index.touching(sites)] for operators, index in groups]

    def widen(self, leg: Leg, index: int) -> bool:
        """Replan a leg with roomier windows in one stage, once at most."""
        slots = self.timing.slots
        if not leg.widen or isinstance(slots, tuple) or (leg.backwards, index) in self._widened:
            return False
        self._widened.add((leg.backwards, index))
        # With a total of slots to keep, there may be none to spare for further stages.
        wider = leg.widen(index, len(leg.stages) - index if slots else None)
        if not wider or wider[0] == leg.stages[index]:
            return False
        leg.stages[index:] = wider
        return True

    def admits(self, guess: Guess) -> bool:
        """Is the guess a whole pulse that keeps this run's limits, with nothing more to gain?"""
        plan, options, slots = self.plan, self.options, self.timing.slots
        if options.wants_shortest or options.c_ops or options.penalties or options.power_penalty:
            return False
        if guess.strategy not in (None, plan.strategy):
            return False
        if guess.strategy is None and self.model.couplers and plan.strategy != "grape":
            return False  # an array says nothing of the couplers
        if (guess.bandwidth or math.inf) > (options.bandwidth or math.inf):
            return False
        if isinstance(slots, tuple) and guess.stage_slots not in ((), slots):
            return False
        own = set(self.layout.controls(self.sites)) if self.sites != self.model.sites else None
        return all(
            self.shaping(piece.controls, np.arange(2)).allows(piece.amps)
            and (own is None or own.issuperset(piece.controls))
            for piece in guess.pulse.pieces
        )

    def shaping(self, controls: Sequence[int], edges: np.ndarray) -> Shaping:
        model, chosen = self.model, list(controls)
        pairs = tuple(
            (chosen.index(x), chosen.index(y), limit)
            for x, y, limit in self.options.max_magnitude
            if x in chosen and y in chosen
        )
        reach = self.timing.reach[chosen]
        lower = np.maximum(model.lower[chosen] - model.rest[chosen], -reach)
        upper = np.minimum(model.upper[chosen] - model.rest[chosen], reach)
        norms = model.control_norms[chosen]
        return Shaping(edges, self.dt, norms, lower, upper, pairs, self.options.bandwidth)
