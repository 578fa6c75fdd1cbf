"""A checked problem: the system, its two ends, and the plan between them."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import ceil

import numpy as np

from .._control.waveforms import Limits
from .._inputs.noise import require_resolved
from .._inputs.options import Options
from .._model import terms as _terms
from .._model.ensemble import envelope
from .._model.limits import require_block_fits, require_open_fits, require_pulse_fits
from .._model.model import BySite
from .._model.pulse import Piece, Pulse
from .._model.terms import Sites
from .._replay.between import Span
from .._replay.replay import Replay
from .._states.network import State, product_factors
from .._strategies.layout import Layout
from .._strategies.plan import Move, Plan, Resumed, Window
from .._targets.choice import AnyEnds, ends_of
from .._targets.support import asks_for_steps, refusal
from . import chain, symmetry
from .choices import Choices
from .echoes import Timeline, with_echoes
from .extra_levels import ExtraLevels
from .guess import Guess, Waveforms
from .locality import is_local
from .plan_kinds import ChainPlan, PlanKind, kind_of
from .planning import forwards, planned, require_work_for_computers
from .policy import POLICY
from .task import Task
from .timing import MAX_CHIP_STEP, Durations, Timing

_FIRST_CHOICES = Choices()
#: Amplitudes times sites times radians, in a second.
_CHECK_SPEED = 1e9


class Problem:
    """A task with its plan. Building one raises every error that the input can cause, quickly."""

    policy = POLICY
    plan: Plan
    kind: PlanKind
    ket_would_fit = False  # where we chose a matrix product state for its speed

    def __init__(
        self, task: Task, choices: Choices = _FIRST_CHOICES, resumed: Resumed | None = None
    ) -> None:
        self.task = task
        self.choices = choices
        self.resumed = resumed
        self.model = model = task.model
        self.options, self.target = choices.searched(task)
        options = self.options
        self.initial = task.initial
        self.ends = ends = ends_of(model, options, self.initial, self.target)
        if ends.is_open:
            require_open_fits(ends.size)
        if ends.is_open and options.noise:
            remedy = (
                "Give c_ops with pure states, or judge the pulse by simulate(result, noise=...)."
            )
            raise refusal("a goal under the master equation", "noise", remedy)
        self.sites = ends.sites
        self.members = ends.members
        self.layout = Layout(envelope(self.members.systems))
        self.guess = task.guess if isinstance(task.guess, Guess) else None
        self.timing = Timing(
            self.layout,
            options,
            self.guess,
            resumed,
            choices.smooth,
            self._starts_at_rest,
            options.num_tslots is None and is_local(ends),
        )
        self.extra_levels = ExtraLevels(
            ends,
            self.timing.scales.amps,
            choices.converge and not options.max_bond,
            choices.more_levels,
        )
        self._plan_on_ket_or_chain(resumed)
        if choices.guess:
            self.guess = choices.guess
        elif self.guess:
            self.guess = self.timing.on_our_grid(self.guess)
        elif isinstance(task.guess, Waveforms) and not options.shape:
            self.guess = task.guess.sampled(model, self.timing.first_slots(self.plan), self.dt)

    @property
    def _starts_at_rest(self) -> bool:
        """Only atoms are asked, whose drift is diagonal."""
        ends = self.ends
        if not self.model.device.pulser:
            return True
        if ends.is_open or ends.batch or not isinstance(self.initial, State):
            return False
        factors = product_factors(self.initial, len(ends.driven))
        return factors is not None and all((abs(own) > 1e-12).sum() == 1 for own in factors)

    def _plan_on_ket_or_chain(self, resumed: Resumed | None) -> None:
        options = self.options
        if options.max_bond:
            self._adopt_chain(options.max_bond, "as asked, on a matrix product state")
            return
        is_large = self.model.dim(self.sites) >= chain.LEAST_DIM
        may_truncate = is_large and self.choices.may_truncate and not self.extra_levels.count
        reason = "nothing can be split off, and a matrix product state is smaller than the ket"
        try:
            self._plan_somehow(resumed)
        except ValueError as error:
            if not may_truncate or asks_for_steps(options) or self.ends.on_a_chain is None:
                raise
            try:
                self._adopt_chain(chain.DEFAULT_BOND, reason)
            except ValueError as refused:
                raise ValueError(
                    f"{error} Nor can a matrix product state hold it: {refused}"
                ) from None
            return
        if may_truncate and self.is_one_step and self.timing.total and not resumed:
            with suppress(ValueError):
                self._adopt_chain(chain.DEFAULT_BOND, reason)
                self.ket_would_fit = True

    def _adopt_chain(self, max_bond: int, reason: str) -> None:
        options = replace(self.options, max_bond=max_bond)
        ends = replace(self.ends, options=options)
        plan = forwards(ends, reason)
        timing = copy.copy(self.timing)
        timing.settle(plan)
        timing.slots = timing.slots or chain.estimated_slots(ends, timing, plan)
        duration = sum(timing.first_slots(plan)) * timing.dt
        self.kind = ChainPlan(chain.checked_chain(ends, duration, timing.scales.amps))
        self.options = options
        self.ends = ends
        self.plan = plan
        self.timing = timing

    def _plan_somehow(self, resumed: Resumed | None) -> None:
        """Where the plan that "auto" prefers cannot be carried out, GRAPE still may."""
        try:
            self._adopt(self.ends, resumed)
        except ValueError as error:
            options = self.options
            is_open_to_it = options.strategy == "auto" and not asks_for_steps(options)
            if not is_open_to_it or not (options.basis == "bare" or self.is_small):
                raise
            try:
                self._adopt(replace(self.ends, options=replace(options, strategy="grape")), resumed)
            except ValueError:
                raise error from None
            self.plan = replace(self.plan, reason=f"it cannot be split: {error}")

    def _adopt(self, ends: AnyEnds, resumed: Resumed | None) -> None:
        # A plan with echoes is never widened, so a checkpoint's stages follow from the problem.
        afresh = replace(resumed, stages=()) if resumed and self.options.noise else resumed
        self._take_plan(ends, afresh)
        if not self._add_echoes() and afresh is not resumed:
            self._take_plan(ends, resumed)
        require_work_for_computers(self.plan, self.ends)
        self._check_sizes()
        require_resolved(self.options.noise, self.dt)
        if self.kind.is_sweep:
            self.replay(self._sketch()).checker.require_affordable()

    def _take_plan(self, ends: AnyEnds, resumed: Resumed | None) -> None:
        self.plan = planned(
            ends, self.layout, self.timing, self.extra_levels, self.policy, self.guess, resumed
        )
        self.kind = kind_of(self.plan)
        self.timing.settle(self.plan)

    def _add_echoes(self) -> bool:
        timing = self.timing
        if not (self.options.noise and self.kind.is_sweep and len(self.members) == 1):
            return False

        def slots(window: Window) -> int:
            working = self.working_slots(window, self.extra_levels.count > 0)
            return timing.rounded(working + timing.overhead())

        has_own_times = self.kind.durations is Durations.BY_WINDOW and timing.slots is None
        worth = min(self.policy.echo_worth, self.options.fid_err_targ / 10)
        timeline = Timeline(slots, self.dt, has_own_times, not self.options.c_ops)
        legs = tuple(
            with_echoes(leg, self.layout, self.options.noise, timeline, worth)
            for leg in self.plan.legs
        )
        has_echoes = legs != self.plan.legs
        self.plan = replace(self.plan, legs=legs)
        return has_echoes

    def _check_sizes(self) -> None:
        stages = self.plan.stages
        longest = self.timing.longest(self.plan)
        ends = self.ends
        largest = max((window.sites for stage in stages for window in stage), key=ends.model.dim)
        lines = self.timing.lines
        require_pulse_fits(
            longest * (lines._fine if lines else 1), len(self.layout.controls(largest))
        )
        kets = (ends.batch or 1) * (ends.size if ends.is_open else 1)
        running = self.options.penalties or (self.options.c_ops and not ends.is_open)
        samples = ceil(longest * self.dt * self.timing.scales.rate(largest)) if running else 0
        require_block_fits(ends.model, largest, len(self.members), kets, samples)
        if self.extra_levels.is_required:
            self._check_extra_levels(largest)

    def _check_extra_levels(self, largest: Sites) -> None:
        """The check has at least one level more than the search."""
        ends = self.ends
        count = self.extra_levels.count
        remedy = (
            f"That is on {count + 1} more levels of each oscillator, where the pulse must hold. "
            "Take fewer sites; or give extra_levels=0, if they truly have no more."
        )
        taller = replace(ends.model, dims=self.extra_levels.dims(ends.driven, 1))
        kets = ends.batch or 1
        if ends.is_open:
            kets *= taller.dim(largest) * kets
        require_block_fits(taller, largest, len(self.members), kets, remedy=remedy)

    @property
    def _is_as_asked(self) -> bool:
        return not (self.choices.members or self.choices.strategy or self.choices.is_blind)

    @property
    def asked(self) -> Options:
        """The options by which a pulse is checked. The search may have others."""
        if self._is_as_asked:
            return self.options
        return replace(self.task.options, max_bond=self.options.max_bond)

    @cached_property
    def span(self) -> Span:
        return Span(self.task.options, self.task.target)

    @property
    def share(self) -> float:
        """Of the goal, at which the steps aim."""
        return self.choices.share * (self.policy.budget_range if self.span.is_a_range else 1.0)

    def on_the_same_plan(self, choices: Choices) -> "Problem":
        """So that a pulse of this problem can start that one."""
        plan = self.plan
        bonds = {leg.backwards: leg.bonds for leg in plan.legs}
        stages = self.resumed.stages if self.resumed else ()
        return Problem(
            self.task, choices, Resumed(plan.strategy, plan.reason, self.dt, bonds, stages)
        )

    def replay(self, pulse: Pulse, searched_bond: int = 0) -> Replay:
        first = self.plan.legs[0]
        last = self.plan.legs[-1]
        initial = self.initial
        target = self.task.target
        if self.kind.holds_labels(self.options.basis):
            initial = initial if last.backwards else last.state
            target = first.state
        ends = self.ends if self._is_as_asked else None
        played = (self.model, pulse, initial, target, first.bonds, self.asked, ends)
        return Replay(*played, searched_bond=searched_bond)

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
        """Roughly, what an iteration of the costliest step takes."""
        window = self.plan.stages[0][0]
        turns = self.timing.working(window) * self.dt * self.timing.scales.rate(window.sites)
        size = self.model.dim((*window.sites, *window.buffer)) * window.rank
        return len(self.members) * size * max(turns / 4, 12)

    @property
    def check_seconds(self) -> float:
        """Roughly, what one core takes to play the pulse on the whole ket; 0 if that is not
        done."""
        if self.kind.is_sweep or isinstance(self.kind, ChainPlan):
            return 0.0
        timing = self.timing
        estimates = [timing.estimate(stage) for stage in self.plan.stages]
        stretch = (timing.total or sum(estimates)) / sum(estimates)
        work = 0.0
        for stage, slots in zip(self.plan.stages, estimates):
            for window in stage:
                rate = sum(timing.scales.rate((site,)) for site in window.sites)
                work += len(window.sites) * rate * stretch * slots * self.dt
        size = self.ends.size**2 if self.ends.is_open else self.ends.size
        return len(self.members) * size * work / _CHECK_SPEED

    @property
    def is_small(self) -> bool:
        """Can the whole register be optimised at once, should the steps fail?"""
        return self.ends.model.dim(self.sites) <= self.policy.rescue_dim

    @property
    def is_counted(self) -> bool:
        """Is the paper's method asked for, as fast as it goes, with no care for a quiet pulse?

        Slots that are counted ask for it. So does a fixed duration, for a state of ideal qubits
        with drives of their own and no losses.
        """
        model = self.model
        are_ideal = set(model.dims) == {2} and not (model.device.isotopes or model.device.pulser)
        are_own = all(len(sites) == 1 for sites in model.control_index.supports)
        is_plain = are_ideal and are_own and not self.ends.batch and len(self.members) == 1
        is_plain = is_plain and not self.options.has_losses
        return self.options.num_tslots is not None or bool(is_plain and self.timing.total)

    @property
    def is_one_step(self) -> bool:
        return len(self.plan.stages) == len(self.plan.stages[0]) == 1

    @property
    def has_fallback(self) -> bool:
        """GRAPE is one, if the split was our own choice and nothing else was prescribed."""
        options = self.options
        is_free = options.strategy == "auto" and not options.partition and not options.num_tslots
        is_free = is_free and not options.purity_computer
        is_split = self.plan.strategy != "grape" and self.kind.may_fall_back
        return is_free and is_split and self.is_small and self.layout.count_parts(self.sites) == 1

    @cached_property
    def obstacle(self) -> str | None:
        """What forbids the target, if that can be told."""
        ends = self.ends
        sites = self.sites
        is_whole = ends.judged == sites and not (
            ends.is_open or ends.free or self.model.modulations or self.model.nonlinear
        )
        if not (self.is_small and is_whole) or ends.aim is None:
            return None
        block = ends.model.block(
            sites, self.layout.controls(sites), switched=self.layout.couplers(sites)
        )
        levels = [self.model.levels(site).sum(axis=0) for site in sites]
        kets = ends.start, ends.dressed(ends.aim)
        return symmetry.obstacle(block, dict(zip(sites, levels)), *kets, self.options.fid_err_targ)

    def working_slots(self, window: Window, has_twins: bool) -> int:
        """With which a window starts, where its duration is free."""
        timing = self.timing
        policy = self.policy
        stretch = policy.echo_duration if window.move is Move.ECHO else 1.0
        if has_twins and self.options.noise and not self.is_one_step:
            stretch *= policy.noisy_duration
        if has_twins:
            has_carriers = timing.scales.needs_carriers(window.sites)
            if not has_carriers:
                stretch *= policy.twin_duration
            elif self.ends.batch:
                stretch *= policy.twin_duration_gate
            else:
                stretch *= policy.twin_duration_carriers
            windows = sum(map(len, self.plan.stages))
            if timing.lines and timing.lines._filters and windows >= policy.many_windows:
                stretch *= policy.twin_duration_lines
            elif not has_carriers:
                stretch *= max(windows / policy.twin_windows, 1) ** policy.twin_duration_power
        return ceil(stretch * timing.working(window))

    def driven(self, window: Window) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The controls and the couplers of a window."""
        sites = tuple(site for site in window.sites if site not in self.ends.spectators)
        return self.layout.controls(sites), self.layout.couplers(sites)

    def piece(self, window: Window, start: int, amps: np.ndarray) -> Piece:
        return Piece(start, *self.driven(window), amps)

    def home_of(self, sites: Sequence[int]) -> dict[int, np.ndarray]:
        return {site: self.plan.home[site] for site in sites} if self.plan.home else {}

    def sent_home(self, window: Window) -> dict[int, np.ndarray]:
        return self.home_of(window.subsystem if window.move is Move.HOME else ())

    def admits(self, guess: Guess) -> bool:
        """Is the guess a whole pulse that keeps this run's limits, with nothing more to gain?"""
        plan = self.plan
        options = self.options
        slots = self.timing.slots
        pulse = guess.pulse
        lowers_losses = options.has_losses and not (self.ends.is_open and not options.penalties)
        controls, couplers = self.driven(Window(self.sites, self.sites))
        margin = self.timing.margin
        fewest, most = self.timing.slot_range
        ends = [(0, margin), (pulse.num_tslots - margin, pulse.num_tslots)] if margin else []
        refusals = (
            options.wants_shortest or lowers_losses or options.power_penalty,
            guess.strategy not in (None, plan.strategy),
            # An array says nothing of the couplers.
            guess.strategy is None and self.model.couplers and plan.strategy != "grape",
            np.greater(guess.bandwidth or np.inf, options.bandwidth or np.inf).any(),
            isinstance(slots, tuple) and guess.stage_slots not in ((), slots),
            pulse.num_tslots % self.timing.quantum
            or not fewest <= pulse.num_tslots <= (most or np.inf),
            any(pulse.amps(controls, *end).any() for end in ends),
            self.broken_rule(pulse),
        )
        return not any(refusals) and all(
            set(piece.couplers) <= set(couplers)
            and (
                self.sites == self.model.sites == self.ends.driven
                or set(piece.controls) <= set(controls)
            )
            for piece in pulse.pieces
        )

    def broken_rule(self, pulse: Pulse) -> str | None:
        """A rule of the device that a pulse from elsewhere, or a shape, may break."""
        least = self.model.device.least_mean
        if least and 0 < pulse.amps([0]).mean() < least:
            return "the mean amplitude is under the channel's min_avg_amp. Give a shorter evo_time."
        if any(self.limits(piece.controls).use(piece.amps) > 1 + 1e-9 for piece in pulse.pieces):
            return "the pulse passes a bound on its amplitudes."
        if self.timing.needs_smoothness and not self._is_smooth(pulse):
            return "the pulse jumps from sample to sample, which a generator would distort."
        return None

    def _is_smooth(self, pulse: Pulse) -> bool:
        for control in sorted({control for piece in pulse.pieces for control in piece.controls}):
            amps = pulse.amps([control])[:, 0]
            reach = self.timing.reach[control]
            if amps[0] or amps[-1] or abs(np.diff(amps)).max(initial=0) > MAX_CHIP_STEP * reach:
                return False
        return True

    def limits(self, controls: Sequence[int], share: float = 1.0) -> Limits:
        """With a `share` under 1, room is left for more to be added to the pulse."""
        model = self.model
        chosen = list(controls)
        pairs = tuple(
            (chosen.index(x), chosen.index(y), share * limit)
            for x, y, limit in self.options.pairs(model)
            if x in chosen and y in chosen
        )
        reach = self.timing.reach[chosen]
        rest = model.rest[chosen]
        lower = share * np.maximum(model.lower[chosen] - rest, -reach)
        upper = share * np.minimum(model.upper[chosen] - rest, reach)
        return Limits(
            model.control_norms[chosen], lower, upper, rest, pairs, model.device.least_mean
        )

    @cached_property
    def noise_index(self) -> BySite:
        """By the sites that each acts on, and those of the controls that it comes with."""
        supports = self.model.control_index.supports
        return BySite(
            noise.sites.union(*(supports[a] for a in noise.parts if 0 <= a < len(supports)))
            for noise in self.options.noise
        )

    @cached_property
    def running_index(self) -> list[BySite]:
        """Of the collapse operators, and of the penalties."""
        groups = self.options.c_ops, self.options.penalties
        return [BySite(map(_terms.support, operators)) for operators in groups]
