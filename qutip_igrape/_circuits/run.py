"""A circuit's run: route it, schedule its blocks, check the whole, and tighten if need be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._inputs.convert import ground_state
from .._inputs.options import Options
from .._model.gates import Barrier, Gate, product
from .._model.model import Model
from .._model.oscillators import oscillators_of
from .._model.part import Parts
from .._model.terms import Sites
from .._problem.crosstalk import compensated, headroom
from .._problem.task import Task
from .._problem.timing import Timing
from .._problem.unplanned import Unplanned
from .._results.result import Result
from .._runtime.log import log
from .._runtime.workers import Workers
from .._search.assembled import Assembled
from .._search.run import concluded
from .._search.verdict import Requirement, Verdict, judged
from .._states.network import State
from .._strategies.layout import Layout
from .._targets.gate import gate_kets
from .blocks import FEW_BLOCKS, block_by_block, layer_by_layer
from .library import Library
from .merging import in_layers, merged, merged_from_the_end
from .native import from_native_gates, is_turnable, require_turnable
from .routing import edges_of, routed
from .timeline import Scheduled
from .workshop import Workshop, is_always_on

#: The default goal is at least this; and so much for each entangling block of ideal qubits whose
#: couplings switch, and of all others.
_LEAST_GOAL = 3e-3
_IDEAL_BLOCK = 1.5e-5
_REAL_BLOCK = 4e-4
#: The share of the goal that the blocks get: if the check is exact, and if it is uncertain.
_SHARE_EXACT = 0.9
_SHARE_ESTIMATED = 0.55
#: A state is less so, since its errors spread over few qubits.
_SHARE_STATE = 0.7
#: A pulse that misses its goal is designed again so many times, with tighter blocks.
_RETRIES = 2
#: The check is exact up to so many amplitudes: if blocks are apart, and times the blocks if not.
_MAX_APART = 2**21
_MAX_COUPLED = 10**5
_CHECKED_LEVELS = 3


@dataclass(frozen=True, eq=False)
class CircuitTask:
    """A circuit on a system. Its `operations` are on its own qubits, which start on `layout`."""

    model: Model
    options: Options
    operations: Sequence[Gate | Barrier]
    layout: Sites
    has_goal: bool  # of the user's own
    libraries: Sequence[Library]
    state: State | None = None  # if all that counts is this state, which it makes from level 0


def as_one_gate(model: Model, options: Options, operations: Sequence[Gate | Barrier]) -> Task:
    """For operations that are on their sites already."""
    gates = [own for own in operations if isinstance(own, Gate)]
    return Task(model, options, *gate_kets(product(gates, model.qubits), model))


def run_circuit(task: CircuitTask, workers: Workers, seed: int) -> Result:
    model = task.model
    parts = Parts(model)
    timing = Timing(Layout(model), task.options, None, None, True, True, False)
    is_native = task.options.strategy == "native"
    in_step = is_always_on(model) or bool(timing.total)
    is_ideal = max(model.dims) == 2 and not in_step
    if is_native:
        require_turnable(model)
    widest = 3 if is_ideal and not is_native else 2
    operations, layout = routed(task.operations, task.layout, edges_of(parts), widest)
    blocks = merged(operations, 2)
    if timing.total and (is_native or len(in_layers(blocks)) > 1):
        raise ValueError(
            "evo_time and num_tslots are for one layer of blocks: in a longer circuit each block "
            "finds its own duration. Leave them out, or give strategy='grape'."
        )
    shop = Workshop(parts, task.options, timing, workers, seed, task.libraries)
    # Drives and flux at separate times keep each block small.
    is_mixed = shop.has_flux_gates and not all(shop.needs_no_drive(own.gate) for own in blocks)
    if task.options.strategy == "auto" and is_mixed and is_turnable(model) and not timing.total:
        is_native = True
    options = replace(task.options, strategy="native") if is_native else task.options
    if not task.has_goal:
        entangling = sum(len(block.sites) > 1 for block in blocks) * (2 if is_native else 1)
        goal = max(_LEAST_GOAL, entangling * (_IDEAL_BLOCK if is_ideal else _REAL_BLOCK))
        options = replace(options, fid_err_targ=min(goal, 0.5))
    shop = replace(shop, options=options)

    exact = None
    if task.state and _is_small(shop, 1, len(blocks) // 2):
        exact = Task(model, options, ground_state(model.dims), task.state.as_ket())
    elif not task.state and _is_small(shop, 2 ** len(model.qubits), len(blocks)):
        exact = as_one_gate(model, options, operations)

    ways: list[Callable[..., Scheduled]] = [partial(block_by_block, blocks=blocks)]
    if is_native:
        ways = [partial(from_native_gates, operations=operations, in_step=in_step)]
        if task.state:
            ways = [partial(_in_phase, build=ways[0], state=task.state, exact=exact)]
    elif in_step:
        ways = [partial(layer_by_layer, blocks=blocks)]
    elif is_ideal and len(blocks) <= FEW_BLOCKS:
        # A wider block is shorter than its parts, but may keep others waiting.
        wider = (merge(operations, 3) for merge in (merged, merged_from_the_end))
        ways += [partial(block_by_block, blocks=own) for own in wider if len(own) < len(blocks)]

    share = _SHARE_EXACT if exact else _SHARE_STATE if task.state else _SHARE_ESTIMATED
    verdicts = []
    for _ in range(1 + _RETRIES):
        schedules = [way(shop, goal=share * options.fid_err_targ) for way in ways]
        best = min(schedules, key=lambda own: (not _has_converged(own), own.pulse.num_tslots))
        ways = [ways[schedules.index(best)]]
        best = replace(best, circuit=replace(best.circuit, state=task.state))
        verdicts.append(verdict := judged(_assembled(shop, best, exact), workers))
        if not verdict.misses_before_losses or shop.is_stopped:
            break
        if _is_cut_off(verdict) and shop.is_always_on and not shop.pair_levels:
            log.info("fallback: pairs of blocks get more levels, on which the pulse does worse")
            shop = replace(shop, pair_levels=1)
        elif _has_converged(best):
            log.info("fallback: tighter blocks, since the error is %.3g", verdict.error)
            share *= min(max(0.8 * options.fid_err_targ / verdict.error, 0.2), 0.7)
        else:
            break
    verdict = min(verdicts, key=lambda own: own.badness)
    return replace(concluded(verdict, workers, _advice(verdict)), _layout=layout)


def _is_cut_off(verdict: Verdict) -> bool:
    """Is most of the error on the truest model one that the system as given does not show?"""
    return Requirement.LEVELS in verdict.shortfalls and verdict.error > 2 * verdict.result._error


def _has_converged(scheduled: Scheduled) -> bool:
    return sum(step.cost - step.goal for step in scheduled.steps) <= 0


def _is_small(shop: Workshop, kets: int, blocks: int) -> bool:
    """Can so many kets of the whole register be played, on the levels that the check needs?"""
    model = shop.parts.whole
    growing = () if shop.options.extra_levels == 0 else oscillators_of(model)
    levels = (own + _CHECKED_LEVELS * (site in growing) for site, own in enumerate(model.dims))
    size = math.prod(model.richer.dims if model.richer else levels) * kets
    return size * max(blocks, 1) <= _MAX_COUPLED if is_always_on(model) else size <= _MAX_APART


def _in_phase(
    shop: Workshop, goal: float, build: Callable[..., Scheduled], state: State, exact: Task | None
) -> Scheduled:
    """A state from native gates. It is built with free phases, and those that suit its pulse best
    are then cancelled by virtual Z rotations at the start."""
    free = replace(shop, options=replace(shop.options, free_phases=True))
    scheduled = build(free, goal=goal, first_phases=np.zeros(len(shop.parts.whole.dims)))
    if shop.options.free_phases or shop.is_stopped:
        return scheduled
    scheduled = replace(scheduled, circuit=replace(scheduled.circuit, state=state))
    found = _assembled(free, scheduled, exact and replace(exact, options=free.options))
    replay = found.problem.replay(found.pulse)
    best = replay.check(replay.ends.members, None, found.phases, shop.workers.num_cpus).phases
    return build(free, goal=goal, first_phases=-best)


def _assembled(shop: Workshop, scheduled: Scheduled, exact: Task | None) -> Assembled:
    model = shop.parts.whole
    options = shop.options
    task = exact or Task(model, options, ground_state(model.dims), scheduled.circuit)
    is_native = options.strategy == "native"
    reason = f"{len(scheduled.steps)} blocks, for a goal of {options.fid_err_targ:.2g}"
    problem = Unplanned(task, "native" if is_native else "blocks", reason)
    pulse = scheduled.pulse
    lines = shop.timing.lines
    if lines and lines._has_crosstalk and headroom(lines):
        limits = problem.limits(range(len(model.controls)))
        pulse = compensated(pulse, model, lines, limits, bool(shop.timing.ramp))
    phases = scheduled.circuit.phases if options.free_phases else None
    return Assembled(problem, shop.seed, pulse, scheduled.steps, (pulse.num_tslots,), None, phases)


def _advice(verdict: Verdict) -> str:
    steps = verdict.found.steps
    worst = max(steps, key=lambda step: step.cost / step.goal, default=None)
    if worst and not worst.converged:
        return (
            f"the block on sites {list(worst.sites)} from slot {worst.start} stalled at the error "
            f"{worst.cost:.1e} (its share was {worst.goal:.1e}). Give a larger fid_err_targ, or a "
            "layout without those sites."
        )
    return "each block met its share, but their errors add up to more. Give a larger fid_err_targ."
