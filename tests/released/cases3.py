"""The calls that wrote data/format3-*, with commit 4ad2c34. Never write those files again."""

import numpy as np
import qutip

import chips
import qutip_igrape as ig
from released.cases import call, cat, chain, transmons
from released.cases2 import gate_call

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


def solve(keywords, **more):
    if "observable" in keywords:
        return ig.optimize_expectation(**keywords, **more)
    optimize = ig.optimize_gate if "gate" in keywords else ig.optimize_state_igrape
    return optimize(**keywords, **more)


def chip(count):
    content = chips.configuration([(k, k + 1) for k in range(count - 1)])
    return ig.devices.read_ibm_backend(content, chips.properties(count))


def qubit(drift=Z / 2):
    return ig.ControlSystem(drift, [X, Y], (), -1, 1, time_unit="us")


def atoms():
    import pulser

    register = pulser.Register.from_coordinates([(0, 0), (6, 0)], prefix="a")
    return ig.devices.from_pulser(register, pulser.AnalogDevice)


def bump(t, p):
    return np.outer(np.sin(np.pi * t / 4) ** 2, p)


def restricted():
    a, b = qutip.enr_destroy([3, 3], 2)
    controls = [a + a.dag(), a.dag() * b + b.dag() * a, b.dag() * b]
    return ig.ControlSystem(a.dag() ** 2 * a**2, controls, (), -1, 1)


DECAY = qutip.destroy(2) / 20
LINE = ig.Electronics.gaussian(1.0, 0.3)

RESULTS = {
    "chip": lambda: call(chip(4), cat(4, 3), strategy="sweep", free_phases=True),
    "spectators": lambda: gate_call(chip(3), (X, [0]), spectators="neighbours"),
    "electronics": lambda: call(transmons(2), cat(2, 3), electronics=LINE),
    "shape": lambda: call(
        qubit(0 * Z), qutip.basis(2, 1), shape=ig.Shape(bump, [0.5, 0.1]), evo_time=4
    ),
    "varying": lambda: call(
        qubit(qutip.QobjEvo([Z / 2, [Z, lambda t: np.cos(t)]])), qutip.basis(2, 1), evo_time=4
    ),
    "members": lambda: call(
        qubit(), qutip.basis(2, 1), ensemble=[qubit(0.55 * Z)], weights=[2, 1], evo_time=6
    ),
    "master-equation": lambda: call(
        qubit(), qutip.basis(2, 1), c_ops=[DECAY], master_equation=True, evo_time=2
    ),
    "liouvillian": lambda: gate_call(qubit(qutip.liouvillian(Z / 2, [DECAY / 2])), X, evo_time=2),
    "mixed": lambda: call(qubit(), (1 + 0.8 * X) / 2, initial=(1 + 0.8 * Z) / 2, evo_time=3),
    "expectation": lambda: {"system": qubit(), "observable": X, "goal": 0.99, "seed": 1},
    "subsystem": lambda: call(
        chain(7), cat(2), initial=qutip.basis([2] * 7, [0] * 6 + [1]), subsystem=[0, 1]
    ),
    "restricted": lambda: call(restricted(), qutip.enr_fock([3, 3], 2, [1, 1]), evo_time=12),
    "pulser": lambda: call(atoms(), ig.targets.w(2)),
}

#: Each call, and the stage in which it was stopped; None if it ran to its end.
CHECKPOINTS = {
    "chip": (RESULTS["chip"], 1),
    "electronics": (lambda: call(transmons(5), cat(5, 3), electronics=LINE), 1),
    "shape": (RESULTS["shape"], None),
    "varying": (RESULTS["varying"], None),
    "spectators": (RESULTS["spectators"], None),
}
