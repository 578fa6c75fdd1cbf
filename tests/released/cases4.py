"""The calls that wrote data/format4-*, with commit e085a5c. Never write those files again."""

import numpy as np
import qutip

import qutip_igrape as ig
from released.cases import call, cat, chain, nmr, pair, transmons
from released.cases2 import SQUARE, gate_call, lattice, listed
from released.cases3 import DECAY, LINE, atoms, bump, chip, qubit

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
SYSTEM = ig.ControlSystem(0 * Z, [X / 2, Y / 2], amp_lbound=-1, amp_ubound=1)
UNKNOWN = [
    ig.Deviation(Z / 2, 0.02, name="detuning"),
    ig.Deviation({0: X / 2, 1: Y / 2}, 0.03, name="gain"),
]
TRUTH = {"detuning": 0.025, "gain": -0.04}
SHOTS = 5000
EXCITED = qutip.basis(2, 1)


def instrument():
    return ig.virtual_instrument(SYSTEM.deviated(UNKNOWN, TRUTH), 0.02, 0, dt=0.5)


def calibrate(measure, checkpoint=None):
    """Its checkpoint was stopped after two rounds."""
    return ig.calibrate(SYSTEM, UNKNOWN, measure, SHOTS, 0, checkpoint, dt=0.5)


def solve(keywords, **more):
    entry_points = {
        "observable": ig.optimize_expectation,
        "cost": ig.optimize_cost,
        "gate": ig.optimize_gate,
        "target": ig.optimize_state_igrape,
    }
    (optimize,) = (function for name, function in entry_points.items() if name in keywords)
    return optimize(**keywords, **more)


def kerr():
    a = qutip.destroy(3)
    drives = [a + a.dag(), 1j * (a - a.dag())]
    return ig.ControlSystem(-0.6 * a.dag() ** 2 * a**2, drives, (), -0.3, 0.3)


def stark():
    return ig.ControlSystem(0 * Z, [X, Y], (), -1, 1, nonlinear=[(Z, lambda u: u[:, 0] ** 2 / 5)])


def beside_a_defect():
    drives = [(X, 0), (Y, 0)]
    return ig.ControlSystem.from_terms([2, 2], [(0.01 * (Z & Z), (0, 1))], drives, (), -1, 1)


def row_of_atoms(count=5):
    n, megahertz = qutip.num(2), 2 * np.pi
    drift = [(24 * megahertz * (n & n), (i, i + 1)) for i in range(count - 1)]
    lasers = [[(operator, i) for i in range(count)] for operator in (X / 2, -n)]
    bounds = megahertz * np.array([[0, -20], [5, 20]])
    return ig.ControlSystem.from_terms([2] * count, drift, lasers, (), *bounds)


def latitude(ket):
    return qutip.expect(Z, ket) ** 2


FLICKER = ig.Deviation(Z / 2, spectrum=([0.01, 0.1, 1], [1e-4, 1e-5, 1e-6]), name="1/f")
BAND = ig.PerMember(lambda key: qutip.basis(2, int(key[1] == 0)))

RESULTS = {
    "bisect": lambda: call(chain(4), cat(4), strategy="bisect"),
    "freeze": lambda: call(nmr("iodotrifluoroethylene"), cat(4), strategy="freeze"),
    "sweep": lambda: call(chain(6), ig.targets.w(6, mps=True), strategy="sweep"),
    "network": lambda: call(
        lattice(SQUARE, 2), ig.targets.graph_state(SQUARE, network=True), strategy="sweep"
    ),
    "two-legs": lambda: call(chain(3), cat(3), initial=pair(3), strategy="bisect"),
    "chip": lambda: call(chip(4), cat(4, 3), strategy="sweep", free_phases=True),
    "spectators": lambda: gate_call(chip(3), (X, [0]), spectators="neighbours"),
    "transmons": lambda: call(transmons(2), cat(2, 3), electronics=LINE, c_ops="device"),
    "oscillator": lambda: gate_call(kerr(), X),
    "extra-levels": lambda: gate_call(kerr(), X, extra_levels=2),
    "noise": lambda: gate_call(SYSTEM, X, evo_time=16, noise=[*UNKNOWN, FLICKER]),
    "ensemble": lambda: call(qubit(), EXCITED, amp_scales=[0.95, 1.05], freq_offsets=[0, 0.01]),
    "per-member": lambda: call(qubit(0 * Z), BAND, freq_offsets=[0.0, 0.5], evo_time=6),
    "environment": lambda: gate_call(
        beside_a_defect(), (X, [0]), environment={1: qutip.thermal_dm(2, 0.2)}
    ),
    "nonlinear": lambda: gate_call(stark(), X, evo_time=4),
    "cost": lambda: {"system": qubit(), "cost": latitude, "goal": 1e-4, "evo_time": 3, "seed": 1},
    "expectation": lambda: {"system": qubit(), "observable": X, "goal": 0.99, "seed": 1},
    "chain": lambda: call(
        row_of_atoms(), qutip.basis([2] * 5, [1, 0, 1, 0, 1]), evo_time=1, max_bond=4
    ),
    "master-equation": lambda: call(
        qubit(), EXCITED, c_ops=[DECAY], master_equation=True, evo_time=2
    ),
    "shape": lambda: call(qubit(0 * Z), EXCITED, shape=ig.Shape(bump, [0.5, 0.1]), evo_time=4),
    "varying": lambda: call(qubit(qutip.QobjEvo([Z / 2, [Z, lambda t: np.cos(t)]])), EXCITED),
    "listed": lambda: call(listed(), EXCITED, amp_lbound=-1, amp_ubound=1),
    "pulser": lambda: call(atoms(), ig.targets.w(2)),
    "deviated": lambda: gate_call(SYSTEM.deviated(UNKNOWN, TRUTH), X),
}

#: Each call, and the stage in which it was stopped; None if it ran to its end.
CHECKPOINTS = {
    "bisect": (RESULTS["bisect"], 1),
    "freeze": (RESULTS["freeze"], 1),
    "sweep": (RESULTS["sweep"], 2),
    "chip": (RESULTS["chip"], 1),
    **{
        name: (RESULTS[name], None)
        for name in "extra-levels noise nonlinear cost chain shape varying listed deviated".split()
    },
}
