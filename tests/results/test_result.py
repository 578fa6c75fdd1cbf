import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from qutip_qtrl.optimresult import OptimResult

import qutip_igrape as ig
from qutip_igrape._results import archive as _archive
from systems import chain, ghz

DATA = Path(__file__).parents[1] / "released" / "data"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chain_result", "nmr_result"])
def test_sesolve_agrees(name, request):
    result = request.getfixturevalue(name)
    options = {"method": "dop853", "atol": 1e-11, "rtol": 1e-10}
    final = qutip.sesolve(
        result.hamiltonian(), result.initial, result.time, options=options
    ).final_state
    assert abs(result.target.overlap(final)) ** 2 == pytest.approx(result.fidelity, abs=1e-6)


def test_the_steps_describe_the_pulse(chain_result):
    result = chain_result
    assert len(result.time) == len(result.final_amps) + 1 == len(result.coupler_amps) + 1
    assert result.time[-1] == result.evo_time
    for step in result.steps:
        slots = slice(step.start, step.start + step.num_tslots)
        assert np.array_equal(result.final_amps[slots, step.controls], step.amps)
        assert result.coupler_amps[slots, step.couplers].all()
        assert isinstance(step.optim_result, OptimResult)
        assert step.cost_history[-1] == step.optim_result.fid_err == step.cost
    first = result.steps[0]
    assert 1 - first.reduced_state.purity() == pytest.approx(first.cost, abs=1e-9)
    assert f"{result.fidelity:.6f}" in str(result)
    assert "<table>" in result._repr_html_()


def assert_same(loaded, result):
    assert str(loaded) == str(result)
    assert (loaded.options, loaded.member_fidelities) == (result.options, result.member_fidelities)
    assert np.array_equal(loaded.final_amps, result.final_amps)
    assert np.array_equal(loaded.coupler_amps, result.coupler_amps)
    assert loaded.fidelity_at(1.0) == pytest.approx(result.fidelity, abs=1e-12)
    assert vars(loaded._model.device) == vars(result._model.device)
    for ours, theirs in zip(loaded.steps, result.steps, strict=True):
        assert ours.reduced_state == theirs.reduced_state
        assert ours.optim_result.num_iter == theirs.optim_result.num_iter


def test_save_and_load(nmr_result, tmp_path):
    long = ig.optimize_state_igrape(chain(30), ghz(30, mps=True), amp_scales=[1, 1.001], seed=0)
    for result in (long, nmr_result):
        result.save(tmp_path / "saved")
        assert_same(ig.load_result(tmp_path / "saved"), result)
        assert_same(pickle.loads(pickle.dumps(result)), result)
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def test_a_failed_save_keeps_the_old_file(chain_result, tmp_path, monkeypatch):
    def fail(stream, *_):
        stream.write(b"half")
        raise OSError("disk full")

    (path := tmp_path / "saved").write_text("old")
    monkeypatch.setattr(_archive, "write", fail)
    with pytest.raises(OSError, match="disk full"):
        chain_result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@given(st.floats(0, 0.999))
def test_a_truncated_file(tmp_path, fraction):
    whole = (DATA / "format1-ket.igrape").read_bytes()
    (path := tmp_path / "cut").write_bytes(whole[: int(fraction * len(whole))])
    with pytest.raises(ValueError, match="truncated"):
        ig.load_result(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade"),
        ({"format": "other"}, "is not a"),
        ({"content": {"eval": "1"}}, "damaged"),
    ],
)
def test_foreign_and_newer_files(tmp_path, change, message):
    with (
        zipfile.ZipFile(DATA / "format1-ket.igrape") as old,
        zipfile.ZipFile(tmp_path / "f", "w") as new,
    ):
        new.writestr("content.json", json.dumps(json.loads(old.read("content.json")) | change))
        new.writestr("arrays.bin", old.read("arrays.bin"))
    with pytest.raises(ValueError, match=message):
        ig.load_result(tmp_path / "f")
