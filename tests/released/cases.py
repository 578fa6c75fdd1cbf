"""The calls that wrote the files in data/, with release 0.1.0. Never write those files again."""

import numpy as np
import qutip

import qutip_igrape as ig


def chain(n, levels=2, *arguments):
    return ig.devices.transmon_chain(n, levels, *arguments)


def nmr(name):
    return ig.devices.nmr_sample(name, coupling="weak")


def cat(n, levels=2):
    """GHZ without a decomposition, so that its bits are the same on every CPU."""
    return (qutip.basis([levels] * n, [0] * n) + qutip.basis([levels] * n, [1] * n)) / np.sqrt(2)


def own_system():
    x, y, z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    controls = [(op, site) for site in range(3) for op in (x, y)]
    couplers = [(0.5 * (x & x), (0, 1)), (0.5 * (z & z), (1, 2))]
    lower = [0.25, -2, -2, -2, -2, -2]
    return ig.ControlSystem.from_terms([2] * 3, [(0.25 * z, 1)], controls, couplers, lower, 2)


def transmons(n, levels=3):
    return chain(n, levels, "resonant", 0.02, 0.05)


def call(system, target, **options):
    return {"system": system, "target": target, "seed": 1} | options


def one_excitation(n, site):
    return qutip.basis([2] * n, [int(i == site) for i in range(n)])


def pair(n):
    return (one_excitation(n, 0) + one_excitation(n, n - 1)) / np.sqrt(2)


RESULTS = {
    "bisect": lambda: call(own_system(), cat(3), strategy="bisect"),
    "freeze": lambda: call(nmr("diethyl-fluoromalonate"), cat(3), num_tslots=[800, 200]),
    "grape": lambda: call(chain(2), cat(2), strategy="grape", max_magnitude=2.0),
    "sweep": lambda: call(chain(5), ig.targets.w(5, mps=True), strategy="sweep"),
    "ensemble": lambda: call(
        chain(2), cat(2), amp_scales=[0.98, 1.02], freq_offsets=[0.0, (0.002, -0.001)]
    ),
    "bandwidth": lambda: call(transmons(2), cat(2, 3), bandwidth=0.2, dt=0.25),
    "polish": lambda: call(chain(2), cat(2), num_tslots=[150, 2], guide=False, seed=0),
    "two-legs": lambda: call(chain(3), cat(3), initial=pair(3)),
}

#: Each call, and the stage in which it was stopped.
CHECKPOINTS = {
    "auto": (lambda: call(chain(4), cat(4)), 2),
    "slots": (lambda: call(chain(5), cat(5), num_tslots=[400, 340, 300, 300]), 2),
    "freeze": (lambda: call(nmr("iodotrifluoroethylene"), cat(4)), 1),
    "sweep": (lambda: call(chain(9), cat(9)), 2),
    "cluster": (lambda: call(chain(12), ig.targets.cluster(12, mps=True)), 3),
    "transmons": (lambda: call(transmons(4), cat(4, 3), fid_err_targ=1e-5), 1),
    "grown": (lambda: call(nmr("diethyl-fluoromalonate"), cat(3), partition=[[0], [1, 2]]), 1),
    "restarted": (lambda: call(chain(2), cat(2), num_tslots=[15, 20]), 1),
    "ensemble": (lambda: call(own_system(), cat(3), amp_scales=[0.99, 1.01]), 2),
    "two-legs": (lambda: call(chain(3), cat(3), initial=pair(3)), 4),
}
