"""Our pulses in Qibolab's own emulator, which works in the laboratory frame."""

import numpy as np
import pytest
import qutip

import qutip_igrape as ig

qibolab = pytest.importorskip("qibolab")  # it needs a newer NumPy than our oldest
emulator = pytest.importorskip("qibolab.instruments.emulator")
hamiltonians = pytest.importorskip("qibolab._core.instruments.emulator.hamiltonians")

A = qutip.destroy(3)
ANHARMONICITY = -0.2
RABI = 0.1  # at full amplitude, in GHz


def transmon(detuning=0.0):
    drift = np.pi * (2 * detuning * A.dag() * A + ANHARMONICITY * A.dag() ** 2 * A**2)
    drives = [(A + A.dag()) / 2, 1j * (A.dag() - A) / 2]
    return ig.ControlSystem(drift, drives, (), -0.3, 0.3, time_unit="ns")


def sequence_of(result):
    return ig.io.to_qibolab(result, ["0/drive"], [np.pi * RABI])


def population(sequence, detuning=0.0, rate=1.0):
    """Of level 1."""
    qubit = hamiltonians.Qubit(frequency=1e9 * (5 + detuning), anharmonicity=1e9 * ANHARMONICITY)
    configs = {
        "0/drive": emulator.DriveEmulatorConfig(frequency=5e9, rabi_frequency=1e9 * RABI),
        "0/acquisition": qibolab.AcquisitionConfig(delay=0, smearing=0),
        "hamiltonian": emulator.HamiltonianConfig(transmon_levels=4, qubits={0: qubit}),
    }
    sequence.append(("0/acquisition", qibolab.Delay(duration=sequence.duration)))
    sequence.append(("0/acquisition", qibolab.Acquisition(duration=1)))
    controller = emulator.EmulatorController(address="", sampling_rate_=rate)
    (ket,) = controller._evolve((0, sequence), configs, {})
    return abs(ket[1, 0]) ** 2


@pytest.mark.parametrize(("detuning", "dt"), [(0.0, 1.0), (0.02, 1 / 2.4)])
def test_an_x_pulse(detuning, dt):
    result = ig.optimize_gate(transmon(detuning), qutip.sigmax(), dt=dt, seed=0)
    assert population(sequence_of(result), detuning, 1 / dt) > 0.99


def test_free_phases_turn_the_frame():
    result = ig.optimize_gate(
        transmon(0.01), qutip.gates.sqrtnot(), dt=1, num_tslots=20, free_phases=True, seed=0
    )
    assert abs(np.sin(result.phases[0])) > 0.3
    assert population(sequence_of(result) + sequence_of(result), 0.01) > 0.98


def test_a_pulse_past_the_full_scale_is_refused():
    result = ig.check_pulse(transmon(), [[0.3, 0]], dt=1)
    with pytest.raises(ValueError, match="full_scale"):
        ig.io.to_qibolab(result, ["0/drive"], [0.1])
