"""Rows on the engine itself: the gradient, the hot kernel, scaling, cores and start-up."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from qutip_qtrl import pulseoptim

import qutip_igrape as ig
from qutip_igrape._engine import kernels
from qutip_igrape._engine.exact import ExactPropagator
from qutip_igrape._model import terms as _terms

from .problems import CHAIN_SLOTS, ours


def _median_seconds(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The calls take turns, so that all see the same machine; the first round only warms up."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats + 1):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - began)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def _evaluation(optimizer: Any, bound: float) -> Callable[[], Any]:
    """One cost and gradient at fresh amplitudes, spread over the whole allowed range."""
    dynamics, rng = optimizer.dynamics, np.random.default_rng(0)
    shape = dynamics.num_tslots, dynamics.num_ctrls
    dynamics.initialize_controls(np.zeros(shape))

    def evaluate() -> None:
        dynamics.update_ctrl_amps(rng.uniform(-bound, bound, shape))
        dynamics.fid_computer.get_fid_err()
        dynamics.fid_computer.get_fid_err_gradient()

    return evaluate


def _our_evaluation(n: int, slots: int) -> Callable[[], Any]:
    system, states = ig.devices.transmon_chain(n), (ig.targets.dicke(n, 0), ig.targets.ghz(n))
    return _evaluation(ig.create_pulse_optimizer(system, *states, slots, slots * 0.05), np.pi)


def gradient(n: int, stock_slots: int, seeds: int) -> dict[str, Any]:
    system, slots = ig.devices.transmon_chain(n), sum(CHAIN_SLOTS[n])
    theirs = pulseoptim.create_pulse_optimizer(
        sum(system.couplers, system.drift),
        system.controls,
        ig.targets.dicke(n, 0),
        ig.targets.ghz(n),
        stock_slots,
        stock_slots * 0.05,
        dyn_type="UNIT",
    )
    calls = {"ours": _our_evaluation(n, slots), "stock": _evaluation(theirs, np.pi)}
    seconds = _median_seconds(calls, seeds)
    per_slot = {"ours": seconds["ours"] / slots, "stock": seconds["stock"] / stock_slots}
    return per_slot | {"slots": slots, "stock_slots": stock_slots}


def slot_scaling(n: int, slots: int, seeds: int) -> dict[str, Any]:
    calls = {"short": _our_evaluation(n, slots), "long": _our_evaluation(n, 10 * slots)}
    return _median_seconds(calls, seeds) | {"slots": slots}


def kernel(seeds: int, n: int = 12) -> dict[str, Any]:
    model = ig.devices.transmon_chain(n)._model
    propagator = ExactPropagator(
        model.dims, _terms.add([model.drift, *model.couplers]), model.controls
    )
    rng = np.random.default_rng(0)
    propagator.propagate(rng.normal(size=2**n), rng.normal(size=(1, 2 * n)), np.array([0.05]))
    table, size = propagator._table, 2 * propagator._table.plane
    arguments = table, propagator._team.alone, propagator._work
    recur = numba.njit(_nrt=False)(kernels.recur.py_func)  # a cached kernel hides its assembly

    @numba.njit
    def repeat(table: Any, member: Any, work: Any, size: int) -> None:
        for _ in range(500):
            recur(table, member, work, 2 * size, 3 * size, 1e-3)
            recur(table, member, work, 3 * size, 2 * size, 1e-3)

    matrix = rng.normal(size=(1000, 1000))
    calls = {
        "kernel": lambda: repeat(*arguments, size),
        "dgemm": lambda: matrix @ matrix,
    }
    seconds = _median_seconds(calls, 8 * seeds)
    # Per amplitude: a complex multiply-add for each drive, a real one for the diagonal, for every
    # other exchange and for the recurrence. Products with padding zeros do not count.
    useful = 2**n * (8 * n + 4 * (1 + (n - 1) / 2 + 1))
    assembly = recur.inspect_asm(recur.signatures[0])
    return {
        "kernel_gflops": 1000 * useful / seconds["kernel"] / 1e9,
        "dgemm_gflops": 2 * len(matrix) ** 3 / seconds["dgemm"] / 1e9,
        "vector_fmas": len(re.findall(r"vfn?m\w+pd\s.*%[yz]mm|fml[as]\s+v", assembly)),
        "scalar_fmas": len(re.findall(r"vfn?m\w+sd\s|fmadd\s+d", assembly)),
    }


def cores(n: int, seeds: int) -> dict[str, Any]:
    system, target = ig.devices.transmon_chain(n), ig.targets.ghz(n)
    runs: dict[str, list[Any]] = {"1": [], "2": []}
    for seed in range(seeds):
        for cpus, done in runs.items():
            options = {"strategy": "bisect", "num_tslots": CHAIN_SLOTS[n], "num_cpus": int(cpus)}
            done.append(ours(system, target, seed=seed, **options))
    return runs


def startup(seeds: int) -> dict[str, Any]:
    bell = (
        "import qutip_igrape as ig\n"
        "result = ig.optimize_state_igrape(ig.devices.transmon_chain(2), ig.targets.ghz(2))\n"
        "assert result.goal_achieved"
    )
    with tempfile.TemporaryDirectory() as cache:

        def process(code: str) -> Callable[[], Any]:
            command, env = [sys.executable, "-c", code], os.environ | {"NUMBA_CACHE_DIR": cache}
            return lambda: subprocess.run(command, env=env, check=True, capture_output=True)

        began = time.perf_counter()
        process(bell)()
        first = time.perf_counter() - began
        calls = {"bell": process(bell), "import": process("import qutip")}
        return _median_seconds(calls, seeds) | {"first": first}
