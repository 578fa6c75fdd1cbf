"""Transmons and tunable couplers in the laboratory frame, with no rotating-wave approximation.

It shares no code with the package, and has more levels than its model.
"""

import itertools

import numpy as np
import qutip
from scipy.integrate import solve_ivp

from tests import lattices

#: In GHz, near those of Sung et al., Phys. Rev. X 11, 021058 (2021).
CELL = {
    "anharmonicity": -0.215,
    "coupler_frequency": 5.45,
    "coupler_anharmonicity": -0.09,
    "coupling": 0.072,
    "direct_coupling": 0.005,
}
_QUBIT_LEVELS = 5
_COUPLER_LEVELS = 4
#: States with more quanta than this above the number of qubits are left out.
_SPARE_QUANTA = 3


def line(count):
    """The arguments of `devices.tunable_coupler_lattice`, and of `LabFrame`."""
    frequencies = np.resize([4.16, 4.00, 4.13, 4.02], count)
    return {"graph": list(itertools.pairwise(range(count))), "frequencies": frequencies} | CELL


def grid(rows, columns):
    """Those of a square lattice. Its sublattices are 140 MHz apart, with five values in each."""
    places = itertools.product(range(rows), range(columns))
    frequencies = [(4.13, 3.99)[(y + x) % 2] + (y + 2 * x) % 5 / 100 for y, x in places]
    return {"graph": sorted(lattices.grid(rows, columns)), "frequencies": frequencies} | CELL


class LabFrame:
    def __init__(self, graph, frequencies, **cell):
        self.count = count = len(frequencies)
        self.frequencies = np.array(frequencies)
        self.cell = cell
        dims = [_QUBIT_LEVELS] * count + [_COUPLER_LEVELS] * len(graph)
        levels = np.indices(dims).reshape(len(dims), -1)
        kept = np.flatnonzero(levels.sum(axis=0) <= count + _SPARE_QUANTA)
        self.levels = levels[:, kept]
        lowering = (qutip.expand_operator(qutip.destroy(d), dims, k) for k, d in enumerate(dims))
        x = [(a + a.dag()).to("csr").data_as()[kept][:, kept].real for a in lowering]
        self.drives = x[:count]
        self.links = [(x[a] + x[b]) @ x[count + k] for k, (a, b) in enumerate(graph)]
        self.direct = cell["direct_coupling"] * sum(x[a] @ x[b] for a, b in graph)
        self.bits = np.array(list(itertools.product((0, 1), repeat=count)))
        energies, couplings = self._terms(np.zeros(3 * count + len(graph)))
        vectors = np.linalg.eigh(np.diag(energies) + couplings.toarray())[1]
        rows = np.pad(self.bits, ((0, 0), (0, len(graph))))
        places = np.searchsorted(kept, np.ravel_multi_index(rows.T, dims))
        nearest = abs(vectors[places]).argmax(axis=1)
        self.dressed = vectors[:, nearest] * np.sign(vectors[places, nearest])

    def _terms(self, amps):
        """The energies of the product states, and the couplings between them, in rad/ns."""
        cell = self.cell
        count = self.count
        idle = cell["coupler_frequency"]
        charging = -cell["coupler_anharmonicity"]
        squid = np.cos(np.pi * (0.25 + amps[3 * count :])) * np.sqrt(2)
        couplers = (idle + charging) * np.sqrt(squid) - charging
        own = np.append(self.frequencies + amps[2 * count : 3 * count] / (2 * np.pi), couplers)
        kerrs = np.repeat([cell["anharmonicity"], -charging], [count, len(couplers)])
        energies = own @ self.levels + kerrs @ (self.levels * (self.levels - 1)) / 2
        strengths = cell["coupling"] * np.sqrt(couplers / idle)
        couplings = sum((g * link for g, link in zip(strengths, self.links)), self.direct)
        return 2 * np.pi * energies, 2 * np.pi * couplings

    def played(self, result, inputs):
        """[qubit state, input], in the frame of the mean qubit and after the result's phases."""
        frame = 2 * np.pi * self.frequencies.mean()
        kets = self.dressed @ inputs + 0j
        seen = result.seen
        for span, amps in zip(itertools.pairwise(seen.time), seen.amps):
            energies, couplings = self._terms(amps)
            fields = amps[: 2 * self.count].view(complex)
            drive = sum(field * x for field, x in zip(fields, self.drives))

            def slope(t, flat, start=span[0], energies=energies, couplings=couplings, drive=drive):
                turn = np.exp(-1j * energies * (t - start))[:, None]
                now = turn * flat.reshape(len(turn), -1)
                change = couplings @ now
                if drive.nnz:
                    change += (drive * np.exp(-1j * frame * t)).real @ now
                return (-1j * change / turn).ravel()

            end = solve_ivp(slope, span, kets.ravel(), "DOP853", rtol=1e-7, atol=1e-9).y[:, -1]
            kets = np.exp(-1j * energies * np.diff(span))[:, None] * end.reshape(kets.shape)
        angles = self.bits @ (frame * seen.time[-1] - result.phases[: self.count])
        return np.exp(1j * angles)[:, None] * (self.dressed.T @ kets)

    def fidelity(self, result, target):
        final = self.played(result, np.eye(2**self.count, 1))
        return abs(np.vdot(target.full(), final)) ** 2

    def gate_fidelity(self, result, gate):
        size = 2**self.count
        return abs(np.vdot(gate.full(), self.played(result, np.eye(size))) / size) ** 2
