"""Stock qtrl GRAPE as it ships, with every coupler on."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from qutip_qtrl.pulseoptim import optimize_pulse_unitary

from .problems import GOAL
from .runs import Run

#: The sizes of its random start, as fractions of the bound.
_FRACTIONS = (1.0, 0.3, 0.1)
_TRIAL_SEEDS = (1000, 1001, 1002)
_TIME_LIMIT = 1200


def stock(
    system: Any,
    ends: tuple[Any, Any],
    slots: int,
    duration: float,
    fraction: float,
    seed: int,
    limit: float = _TIME_LIMIT,
) -> Run:
    drift, bound = sum(system.couplers, system.drift), float(system.amp_ubound[0])
    np.random.seed(seed)
    began = time.perf_counter()
    result = optimize_pulse_unitary(
        drift,
        system.controls,
        *ends,
        slots,
        duration,
        amp_lbound=-bound,
        amp_ubound=bound,
        fid_err_targ=1 - np.sqrt(1 - GOAL),  # its error is 1 - |overlap|, not squared
        max_iter=100_000,
        max_wall_time=limit,
        init_pulse_type="RND",
        pulse_scaling=fraction * bound,
    )
    return Run(time.perf_counter() - began, result.goal_achieved, iterations=result.num_iter)


def at_its_best(
    system: Any, ends: tuple[Any, Any], duration: float, slot_counts: Sequence[int]
) -> tuple[int, Callable[..., Run]]:
    """The slots and then the size of start that are fastest on trial seeds, and its runs on
    those."""
    fastest = math.inf
    best = (slot_counts[-1], _FRACTIONS[0])

    def attempt(slots: int, fraction: float) -> None:
        nonlocal best, fastest
        total = 0.0
        for seed in _TRIAL_SEEDS:
            run = stock(
                system, ends, slots, duration, fraction, seed, min(fastest - total, _TIME_LIMIT)
            )
            total += run.seconds
            if not run.success or total >= fastest:
                return
        best, fastest = (slots, fraction), total

    for slots in slot_counts:
        attempt(slots, _FRACTIONS[0])
    for fraction in _FRACTIONS[1:]:
        attempt(best[0], fraction)
    return best[0], partial(stock, system, ends, best[0], duration, best[1])
