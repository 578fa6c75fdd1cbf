"""Files in IBM's layout with made-up values, and a replay from those values by SciPy alone."""

from functools import reduce
from math import prod

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh, expm_multiply

from reference import runs

DT = 2 / 9
#: In GHz: neighbours are 110 to 230 MHz apart, and next neighbours do not collide either.
_FREQUENCIES = [5.20, 4.99, 5.11, 4.88, 5.04, 5.16, 4.93, 5.07, 5.23, 5.01, 5.14, 4.91]


def configuration(edges, frequencies=None, coupling=0.004):
    """The coupling is twice a usual one, which halves the pulses."""
    count = 1 + np.max(edges).item()
    values = {f"jq{a}q{b}": 2 * np.pi * coupling * (1 + (a + b) % 3 / 20) for a, b in edges}
    for qubit, frequency in enumerate(frequencies or np.resize(_FREQUENCIES, count).tolist()):
        values[f"wq{qubit}"] = 2 * np.pi * frequency
        values[f"delta{qubit}"] = -2 * np.pi * (0.34 - qubit % 4 / 200)
    return {
        "backend_name": "made_up",
        "n_qubits": count,
        "dt": DT,
        "coupling_map": [[a, b] for a, b in edges],
        "timing_constraints": {"granularity": 16, "min_length": 64},
        "hamiltonian": {"vars": values},
    }


def properties(count, t1=100.0, t2=80.0):
    times = [{"name": name, "unit": "us", "value": t} for name, t in (("T1", t1), ("T2", t2))]
    return {"backend_name": "made_up", "qubits": [times] * count}


class Chip:
    """Some qubits of a configuration, at the mean frequency of `frame`."""

    def __init__(self, content, qubits=None, frame=None, levels=3):
        values, qubits = content["hamiltonian"]["vars"], qubits or range(content["n_qubits"])
        self.count, self.size = len(qubits), levels
        ladder = sparse.diags(np.sqrt(np.arange(1, levels)), 1)
        lowering = [
            reduce(
                sparse.kron, [ladder if q == own else sparse.eye(levels) for q in qubits]
            ).tocsr()
            for own in qubits
        ]
        carrier, self.drift = np.mean([values[f"wq{q}"] for q in frame or qubits]), 0
        for p, a in zip(qubits, lowering):
            self.drift += (values[f"wq{p}"] - carrier) * a.T @ a
            self.drift += values[f"delta{p}"] / 2 * a.T @ a.T @ a @ a
            for q, b in zip(qubits, lowering):
                self.drift += values.get(f"jq{p}q{q}", 0) * (a.T @ b + b.T @ a)
        self.controls = [drive / 2 for a in lowering for drive in (a + a.T, 1j * (a.T - a))]
        self.levels, self._spectra = np.indices([levels] * self.count).reshape(self.count, -1), {}

    def dressed(self, ket):
        """Each product state in it is replaced by the eigenstate that overlaps it most."""
        dressed, numbers = np.zeros(len(ket), complex), self.levels.sum(axis=0)
        for index in np.flatnonzero(ket):
            sector = np.flatnonzero(numbers == numbers[index])
            block, place = self.drift[sector][:, sector], sector.searchsorted(index)
            if len(sector) > 3000:
                vectors = eigsh(block, 40, sigma=block[place, place] + 1e-3)[1]
            else:
                if numbers[index] not in self._spectra:
                    self._spectra[numbers[index]] = np.linalg.eigh(block.toarray())[1]
                vectors = self._spectra[numbers[index]]
            vector = vectors[:, np.argmax(abs(vectors[place]))]
            dressed[sector] += ket[index] * vector * np.sign(vector[place])
        return dressed

    def overlap(self, amps, dt, initial, target, phases):
        ket = self.dressed(initial)
        for row, slots in runs(amps):
            hamiltonian = sum((u * op for u, op in zip(row, self.controls) if u), self.drift)
            ket = expm_multiply(-1j * dt * slots * hamiltonian, ket)
        return np.vdot(self.dressed(np.exp(1j * phases @ self.levels) * target), ket)

    def fidelity(self, result, target):
        ends = np.eye(1, self.size**self.count)[0], target.full().ravel()
        return abs(self.overlap(result.final_amps, result.dt, *ends, result.phases)) ** 2

    def cnot_fidelity(self, result, sites):
        """On the first two of the result's `sites`, with the others in every level 0 or 1."""
        amps = result.final_amps[:, [2 * site + k for site in sites for k in (0, 1)]]
        kets, overlaps = np.eye(self.size**self.count).reshape(*[self.size] * self.count, -1), []
        for control, flipped, *rest in np.ndindex(*[2] * self.count):
            ends = kets[control, flipped, *rest], kets[control, flipped ^ control, *rest]
            overlaps.append(self.overlap(amps, result.dt, *ends, result.phases[sites]))
        return abs(np.mean(overlaps)) ** 2


def play_on_many_levels(content, qubits, drives, dt, levels, frame=None, start=None):
    """The final ket, to about 1e-4, where it is too large for `Chip`. `drives` are x + 1j * y.

    Each site is turned exactly, and the exchange acts as a kick every half sample. `levels` is one
    number, or one for each site.
    """
    values, count = content["hamiltonian"]["vars"], len(qubits)
    dims = np.broadcast_to(levels, count).tolist()
    carrier = np.mean([values[f"wq{q}"] for q in frame or qubits])
    turns, lowering = [], []
    for site, q in enumerate(qubits):
        level = np.arange(dims[site])
        a, z = np.diag(np.sqrt(level[1:]), 1), drives[:, site, None, None] / 2
        own = (values[f"wq{q}"] - carrier) * level + values[f"delta{q}"] * level * (level - 1) / 2
        energies, vectors = np.linalg.eigh(np.diag(own) + z * a.T + z.conj() * a)
        phases = np.exp(-0.5j * dt * energies)[:, None]
        turns.append(vectors * phases @ vectors.conj().swapaxes(1, 2))
        factors = sparse.eye(prod(dims[:site])), a, sparse.eye(prod(dims[site + 1 :]))
        lowering.append(reduce(sparse.kron, factors).tocsr())
    pairs = [(i, j) for i in range(count) for j in range(count)]
    couplings = {(i, j): values.get(f"jq{qubits[i]}q{qubits[j]}") for i, j in pairs}
    hops = sum(g * lowering[i].T @ lowering[j] for (i, j), g in couplings.items() if g)
    kick = (-0.5j * dt * (hops + hops.T)).tocsr()
    kick.eliminate_zeros()
    ket = np.eye(1, prod(dims))[0] if start is None else start.ravel()
    ket = ket + kick @ ket / 2 + 1e-30j  # the offset keeps off denormal numbers
    for sample in zip(*turns):
        groups = [reduce(np.kron, sample[site : site + 2]) for site in range(0, count, 2)]
        for _ in range(2):
            for turn in groups:
                ket = (ket.reshape(len(turn), -1).T @ turn.T).ravel()
            ket = ket + kick @ (ket + kick @ ket / 2)
    ket = ket - kick @ ket / 2
    return ket.reshape(dims) / np.linalg.norm(ket)


def ghz_on_many_levels(content, qubits, result, levels, gains=1):
    count = len(qubits)
    drives = result.final_amps[:, 0::2] + 1j * result.final_amps[:, 1::2]
    low = play_on_many_levels(content, qubits, gains * drives, result.dt, levels)[
        (slice(3),) * count
    ]
    target = np.zeros((3,) * count, complex)
    target[(0,) * count], target[(1,) * count] = 1, np.exp(1j * result.phases.sum())
    return abs(np.vdot(Chip(content, qubits).dressed(target.ravel()), low)) ** 2 / 2
