"""A window's goal from a problem. Direction, strategy and the kind of cost are settled here."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._control.guide import guide_for
from .._control.objective import Objective
from .._control.parameters import Drive
from .._control.twins import Twins
from .._engine import costs
from .._engine.running import Running, RunningTrace
from .._inputs.user_class import UserClass
from .._model import terms as _terms
from .._model.ensemble import Ensemble, Trajectory
from .._model.pulse import Pulse
from .._model.terms import Sites, Terms
from .._qtrl.fidcomp import FidCompPartialOverlap, FidCompPurity
from .._qtrl.judge import ComputerCost, is_users
from .._replay.replay import Replay
from .._states.network import product_factors
from .._states.states import Ket, product_ket
from .._strategies.plan import Move, Window
from .crosstalk import headroom
from .felt import noise_of, on_window
from .goal import Goal, Slots
from .half_turns import half_turn
from .richer import richer_twins
from .transitions import tones_for

if TYPE_CHECKING:
    from .problem import Problem

#: Schmidt weights below this are rounding errors.
_FAINT_BOND = 1e-12

Share = tuple[float, float]  # the cost to aim for, and the most to accept


def window_cost(
    problem: Problem, window: Window, ket: np.ndarray, own: costs.Cost | None = None
) -> costs.Cost:
    """The paper's costs, by their fidelity computers, for a window that starts from `ket`.

    A window that must also keep the levels around its subsystem has a stricter cost of its `own`.
    A user's computer then adds to that.
    """
    options = problem.options
    axes = [*map(window.sites.index, window.subsystem)]
    if window.move is Move.FREE:
        outer_bonds = [len(window.sites)] if window.side_rank > 1 else []
        return ComputerCost(_class(options.purity_computer, FidCompPurity), ket, axes + outer_bonds)
    if own and not (options.overlap_computer and window.move is Move.HOME):
        return own
    if problem.plan.home is None:  # GRAPE aims straight at an entangled initial state
        home = problem.ends.start
    else:
        home = product_ket([*problem.sent_home(window).values()])
    judged = _overlap(problem, ket, axes, home)
    return costs.Sum(judged, own) if own else judged


def _overlap(
    problem: Problem, ket: np.ndarray, axes: Sequence[int], state: np.ndarray
) -> costs.Cost:
    kind = _class(problem.options.overlap_computer, FidCompPartialOverlap)
    return ComputerCost(kind, ket, axes, state)


def _class(given: UserClass | None, default: type) -> type:
    return given.kind if given and given.kind else default


def step_goal(
    problem: Problem,
    window: Window,
    trajectories: Sequence[Trajectory],
    cost: costs.Cost,
    share: Share,
    sign: int,
    start: int,
    waits: Mapping[int, float],
) -> Goal:
    """For a step of a leg, which runs backwards if `sign` is -1, from the slot `start`."""
    controls, couplers = problem.driven(window)
    lines = problem.timing.lines
    drive = _drive(problem, controls, headroom(lines) if not problem.is_one_step else 1.0)
    drive = replace(drive, sign=sign)
    if drive.lines:
        # The step that is played last rings down after the pulse, and any other within its slots.
        pad = drive.lines._pad if sign > 0 or start > 0 else 0
        switches = np.ones((1, len(couplers)))
        drive = replace(drive, pad=pad, switches=switches, crosstalk=problem.is_one_step)
    objective = Objective(cost, *share, hand_over=problem.policy.off_plateau)
    if problem.options.guide and window.rank == 1 and window.subsystem and not window.buffer:
        freezes = window.move is Move.HOME and window.subsystem != window.sites
        # In slots counted stage by stage, the next step may have no time for a large remainder.
        runs_on = freezes and isinstance(problem.timing.slots, tuple)
        is_alone = freezes and not runs_on and len(window.subsystem) > 2
        home = problem.home_of(window.subsystem if is_alone else window.sites)
        guide = _guide(problem, window, home, trajectories[0])
        objective = replace(objective, guide=guide, hand_over=0 if runs_on else objective.hand_over)
    goal = _goal(problem, window, trajectories, objective, drive, start)
    on, switched = ((), couplers) if drive.lines else (couplers, ())

    def nominal() -> Trajectory:
        lone = Ensemble(problem.members.systems[:1])
        return lone.trajectories(window.sites, [trajectories[0].starts[0]], controls, on, switched)[
            0
        ]

    return _with_noise(goal, problem, nominal, switched, waits)


def whole_goal(problem: Problem, window: Window, share: Share, pulse: Pulse | None = None) -> Goal:
    """Forwards from the initial state to the target; on the coupler schedule of a `pulse`."""
    ends = problem.ends
    model = problem.ends.model
    sites = window.sites
    controls, couplers = problem.driven(window)
    drive = replace(
        _drive(problem, controls), shape=problem.options.shape, varying=tuple(model.varying)
    )
    if drive.lines and drive.lines._has_crosstalk:
        seen = model.control_index.within(sites)
        drive = replace(drive, seen=seen, nonlinear=ends.members.columns.nonlinear_of(seen))
    switches = pulse.switches(model)[:, couplers] if pulse else np.ones((1, len(couplers)))
    is_switched = ~switches.all(axis=0) | bool(drive.lines)  # the others are cheaper as drift
    on, switched = (np.compress(mask, couplers).tolist() for mask in (~is_switched, is_switched))
    c_ops = problem.options.c_ops if ends.is_open else None
    of_members = partial(
        ends.members.trajectories, sites, ends.starts, drive.seen, on, switched, c_ops
    )
    trajectories = of_members()
    if taller := problem.extra_levels.taller(ends.driven, share[0]):
        trajectories += of_members(taller)
    elif problem.extra_levels.richer:
        empty = Pulse(problem.dt, 0, ())
        replay = Replay(
            problem.model, empty, ends.initial, ends.target, None, problem.options, ends
        )
        trajectories += richer_twins(replay, (drive.seen, on, switched), c_ops)
    cost = ends.cost
    if isinstance(cost, costs.MissedOverlap):
        cost = _overlap(problem, ends.start, cost.subsystem, cost.state)
    objective = Objective(cost, *share, ends.readout, hand_over=problem.policy.off_plateau)
    if (
        problem.options.guide
        and not (ends.batch or ends.is_open or drive.shape)
        and ends.aim is not None
    ):
        factors = product_factors(Ket(ends.aim), len(ends.judged))
        home = dict(zip(ends.judged, factors or ()))
        objective = replace(objective, guide=_guide(problem, window, home, trajectories[0]))
    drive = replace(drive, switches=switches[:, is_switched])
    goal = _goal(problem, window, trajectories, objective, drive, 0)

    def nominal() -> Trajectory:
        return Ensemble((model,)).trajectories(sites, [ends.start], drive.seen, on, switched)[0]

    goal = _with_noise(goal, problem, nominal, switched, {})
    best_effort = ends.is_open or ends.aim is None
    return replace(goal, buffer=ends.spectators, is_gate=bool(ends.batch), best_effort=best_effort)


def chain_goal(problem: Problem, window: Window, share: Share, chain: Trajectory) -> Goal:
    """Forwards, on a matrix product state."""
    objective = Objective(costs.MissedOverlap((2,), (0,), np.array([1.0, 0.0])), *share)
    drive = _drive(problem, tuple(range(len(problem.model.controls))))
    return _goal(problem, window, [chain], objective, drive, 0)


def _drive(problem: Problem, controls: Sites, share: float = 1.0) -> Drive:
    timing = problem.timing
    ramps = timing.ramps(controls)
    return Drive(
        problem.limits(controls, share),
        timing.dt,
        sent=controls,
        seen=controls,
        ramp=min(ramps, default=timing.ramp),
        slow_ramps=ramps if len(set(ramps)) > 1 else (),
        lines=timing.lines if timing.lines and timing.lines._filters else None,
        margin=timing.margin,
        nonlinear=problem.members.columns.nonlinear_of(controls),
    )


def _guide(
    problem: Problem, window: Window, home: Mapping[int, np.ndarray], first: Trajectory
) -> costs.Cost | None:
    block = first.block
    if first.stacked:
        block = problem.ends.model.block(window.sites, problem.driven(window)[0])
    return guide_for(
        block, {window.sites.index(s): ket for s, ket in home.items()}, first.starts[0]
    )


def _goal(
    problem: Problem,
    window: Window,
    trajectories: Sequence[Trajectory],
    objective: Objective,
    drive: Drive,
    start: int,
) -> Goal:
    model = problem.ends.model
    timing = problem.timing
    policy = problem.policy
    sites = window.sites
    objective = replace(
        objective,
        weights=problem.options.shares(len(problem.members)),
        running=_running(problem, window, trajectories[0].starts.shape[1:]),
        power=problem.options.power_penalty,
        twins=_twins(problem, window, trajectories),
        is_infidelity=problem.ends.is_infidelity and not is_users(objective.cost),
    )
    rate = timing.scales.rate(sites)
    has_carriers = timing.scales.needs_carriers(sites)
    has_tones = has_carriers and not window.buffer and timing.scales.is_cross_resonant(sites)
    are_own = all(model.dims[s] == 2 and len(problem.layout.controls((s,))) > 1 for s in sites)
    angle = (
        policy.hold_own / (1 + (len(sites) >= policy.many_sites)) if are_own else policy.hold_shared
    )
    held = (policy.hold_carrier if has_carriers else angle) / max(rate, 1e-12 / timing.dt)
    held = min(held, timing.scales.weak_drive_period(sites) / policy.runs_per_period)
    hold = max(1, int(held / timing.dt))
    fewest, most = timing.slot_range
    allowed = fewest if start == 0 else 1, most and max(most - start, 1)
    estimate = problem.working_slots(window, objective.twins is not None)
    slots = Slots(estimate, timing.least(window), hold, timing.quantum, allowed, start)

    is_counted = problem.is_counted and not objective.has_losses
    are_few = 1 < len(sites) <= policy.balanced_sites and model.dim(sites) == 2 ** len(sites)
    is_balanced = (
        is_counted and are_few and timing.scales.drive_over_coupling(sites) <= policy.balanced_drive
    )
    # A pulse that must serve many members, and is limited in magnitude, ends up at that limit.
    stays_at_limit = len(problem.members) > 1 and drive.limits.discs
    return Goal(
        window,
        tuple(trajectories),
        objective,
        replace(drive, rate=rate),
        slots,
        policy,
        buffer=window.buffer,
        first_size=math.inf if is_balanced or stays_at_limit else policy.start_sizes[0],
        has_carriers=has_carriers,
        tones=tones_for(model, sites, drive) if has_tones else (),
        optimizer=problem.options.optimizer.kind if problem.options.optimizer else None,
        max_iter=problem.options.max_iter,
        detunings=tuple(_terms.is_diagonal(model.controls[a]) for a in drive.sent),
    )


def _twins(problem: Problem, window: Window, trajectories: Sequence[Trajectory]) -> Twins | None:
    if trajectories[-1].given_shape is None:
        return None
    is_whole_pulse = problem.is_one_step or window.move is Move.POLISH
    twins = Twins(problem.ends.loss_weight, not is_whole_pulse, problem.ends.is_open)
    if is_whole_pulse or window.rank == 1 or window.buffer:  # no two buffered windows are alike
        return twins
    starts = np.concatenate([one.starts for one in trajectories if one.given_shape is None])
    columns = starts.reshape(len(starts), problem.model.dim(window.sites), -1)
    weights, vectors = np.linalg.eigh(columns.conj().swapaxes(1, 2) @ columns)
    scaled = vectors / np.sqrt(np.maximum(weights, _FAINT_BOND))[:, None]
    windows = sum(map(len, problem.plan.stages))
    return replace(twins, bond_weight=windows, whitening=scaled @ vectors.conj().swapaxes(1, 2))


def _with_noise(
    goal: Goal,
    problem: Problem,
    nominal: Callable[[], Trajectory],
    switched: Sequence[int],
    waits: Mapping[int, float],
) -> Goal:
    if not problem.options.noise:
        return goal
    model = problem.model
    generators: list[int | None] = [*goal.drive.seen, *(None for _ in model.varying)]
    generators += [None for _ in goal.drive.nonlinear]
    generators += [len(model.controls) + coupler for coupler in switched]
    # Where there are twins, the first is nearer the truth than its member.
    twins = [one for one in goal.trajectories if one.given_shape is not None]
    twins = [] if problem.model.richer else twins
    first = (twins or goal.trajectories)[0]
    noise = noise_of(problem, goal.window, nominal() if first.stacked else first, generators, waits)
    goal = replace(goal, objective=replace(goal.objective, noise=noise))
    if noise and goal.has_carriers:
        turn = half_turn(model, goal.window.sites, goal.drive, problem.timing.scales.amps)
        goal = replace(goal, half_turn=turn)
    return goal


def _running(problem: Problem, window: Window, dims: Sites) -> Running | RunningTrace | None:
    """A penalty is averaged over the whole pulse, of which each stage counts as an equal part."""
    options = problem.options
    is_open = problem.ends.is_open
    dims = dims[: len(dims) // 2] if is_open else dims

    def matrix(terms: Terms) -> sparse.csr_array:
        return _terms.embed(on_window(terms, problem, window, window.sites, dims), dims).tocsr()

    jumps, penalties = (
        [matrix(operators[k]) for k in index.touching(window.sites)]
        for operators, index in zip((options.c_ops, options.penalties), problem.running_index)
    )
    if not (penalties or (jumps and not is_open)):
        return None
    zero = sparse.csr_array((math.prod(dims),) * 2, dtype=complex)
    penalty = sum(penalties, zero) / (1 if window.move is Move.POLISH else len(problem.plan.stages))
    return RunningTrace(penalty.toarray().ravel()) if is_open else Running(jumps, penalty)
