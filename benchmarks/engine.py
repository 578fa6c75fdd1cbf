"""The engine itself: the exact gradient, the hot kernel, start-up, and threads."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numba
import numpy as np
import qutip
from qutip_qtrl import pulseoptim

import qutip_igrape as ig
from tests import problems

from .problems import CHAIN_SLOTS
from .runs import Rows, figures


def medians(repeats: int, *calls: Callable[[], Any]) -> np.ndarray:
    """The calls take turns, so that all see the same machine; the first round only warms up."""
    times = np.zeros((repeats + 1, len(calls)))
    for place in np.ndindex(times.shape):
        began = time.perf_counter()
        calls[place[1]]()
        times[place] = time.perf_counter() - began
    return np.median(times[1:], axis=0)


def evaluation(optimizer: Any, bound: float) -> Callable[[], Any]:
    """One cost and gradient at fresh amplitudes, spread evenly up to `bound`."""
    dynamics, rng = optimizer.dynamics, np.random.default_rng(0)
    shape = dynamics.num_tslots, dynamics.num_ctrls
    dynamics.initialize_controls(np.zeros(shape))

    def evaluate() -> None:
        dynamics.update_ctrl_amps(rng.uniform(-bound, bound, shape))
        dynamics.fid_computer.get_fid_err()
        dynamics.fid_computer.get_fid_err_gradient()

    return evaluate


def _on_chain(n: int, slots: int, stock: bool = False) -> Callable[[], Any]:
    system = ig.devices.transmon_chain(n, levels=2)
    rest = ig.targets.dicke(n, 0), ig.targets.ghz(n), slots, slots * 0.05
    if not stock:
        return evaluation(ig.create_pulse_optimizer(system, *rest), np.pi)
    drift = sum(system.couplers, system.drift)
    theirs = pulseoptim.create_pulse_optimizer(drift, system.controls, *rest, dyn_type="UNIT")
    return evaluation(theirs, np.pi)


def _kernel_rates(n: int = 12) -> np.ndarray:
    """In GFLOP/s: the product of H and a ket, and BLAS's of two dense matrices."""
    from qutip_igrape._engine import kernels
    from qutip_igrape._engine.exact import ExactPropagator
    from qutip_igrape._model import terms

    model, rng = ig.devices.transmon_chain(n, levels=2)._model, np.random.default_rng(0)
    engine = ExactPropagator(model.dims, terms.add([model.drift, *model.couplers]), model.controls)
    engine.propagate(rng.normal(size=2**n), rng.normal(size=(1, 2 * n)), np.array([0.05]))
    recur, matrix = kernels.recur, rng.normal(size=(1000, 1000))

    @numba.njit
    def repeat(table: Any, work: Any, size: int) -> None:
        for _ in range(500):
            recur(table, work, 2 * size, 3 * size, 1e-3)
            recur(table, work, 3 * size, 2 * size, 1e-3)

    products = partial(repeat, engine._table, engine._work, 2 * engine._table.plane)
    # Per amplitude: a complex multiply-add for each drive, a real one for the diagonal, for every
    # other exchange and for the recurrence. Products with padding zeros do not count.
    useful = 1000 * 2**n * (8 * n + 4 * (1 + (n - 1) / 2 + 1)), 2 * len(matrix) ** 3
    return np.array(useful) / medians(40, products, lambda: matrix @ matrix) / 1e9


def _startup() -> tuple[float, ...]:
    bell = (
        "import qutip_igrape as ig\n"
        "result = ig.optimize_state_igrape(ig.devices.transmon_chain(2, levels=2), "
        "ig.targets.ghz(2))\nassert result.goal_achieved"
    )
    with tempfile.TemporaryDirectory() as cache:

        def process(code: str) -> None:
            env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            subprocess.run([sys.executable, "-c", code], env=env, check=True, capture_output=True)

        began = time.perf_counter()
        process(bell)
        first = time.perf_counter() - began
        return first, *medians(7, partial(process, bell), partial(process, "import qutip"))


def engine(quick: bool) -> Rows:
    def row(what: str, first: float, second: float, unit: str) -> list[str]:
        measured = f"{figures(first)} against {figures(second)} {unit}"
        return [what, measured, f"{figures(first / second)}x"]

    yield ["what", "measured", "ratio"]
    for n, stock_slots in ((4, 1000), (6, 140), (8, 10))[: 1 if quick else None]:
        slots = sum(CHAIN_SLOTS[n])
        theirs, own = medians(5, _on_chain(n, stock_slots, True), _on_chain(n, slots))
        what = f"an exact gradient on {n} qubits, stock qtrl's against ours"
        yield row(what, 1e6 * theirs / stock_slots, 1e6 * own / slots, "us a slot")
    for n in (4, 8, 12)[: 1 if quick else None]:
        times = 1e3 * medians(3, _on_chain(n, 2000), _on_chain(n, 200))
        yield row(f"2000 slots against 200, {n} qubits", *times, "ms")
    yield row("the hot kernel at 12 qubits against dgemm", *_kernel_rates(), "GFLOP/s")
    first, warm, bare = _startup()
    yield row("a new process solves a Bell state, against `import qutip`", warm, bare, "s")
    yield row("the same on the very first run, which compiles, against later", first, warm, "s")


def threads(quick: bool) -> Rows:
    yield ["problem", "busy processes", "gain of the second core"]
    atoms = problems.atom_chain(12 if quick else 16) | {"fid_err_targ": 0.03}
    gate = {"system": problems.transmons(6, 2), "gate": qutip.gates.hadamard_transform(6)}
    spins = problems.broadband() | {"freq_offsets": np.linspace(-20e3, 20e3, 8001)}
    first = {"evo_time": 200, "callback": lambda now: now.iteration >= 30}
    ig.optimize_state_igrape(**problems.broadband())  # which compiles
    calls = {
        f"the cat on {len(atoms['system'].dims)} atoms": partial(ig.optimize_state_igrape, **atoms),
        "30 iterations of a gate on 6 qubits": partial(ig.optimize_gate, **gate, **first),
        "`broadband` for 24 003 members": partial(ig.optimize_state_igrape, **spins),
    }
    for (name, call), count in product(list(calls.items())[: 1 if quick else None], (0, 2)):
        busy = [subprocess.Popen([sys.executable, "-c", "while True: 0"]) for _ in range(count)]
        try:
            times = [call(seed=0, num_cpus=cores).wall_time for cores in (1, 2, 2, 1)]
        finally:
            for process in busy:
                process.kill()
                process.wait()
        one, two = np.mean(times[::3]), np.mean(times[1:3])
        yield [name, count, f"{figures(one / two)}x"]


TABLES = engine, threads
