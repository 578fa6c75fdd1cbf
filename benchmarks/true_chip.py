"""A chip whose values are off, on five levels, and its instrument. It uses none of the package."""

import re
from typing import Any

import numpy as np

from tests import chips

#: GHz, GHz, shares of the coupling and of the gain, radians, and a share of a neighbour's line.
UNCALIBRATED = {
    "frequency": 200e-6,
    "anharmonicity": 2e-3,
    "coupling": 0.1,
    "gain": 0.03,
    "phase": 0.05,
    "crosstalk": 0.02,
}
_LEVELS = 5
#: The chance of reading 1 from level 0, and from any other.
_READS_ONE = np.array([0.01, 0.97])
_MAX_WHOLE = 6
#: A made-up qubit at the generator's frequency, which no error moves.
_FRAME = ["generator"]


class TrueChip:
    """`errors` has what was drawn, under the names of `devices.deviations`."""

    def __init__(self, content: dict[str, Any], qubits: list[int], seed: int) -> None:
        self._qubits = qubits
        self._dt = content["dt"]
        self._rng = np.random.default_rng(seed)
        self.errors: dict[str, float] = {}
        values = dict(content["hamiltonian"]["vars"])
        values["wqgenerator"] = np.mean([values[f"wq{qubit}"] for qubit in qubits])
        self._content = {"hamiltonian": {"vars": values}}
        for kind, key in (("frequency", "wq"), ("anharmonicity", "delta")):
            for qubit in qubits:
                values[f"{key}{qubit}"] += 2 * np.pi * self._drawn(kind, f"q{qubit}")
        pairs = (re.fullmatch(r"jq(\d+)q(\d+)", key) for key in values)
        pairs = (tuple(map(int, pair.groups())) for pair in pairs if pair)
        self._edges = [pair for pair in pairs if set(pair) <= set(qubits)]
        for a, b in self._edges:
            values[f"jq{a}q{b}"] *= 1 + self._drawn("coupling", f"q{a}-q{b}")
        gains = np.array([self._drawn("gain", f"q{qubit}") for qubit in qubits])
        phases = np.array([self._drawn("phase", f"q{qubit}") for qubit in qubits])
        self._lines = np.diag(1 + gains + 1j * phases)  # [seen, sent]
        for edge in self._edges:
            for part, unit in (("in phase", 1), ("in quadrature", 1j)):
                for seen, sent in (edge, edge[::-1]):
                    share = self._drawn("crosstalk", f"q{sent} to q{seen}, {part}")
                    self._lines[qubits.index(seen), qubits.index(sent)] += unit * share

    def _drawn(self, kind: str, place: str) -> float:
        error = UNCALIBRATED[kind] * self._rng.normal()
        self.errors[f"{kind} {place}"] = error
        return error

    def _played(self, amps: np.ndarray, sites: list[int]) -> np.ndarray:
        drives = np.ascontiguousarray(amps).view(complex) @ self._lines.T
        qubits = [self._qubits[site] for site in sites]
        return chips.play_on_many_levels(
            self._content, qubits, drives[:, sites], self._dt, _LEVELS, _FRAME
        )

    def ghz_fidelity(self, amps: np.ndarray) -> float:
        """In this chip's own dressed basis, and up to free phases."""
        count = len(self._qubits)
        low = self._played(amps, list(range(count)))[(slice(3),) * count].ravel()
        chip = chips.Chip(self._content, self._qubits, _FRAME)
        ends = (chip.dressed(1.0 * (chip.levels == level).all(axis=0)) for level in (0, 1))
        return sum(abs(np.vdot(end, low)) for end in ends) ** 2 / 2

    def _parts(self, amps: np.ndarray) -> list[list[int]]:
        """The sites that are simulated together: all, or else the driven with their neighbours."""
        count = len(self._qubits)
        if count <= _MAX_WHOLE:
            return [list(range(count))]
        parts: list[set[int]] = []
        for site in np.flatnonzero(amps.reshape(len(amps), count, 2).any(axis=(0, 2))):
            edges = (edge for edge in self._edges if self._qubits[site] in edge)
            reach = {self._qubits.index(qubit) for edge in edges for qubit in edge}
            joined = reach.union(*(part for part in parts if part & reach))
            parts = [*(part for part in parts if not part & reach), joined]
        return [sorted(part) for part in parts]

    def _levels(self, amps: np.ndarray, sites: list[int], shots: int) -> np.ndarray:
        """[shot, site]. What has climbed past the third level is read in the bare basis."""
        ket = self._played(amps, sites)
        low = (slice(3),) * len(sites)
        chip = chips.Chip(self._content, [self._qubits[site] for site in sites], _FRAME)
        dressed = np.array([chip.dressed(bare) for bare in np.eye(3 ** len(sites))])
        ket[low] = (dressed.conj() @ ket[low].ravel()).reshape(ket[low].shape)
        chances = abs(ket.ravel()) ** 2
        drawn = self._rng.choice(ket.size, shots, p=chances / chances.sum())
        return np.transpose(np.unravel_index(drawn, ket.shape))

    def measure(self, pulses: list[np.ndarray], shots: int) -> list[np.ndarray]:
        readings = []
        for amps in pulses:
            levels = np.zeros((shots, len(self._qubits)), int)
            for sites in self._parts(amps):
                levels[:, sites] = self._levels(amps, sites, shots)
            chances = _READS_ONE[np.minimum(levels, 1)]
            readings.append((self._rng.random(levels.shape) < chances).astype(int))
        return readings
