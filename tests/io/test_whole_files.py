"""An export carries the free phases or is refused, and no write destroys other work."""

import os

import numpy as np
import pulser
import pytest
import qutip
from pulser_simulation import QutipEmulator

import chips
import qutip_igrape as ig
import reference
from systems import X, Y, Z

QUBIT = ig.ControlSystem(0.3 * Z, [X / 2, Y / 2], (), -1, 1, time_unit="ns")


def molecule(isotopes, shifts=(0, 0), **keywords):
    return ig.devices.nmr_system(shifts, {(0, 1): 215}, isotopes, dt=2e-5, **keywords)


@pytest.fixture(scope="module")
def flip():
    return ig.optimize_state_igrape(QUBIT, qutip.basis(2, 1), seed=0)


@pytest.mark.parametrize(
    "system", [molecule(["13C", "1H"]), molecule(["13C", "13C"], (-2000, 2000))], ids=["CH", "CC"]
)
def test_bruker_shapes_hold_the_free_phases(system, tmp_path):
    target = qutip.bell_state("01")
    result = ig.optimize_state_igrape(system, target, free_phases=True, seed=0)
    fields = []
    for shape in map(ig.io.read_bruker, ig.io.write_bruker(result, tmp_path)):
        turn = np.exp(1j * shape.phase_sign * np.radians(shape.phase))
        field = shape.peak_field * shape.amplitude / 100 * turn
        fields += [field.real, field.imag]
    ket = reference.play(system.drift, system.controls, np.transpose(fields), 2e-5, result.initial)
    assert abs(result.phases).max() > 0.01
    assert abs(np.vdot(target.full(), ket)) ** 2 == pytest.approx(result.fidelity, abs=1e-6)


def test_a_gate_with_free_phases_is_no_bruker_shape(tmp_path):
    result = ig.optimize_gate(QUBIT, qutip.gates.snot(), free_phases=True, evo_time=4, seed=0)
    with pytest.raises(ValueError, match="cannot hold these"):
        ig.io.write_bruker(result, tmp_path)
    table = np.loadtxt(ig.io.write_csv(result, tmp_path / "p.csv"), delimiter=",", skiprows=1)
    assert table[-1, -1] == pytest.approx(result.phases[0]) and not table[:-1, -1].any()
    text = ig.io.write_openpulse(result, tmp_path / "p.qasm").read_text()
    assert f"rz({-result.phases[0]:.12g}) $0" in text


@pytest.mark.parametrize("is_sharp", [True, False])
def test_a_pulser_sequence_holds_the_free_phase(is_sharp):
    atoms = pulser.Register.from_coordinates([(0, 0), (9, 0)], prefix="a")
    system = ig.devices.from_pulser(atoms, pulser.DigitalAnalogDevice)
    one = qutip.basis(2, 0) if is_sharp else qutip.Qobj([2, 1j]).unit()
    target = qutip.bell_state("00")
    result = ig.optimize_state_igrape(system, target, one & one, free_phases=True, seed=0)
    sequence = ig.io.to_pulser(result)
    emulator = QutipEmulator.from_sequence(sequence)
    emulator.set_initial_state((one & one).full()[::-1])
    ket = emulator.run(atol=1e-10, rtol=1e-8, max_step=0.002).get_final_state().full()[::-1, 0]
    shift = sequence.current_phase_ref("a0", "ground-rydberg")
    assert (shift == 0) == is_sharp
    turned = np.exp(-1j * shift * np.array([0, 1, 1, 2])) * ket
    assert abs(np.vdot(target.full(), turned)) ** 2 == pytest.approx(result.fidelity, abs=2e-4)


def test_a_gate_that_fails_after_its_own_frame_shifts_is_refused(tmp_path):
    hop = 0.3 * ((X & X) + (Y & Y))
    drives = [(operator / 2, site) for site in range(2) for operator in (X, Y)]
    system = ig.ControlSystem.from_terms(
        [2, 2], [(hop, (0, 1)), (Z, 0)], drives, (), -1, 1, time_unit="ns"
    )
    result = ig.optimize_gate(system, qutip.gates.cnot(), free_phases=True, seed=0)
    with pytest.raises(ValueError, match="After its own frame shifts"):
        ig.io.write_openpulse(result, tmp_path / "p")


def test_a_site_that_nothing_drives_gets_a_frame(tmp_path):
    number = qutip.num(2)
    system = ig.ControlSystem.from_terms(
        [2, 2], [(0.3 * Z, 1)], [(number & number, (0, 1))], (), -1, 1, time_unit="ns"
    )
    result = ig.optimize_gate(system, qutip.gates.cz_gate(), free_phases=True, evo_time=4, seed=0)
    text = ig.io.write_openpulse(result, tmp_path / "p").read_text()
    assert f"shift_phase(site1_frame, {-float(result.phases[1])!r})" in text
    assert f"fidelity {result.fidelity:.6f}" in text


def test_the_phase_of_a_site_that_is_left_out_undoes_its_drift():
    chip = ig.devices.read_ibm_backend(chips.configuration([(0, 1), (1, 2)]), levels=2)
    options = {"spectators": "neighbours", "free_phases": True, "num_tslots": 160, "seed": 0}
    result = ig.optimize_gate(chip, (X, [0]), **options)
    pairs = reference.pairs_of(X & qutip.qeye([2, 2]), [2] * 3)
    assert reference.gate_fidelity(result, pairs) > 0.98


@pytest.mark.parametrize("name", ["settings.txt", "u0_1.shape"])
def test_an_export_leaves_the_users_files(name, flip, tmp_path):
    ig.io.write_bruker(flip, tmp_path)
    ig.io.write_bruker(flip, tmp_path)
    path = tmp_path / name
    path.write_text(mine := path.read_text() * (name == "settings.txt") + "tuned on Monday\n")
    with pytest.raises(FileExistsError, match=name):
        ig.io.write_bruker(flip, tmp_path)
    assert path.read_text() == mine


def test_shapes_of_two_pulses_are_not_mixed(flip, tmp_path):
    other = ig.optimize_state_igrape(molecule(["13C", "1H"]), qutip.basis([2, 2], [1, 0]))
    ig.io.write_bruker(other, tmp_path)
    with pytest.raises(FileExistsError, match=r"13C\.shape"):
        ig.io.write_bruker(flip, tmp_path)


def test_greek_names_stay_distinct(tmp_path):
    labels = ["C\u03b1", "C\u03b2"]
    system = molecule(["13C", "13C"], (0, 3000), labels=labels, channels="spin")
    result = ig.optimize_state_igrape(system, qutip.basis([2, 2], [1, 0]), seed=0)
    assert [path.stem for path in ig.io.write_bruker(result, tmp_path)] == ["Calpha", "Cbeta"]
    assert all(label in (tmp_path / "settings.txt").read_text("utf-8") for label in labels)


def test_work_of_another_kind_is_not_replaced(flip, tmp_path):
    ig.optimize_state_igrape(QUBIT, qutip.basis(2, 1), checkpoint=tmp_path / "run")
    flip.save(tmp_path / "saved")
    with pytest.raises(FileExistsError, match="holds a checkpoint"):
        flip.save(tmp_path / "run")
    with pytest.raises(FileExistsError, match="holds a result"):
        ig.io.write_csv(flip, tmp_path / "saved")


def test_a_file_keeps_its_rights_and_its_links(flip, tmp_path):
    path = ig.io.write_csv(flip, tmp_path / "private")
    path.chmod(0o600)
    (tmp_path / "soft").symlink_to(path)
    ig.io.write_openpulse(flip, tmp_path / "soft")
    assert path.stat().st_mode & 0o777 == 0o600 and path.read_text().startswith("OPENQASM")
    os.link(path, tmp_path / "hard")
    ig.io.write_csv(flip, tmp_path / "hard")
    assert path.read_text().startswith('"time')


def test_a_pipe_is_written_through(flip, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    ig.io.write_csv(flip, pipe)
    assert pipe.is_fifo() and os.read(reader, 5) == b'"time'
    os.close(reader)
