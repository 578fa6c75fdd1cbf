"""The paper's problems, and one timed and independently checked run of any problem."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from qutip_qtrl.pulseoptim import optimize_pulse_unitary

import qutip_igrape as ig
from tests import reference

GOAL = 3e-3
CHAIN_SLOTS = {
    2: [320, 300],
    4: [380, 320, 300],
    6: [420, 360, 320, 300],
    8: [440, 380, 340, 300],
    10: [460, 440, 360, 320, 300],
    12: [500, 420, 360, 320, 300],
    14: [540, 440, 380, 320, 300],  # ours: the paper stops at 12
}
MOLECULES = {
    2: ("diethyl-fluoromalonate-hf", [500, 100]),
    3: ("diethyl-fluoromalonate", [800, 200]),
    4: ("iodotrifluoroethylene", [1500, 260]),
    5: ("bromotrifluorobenzene", [2000, 400]),
    7: ("crotonic-acid", [2800, 1200]),
}
Run = dict[str, Any]


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def ours(
    system: ig.ControlSystem,
    target: Any,
    check: Callable[[ig.Result, Any], float] = reference.fidelity,
    **options: Any,
) -> Run:
    """One run, on one core unless told otherwise. It succeeds only if the check agrees."""
    options = {"num_cpus": 1, "max_wall_time": 900} | options
    began = time.perf_counter()
    result = ig.optimize_state_igrape(system, target, **options)
    run: Run = {
        "seconds": time.perf_counter() - began,
        "peak_mb": peak_megabytes(),
        "duration": result.evo_time,
        "fidelity": result.fidelity,
        "success": result.goal_achieved and result.wall_time < options["max_wall_time"],
        "polished": result.steps[-1].cost_name == "polish",
    }
    if run["success"]:
        run["checked"] = check(result, target)
        reference.agrees(result, run["checked"])
    return run


def stock(n: int, fraction: float, seed: int, limit: float) -> Run:
    """Stock qtrl on the chain's GHZ state, from random amplitudes up to `fraction` of the bound."""
    system, target, slots = ig.devices.transmon_chain(n), ig.targets.ghz(n), sum(CHAIN_SLOTS[n])
    drift, bound = sum(system.couplers, system.drift), float(system.amp_ubound[0])
    controls, initial = system.controls, ig.targets.dicke(n, 0)
    np.random.seed(seed)
    began = time.perf_counter()
    result = optimize_pulse_unitary(
        drift,
        controls,
        initial,
        target,
        slots,
        slots * 0.05,
        amp_lbound=-bound,
        amp_ubound=bound,
        fid_err_targ=1 - np.sqrt(1 - GOAL),  # its error is 1 - |overlap|, not squared
        max_iter=100_000,
        max_wall_time=limit,
        init_pulse_type="RND",
        pulse_scaling=fraction * bound,
    )
    seconds = time.perf_counter() - began
    return {
        "seconds": seconds,
        "fidelity": (1 - result.fid_err) ** 2,
        "success": result.goal_achieved,
    }
