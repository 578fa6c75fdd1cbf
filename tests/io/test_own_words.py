"""A user's notes and names stay text."""

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st

import qutip_igrape as ig

SPIN = ig.devices.nmr_system([0], [[0]], ["1H"])


@pytest.fixture(scope="module")
def result():
    return ig.check_pulse(SPIN, [[10e3, 0]] * 2, qutip.sigmax(), 25e-6)


@given(notes=st.dictionaries(st.text(), st.text() | st.integers() | st.floats(allow_nan=False)))
def test_notes_come_back(result, tmp_path_factory, notes):
    path = tmp_path_factory.mktemp("notes") / "r"
    result.save(path, notes)
    ig.load_result(path).save(path)
    assert ig.load_result(path).notes == notes


def test_notes_that_are_refused_cost_no_file(result, tmp_path):
    result.save(tmp_path / "r", {"kelvin": np.float32(298)})
    with pytest.raises(TypeError, match="'spectrum'"):
        result.save(tmp_path / "r", {"spectrum": [1, 2]})
    assert ig.load_result(tmp_path / "r").notes == {"kelvin": 298}


def test_named_shapes_share_a_folder(result, tmp_path):
    names = [None, "flip", "../up", "..\\up", "x ##END= $$", "flip"]
    paths = [ig.io.write_bruker(result, tmp_path, name=name)[0] for name in names]
    assert len(set(paths)) == 5 and {path.parent for path in paths} == {tmp_path}
    assert paths[1].name == "flip_1H.shape"
    assert ig.io.read_bruker(paths[1]).header["TITLE"] == "flip for 1H"
    assert all(len(ig.io.read_bruker(path).amplitude) == 2 for path in paths)
