"""Programs and files of release 0.1.0 keep working."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip

import qutip_igrape as ig
from released import cases
from systems import ghz, truthful

HERE = Path(__file__).parent
DATA = HERE / "data"
FACTS = json.loads((DATA / "format1-facts.json").read_text())
PULSES = dict(np.load(DATA / "format1-pulses.npz"))


def dense(state):
    return state if isinstance(state, qutip.Qobj) else qutip.Qobj(state.to_dense())


@pytest.mark.parametrize("path", sorted(HERE.glob("examples/*.txt")), ids=lambda path: path.stem)
def test_the_released_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(path.read_text("utf-8"), path.name, "exec"), names := {})
    plt.close("all")
    assert "result" not in names or names["result"].goal_achieved


@pytest.mark.parametrize("name", cases.RESULTS)
def test_a_released_result_opens_whole(name, tmp_path):
    ig.load_result(DATA / f"format1-{name}.igrape").save(tmp_path / "again")
    for path in (DATA / f"format1-{name}.igrape", tmp_path / "again"):
        result, facts, call = ig.load_result(path), FACTS[name], cases.RESULTS[name]()
        truthful(result, dense(call["target"]), call.get("initial"))
        assert np.array_equal(result.final_amps, PULSES[f"result {name} amps"])
        assert np.array_equal(result.coupler_amps, PULSES[f"result {name} couplers"])
        assert (result.fidelity, result.strategy) == (facts["fidelity"], facts["strategy"])
        assert result.fidelity_at() == pytest.approx(result.fidelity, abs=1e-10)
        assert list(result.member_fidelities.values()) == facts["members"]
        assert eval(facts["options"]).items() <= result.options.items()
        assert vars(result._model.device) == vars(call["system"]._model.device)
        assert facts["steps"] == [
            [
                s.stage,
                [*s.sites],
                [*s.subsystem],
                s.cost_name,
                s.start,
                s.cost,
                s.optim_result.num_iter,
            ]
            for s in result.steps
        ]
        assert ig.optimize_state_igrape(**call, init_amps=result).goal_achieved


@pytest.mark.parametrize("name", ["ket", "mps"])
def test_the_oldest_results_open(name):
    assert truthful(ig.load_result(DATA / f"format1-{name}.igrape"), ghz(3)).goal_achieved


@pytest.mark.parametrize("name", cases.CHECKPOINTS)
def test_a_released_checkpoint_keeps_its_steps(name, tmp_path):
    (make, stopped), path = cases.CHECKPOINTS[name], tmp_path / "checkpoint"
    shutil.copy(DATA / f"format1-{name}.checkpoint", path)
    saved = [amps for key, amps in PULSES.items() if key.startswith(f"checkpoint {name} ")]
    call, seen = make(), []
    result = ig.optimize_state_igrape(**call, checkpoint=path, callback=seen.append)
    truthful(result, dense(call["target"]), call.get("initial"))
    assert result.goal_achieved or name == "restarted"  # whose slots are too few
    assert min(now.stage for now in seen) == stopped
    for step, amps in zip(result.steps[: len(saved)], saved, strict=True):
        assert np.array_equal(step.amps, amps)
        played = result.final_amps[step.start : step.start + step.num_tslots, step.controls]
        assert np.array_equal(played, amps) or result.steps[-1].cost_name == "polish"
    again = ig.optimize_state_igrape(
        **call, checkpoint=path, callback=lambda _: pytest.fail("redone")
    )
    assert np.array_equal(again.final_amps, result.final_amps)
