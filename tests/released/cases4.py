"""The calibration behind the files of format 4. Its checkpoint was stopped after two rounds."""

import qutip

import qutip_igrape as ig

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
SYSTEM = ig.ControlSystem(0 * Z, [X / 2, Y / 2], amp_lbound=-1, amp_ubound=1)
UNKNOWN = [
    ig.Deviation(Z / 2, 0.02, name="detuning"),
    ig.Deviation({0: X / 2, 1: Y / 2}, 0.03, name="gain"),
]
TRUTH = {"detuning": 0.025, "gain": -0.04}
SHOTS = 5000


def instrument():
    return ig.virtual_instrument(SYSTEM.deviated(UNKNOWN, TRUTH), 0.02, 0, dt=0.5)


def calibrate(measure, checkpoint=None):
    return ig.calibrate(SYSTEM, UNKNOWN, measure, SHOTS, 0, checkpoint, dt=0.5)
