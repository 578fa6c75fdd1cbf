"""The entry points: convert and check the input, then run."""

import importlib.util
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qutip.settings import available_cpu_count

from .._model.convert import ground_state, read_state
from .._model.options import Options, checked_time_limit
from .._results.result import Result
from .._runtime import checks, files
from .._runtime.monitor import PROGRESS_BARS, Monitor, Progress
from .._runtime.workers import Workers, one_blas_thread
from .._search.guess import read_guess
from .._search.problem import Problem
from .._search.run import BatchRun, run
from .aims import read_gate, read_partial
from .hamiltonians import read_system


class IGrapeOptimizer:
    """Designs pulses for one system and one set of options.

    The arguments are those of `optimize_state_igrape`, less the target.
    """

    @checks.spelling
    def __init__(
        self,
        system: Any,
        initial: Any = None,
        strategy: str = "auto",
        *,
        partition: Any = None,
        dt: float | None = None,
        num_tslots: int | Sequence[int] | None = None,
        fid_err_targ: float = 3e-3,
        seed: int | None = None,
        guide: bool = True,
        polish: bool = True,
        bandwidth: float | None = None,
        max_magnitude: Any = None,
        amp_scales: Sequence[float] | None = None,
        freq_offsets: Sequence[Any] | None = None,
        evo_time: float | str | None = None,
        c_ops: Any = None,
        penalties: Any = None,
        power_penalty: float = 0.0,
        subsystem: Any = None,
        amp_lbound: Any = None,
        amp_ubound: Any = None,
        init_amps: Any = None,
        checkpoint: files.PathLike | None = None,
        max_wall_time: float | None = None,
        callback: Callable[[Progress], Any] | None = None,
        progress_bar: str | bool | None = False,
        num_cpus: int | None = None,
        executor: Executor | None = None,
    ) -> None:
        model, waveforms = read_system(system, amp_lbound, amp_ubound)
        self._model, self._has_initial = model, initial is not None
        self._options = Options.checked(model, locals())
        start = ground_state(model.dims) if initial is None else initial
        self._initial = read_state("initial", start, model.dims)
        self._guess = waveforms if init_amps is None else read_guess(model, init_amps)
        self._checkpoint = None if checkpoint is None else files.as_path("checkpoint", checkpoint)
        self._time_limit = checked_time_limit(max_wall_time)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, but got {callback!r}.")
        self._callback, self._progress_bar = callback, _progress_bar(progress_bar)
        wanted = available_cpu_count() if num_cpus is None else num_cpus
        self._num_cpus = checks.integer("num_cpus", wanted)
        self._executor = _executor(executor)

    def run(self, target: Any) -> Result:
        """The pulse for one target."""
        return self._run(partial(self._problem, "target", target))

    def run_gate(self, gate: Any) -> Result:
        """The pulse for one gate, as `optimize_gate` takes it."""
        if self._has_initial:
            raise ValueError("a gate brings its own initial kets, so leave initial out.")
        initial, target = read_gate(gate, self._model, self._options)
        options = replace(self._options, subsystem=None)
        return self._run(partial(Problem, self._model, options, initial, target, self._guess))

    def _run(self, pose: Callable[[], Problem]) -> Result:
        monitor = Monitor(self._time_limit, self._callback, self._progress_bar)
        summary = "failed"
        try:
            with one_blas_thread(), monitor.catching_interrupts():
                workers = Workers(self._num_cpus, self._executor, monitor)
                result = run(pose(), workers, self._checkpoint)
            summary = (
                f"{result.strategy}: fidelity {result.fidelity:.6f} in {result.wall_time:.3g} s"
            )
            return result
        finally:
            monitor.display.close(summary)

    def run_batch(self, targets: Iterable[Any]) -> list[Result]:
        """What `run` gives for each target, found side by side. The time limit is for them all."""
        if self._checkpoint is not None:
            raise ValueError("a checkpoint holds one problem; call run for each target instead.")
        if not checks.is_sequence(targets) and not hasattr(targets, "__next__"):
            raise TypeError(f"targets must be a list of states, but got {type(targets).__name__}.")
        monitor = Monitor(self._time_limit, self._callback, self._progress_bar)
        try:
            with one_blas_thread(), monitor.catching_interrupts():
                problems = [self._problem(f"targets[{i}]", t) for i, t in enumerate(targets)]
                jobs = [[BatchRun(problem)] for problem in problems]
                workers = Workers(self._num_cpus, self._executor, monitor)
                return [result for (result,) in workers.run(jobs)]
        finally:
            monitor.display.close("batch ended")

    def _problem(self, name: str, target: Any) -> Problem:
        model, initial, listed = self._model, self._initial, self._options.subsystem
        if listed and listed != model.sites:
            initial, target = read_partial(name, target, initial, model, listed)
            return Problem(model, self._options, initial, target, self._guess)
        options, state = (
            replace(self._options, subsystem=None),
            read_state(name, target, model.dims),
        )
        return Problem(model, options, initial, state, self._guess)


@checks.spelling
def optimize_state_igrape(
    system: Any,
    target: Any,
    initial: Any = None,
    strategy: str = "auto",
    *,
    partition: Any = None,
    dt: float | None = None,
    num_tslots: int | Sequence[int] | None = None,
    fid_err_targ: float = 3e-3,
    seed: int | None = None,
    guide: bool = True,
    polish: bool = True,
    bandwidth: float | None = None,
    max_magnitude: Any = None,
    amp_scales: Sequence[float] | None = None,
    freq_offsets: Sequence[Any] | None = None,
    evo_time: float | str | None = None,
    c_ops: Any = None,
    penalties: Any = None,
    power_penalty: float = 0.0,
    subsystem: Any = None,
    amp_lbound: Any = None,
    amp_ubound: Any = None,
    init_amps: Any = None,
    checkpoint: files.PathLike | None = None,
    max_wall_time: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress_bar: str | bool | None = False,
    num_cpus: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """Find a pulse with ``1 - |<target|U|initial>|^2 <= fid_err_targ``.

    A time limit, Ctrl-C or the callback ends the run early with the best whole pulse so far.

    Parameters
    ----------
    system : ControlSystem, QobjEvo or list
        The Hamiltonian and its bounds. In QuTiP's ``[H0, [H1, f], ...]`` each time-dependent term
        is a control, and its coefficient is the starting guess.
    target, initial : Qobj, array or quimb tensor network
        Pure states. By default every site starts in level 0.
    strategy : {"auto", "bisect", "freeze", "sweep", "grape"}
        How the state is taken apart. ``result.strategy`` says what "auto" picked.
    partition : list, optional
        For "bisect", the cuts as nested lists, ``[[0, 1], [2, 3]]``. For "freeze", groups of sites
        in the order of freezing. For "sweep", the sites along a path to follow.
    dt : float, optional
        The slot length. By default the device's, or one derived from the Hamiltonian.
    num_tslots : list of int or int, optional
        Slots for each step in a row, in the order of optimisation, or their total; kept exactly.
        By default each step's duration is searched.
    fid_err_targ : float
        The allowed error of the whole pulse, for every member of an ensemble.
    seed : int, optional
        Decides the pulse, however many cores or workers find it.
    guide : bool
        First lower the mean excitation per site, which gets past the plateau of the paper's costs.
    polish : bool
        If the assembled pulse misses the goal, optimise all of it at once (to dimension 4096).
    bandwidth : float, optional
        The highest frequency in the amplitudes, in cycles per unit time. Steps then ramp from zero.
    max_magnitude : float or dict, optional
        A bound on ``hypot(x, y)`` for every x/y pair of controls, or ``{(x, y): bound}``.
    amp_scales, freq_offsets : list, optional
        Make the pulse work for every combination of these factors on all drives and detunings of
        the sites, in cycles per unit time. An offset is one number, or one for each site.
    evo_time : float or "shortest", optional
        Exactly this duration, or a longer search for the shortest one.
    c_ops : list or "device", optional
        Collapse operators, or the device's T1 and T2. Among the pulses that meet the goal, the run
        seeks the least loss, and ``result.noisy_fidelity`` is that of the master equation.
    penalties : list, optional
        Positive operators, the time average of whose expectation is added to the cost. Like a
        collapse operator, each is a full-space Qobj, a term ``(Qobj, sites)`` or a list of terms.
    power_penalty : float
        This times the integral of ``sum(u**2) dt`` is added to the cost.
    subsystem : list of int, optional
        The target is a state of these sites, in this order. The others may end anywhere.
    amp_lbound, amp_ubound : float or list of float, optional
        Bounds for a `system` in QuTiP's form.
    init_amps : array or Result, optional
        A pulse [slot, control] in playing order to start from, or an earlier result to continue.
    checkpoint : path, optional
        A file that records finished steps. The same call again goes on from there.
    max_wall_time : float, optional
        In seconds. By default there is no limit.
    callback : callable, optional
        Gets a `Progress` after each iteration done in this process. Return True to stop.
    progress_bar : {False, True, "", "text", "enhanced", "tqdm"}
        As in QuTiP, with the current cost.
    num_cpus : int, optional
        Local cores to use; by default all that QuTiP would.
    executor : concurrent.futures.Executor, optional
        Runs sibling blocks and restarts in place of local threads. A Dask client also works.
    """
    arguments = dict(locals())
    del arguments["target"]
    return IGrapeOptimizer(**arguments).run(target)


@checks.spelling
def optimize_gate(
    system: Any,
    gate: Any,
    *,
    strategy: str = "auto",
    dt: float | None = None,
    num_tslots: int | Sequence[int] | None = None,
    fid_err_targ: float = 3e-3,
    seed: int | None = None,
    guide: bool = True,
    polish: bool = True,
    bandwidth: float | None = None,
    max_magnitude: Any = None,
    amp_scales: Sequence[float] | None = None,
    freq_offsets: Sequence[Any] | None = None,
    evo_time: float | str | None = None,
    c_ops: Any = None,
    penalties: Any = None,
    power_penalty: float = 0.0,
    subsystem: Any = None,
    amp_lbound: Any = None,
    amp_ubound: Any = None,
    init_amps: Any = None,
    checkpoint: files.PathLike | None = None,
    max_wall_time: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress_bar: str | bool | None = False,
    num_cpus: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """Find a pulse with ``1 - |sum_k <target_k|U|initial_k>|^2 / K^2 <= fid_err_targ``.

    This is GRAPE on our engine, with the K kets as one batch. A gate is not split into steps.

    Parameters
    ----------
    gate : Qobj, array, tuple or list
        A unitary, ``(unitary, sites)``, or a list of ``(initial, target)`` kets.
        With fewer levels than the sites have, it acts on their lowest, and leakage is error.
    subsystem : list of int, optional
        The gate's sites, as in ``(unitary, sites)``. Sites that lie between them, or that an
        always-on coupling or a shared drive ties to them, get the identity on levels 0 and 1.
        The others are not driven, and evolve under their own drift.

    The other keywords are those of `optimize_state_igrape`.
    """
    arguments = dict(locals())
    del arguments["gate"]
    return IGrapeOptimizer(**arguments).run_gate(gate)


def _progress_bar(given: Any) -> str:
    if given is None or isinstance(given, bool | np.bool_):
        return "text" if given else ""
    kind = checks.choice(
        "progress_bar", given.lower() if isinstance(given, str) else given, PROGRESS_BARS
    )
    if kind == "tqdm" and importlib.util.find_spec("tqdm") is None:
        raise ValueError(
            "progress_bar='tqdm' needs the tqdm package; install it or use 'enhanced'."
        )
    return kind


def _executor(given: Any) -> Any:
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False)
    if given is not None and not hasattr(given, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, but got {given!r}.")
    return given
