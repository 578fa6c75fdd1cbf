"""Problems from outside the paper, as the keywords of `optimize_state_igrape` or its kin.

Unless a source is named, their values are typical of published experiments and quoted from none.
"""

import numpy as np
import qutip
from qutip import basis, tensor

import qutip_igrape as ig

MHZ = 2e-3 * np.pi  # in rad/ns
SX, SY, SZ = qutip.jmat(0.5)
TAU, NUMBER = 2 * np.pi, qutip.num(2)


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


def broadband():
    """In s and Hz: excitation over 40 kHz and 5% of RF error."""
    return {
        "system": ig.ControlSystem(0 * SZ, [TAU * SX, TAU * SY]),
        "target": qutip.Qobj([1, 1]).unit(),
        "max_magnitude": 17.5e3,
        "evo_time": 500e-6,
        "num_tslots": 250,
        "freq_offsets": np.linspace(-20e3, 20e3, 81),
        "amp_scales": [0.95, 1, 1.05],
    }


def bebop(inversion=False):
    """The goal is the mean projection of the shapes of Kobzar, Skinner, Khaneja, Glaser and Luy."""
    slots, projection = (123, 0.99840) if inversion else (135, 0.99666)
    return broadband() | {
        "target": basis(2, 1) if inversion else broadband()["target"],
        "max_magnitude": 10e3,
        "evo_time": slots * 2.5e-6,
        "num_tslots": slots,
        "freq_offsets": np.linspace(-10e3, 10e3, 101),
        "amp_scales": np.linspace(0.8, 1.2, 5),
        "weights": "equal",
        "fid_err_targ": (1 - projection) / 2,
    }


def uncertain_bell(spread=0.07):
    """Two transmons whose coupling and anharmonicity may each be off by `spread`."""
    a, n = qutip.destroy(3), qutip.num(3)

    def system(coupling, anharmonicity):
        drift = [(-anharmonicity * e * MHZ / 2 * n * (n - 1), k) for k, e in enumerate((248, 204))]
        exchange = 20 * MHZ * coupling * (tensor(a.dag(), a) + tensor(a, a.dag()))
        drives = quadratures(a, 0) + quadratures(a, 1)
        bounds = -50 * MHZ, 50 * MHZ
        return ig.ControlSystem.from_terms([3, 3], drift, drives, [(exchange, (0, 1))], *bounds)

    corners = [system(1 + g, 1 + e) for g in (-spread, spread) for e in (-spread, spread)]
    return {"system": system(1, 1), "target": ig.targets.ghz(2, levels=3), "ensemble": corners}


def rope():
    """From Iz to 2 Iz Sz, with transverse relaxation as fast as the coupling, in units of 1 / J."""
    zz = 4 * tensor(SZ, SZ)
    return {
        "system": bounded([2, 2], [(np.pi / 2 * zz, (0, 1))], [(SX, 0), (SY, 0)], TAU * 15),
        "observable": zz,
        "initial": tensor(qutip.fock_dm(2, 0), qutip.qeye(2) / 2),
        "c_ops": [np.sqrt(np.pi / 2) * zz],
        "evo_time": 1.0,
    }


def two_protons():
    """All the polarisation that two protons can give to their carbon."""
    couplings = [(TAU * tensor(SZ, SZ), (proton, 2)) for proton in (0, 1)]
    drives = [[(SX, 0), (SX, 1)], [(SY, 0), (SY, 1)], (SX, 2), (SY, 2)]
    protons = sum(qutip.expand_operator(SZ, [2] * 3, proton) for proton in (0, 1))
    return {
        "system": bounded([2] * 3, couplings, drives, TAU * 10),
        "observable": qutip.expand_operator(2 * SZ, [2] * 3, 2),
        "initial": (1 + protons) / 8,
        "evo_time": 1.0,
    }


def reset():
    """In ns: any of a transmon's three levels to the lowest, through a lossy resonator."""
    b, a = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
    jumps = qutip.projection(3, 1, 2) & qutip.qeye(2), qutip.projection(3, 0, 2) & qutip.create(2)
    drives = [term for jump in jumps for term in quadratures(jump / 2, (0, 1))]
    return {
        "system": bounded([3, 2], [(-MHZ * qutip.num(3) & NUMBER, (0, 1))], drives, 10 * MHZ),
        "target": basis(3, 0),
        "subsystem": [0],
        "initial": tensor(qutip.qeye(3) / 3, qutip.fock_dm(2, 0)),
        "c_ops": [np.sqrt(5 * MHZ) * a, b / np.sqrt(2e4)],
        "evo_time": 300.0,
    }


def rydberg_cz():
    """Between blockaded atoms, by one global laser. Jandura and Pupillo's shortest takes 7.612."""
    up, unblocked = qutip.projection(3, 2, 1), 1 - qutip.fock_dm(3, 2)
    drive = (tensor(up, unblocked) + tensor(unblocked, up)) / 2
    return {
        "system": ig.ControlSystem(0 * drive, [drive + drive.dag(), 1j * (drive - drive.dag())]),
        "gate": qutip.gates.cz_gate(),
        "max_magnitude": {(0, 1): 1},
        "free_phases": True,
        "evo_time": "shortest",
        "fid_err_targ": 1e-4,
    }


def alternating_cat(n):
    return (basis([2] * n, [0, 1] * (n // 2)) + basis([2] * n, [1, 0] * (n // 2))).unit()


def atom_line(n, has_shifts=True):
    """In us: the chain of Omran et al., for an n above 8."""
    pairs = [(i, j) for i in range(n) for j in range(i + 1, n)]
    drift = [(TAU * 24 / (j - i) ** 6 * tensor(NUMBER, NUMBER), (i, j)) for i, j in pairs]
    if has_shifts:
        drift += [(TAU * f * NUMBER, i) for f, k in ((6, 0), (1.5, 3)) for i in (k, n - 1 - k)]
    drives = [[(operator, i) for i in range(n)] for operator in (SX, -NUMBER)]
    bounds = [0, -TAU * 20], [TAU * 5, TAU * 20]
    return ig.ControlSystem.from_terms([2] * n, drift, drives, (), *bounds)


def atom_chain(n=20):
    """Their cat, for an even n."""
    return {"system": atom_line(n), "target": alternating_cat(n), "evo_time": 1.1}


def atom_ring(n=8, evo_time=1.5):
    """On Pulser's AnalogDevice, 5.5 um apart."""
    import pulser

    places = 2.75 / np.sin(np.pi / n) * np.exp(1j * TAU * np.arange(n) / n)
    register = pulser.Register.from_coordinates(np.c_[places.real, places.imag], prefix="q")
    system = ig.devices.from_pulser(register, pulser.AnalogDevice)
    return {"system": system, "target": alternating_cat(n), "evo_time": evo_time}


def _drag(t, p):
    bell = np.exp(-0.5 * ((t - 8) / 4) ** 2)
    return np.column_stack([p[0] * (bell - np.exp(-2)), -p[1] * (t - 8) / 16 * bell])


def drag_flip():
    """An X gate of 16 ns on three levels, by a Gaussian's height and its derivative's."""
    return {
        "system": transmons(1),
        "gate": 2 * SX,
        "shape": ig.Shape(_drag, [0.2, 0.0]),
        "evo_time": 16.0,
        "fid_err_targ": 1e-4,
    }


def flicker():
    """An X gate under 1/f dephasing, in units of the highest Rabi frequency."""
    frequencies = np.geomspace(1e-4, 1, 200)
    noise = ig.Deviation(qutip.sigmaz() / 2, spectrum=(frequencies, 1e-4 / frequencies))
    system = ig.ControlSystem(qutip.qzero(2), [qutip.sigmax() / 2, qutip.sigmay() / 2])
    options = {"max_magnitude": 1, "evo_time": 20.0, "fid_err_targ": 1e-5}
    return {"system": system, "gate": qutip.sigmax(), "noise": [noise], **options}


def fisher_information(spin=20):
    """For `optimize_cost`: the most sensitive state to a turn around z, at the cost -1."""
    jx, jy, jz = qutip.jmat(spin)
    return {
        "system": ig.ControlSystem(jz**2, [jx, jy], amp_lbound=-20, amp_ubound=20),
        "cost": lambda ket: -qutip.variance(jz, ket) / spin**2,
        "evo_time": 0.8,
        "goal": -0.99,
    }


def band_inversion():
    """In s and Hz: the spins within 1 kHz are inverted, and those from 2 to 6 kHz are not."""
    stop_band = np.linspace(2e3, 6e3, 21)
    return {
        "system": ig.ControlSystem(0 * SZ, [TAU * SX, TAU * SY]),
        "target": ig.PerMember(lambda key: basis(2, int(abs(key[1]) <= 1e3))),
        "freq_offsets": [*-stop_band, *np.linspace(-1e3, 1e3, 11), *stop_band],
        "max_magnitude": 5e3,
        "evo_time": 2e-3,
    }


def ion_pair(levels=14, mode_offset=0.0):
    """In us: two ions and their mode, 20 kHz from the drive."""
    a, one = qutip.destroy(levels), qutip.qeye(2)
    force = 0.05 * (tensor(SX, one) + tensor(one, SX))
    drift = tensor(one, one, TAU * (0.02 + mode_offset) * a.dag() * a)
    drives = [tensor(force, operator) for operator, _ in quadratures(a, 0)]
    return ig.ControlSystem(drift, drives, amp_lbound=-0.3 * TAU, amp_ubound=0.3 * TAU)


def molmer_sorensen():
    """On a warm mode that is off by up to 1 kHz."""
    return {
        "system": ion_pair(),
        "gate": (1j * np.pi * tensor(SX, SX)).expm(),
        "environment": {2: qutip.thermal_dm(14, 0.5)},
        "freq_offsets": [[0, 0, offset] for offset in (-1e-3, 0, 1e-3)],
        "evo_time": 100.0,
    }


def coupler_parts(levels=3):
    """In ns: the drift, the controls and the nonlinear terms of qubit, coupler and qubit."""
    first, coupler, second = (
        qutip.expand_operator(qutip.destroy(levels), [levels] * 3, site) for site in range(3)
    )

    def exchange(a, b):
        return TAU * (a.dag() * b + b.dag() * a)

    def gigahertz(u):
        return 5.54 * np.sqrt(np.sqrt(2) * np.cos(np.pi * (u[:, 0] + 0.25))) - 0.09

    pairs = zip((first, coupler, second), (0.22, 0.09, 0.21))
    drift = sum(-np.pi * alpha * a.dag() ** 2 * a**2 for a, alpha in pairs)
    drift += 0.005 * exchange(first, second) - 0.16 * TAU * second.dag() * second
    through = 0.0725 * exchange(first, coupler) + 0.0715 * exchange(coupler, second)
    nonlinear = [
        (TAU * coupler.dag() * coupler, lambda u: gigahertz(u) - 4.16),
        (through, lambda u: np.sqrt(gigahertz(u) / 5.45)),
    ]
    return drift, [0 * drift, TAU * second.dag() * second], nonlinear


def tunable_cz():
    drift, controls, nonlinear = coupler_parts()
    return {
        "system": ig.ControlSystem(
            drift, controls, (), [0, -0.1], [0.12, 0.1], nonlinear=nonlinear
        ),
        "gate": qutip.gates.cz_gate(),
        "environment": {1: basis(3, 0)},
        "basis": "dressed",
        "free_phases": True,
        "electronics": ig.Electronics.gaussian(1.0, 0.3),
        "evo_time": 30.0,
        "fid_err_targ": 1e-4,
    }


def pseudo_pure(polarisation=1e-5):
    """For `optimize_expectation`, in s: three coupled spins, from their thermal state."""
    couplings = {(0, 1): 50, (1, 2): 70, (0, 2): 20}
    drift = [(TAU * hertz * tensor(SZ, SZ), pair) for pair, hertz in couplings.items()]
    drives = [(TAU * operator, spin) for spin in range(3) for operator in (SX, SY)]
    weights = zip(range(3), (4.0, 1.0, 3.76))
    excess = sum(w * qutip.expand_operator(2 * SZ, [2] * 3, spin) for spin, w in weights)
    return {
        "system": bounded([2] * 3, drift, drives, 500),
        "observable": basis([2] * 3, [0, 1, 0]).proj() - 1 / 8,
        "initial": (1 + polarisation * excess) / 8,
        "evo_time": 0.03,
    }


def distance_from_entanglers(*kets):
    """At most 0 for a perfect entangler; by the local invariants of Makhlin, and the leakage."""
    levels = kets[0].dims[0]
    gate = np.array([ket.full().reshape(levels)[:2, :2].ravel() for ket in kets]).T
    left, kept, right = np.linalg.svd(gate)
    bell = np.array([[1, 0, 0, 1j], [0, 1j, 1, 0], [0, 1j, -1, 0], [1, 0, 0, -1j]]) / np.sqrt(2)
    unitary = bell.conj().T @ left @ right @ bell
    angles = np.sort(np.angle(np.linalg.eigvals(unitary.T @ unitary)))
    widest = np.diff(angles, append=angles[0] + TAU).max()
    return max(widest / np.pi - 1, 0) ** 2 + 1 - np.mean(kept**2)


def perfect_entangler():
    """For `optimize_cost`: the eigenvalues of a perfect entangler's U^T U surround 0."""
    return {
        "system": transmons(2),
        "cost": distance_from_entanglers,
        "initial": [basis([3, 3], list(levels)) for levels in np.ndindex(2, 2)],
        "goal": 1e-4,
    }


ISING_FIELD = 1.2


def ising_ramp(count):
    """optimize_expectation: from all spins along a field, to the ground state in a weak one."""
    x, z = qutip.sigmax(), qutip.sigmaz()
    couplings = [(-(x & x), (site, site + 1)) for site in range(count - 1)]
    field = [(-z, site) for site in range(count)]
    system = ig.ControlSystem.from_terms([2] * count, couplings, [field], (), -4, 4)
    energy = couplings + [(ISING_FIELD * operator, site) for operator, site in field]
    return {"system": system, "observable": energy, "maximize": False, "evo_time": 2.5}
