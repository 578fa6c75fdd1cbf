"""Problems from outside the paper, as the keywords of `optimize_state_igrape`.

Their values are typical of published experiments, and are quoted from none.
"""

import numpy as np
import qutip
from qutip import basis, tensor

import qutip_igrape as ig

MHZ = 2e-3 * np.pi  # in rad/ns
SX, SY, SZ = qutip.jmat(0.5)


def bounded(dims, drift, controls, bound):
    return ig.ControlSystem.from_terms(dims, drift, controls, amp_lbound=-bound, amp_ubound=bound)


def quadratures(lowering, site):
    return [(lowering + lowering.dag(), site), (1j * (lowering.dag() - lowering), site)]


def transmons(n, levels=3):
    return ig.devices.transmon_chain(n, levels, "resonant", coupling=0.02, max_drive=0.05)


def cavity(cutoff):
    """With a qubit, at a dispersive shift of 2.2 MHz; drives of 15 MHz."""
    shift = -2.2 * MHZ * tensor(qutip.num(cutoff), qutip.num(2))
    drives = quadratures(qutip.destroy(cutoff), 0) + quadratures(qutip.destroy(2), 1)
    return bounded([cutoff, 2], [(shift, (0, 1))], drives, 15 * MHZ)


def top_levels(cutoff):
    return [(qutip.fock_dm(cutoff, cutoff - 1) + qutip.fock_dm(cutoff, cutoff - 2), 0)]


def fock(photons=6, cutoff=20):
    return {"system": cavity(cutoff), "target": basis([cutoff, 2], [photons, 0])}


def flip():
    return {"system": bounded([2], [], [(SX, 0)], 1), "target": basis(2, 1)}


def lab_frame_flip():
    return {"system": ig.ControlSystem(-SZ, [2 * SX]), "target": basis(2, 1)}


def _twisted(spin, strength, bound):
    (jx, jy, jz), levels = qutip.jmat(spin), 2 * spin + 1
    system = bounded([levels], [(strength * jz * jz, 0)], [(jx, 0), (jy, 0)], bound)
    return {"system": system, "target": (basis(levels, 0) + basis(levels, 2 * spin)).unit()}


def atomic_cat():
    return _twisted(15, 1, 60) | {"initial": qutip.spin_coherent(15, np.pi / 2, 0)}


def weakly_twisted_cat():
    return _twisted(5, 0.01, 1)


def transfer(length=30):
    """One magnon, from the end where the field is to the other."""
    steps = np.diff(np.eye(length), axis=0)
    field = [(qutip.fock_dm(length, 0), 0)]
    system = bounded([length], [(qutip.Qobj(-steps.T @ steps), 0)], field, 5)
    return {"system": system, "target": basis(length, length - 1)}


def nv_centre():
    """In us. The 13C has no drive, and turns only through 3 kHz of transverse hyperfine."""
    felt = tensor(qutip.num(2), 0.213 * SZ + 0.003 * SX) + 0.432 * tensor(qutip.qeye(2), SZ)
    system = bounded([2, 2], [(2 * np.pi * felt, (0, 1))], [(SX, 0), (SY, 0)], 2 * np.pi)
    return {"system": system, "target": ig.targets.ghz(2)}


def raman():
    """From level 0 to 2 by way of 1, which decays into 3."""
    pump, stokes, decay = (qutip.projection(4, *pair) for pair in ((0, 1), (1, 2), (3, 1)))
    detuning = [(qutip.qdiags([-0.5, 0, -0.5, 0], 0), 0)]
    system = bounded([4], detuning, quadratures(pump / 2, 0) + quadratures(stokes / 2, 0), 5)
    return {"system": system, "target": basis(4, 2), "c_ops": [decay]}


def ising_chain(n=50):
    """In ns: 100 MHz of ZZ that never goes off."""
    bonds = [(400 * MHZ * tensor(SZ, SZ), (k, k + 1)) for k in range(n - 1)]
    drives = [(2 * spin, k) for k in range(n) for spin in (SX, SY)]
    return {"system": bounded([2] * n, bonds, drives, np.pi), "target": ig.targets.ghz(n, mps=True)}


def binomial_code_flip(cutoff=12):
    """The logical X on (|0> + |4>) / sqrt(2) and |2>, as the keywords of `optimize_gate`."""
    kets = [basis([cutoff, 2], [photons, 0]) for photons in range(5)]
    zero, one = (kets[0] + kets[4]).unit(), kets[2]
    return {"system": cavity(cutoff), "gate": [(zero, one), (one, zero)]}
