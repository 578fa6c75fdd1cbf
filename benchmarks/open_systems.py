"""One gradient under the master equation, against stock qtrl's and dynamiqs's."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip_qtrl import pulseoptim

import qutip_igrape as ig
from qutip_igrape._control.flow import Flow, exact_propagator
from qutip_igrape._engine.exact import EXACT
from tests import problems

from .engine import evaluation, medians
from .runs import Rows, figures


def _ours(problem: dict[str, Any], slots: int, tolerance: float) -> Callable[[np.ndarray], Any]:
    """The cost and its gradient by each slot's amplitudes."""
    options = problem | {"master_equation": True, "num_tslots": slots}
    target = options.pop("target")
    posed = ig.IGrapeOptimizer(**options)._problem("target", target)
    ends, controls = posed.ends, range(len(posed.model.controls))
    c_ops = posed.options.c_ops
    (one,) = ends.members.trajectories(ends.sites, [ends.start], controls, c_ops=c_ops)
    flow = Flow([one], [exact_propagator(one, tolerance)])

    def evaluate(amps: np.ndarray) -> tuple[float, np.ndarray]:
        cost, costate = ends.cost(flow.propagate(amps, np.full(slots, posed.dt), True)[0])
        return cost, flow.pull_back(costate[None])

    return evaluate


def _on_reset(slots: int = 60) -> np.ndarray:
    """On the same slots. Ours is the mean of 40 iterations of a search, and theirs the cost and
    its gradient alone."""
    problem = problems.reset()
    system, ground = problem["system"], qutip.fock_dm([3, 2], [0, 0])
    theirs = pulseoptim.create_pulse_optimizer(
        qutip.liouvillian(system.drift, problem["c_ops"]),
        [qutip.liouvillian(control) for control in system.controls],
        *map(qutip.operator_to_vector, (problem["initial"], ground)),
        slots,
        problem["evo_time"],
    )
    iterations = []

    def search() -> None:
        ticks: list[float] = []
        options = {"num_tslots": slots, "seed": 0, "num_cpus": 1, "fid_err_targ": 1e-3}
        ig.optimize_state_igrape(
            **problem, **options, callback=lambda now: ticks.append(now.wall_time) or ticks[40:]
        )
        iterations.append(np.diff(ticks).mean())

    stock, _ = medians(5, evaluation(theirs, system.amp_ubound[0]), search)
    return np.array([stock, np.median(iterations[1:])])


def _on_cavity(slots: int = 100, duration: float = 500.0) -> tuple[np.ndarray, list[float]]:
    """Each gets its loosest setting whose gradient is within 1e-4 of the exact one."""
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    dq.set_progress_meter(False)
    problem, photon = (
        problems.fock(2, 20) | {"evo_time": duration},
        qutip.destroy(20) & qutip.qeye(2),
    )
    problem["c_ops"] = [photon / 2e4**0.5, (qutip.qeye(20) & qutip.destroy(2)) / 1e4**0.5]
    system, times = problem["system"], np.linspace(0, duration, slots + 1)
    amps = np.random.default_rng(0).uniform(-0.3, 0.3, (slots, 4)) * system.amp_ubound

    def theirs(tolerance: float) -> Callable[[np.ndarray], Any]:
        drift, *rest = (
            dq.asqarray(op.full(), dims=(20, 2), layout=dq.dia)
            for op in (system.drift, *system.controls, *problem["c_ops"])
        )
        method, aim = dq.method.Tsit5(tolerance, tolerance), problem["target"].full().ravel()

        def cost(amps: Any) -> Any:
            driven = (dq.pwc(times, amps[:, k], control) for k, control in enumerate(rest[:4]))
            start, saved = dq.fock_dm((20, 2), (0, 0)), times[[0, -1]]
            final = dq.mesolve(sum(driven, drift), rest[4:], start, saved, method=method)
            return 1 - (aim.conj() @ final.final_state.to_jax() @ aim).real

        compiled = jax.jit(jax.value_and_grad(cost))
        return lambda amps: jax.block_until_ready(compiled(amps))

    exact, chosen, errors = _ours(problem, slots, EXACT)(amps)[1], [], []
    for make in (theirs, lambda tolerance: _ours(problem, slots, tolerance)):
        for evaluate in map(make, 10.0 ** -np.arange(4, 12)):
            if (error := np.linalg.norm(evaluate(amps)[1] - exact) / np.linalg.norm(exact)) < 1e-4:
                break
        chosen.append(lambda evaluate=evaluate: evaluate(amps))
        errors.append(error)
    return medians(5, *chosen), errors


def open_systems(quick: bool) -> Rows:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # before JAX counts the cores
    yield ["what", "theirs (ms)", "ours (ms)", "gain"]
    measured = {"`reset`: stock qtrl's gradient against an iteration of ours": _on_reset()}
    if not quick:
        times, errors = _on_cavity()
        name = "a gradient on a lossy cavity of 20 levels and a qubit: dynamiqs's"
        measured[f"{name}, off by {errors[0]:.0e}, against ours, off by {errors[1]:.0e}"] = times
    for name, (theirs, own) in measured.items():
        yield [name, figures(1e3 * theirs), figures(1e3 * own), f"{figures(theirs / own)}x"]


TABLES = (open_systems,)
