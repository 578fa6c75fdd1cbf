"""Blocks that are designed each on its own, as `optimize_gate` would on their sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._problem.guess import read_guess
from .._problem.problem import Problem
from .._problem.task import Task
from .._runtime.log import log
from .._runtime.monitor import Monitor
from .._runtime.workers import Workers
from .._search.memory import Memory
from .._search.run import run
from .library import Designed
from .workshop import Order, Workshop

#: Blocks that must be equally long are tried at so many durations, each so many times the last.
_DURATIONS = 5
_GROWTH = 1.5
#: So many blocks are designed side by side, and then saved.
_LOT = 8


@dataclass(frozen=True, eq=False)
class _Job:
    task: Task
    start: Designed | None
    seed: int

    @property
    def work(self) -> float:
        return self.task.model.dim(self.task.model.sites) ** 4 * 4

    def suffices(self, result: Designed) -> bool:
        return True

    def __call__(self, monitor: Monitor) -> Designed:
        """From the pulse of a similar block if that meets the goal, and otherwise afresh."""
        task = self.task
        start = self.start
        if start and task.options.num_tslots in (None, len(start.amps)):
            options = replace(task.options, evo_time=None)
            guess = read_guess(task.model, start.amps + task.model.rest)
            found = self._designed(replace(task, options=options, guess=guess), monitor)
            if found.error <= task.options.fid_err_targ:
                return found
        return self._designed(task, monitor)

    def _designed(self, task: Task, monitor: Monitor) -> Designed:
        workers = Workers(monitor.cores, None, monitor.branch())
        result = run(Problem(task), workers, Memory(self.seed))
        extension = result._extension
        on_more_levels = extension.error if extension and extension.is_required else 0.0
        error = float(
            np.nanmax([result._error, on_more_levels, result._dip.error if result._dip else 0])
        )
        amps = result.final_amps - task.model.rest
        return Designed(amps, result.phases[list(task.model.qubits)], error)


def each_alone(
    shop: Workshop, orders: Sequence[Order], slots: int | None = None, **changes: Any
) -> list[Designed]:
    """Equal blocks are designed once. `changes` are to the options."""
    if shop.is_stopped:
        return [shop.nothing(order, slots) for order in orders]
    tasks = [shop.task(order, slots, **changes) for order in orders]
    keys = [shop.key_of([task]) for task in tasks]
    found: dict[str, Designed] = {}
    waiting: dict[str, tuple[Order, str, _Job]] = {}
    for order, task, key in zip(orders, tasks, keys):
        if known := shop.known(key, order.goal):
            found[key] = known[0]
        elif key not in waiting:
            family = shop.family_of([order], f"alone {task.options.evo_time}")
            (start,) = shop.similar(family) or [None]
            waiting[key] = order, family, _Job(task, start, shop.seed_for(key))
    listed = list(waiting.items())
    for lot in (listed[first : first + _LOT] for first in range(0, len(listed), _LOT)):
        jobs = [] if shop.is_stopped else [[job] for _, (_, _, job) in lot]
        for (key, (order, family, _)), (block,) in zip(lot, shop.workers.run(jobs)):
            sites = order.gate.sites
            log.info("block on sites %s: %d slots, error %.2g", sites, len(block.amps), block.error)
            shop.keep(key, family, [block], order.goal)
            found[key] = block
    return [found.get(key) or shop.nothing(order, slots) for order, key in zip(orders, keys)]


def equally_long(
    shop: Workshop, orders: Sequence[Order], slots: int, **changes: Any
) -> list[Designed]:
    """Blocks with one duration: these slots, or more if they need them."""
    for _ in range(1 if shop.timing.total else _DURATIONS):
        blocks = each_alone(shop, orders, slots, **changes)
        if shop.is_stopped or all(b.error <= order.goal for b, order in zip(blocks, orders)):
            break
        slots = shop.timing.rounded(math.ceil(_GROWTH * slots))
    return blocks


def turn_slots(shop: Workshop, orders: Sequence[Order]) -> int:
    """For a layer of gates on one qubit each."""
    return (1 + shop.is_always_on) * max(map(shop.first_slots, orders))
