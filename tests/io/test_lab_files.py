"""OpenPulse files with a lab's carriers and scales, played as they are written."""

import numpy as np
import pytest
import qutip

import chips
import qutip_igrape as ig
from player import Program
from systems import X, Y, Z

CONTENT = chips.configuration([(0, 1), (1, 2)])
OWN = [CONTENT["hamiltonian"]["vars"][f"wq{qubit}"] * 1e9 / (2 * np.pi) for qubit in (2, 1)]


@pytest.fixture(scope="module")
def bell():
    chip = ig.devices.read_ibm_backend(CONTENT, qubits=[2, 1])
    options = {"basis": "bare", "free_phases": True, "extra_levels": 0, "seed": 0}
    return ig.optimize_state_igrape(chip, qutip.ghz_state(2), **options)


@pytest.mark.parametrize("carriers", [None, "sites", [5.2e9, 4.9e9]])
def test_the_file_gives_the_fidelity_that_it_states(bell, carriers, tmp_path):
    program = Program(ig.io.write_openpulse(bell, tmp_path / "p", carriers, [0.3, 0.4]))
    final = program.play(bell.system.drift, bell.initial, np.mean(OWN))
    assert abs(bell.target.overlap(final)) ** 2 == pytest.approx(program.stated, abs=2e-5)
    assert program.stated == pytest.approx(bell.fidelity, abs=2e-4)
    assert program.qubits == [2, 1] and [line.scale for line in program.lines] == [0.3, 0.4]
    wanted = OWN if carriers == "sites" else carriers or [np.mean(OWN)] * 2
    assert [line.frequency for line in program.lines] == pytest.approx(wanted, rel=1e-12)
    assert not any(line.samples[[0, -1]].any() for line in program.lines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"full_scale": [0.01, 1]}, "full_scale is 0.01 for channel 'q2'"),
        ({"full_scale": [1, 1, 1]}, "one number for each of the 2 channels"),
        ({"carriers": [5.1, 5.0]}, "samples reach only"),
        ({"carriers": "site"}, "Did you mean 'sites'"),
    ],
)
def test_what_cannot_be_played_is_refused(bell, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ig.io.write_openpulse(bell, tmp_path / "p", **options)
    assert not list(tmp_path.iterdir())


def test_phases_that_no_frame_gives_are_refused(tmp_path):
    both = [qutip.tensor(op, qutip.qeye(2)) + qutip.tensor(qutip.qeye(2), op) for op in (X, Y)]
    system = ig.ControlSystem(qutip.tensor(Z, qutip.qeye(2)), both, (), -1, 1, time_unit="ns")
    target = qutip.tensor(qutip.Qobj([1, 1]), qutip.Qobj([1, 1j])).unit()
    result = ig.optimize_state_igrape(system, target, free_phases=True, evo_time=1.5, seed=0)
    for write in (ig.io.write_openpulse, ig.io.write_bruker):
        with pytest.raises(ValueError, match="only together"):
            write(result, tmp_path / "p")
    assert not list(tmp_path.iterdir())


def test_a_shape_with_swapped_columns_is_refused(tmp_path):
    path = tmp_path / "shape"
    path.write_text("##TITLE= swapped\n##XYPOINTS= (XY..XY)\n90.0, 50.0\n270.0, 100.0\n##END=\n")
    with pytest.raises(ValueError, match="line 4: the amplitude is 270%"):
        ig.io.read_bruker(path)
