"""Reading IBM's files."""

import json

import numpy as np
import pytest
import qutip

import chips
import qutip_igrape as ig
from qutip_igrape._api.cli import main
from systems import line

read = ig.devices.read_ibm_backend
RING = [*line(4), (0, 3)]


def changed(edges=RING, **values):
    content = chips.configuration(edges)
    content["hamiltonian"]["vars"] |= values
    return content


def test_the_model_of_some_qubits_in_any_order():
    content, qubits = chips.configuration(RING), [3, 0, 1]
    system, chip = read(content, chips.properties(4), qubits), chips.Chip(content, qubits)
    for ours, theirs in zip([system.drift, *system.controls], [chip.drift, *chip.controls]):
        assert np.allclose(ours.full(), theirs.toarray())
    device = system._model.device
    assert np.allclose(system.amp_ubound, 0.1 * np.pi)
    assert (device.dt, device.electronics.granularity) == (chips.DT, 16)
    assert (device.t1, device.t2) == ((1e5,) * 3, (8e4,) * 3)


def test_an_old_file_in_seconds():
    content = chips.configuration(RING) | {"dt": chips.DT * 1e-9}
    del content["timing_constraints"]
    device = read(content)._model.device
    assert (device.dt, device.electronics.granularity) == (pytest.approx(chips.DT), 1)


def test_a_coupling_that_is_not_published_is_refused():
    with pytest.raises(ValueError, match="jq0q3, though the chip has"):
        read(changed(jq0q3=0))


def test_lifetimes_that_cannot_be_are_lowered_and_missing_ones_refused():
    assert read(changed(), chips.properties(4, 10, 30))._model.device.t2 == (2e4,) * 4
    properties = chips.properties(4, 100, 80)
    properties["qubits"][1] = []
    with pytest.raises(ValueError, match=r"lacks T1 or T2 of qubits \[1\]"):
        ig.optimize_state_igrape(read(changed(), properties), ig.targets.ghz(4), c_ops="device")


def test_no_sample_passes_a_lines_full_scale():
    weak = read(changed(omegad0=0.1), qubits=[0])
    result = ig.optimize_state_igrape(weak, qutip.basis(2, 1), seed=0)
    assert result.goal_achieved and 0.08 < np.hypot(*result.final_amps.T).max() <= 0.1 + 1e-12


def test_a_clock_that_cannot_reach_the_qubits_is_refused():
    with pytest.raises(ValueError, match="clock of 40 ns reach only"):
        read(changed() | {"dt": 40.0})


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ([changed(wq3=0)], r"wq3.*qubits=\[0, 1, 2\] would work"),
        ([changed(line(4), jq0q1=0)], r"jq0q1.*qubits=\[1, 2, 3\] would work"),
        ([changed(wq1="__import__('os')")], "wq1.*finite number"),
        ([changed() | {"hamiltonian": {"vars": {}}}], "no choice of qubits"),
        ([changed() | {"hamiltonian": changed()["hamiltonian"] | {"h_str": ["1/0"]}}], "h_str"),
        ([chips.properties(4)], "conf_NAME.json first"),
        ([changed(), chips.properties(5)], "not of the chip"),
    ],
)
def test_bad_files(files, words):
    with pytest.raises(ValueError, match=words):
        read(*files)


def test_a_file_that_is_cut_off_or_huge(tmp_path):
    for text, words in ((json.dumps(changed())[:-9], "not JSON"), (" " * (2**24 + 1), "limit")):
        (tmp_path / "conf.json").write_text(text)
        with pytest.raises(ValueError, match=words):
            read(tmp_path / "conf.json")


def test_from_the_command_line(tmp_path):
    content = chips.configuration(RING)
    for name, own in (("conf", content), ("props", chips.properties(4))):
        (tmp_path / name).write_text(json.dumps(own), "utf-8-sig")
    files = [f"--ibm={tmp_path}/conf", f"--properties={tmp_path}/props", f"--out={tmp_path}/out"]
    assert not main([*files, *"--qubits 2 1 --target ghz --free-phases --seed 0 --quiet".split()])
    result = ig.load_result(tmp_path / "out" / "result.igrape")
    found = chips.Chip(content, [2, 1]).fidelity(result, ig.targets.ghz(2, levels=3))
    assert found == pytest.approx(result.fidelity, abs=1e-8)
