"""Which plan a problem gets: one step forwards, a sweep with buffers, or the planner's choice."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.costs import MissedOverlap
from .._model import terms as _terms
from .._model.dressing import DressedEnergies, dressing
from .._runtime import memory
from .._runtime.tables import site_ranges
from .._states.states import Ket
from .._strategies.choice import Planner
from .._strategies.layout import Layout
from .._strategies.plan import Leg, Move, Plan, Resumed, Window
from .._strategies.schedule import MAX_WINDOW
from .._targets import support
from .._targets.choice import AnyEnds
from .crosstalk import headroom
from .extra_levels import ExtraLevels
from .guess import Guess
from .policy import Policy
from .timing import Timing

_MAX_DRESSED_KET = 2**16
_MAX_BISECTED = 2**16


def planned(
    ends: AnyEnds,
    layout: Layout,
    timing: Timing,
    extra_levels: ExtraLevels,
    policy: Policy,
    guess: Guess | None,
    resumed: Resumed | None,
) -> Plan:
    options = ends.options
    model = layout.model
    strategy = ends.options.strategy
    stages = len(timing.slots) if isinstance(timing.slots, tuple) else None
    is_prescribed = options.partition is not None or (stages or 1) > 1
    if why := _why_not_split(ends):
        if support.asks_for_steps(options):
            raise support.refusal(why, support.STEPS, support.ONE_STEP[support.STEPS])
        return forwards(ends, f"{why} is not split")
    richer = extra_levels.richer
    is_one_step = strategy == "grape" or not support.asks_for_steps(options)
    if (
        richer
        and is_one_step
        and (strategy == "grape" or richer.dim(model.sites) <= policy.rescue_dim)
    ):
        return forwards(ends, "one joint pulse is designed on the system and its richer model")
    reason = "as asked"
    searched = extra_levels.dims(model.sites)
    if resumed:
        strategy = resumed.strategy
        reason = resumed.reason
    elif strategy == "auto" and options.partition is None:
        largest = policy.joint_dim_shortest if options.wants_shortest else policy.joint_dim
        # A duration that the user fixed may be too short for steps in a row.
        dims = model.dims if timing.total else searched
        is_cheap = not stages and math.prod(dims) <= largest
        if options.purity_computer:
            strategy = "bisect" if layout.model.dim(model.sites) <= _MAX_BISECTED else "sweep"
            reason = "it frees subsystems, which is what fid_computer judges"
        elif guess and guess.strategy:
            strategy = guess.strategy
        elif is_cheap and layout.count_parts(model.sites) == 1:
            strategy = "grape"
            reason = "the whole register is cheap, so it gets one joint pulse"
    if strategy == "grape" and not is_prescribed and _must_aim_forwards(ends):
        return forwards(ends, reason)

    def planner(states: Any, energies: DressedEnergies | None = None) -> Planner:
        initial, target = states
        # With extra levels, a window of three sites costs a hundred of two, and saves no time.
        may_fan = not extra_levels.count
        return Planner(layout, initial, target, options, stages, resumed, energies, may_fan)

    if (
        strategy in ("auto", "sweep")
        and model.may_split_islands
        and not _terms.is_diagonal(model.idle)
    ):
        is_large = model.dim(model.sites) > policy.rescue_dim
        try:
            energies = _weak_couplings(layout, options.fid_err_targ)
            plan = planner((ends.initial, ends.target), energies).named("sweep")
            if strategy == "sweep" or is_large or timing.has_time(plan):
                weak = "the always-on couplings are weak, so each window gets a buffer"
                return replace(plan, reason=resumed.reason if resumed else weak)
        except ValueError as error:
            if model.dim(model.sites) > _MAX_DRESSED_KET and not _has_small_islands(layout):
                raise ValueError(f"no sweep can take this problem: {error}") from None
    own = planner([_in_basis(ends, state) for state in (ends.initial, ends.target)])
    try:
        is_open = strategy == "auto"
        plan = own.automatic(timing.has_time, searched) if is_open else own.as_asked(strategy)
    except ValueError as refusal:
        if options.purity_computer and options.strategy == "auto":
            raise ValueError(
                f"fid_computer needs a step that frees a subsystem, but {refusal}"
            ) from None
        raise
    is_free = strategy == "auto" and not (timing.slots or options.partition)
    if is_free and math.prod(searched) <= policy.joint_dim_shortest:
        joint = Window(model.sites, model.sites)
        saving = sum(timing.first_slots(plan)) / timing.estimate((joint,))
        if saving > policy.joint_saving and layout.count_parts(model.sites) == 1:
            why = f"one joint pulse should be some {saving:.0f} times shorter than steps in a row"
            plan = replace(own.named("grape"), reason=why)
    if plan.strategy == "grape" and _must_aim_forwards(ends):
        return forwards(ends, plan.reason)
    return plan if reason == "as asked" else replace(plan, reason=reason)


def _why_not_split(ends: AnyEnds) -> str | None:
    """A goal that cannot be run backwards and taken apart."""
    if support.STEPS in ends.refusals:
        return ends.noun
    if ends.is_open:
        return "a goal under the master equation"
    lines = ends.options.lines(ends.given)
    if ends.given.nonlinear and lines and lines._has_crosstalk:
        return "a system with nonlinear terms and crosstalk"
    if not headroom(lines):
        return "a pulse through crosstalk this strong"
    return support.feature_against_steps(ends.given, ends.options)


def _must_aim_forwards(ends: AnyEnds) -> bool:
    """Free phases and a change of basis are read off the final state."""
    are_bare = all(_terms.is_diagonal(system.idle) for system in ends.members.systems)
    is_dressed = ends.options.basis == "dressed" and not are_bare
    return ends.options.free_phases or is_dressed


def forwards(ends: AnyEnds, reason: str) -> Plan:
    if ends.sites != ends.given.sites:
        others = "just drift" if ends.options.spectators is None else "are left out of the model"
        reason += f"; only sites {site_ranges(ends.sites)} take part, and the others {others}"
    initial: Any = ends.initial
    leg = Leg(initial, [(Window(ends.sites, ends.judged),)], backwards=False)
    return Plan("grape", reason, (leg,), None)


def _weak_couplings(layout: Layout, fid_err_targ: float) -> DressedEnergies:
    model = layout.model
    if why := (energies := DressedEnergies(model, fid_err_targ)).too_strong():
        tied = max(map(len, model.island_of.values()))
        raise ValueError(
            f"always-on couplings tie {tied} sites together, and {why}. Give switchable couplings "
            "as couplers and fields as controls, or take fewer sites."
        )
    energies.require_clear()
    return energies


def _has_small_islands(layout: Layout) -> bool:
    return max(map(layout.model.dim, layout.model.island_of.values())) <= MAX_WINDOW


def _in_basis(ends: AnyEnds, state: Any) -> Any:
    """The state that the user's labels stand for."""
    model = ends.given
    if ends.options.basis == "bare" or _terms.is_diagonal(model.idle):
        return state
    if model.dim(model.sites) <= _MAX_DRESSED_KET:
        return Ket(ends.dressed(state.as_ket().tensor))
    state = state.as_mps(model.sites)
    for island in set(model.island_of.values()):
        memory.fits("basis='dressed'", 100 * model.dim(island) ** 2, "Give basis='bare'.")
        levels = np.arange(model.dim(island))
        used = levels[(abs(state.matrix(island)) > 1e-12).any(axis=1)]
        state.apply(island, dressing(model, island, levels, used).dot)
    return state


def require_work_for_computers(plan: Plan, ends: AnyEnds) -> None:
    """A user's fidelity computer that no step would ask is refused."""
    options = ends.options
    moves = {window.move for stage in plan.stages for window in stage}
    if options.purity_computer and Move.FREE not in moves:
        raise ValueError(
            f"fid_computer {options.purity_computer.name} judges steps that free a subsystem, and "
            f"this plan ({plan.strategy}) has none. Give strategy='bisect', on a system whose "
            "couplers switch; or subclass FidCompPartialOverlap."
        )
    is_forwards = not plan.legs[0].backwards
    if options.overlap_computer and is_forwards and not isinstance(ends.cost, MissedOverlap):
        raise ValueError(
            f"fid_computer {options.overlap_computer.name} judges steps that bring a subsystem to "
            "a ket, and this goal has none. Leave it out, or give the cost to optimize_cost."
        )
