"""Two Rydberg atoms whose values are off, and their instrument. Only `model` uses the package.

Each atom has the levels 0, 1 and r. A Raman drive joins the first two, and a laser the last two.
Times are in microseconds.
"""

from collections.abc import Mapping

import numpy as np
import qutip
from scipy.linalg import expm

import qutip_igrape as ig

_TAU = 2 * np.pi
_BLOCKADE = _TAU * 12
CLOCK = 0.004
#: Of each quadrature.
_MAX_DRIVE = _TAU * 3
#: The chance of reading 1 from level 0, and from any other.
_READS_ONE = np.array([0.01, 0.97])


def _on(atom: int, row: int, column: int) -> qutip.Qobj:
    return qutip.expand_operator(qutip.projection(3, row, column), [3, 3], atom)


_BOTH_EXCITED = _on(0, 2, 2) * _on(1, 2, 2)
#: Each line's name, and the operator that raises its transition.
_LINES = {
    f"{name} {atom}": _on(atom, lower + 1, lower)
    for atom in (0, 1)
    for lower, name in enumerate(("Raman", "laser"))
}
#: Each uncertain part of the drift, and its standard deviation.
_SHIFTS = {
    **{f"level 1 of {atom}": (_on(atom, 1, 1), _TAU * 0.02) for atom in (0, 1)},
    **{f"level r of {atom}": (_on(atom, 2, 2), _TAU * 0.3) for atom in (0, 1)},
    "blockade": (_BOTH_EXCITED, 0.1 * _BLOCKADE),
}
_GAIN = 0.05  # the standard deviation, for each line


def _hamiltonian(errors: Mapping[str, float]) -> tuple[qutip.Qobj, list[qutip.Qobj]]:
    """The drift, and the x and y of each line in turn."""
    drift = _BLOCKADE * _BOTH_EXCITED
    for name, (operator, _) in _SHIFTS.items():
        drift = drift + errors.get(name, 0.0) * operator
    controls = []
    for name, raising in _LINES.items():
        half = (1 + errors.get(name, 0.0)) * raising / 2
        controls += [half + half.dag(), 1j * (half - half.dag())]
    return drift, controls


def model() -> tuple[ig.ControlSystem, list[ig.Deviation]]:
    """What their user knows: the system with no errors, and the deviations."""
    drift, controls = _hamiltonian({})
    unknown = [ig.Deviation(*shift, name=name) for name, shift in _SHIFTS.items()]
    for line, name in enumerate(_LINES):
        pair = {control: controls[control] for control in (2 * line, 2 * line + 1)}
        unknown.append(ig.Deviation(pair, _GAIN, name=name))
    return ig.ControlSystem(drift, controls, (), -_MAX_DRIVE, _MAX_DRIVE), unknown


class TrueAtoms:
    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        sigmas = {name: sigma for name, (_, sigma) in _SHIFTS.items()} | dict.fromkeys(
            _LINES, _GAIN
        )
        self.errors = {name: self._rng.normal(0, sigma) for name, sigma in sigmas.items()}
        drift, controls = _hamiltonian(self.errors)
        self._drift = drift.full()
        self._controls = np.array([control.full() for control in controls])

    def _unitary(self, amps: np.ndarray, dt: float) -> np.ndarray:
        unitary = np.eye(9)
        for step in expm(-1j * dt * (self._drift + np.tensordot(amps, self._controls, 1))):
            unitary = step @ unitary
        return unitary

    def cz_fidelity(self, amps: np.ndarray, dt: float) -> float:
        """With no free phases."""
        on_qubits = self._unitary(amps, dt).diagonal()[[0, 1, 3, 4]]
        return abs(on_qubits @ [1, 1, 1, -1]) ** 2 / 16

    def measure(self, pulses: list[np.ndarray], shots: int) -> list[np.ndarray]:
        readings = []
        for amps in pulses:
            chances = abs(self._unitary(amps, CLOCK)[:, 0]) ** 2
            drawn = self._rng.choice(9, shots, p=chances / chances.sum())
            levels = np.transpose(np.unravel_index(drawn, (3, 3)))
            readings.append(self._rng.random(levels.shape) < _READS_ONE[np.minimum(levels, 1)])
        return readings
