"""One layer of gates under always-on couplings. A qubit that waits is a block too."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._control.waveforms import Waveform
from .._model.gates import Gate, is_diagonal, joined
from .._model.oscillators import oscillators_of
from .._problem.goal import Goal
from .._problem.problem import Problem
from .._problem.task import Task
from .._problem.transitions import tones_for
from .._results.step import Solution
from .._runtime.log import log
from .._search import starts
from .._search.attempts import Attempts
from .joint import Cluster, Joint
from .library import Designed
from .workshop import Order, Workshop

#: A layer lasts this multiple of its slowest block's estimate, which leaves room for the echoes.
_ROOM = 1.25
#: If a block misses its goal even alone, so many longer durations are tried.
_DURATIONS = 5
_GROWTH = 1.3
#: If the whole layer clearly misses its goal, so many longer ones are tried. Each must leave at
#: most this share of the error.
_LONGER_LAYERS = 3
_WORTH = 0.7
#: Alone, a block is taken to this multiple of its goal, or to this error. The rest is done jointly.
_FIRST_GOAL = 3.0
_ROUGH = 1e-3
_PATIENCE = 300
#: When neighbouring blocks first flip, as shares of the duration. Their ZZ then cancels.
_FIRST_FLIPS = (0.25, 0.5, 0.125, 0.375)
#: How far a coupler is first tuned, as shares of its range.
_DEPTHS = (0.85, 0.7)


def layer_of(
    shop: Workshop, orders: Sequence[Order], slots: int | None, least: int = 0
) -> tuple[Designed, ...]:
    """Equally long blocks, for orders that cover all qubits. A free duration has `least` slots."""
    if shop.is_stopped:
        return tuple(shop.nothing(order, slots) for order in orders)
    if all(shop.needs_no_drive(order.gate) for order in orders):
        shop = shop.without_drives()
    goal = sum(order.goal for order in orders)
    pairs = shop.parts.neighbouring([order.gate.sites for order in orders])
    pairs = [(a, b) for a, b in pairs if not (orders[a].is_empty and orders[b].is_empty)]
    tasks = [_task(shop, [order], slots) for order in orders]
    key = shop.key_of([*tasks, *(_task(shop, [orders[a], orders[b]], slots) for a, b in pairs)])
    if known := shop.known(key, goal):
        return known
    family = shop.family_of(orders, f"layer {slots}")
    earlier = shop.similar(family)
    blocks = _designed(shop, orders, pairs, slots, earlier, least)
    for _ in range(0 if slots or not pairs else _LONGER_LAYERS):
        error = sum(block.error for block in blocks)
        if _WORTH * error <= goal or shop.is_stopped:
            break
        least = math.ceil(_GROWTH * len(blocks[0].amps))
        longer = _designed(shop, orders, pairs, None, None, least)
        if not sum(block.error for block in longer) < max(goal, _WORTH * error):
            break
        blocks = longer
    shop.keep(key, family, blocks, goal)
    return blocks


def among_waiting(shop: Workshop, order: Order, alone: Designed) -> Designed:
    """A block that was designed `alone`, improved so that it spares neighbours with no pulse."""
    parts = shop.parts
    sites = order.gate.sites
    near = sorted(parts.coupled_to(sites))
    if shop.is_stopped or not near:
        return alone
    slots = len(alone.amps)
    tasks = [_task(shop, [order], slots)]
    for site in near:
        task = _task(shop, [order, Order(Gate(np.eye(2), (site,)), 0.0)], slots)
        is_own = np.isin(parts.of((*sites, site)).controls, parts.of(sites).controls)
        tasks.append(replace(task, model=task.model.holding(~is_own)))
    if known := shop.known(key := shop.key_of(tasks), order.goal):
        return known[0]
    goals = list(map(_goal, tasks))
    monitor = shop.workers.monitor
    groups = [sites, *((*sites, site) for site in near)]
    clusters = [Cluster(parts.of(own), goal, slots, monitor) for own, goal in zip(groups, goals)]
    waveform, variables = _on_samples(goals[0], alone.amps[:, goals[0].drive.sent])
    joint = Joint([waveform], [variables], clusters, [(0,)] * len(near), monitor, 1)
    joint.improve(order.goal)
    if shop.is_stopped:
        return alone
    block = Designed(joint.sent(0), joint.phases(0), float(joint.errors[0]))
    log.info("block on sites %s among its neighbours: error %.2g", sites, block.error)
    shop.keep(key, shop.family_of([order], "among waiting"), [block], order.goal)
    return block


def _designed(
    shop: Workshop,
    orders: Sequence[Order],
    pairs: Sequence[tuple[int, int]],
    fixed: int | None,
    earlier: Sequence[Designed] | None,
    least: int,
) -> tuple[Designed, ...]:
    """From `earlier` blocks, or else from each block designed alone. Then all move together."""
    if earlier:
        goals = _goals(shop, orders, len(earlier[0].amps))
        firsts = [_on_samples(g, block.amps[:, g.drive.sent]) for g, block in zip(goals, earlier)]
    else:
        goals, found = _each_alone(shop, orders, pairs, fixed, least)
        firsts = list(map(_as_found, goals, found))
    length = firsts[0][0].basis.slots
    monitor = shop.workers.monitor
    parts = [shop.parts.of(order.gate.sites) for order in orders]
    for a, b in pairs:
        goals.append(_goal(_task(shop, [orders[a], orders[b]], length)))
        parts.append(shop.parts.of(orders[a].gate.sites + orders[b].gate.sites))
    clusters = [Cluster(part, own, length, monitor) for part, own in zip(parts, goals)]
    waveforms, variables = zip(*firsts)
    joint = Joint(waveforms, list(variables), clusters, pairs, monitor, shop.workers.num_cpus)
    joint.improve(sum(order.goal for order in orders))
    errors = np.nan_to_num(joint.errors, nan=1.0, posinf=1.0)
    log.info("layer of %d blocks: %d slots, error %.2g", len(orders), length, errors.sum())
    return tuple(
        Designed(joint.sent(number), joint.phases(number), float(error))
        for number, error in enumerate(errors)
    )


def _task(shop: Workshop, orders: Sequence[Order], slots: int | None) -> Task:
    """Of one block; or of a pair, on fewer levels and with only their couplers and controls."""
    whole = Order(joined([order.gate for order in orders]), sum(order.goal for order in orders))
    empty = tuple(order.gate.sites[0] for order in orders if order.is_empty and len(orders) > 1)
    free_phases = orders[0].has_free_phases
    task = shop.task(whole, slots, empty, free_phases=free_phases, c_ops=(), noise=())
    if len(orders) == 1:
        return task
    part = shop.parts.of(whole.gate.sites)
    used = {coupler for order in orders for coupler in shop.parts.of(order.gate.sites).couplers}
    is_used = np.isin(part.couplers, list(used))
    first, *others = (
        replace(model, couplers=tuple(c for c, is_on in zip(model.couplers, is_used) if is_on))
        for model in (task.model, *task.options.ensemble)
    )
    owned = [control for order in orders for control in shop.parts.of(order.gate.sites).controls]
    first = first.holding(~np.isin(part.controls, owned))
    has_more = task.options.extra_levels != 0 and oscillators_of(first)
    levels = shop.pair_levels if has_more else 0
    options = replace(task.options, extra_levels=levels, levels_by_site=(), ensemble=tuple(others))
    return replace(task, model=first, options=options)


def _goal(task: Task) -> Goal:
    problem = Problem(task)
    (leg,) = problem.plan.legs
    wanted = task.options.fid_err_targ
    (goal,) = problem.kind.progression(problem, leg).goals(leg.stages[0], 0, [(wanted, wanted)])
    return goal


def _goals(shop: Workshop, orders: Sequence[Order], slots: int) -> list[Goal]:
    """Where drives must bridge detunings, even a qubit that waits has tones. A last turn, which
    has fixed phases, is too short for them."""
    has_tones = shop.timing.scales.is_cross_resonant(shop.parts.whole.qubits)
    goals = []
    for order in orders:
        task = _task(shop, [order], slots)
        goal = _goal(task)
        tones = (
            tones_for(task.model, task.model.sites, goal.drive)
            if has_tones and order.has_free_phases
            else ()
        )
        goals.append(replace(goal, tones=tones))
    return goals


def _each_alone(
    shop: Workshop,
    orders: Sequence[Order],
    pairs: Sequence[tuple[int, int]],
    fixed: int | None,
    least: int,
) -> tuple[list[Goal], list[Solution]]:
    estimate = math.ceil(_ROOM * max(map(shop.first_slots, orders)))
    slots = fixed or shop.timing.rounded(max(estimate, least))
    colours: list[int] = []
    for block in range(len(orders)):
        taken = {colours[a] for a, b in pairs if b == block}
        colours.append(min(set(range(len(taken) + 1)) - taken))
    for number in range(1 if fixed else _DURATIONS):
        slots = shop.timing.rounded(math.ceil(slots * _GROWTH)) if number else slots
        goals = _goals(shop, orders, slots)
        rough = []
        for goal in goals:
            wanted = max(_FIRST_GOAL * goal.wanted, _ROUGH) if pairs else goal.wanted
            rough.append(
                replace(goal, objective=replace(goal.objective, wanted=wanted, most=wanted))
            )
        attempts = Attempts(shop.workers, rough, (shop.seed, number), (0, 1), is_fixed=True)
        descents = [
            [
                replace(attempts.descent(goal, slots, _PATIENCE, start), refinable=0)
                for start in _starts(shop, order, goal, slots, colour)
            ]
            for order, goal, colour in zip(orders, rough, colours)
        ]
        found = attempts.dispatch(descents)
        log.info("layer in %d slots: alone, cost / goal is %.3g", slots, attempts.excess(found))
        if attempts.excess(found) <= _FIRST_GOAL or shop.is_stopped:
            break
    return goals, found


def _starts(
    shop: Workshop, order: Order, goal: Goal, slots: int, colour: int
) -> list[starts.Start]:
    if goal.tones:
        flip = _FIRST_FLIPS[colour % len(_FIRST_FLIPS)]
        return [
            starts.Start(envelopes=starts.cross_resonance(goal, slots, k, flip)) for k in (0, 1)
        ]
    matrix = order.gate.matrix
    if (
        order.has_free_phases
        and shop.parts.whole.ancillas
        and is_diagonal(matrix)
        and len(matrix) == 2
    ):
        # Its couplers are nearly off, so it needs no echo.
        return [starts.Start(np.zeros((slots, len(goal.drive.sent))))]
    restarts = [starts.restart(goal, slots, number, is_fixed=True) for number in range(1, 5)]
    if not (shop.resting and len(matrix) > 2):
        return restarts
    part = shop.parts.of(order.gate.sites).model
    tuned = np.isin(goal.drive.sent, part.control_index.touching(part.ancillas))
    return [*(starts.excursion(goal, slots, tuned, depth) for depth in _DEPTHS), *restarts]


def _as_found(goal: Goal, found: Solution) -> tuple[Waveform, np.ndarray]:
    if found.envelopes is None:
        return _on_samples(goal, found.amps)
    waveform = goal.problem(len(found.amps), on_tones=True).parameters.waveform
    return waveform, waveform.fit(found.amps, found.envelopes)


def _on_samples(goal: Goal, amps: np.ndarray) -> tuple[Waveform, np.ndarray]:
    waveform = goal.problem(len(amps), amps).parameters.waveform
    return waveform, waveform.fit(amps)
