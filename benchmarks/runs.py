"""Timed and independently checked runs, and how they read in a table."""

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import qutip_igrape as ig
from tests import chips, reference

from .problems import GOAL

Rows = Iterator[list[Any]]
Check = Callable[[ig.Result, Any], float]
TIME_LIMIT = 300


@dataclass(frozen=True)
class Run:
    seconds: float
    success: bool
    duration: float = np.nan
    fidelity: float = np.nan
    result: Any = None
    peak_megabytes: float = np.nan  # of the process so far, before the independent check
    iterations: float = np.nan  # with those of every restart


def folder(quick: bool) -> Path:
    """Where tables and pictures go."""
    path = Path(__file__).parents[1] / ("build/benchmarks" if quick else "doc/figures")
    path.mkdir(parents=True, exist_ok=True)
    return path


def peak_megabytes() -> float:
    status = Path("/proc/self/status").read_text()  # getrusage would count the parent's peak too
    return int(status.partition("VmHWM:")[2].split()[0]) / 1e3


def ours(system: Any, target: Any, check: Check = reference.fidelity, **options: Any) -> Run:
    """One run, on one core unless told otherwise. A success must pass the independent check."""
    options = {"num_cpus": 1, "max_wall_time": TIME_LIMIT} | options
    optimize = options.pop("optimize", ig.optimize_state_igrape)
    began = time.perf_counter()
    result = optimize(system, target, **options)
    seconds, peak = time.perf_counter() - began, peak_megabytes()
    if (
        success := reference.meets_the_goal_but_for_losses(result)
        and seconds < options["max_wall_time"]
    ):
        least = 1 - options.get("fid_err_targ", GOAL)
        reference.agrees(result, check(result, target), least)
    return Run(seconds, success, result.evo_time, result.fidelity, result, peak, result.num_iter)


def in_turns(seeds: int, *contenders: Callable[..., Run]) -> list[list[Run]]:
    """Each contender's runs. They take turns, so that all see the same machine."""
    rounds = [[contender(seed=seed) for contender in contenders] for seed in range(seeds)]
    return [list(runs) for runs in zip(*rounds)]


def warm_up() -> None:
    """One BLAS thread, and every kernel compiled."""
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    ig.optimize_state_igrape(
        ig.devices.read_ibm_backend(chips.configuration([(0, 1)])), ig.targets.ghz(2), seed=0
    )
    for n, strategy in ((3, "bisect"), (6, "sweep"), (8, "grape")):
        system, target = (
            ig.devices.transmon_chain(n, levels=2),
            ig.targets.ghz(n, mps=strategy == "sweep"),
        )
        ig.optimize_state_igrape(system, target, strategy=strategy, num_tslots=1000, seed=0)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), warm_up) as pool:
        return pool.submit(function, *arguments).result()


def figures(value: float) -> str:
    if np.isnan(value):
        return "-"
    return np.format_float_positional(value, 3, fractional=False, unique=False, trim="-")


def median(runs: list[Run], key: str = "seconds") -> float:
    good = [getattr(run, key) for run in runs if run.success]
    return float(np.median(good)) if good else np.nan


def timed(runs: list[Run]) -> str:
    """The median and the successes. A failed run has no time."""
    return f"{figures(median(runs))} ({sum(run.success for run in runs)}/{len(runs)})"


def ratio(slow: list[Run], fast: list[Run]) -> str:
    gain = median(slow) / median(fast)
    return "-" if np.isnan(gain) else f"{figures(gain)}x"


def lasts(runs: list[Run], scale: float = 1.0) -> str:
    return figures(scale * median(runs, "duration"))


def plot_times(path: Path, sizes: str, curves: dict[str, Any]) -> None:
    """Each curve is a list of (size, seconds)."""
    figure = Figure(figsize=(5.5, 3.2), layout="constrained")
    ax = figure.subplots()
    for name, points in curves.items():
        ax.plot(*np.transpose(points), "o-", label=name)
    ax.set(yscale="log", xlabel=sizes, ylabel="time to the goal (s)")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=90)
