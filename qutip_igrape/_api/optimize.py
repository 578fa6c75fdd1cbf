"""The entry points: convert and check the input, then run."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from qutip.settings import available_cpu_count

from .._checkpoints.checkpoint import resumed
from .._checkpoints.identity import identity_of
from .._circuits import support as circuit_support
from .._circuits.library import Library
from .._circuits.reading import read_circuit
from .._circuits.routing import placed, read_layout
from .._circuits.run import CircuitTask, as_one_gate, run_circuit
from .._inputs.convert import ground_state
from .._inputs.operators import Operators
from .._inputs.option_checks import checked_time_limit
from .._inputs.options import Options
from .._inputs.register_states import is_deviation, read_register_state, read_state_or_deviation
from .._model.gates import Barrier, Gate, joined
from .._model.limits import require_block_fits, require_open_fits
from .._model.mixing import unmixed
from .._model.terms import Sites
from .._problem.guess import read_guess
from .._problem.problem import Problem
from .._problem.task import Task
from .._results.result import Result
from .._runtime import checks, files
from .._runtime.display import checked_progress_bar
from .._runtime.monitor import Monitor
from .._runtime.workers import Workers, one_blas_thread
from .._search.memory import Memory, seed_of
from .._search.run import BatchRun, run
from .._states.network import State
from .._states.states import Density
from .._targets import support
from .._targets.choice import AnyEnds, ends_of
from .._targets.cost import CostEnds, UserCost
from .._targets.gate import GateEnds
from .._targets.observable import ObservableEnds
from .._targets.per_member import PerMember, PerMemberEnds
from .._targets.state import StateEnds
from .aims import (
    as_batch,
    read_gate,
    read_goal,
    read_observable,
    read_partial,
)
from .circuits import gates_for_state, is_layer, is_one_gate, needs_grape, needs_layer, read_layer
from .forms import CircuitLike, Cost, GateLike, StateLike, SystemLike
from .hamiltonians import read_system
from .keywords import DEFAULTS, FOR_CIRCUITS, Keywords, read_options, with_keywords
from .members import PosedEnds, posed_for_members, read_initials


class IGrapeOptimizer:
    """Designs pulses for one system and one set of options.

    The arguments are those of `optimize_state_igrape`, less the target. Each is also an attribute,
    which may be set for the runs that follow.
    """

    @with_keywords
    def __init__(
        self,
        system: SystemLike,
        initial: StateLike | PerMember[StateLike] | None = None,
        strategy: str = "auto",
        **keywords: Unpack[Keywords],
    ) -> None:
        self._has_goal = "fid_err_targ" in keywords
        self._read(DEFAULTS | dict(keywords, system=system, initial=initial, strategy=strategy))

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_given", ()):
            return self._given[name]
        raise AttributeError(f"IGrapeOptimizer has no attribute {name!r}.")

    def __setattr__(self, name: str, value: object) -> None:
        if name.startswith("_") or hasattr(type(self), name):
            super().__setattr__(name, value)
            return
        if name not in self._given:
            hint = checks.suggestion(name, self._given)
            raise AttributeError(f"IGrapeOptimizer has no attribute {name!r} to set. {hint}")
        changed = copy.copy(self)  # so that a value which is refused changes nothing
        changed._read(self._given | {name: value})
        vars(self).update(vars(changed), _has_goal=self._has_goal or name == "fid_err_targ")

    def _read(self, given: dict[str, Any]) -> None:
        self._given = given
        initial = given["initial"]
        model, waveforms = read_system(given["system"], given["amp_lbound"], given["amp_ubound"])
        self._given_model = model
        if given["electronics"] is None and given["ensemble"] is None:
            model = unmixed(model)
        self._model = model
        self._has_initial = initial is not None
        self._options = read_options(model, given)
        support.require_compatible(model, self._options)
        start = ground_state(model.dims) if initial is None else initial
        self._initials = read_initials(initial, self._state, model, self._options)
        self._initial = self._initials[0] if self._initials else self._state("initial", start)
        init_amps = given["init_amps"]
        checkpoint = given["checkpoint"]
        callback = given["callback"]
        if init_amps is not None and self._options.shape:
            raise ValueError(
                "init_amps and shape both say where to start. Leave init_amps out; to go on from "
                "a result, give its parameters as the shape's start."
            )
        self._guess = waveforms if init_amps is None else read_guess(model, init_amps)
        self._checkpoint = (
            None if checkpoint is None else files.as_path("checkpoint", checkpoint).absolute()
        )
        self._time_limit = checked_time_limit(given["max_wall_time"])
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, but got {callback!r}.")
        self._callback = callback
        self._progress_bar = checked_progress_bar(given["progress_bar"])
        wanted = available_cpu_count() if given["num_cpus"] is None else given["num_cpus"]
        self._num_cpus = checks.integer("num_cpus", wanted)
        self._executor = _executor(given["executor"])

    def run(self, target: StateLike | PerMember[StateLike]) -> Result:
        """The pulse for one target."""
        if self._model.ancillas and not (isinstance(target, PerMember) or self._initials):
            posed = self._read_target("target", target)
            gates = gates_for_state(self._model, posed, self._given["init_amps"] is not None)
            if gates is not None:
                options = replace(self._options, strategy="native")
                return self._run_blocks(options, gates, self._model.qubits, None, posed.target)
        return self._run(partial(self._problem, "target", target))

    def run_gate(self, gate: GateLike | PerMember[GateLike]) -> Result:
        """The pulse for one gate, as `optimize_gate` takes it."""
        if is_layer(gate):
            return self._run_layer(gate)
        if layer := needs_layer(gate, self._model, self._options):
            return self._run_layer(layer)
        return self._run_one_gate(gate)

    def _run_one_gate(self, gate: object) -> Result:
        return self._run(lambda: Problem(self._gate_task(gate)))

    def _gate_task(self, gate: object) -> Task:
        if self._has_initial:
            raise ValueError("a gate brings its own initial kets, so leave initial out.")
        self._require(GateEnds)

        def read(name: str, given: object) -> PosedEnds:
            return read_gate(given, self._model, self._options)

        return self._task("gate", gate, read)

    def _run_layer(self, layer: Any) -> Result:
        """As one gate if that is small, and otherwise block by block."""
        model = self._model
        whole = read_layer(layer, model)
        if self._options.strategy in FOR_CIRCUITS or not is_one_gate(whole, model, self._options):
            qubits = [[model.qubits.index(site) for site in gate.sites] for gate in whole]
            return self.run_circuit([(gate.matrix, own) for gate, own in zip(whole, qubits)])
        gate = joined(whole)
        return self._run_one_gate((gate.matrix, gate.sites))

    def run_circuit(
        self,
        circuit: CircuitLike,
        layout: Sequence[int] | None = None,
        library: files.PathLike | None = None,
    ) -> Result:
        """The pulse for one circuit, as `optimize_circuit` takes it."""
        if self._has_initial:
            raise ValueError("a circuit acts on every input, so leave initial out.")
        model = self._model
        options = self._options
        circuit_support.require_supported(model, options)
        operations = read_circuit(circuit, len(model.qubits))
        used = max((max(own.sites) + 1 for own in operations), default=0)
        sites = read_layout(layout, model.qubits, used)
        has_guess = self._given["init_amps"] is not None
        if needs_grape(model, options, has_guess, library is not None, operations):
            whole = as_one_gate(
                model, replace(options, strategy="grape"), placed(operations, sites)
            )
            result = self._run(partial(Problem, replace(whole, guess=self._guess)))
            return replace(result, _layout=sites)
        return self._run_blocks(options, operations, sites, library)

    def _run_blocks(
        self,
        options: Options,
        operations: Sequence[Gate | Barrier],
        sites: Sites,
        library: files.PathLike | None,
        state: Any = None,
    ) -> Result:
        paths = {"library": library, "checkpoint": self._checkpoint}
        libraries = [
            Library(name, files.as_path(name, own))
            for name, own in paths.items()
            if own is not None
        ]
        has_goal = self._has_goal or state is not None
        task = CircuitTask(self._model, options, operations, sites, has_goal, libraries, state)
        return self._watched(lambda workers: run_circuit(task, workers, seed_of(options)))

    def _task(
        self,
        name: str,
        given: object,
        read: Callable[[str, object], PosedEnds],
        initials: Sequence[State | Density] = (),
    ) -> Task:
        if isinstance(given, PerMember) or initials:
            self._require(PerMemberEnds)
        posed = posed_for_members(name, given, read, self._model, self._options, initials)
        ends = (posed.initial, posed.target)
        return Task(self._model, posed.options, *ends, self._guess, posed.unasked)

    def _require(self, kind: type[AnyEnds]) -> None:
        if self._options.strategy in FOR_CIRCUITS:
            raise ValueError(
                f"strategy {self._options.strategy!r} is for optimize_circuit, or for a layer of "
                "gates. Leave it out."
            )
        support.require_supported(kind.noun, kind.refusals, self._model, self._options)

    def _run(self, pose: Callable[[], Problem]) -> Result:
        def search(workers: Workers) -> Result:
            problem = pose()
            memory = Memory(seed_of(problem.options))
            if self._checkpoint:
                given = replace(problem.task, model=self._given_model)
                problem, memory = resumed(self._checkpoint, problem, identity_of(given))
            return run(problem, workers, memory)

        return self._watched(search)

    def _watched(self, work: Callable[[Workers], Result]) -> Result:
        """Under the time limit, the callback, the progress bar and Ctrl-C."""
        monitor = Monitor(self._time_limit, self._callback, self._progress_bar)
        summary = "failed"
        try:
            with one_blas_thread(), monitor.catching_interrupts():
                result = work(Workers(self._num_cpus, self._executor, monitor))
            figure = f"{result._replay.ends.figure} {result._value:.6g}"
            summary = f"{result.strategy}: {figure} in {result.wall_time:.3g} s"
            return result
        finally:
            monitor.display.close(summary)

    def run_batch(self, targets: Iterable[StateLike]) -> list[Result]:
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

    def _state(self, name: str, given: object) -> State | Density:
        return read_register_state(name, given, self._model)

    def _state_or_deviation(self, name: str, given: object) -> State | Density:
        return self._initial if given is None else read_state_or_deviation(name, given, self._model)

    def _problem(self, name: str, target: StateLike | PerMember[StateLike]) -> Problem:
        return Problem(self._state_task(name, target))

    def _state_task(self, name: str, target: object) -> Task:
        self._require(StateEnds)
        return self._task(name, target, self._read_target, self._initials)

    def _read_target(self, name: str, given: object) -> PosedEnds:
        model = self._model
        options = self._options
        if options.subsystem and options.subsystem != model.sites:
            return PosedEnds(options, *read_partial(name, given, self._initial, model, options))
        return PosedEnds(replace(options, subsystem=None), self._initial, self._state(name, given))

    def _expectation(
        self, observable: object, initial: object, maximize: bool, goal: float | None
    ) -> Problem:
        self._require(ObservableEnds)
        initials = read_initials(initial, self._state_or_deviation, self._model, self._options)
        start = initials[0] if initials else self._state_or_deviation("initial", initial)

        def read(name: str, given: object) -> PosedEnds:
            aim = read_observable(given, maximize, goal, self._model, self._options)
            return PosedEnds(self._options, start, aim)

        return Problem(self._task("observable", observable, read, initials))

    def _cost(
        self, cost: Cost, initial: object, goal: float | None, gradient: Cost | None
    ) -> Problem:
        model = self._model
        self._require(CostEnds)
        if not callable(cost):
            raise TypeError(f"cost must be a function of the final states, but got {cost!r}.")
        if not (gradient is None or callable(gradient)):
            raise TypeError(f"gradient must be a function like cost, but got {gradient!r}.")
        is_list = isinstance(initial, list | tuple)
        if isinstance(initial, list | tuple):
            if not initial:
                raise ValueError("initial is an empty list. Give a state, or several.")
            require_block_fits(model, model.sites, kets=len(initial))
            states = [self._state_or_deviation(f"initial[{k}]", s) for k, s in enumerate(initial)]
            if len(set(map(is_deviation, states))) > 1:
                raise ValueError("initial mixes states and deviation matrices. Give one kind.")
            start: State | Density = as_batch(states, model.sites)
        elif isinstance(initial, PerMember):
            raise TypeError("a cost has one initial for all members. List the states instead.")
        else:
            start = self._state_or_deviation("initial", initial)
        target = UserCost(model.dims, read_goal(goal), is_list, function=cost, gradient=gradient)
        ends = ends_of(model, self._options, start, target)
        assert isinstance(ends, CostEnds)
        if ends.is_open:
            require_open_fits(ends.size)
        require_block_fits(model, model.sites, kets=ends.batch or 1)
        return Problem(Task(model, self._options, start, ends.scaled_target(), self._guess))


@with_keywords
def optimize_state_igrape(
    system: SystemLike,
    target: StateLike | PerMember[StateLike],
    initial: StateLike | PerMember[StateLike] | None = None,
    strategy: str = "auto",
    **keywords: Unpack[Keywords],
) -> Result:
    """Find a pulse with ``1 - |<target|U|initial>|^2 <= fid_err_targ``.

    A time limit, Ctrl-C or the callback ends the run early with the best whole pulse so far.

    Parameters
    ----------
    system : ControlSystem, QobjEvo or list
        The Hamiltonian and its bounds. In QuTiP's ``[H0, [H1, f], ...]`` each time-dependent term
        is a control, and its coefficient is the starting guess.
    target, initial : Qobj, array or quimb tensor network
        By default every site starts in level 0. The fidelity to a mixed target is
        ``qutip.fidelity(...) ** 2``.
    strategy : {"auto", "bisect", "freeze", "sweep", "grape"}
        How the state is taken apart. ``result.strategy`` says what "auto" picked.
    """
    return IGrapeOptimizer(system, initial, strategy, **keywords).run(target)


@with_keywords
def optimize_gate(
    system: SystemLike,
    gate: GateLike | PerMember[GateLike],
    *,
    strategy: str = "auto",
    **keywords: Unpack[Keywords],
) -> Result:
    """Find a pulse with ``1 - |sum_k <target_k|U|initial_k>|^2 / K^2 <= fid_err_targ``.

    This is GRAPE on our engine, with the K kets as one batch. A gate is not split into steps.
    Under the master equation its fidelity is ``sum_jk <t_j|map(|i_j><i_k|)|t_k> / K^2``.

    Parameters
    ----------
    gate : Qobj, array, tuple or list
        A unitary, ``(unitary, sites)``, or a list of ``(initial, target)`` kets; `subsystem` may
        name the sites too. With fewer levels than the sites have, it acts on their lowest, and
        leakage is error. Sites that lie between them, or that a shared drive or (with no
        `spectators`) an always-on coupling ties to them, get the identity on levels 0 and 1. The
        others are not driven, and evolve under their own drift. A list of ``(unitary, sites)`` is
        a layer of gates that play at once; a large one is designed as by `optimize_circuit`.
    """
    return IGrapeOptimizer(system, None, strategy, **keywords).run_gate(gate)


@with_keywords
def optimize_circuit(
    system: SystemLike,
    circuit: CircuitLike,
    layout: Sequence[int] | None = None,
    library: files.PathLike | None = None,
    *,
    strategy: str = "auto",
    **keywords: Unpack[Keywords],
) -> Result:
    """Find one pulse that plays a whole circuit G, with the fidelity ``|tr(G^+ U)|^2 / d^2``.

    That is over all of the system's qubits. The circuit is routed and cut into small blocks, so the
    register may be large; its fidelity then comes with ``fidelity_uncertainty``. By default
    `fid_err_targ` grows with the circuit, from 0.003. Each of ``result.steps`` is a block.

    Parameters
    ----------
    circuit : list, QubitCircuit, QuantumCircuit, str or path
        A list of ``(gate, qubits)``, a circuit of qutip-qip or Qiskit, or OpenQASM 2 or 3, with up
        to 20 000 gates. Final measurements are dropped, and no block reaches across a barrier.
    layout : list of int, optional
        The site on which each of its qubits starts; by default qubit k is on site k.
        ``result.layout`` has the sites on which they end.
    library : path, optional
        A file that keeps the blocks. A later call takes them, or starts from them if the system's
        values have changed.
    strategy : {"auto", "blocks", "native", "grape"}
        "blocks" merges gates, and designs each block. "native" designs a CZ for each edge and a
        quarter turn for each qubit. "grape" takes the whole circuit as one gate.

    Examples
    --------
    >>> circuit = [(qutip.gates.snot(), [0]), (qutip.gates.cnot(), [0, 1])]
    >>> result = ig.optimize_circuit(ig.devices.transmon_chain(3, levels=2), circuit)
    """
    return IGrapeOptimizer(system, None, strategy, **keywords).run_circuit(circuit, layout, library)


@with_keywords
def optimize_expectation(
    system: SystemLike,
    observable: Operators | PerMember[Operators],
    initial: StateLike | PerMember[StateLike] | None = None,
    maximize: bool = True,
    goal: float | None = None,
    *,
    strategy: str = "auto",
    **keywords: Unpack[Keywords],
) -> Result:
    """Find the pulse that leaves ``tr(observable @ rho)`` the highest, or the lowest.

    It follows the master equation if there are `c_ops` or a mixed `initial`. The value is in
    ``result.expectation``, and ``result.fidelity`` is NaN.

    Parameters
    ----------
    observable : Qobj, term or list of terms
        Hermitian. A term is ``(Qobj, sites)``.
    initial : Qobj, optional
        A state; or a traceless Hermitian operator, as in NMR, which is not scaled.
    goal : float, optional
        The run ends once it passes this value. By default it runs until it converges.
    """
    if "fid_err_targ" in keywords:
        raise ValueError("fid_err_targ is for a fidelity. Give the value to reach as goal.")
    optimizer = IGrapeOptimizer(system, None, strategy, **keywords)
    return optimizer._run(partial(optimizer._expectation, observable, initial, maximize, goal))


@with_keywords
def optimize_cost(
    system: SystemLike,
    cost: Cost,
    initial: StateLike | Sequence[StateLike] | None = None,
    goal: float | None = None,
    gradient: Cost | None = None,
    *,
    strategy: str = "auto",
    **keywords: Unpack[Keywords],
) -> Result:
    """Find the pulse that makes any function of the final states the lowest.

    The value is in ``result.cost``, and ``result.fidelity`` is NaN. If `cost` or `gradient` fails,
    the error has the best pulse so far in ``amps``, and in ``result`` if that can be checked.

    Parameters
    ----------
    cost : callable
        ``cost(*states)`` gets the final Qobj for each of `initial`, and returns a real number.
        They are density matrices if there are `c_ops` or a mixed `initial`.
    initial : state or list of states, optional
        By default every site starts in level 0. A traceless Hermitian operator is a deviation
        matrix, as in NMR, and is not scaled.
    goal : float, optional
        The run ends once the cost is this low. By default it runs until it converges.
    gradient : callable, optional
        ``gradient(*states)`` returns a list of the derivatives by each conjugate state. It is
        checked once. Without it, `cost` is called four times for each amplitude of a ket.
    """
    if "fid_err_targ" in keywords:
        raise ValueError("fid_err_targ is for a fidelity. Give the cost to reach as goal.")
    optimizer = IGrapeOptimizer(system, None, strategy, **keywords)
    return optimizer._run(partial(optimizer._cost, cost, initial, goal, gradient))


def _executor(given: Any) -> Any:
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False)
    if given is not None and not hasattr(given, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, but got {given!r}.")
    return given
