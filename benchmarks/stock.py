"""Stock qtrl GRAPE as it ships, with every coupler on."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qutip_qtrl.pulseoptim import optimize_pulse_unitary

from .problems import GOAL
from .runs import Run

#: The sizes of its random start, as fractions of the bound.
_FRACTIONS = (1.0, 0.3, 0.1)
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
    return Run(time.perf_counter() - began, result.goal_achieved)


def from_best_start(*problem: Any) -> Callable[..., Run]:
    """It tries each size of start on seed 0, and keeps the fastest for the other seeds."""
    trials: dict[float, Run] = {}
    for fraction in _FRACTIONS:
        times = [run.seconds for run in trials.values() if run.success]
        trials[fraction] = stock(*problem, fraction, 0, min(times, default=_TIME_LIMIT))
    best = min(trials, key=lambda f: (not trials[f].success, trials[f].seconds))
    run = partial(stock, *problem, best)
    return lambda seed: run(seed) if seed else trials[best]
