"""The files of each release keep opening."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import qutip

import qutip_igrape as ig
import reference
from released import cases, cases2, cases3, cases4
from systems import ghz, truthful

HERE = Path(__file__).parent
DATA = HERE / "data"
FACTS = json.loads((DATA / "format1-facts.json").read_text())
PULSES = dict(np.load(DATA / "format1-pulses.npz"))
FACTS2 = json.loads((DATA / "format2-facts.json").read_text())
PULSES2 = dict(np.load(DATA / "format2-pulses.npz"))
FACTS3 = json.loads((DATA / "format3-facts.json").read_text())
PULSES3 = dict(np.load(DATA / "format3-pulses.npz"))
FACTS4 = json.loads((DATA / "format4-facts.json").read_text())
RESULTS4 = json.loads((DATA / "format4-results.json").read_text())
PULSES4 = dict(np.load(DATA / "format4-pulses.npz"))


def steps_of(result):
    return [
        [s.stage, [*s.sites], [*s.subsystem], s.cost_name, s.start, s.cost, s.optim_result.num_iter]
        for s in result.steps
    ]


def is_as_good_as_then(result):
    """Steps that had no extra levels or smoothness may miss today's goal, and then say why."""
    return result.goal_achieved or "steps are from an older release" in result.termination_reason


def dense(state):
    return state if isinstance(state, qutip.Qobj) else qutip.Qobj(state.to_dense())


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
        then = vars(call["system"]._model.device) | {"max_magnitude": ()}
        assert vars(result._model.device) == then
        assert facts["steps"] == steps_of(result)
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
    assert is_as_good_as_then(result) or name == "restarted"  # whose slots are too few
    assert min(now.stage for now in seen) == stopped
    for step, amps in zip(result.steps[: len(saved)], saved, strict=True):
        assert np.array_equal(step.amps, amps)
        played = result.final_amps[step.start : step.start + step.num_tslots, step.controls]
        assert np.array_equal(played, amps) or result.steps[-1].cost_name == "polish"
    again = ig.optimize_state_igrape(
        **call, checkpoint=path, callback=lambda _: pytest.fail("redone")
    )
    assert np.array_equal(again.final_amps, result.final_amps)


@pytest.mark.parametrize("name", cases2.RESULTS)
def test_a_result_of_format_2_opens_whole(name, tmp_path):
    ig.load_result(DATA / f"format2-{name}.igrape").save(tmp_path / "again")
    for path in (DATA / f"format2-{name}.igrape", tmp_path / "again"):
        result, facts, call = ig.load_result(path), FACTS2[name], cases2.RESULTS[name]()
        if "target" in call and "subsystem" not in call:
            truthful(result, dense(call["target"]), call.get("initial"))
        if name == "gate":
            pairs = reference.pairs_of(call["gate"], [3, 3])
            assert reference.gate_fidelity(result, pairs) == pytest.approx(result.fidelity)
        assert np.array_equal(result.final_amps, PULSES2[f"result {name} amps"])
        assert np.array_equal(result.coupler_amps, PULSES2[f"result {name} couplers"])
        assert (result.fidelity, result.strategy) == (facts["fidelity"], facts["strategy"])
        assert result.fidelity_at() == pytest.approx(result.fidelity, abs=1e-10)
        assert list(result.member_fidelities.values()) == facts["members"]
        assert result.noisy_fidelity == facts["noisy_fidelity"]
        if result.noisy_fidelity:
            assert ig.simulate(result).fidelity == pytest.approx(result.noisy_fidelity, abs=1e-7)
        options = eval(facts["options"])
        if name == "gate-on-sites":  # its subsystem was None, which restated another problem
            del options["subsystem"]
        assert options.items() <= result.options.items()
        assert facts["steps"] == steps_of(result)
    assert reference.meets_the_goal_but_for_losses(cases2.solve(call, init_amps=result))


@pytest.mark.parametrize("name", cases2.CHECKPOINTS)
def test_a_checkpoint_of_format_2_keeps_its_steps(name, tmp_path):
    (make, stopped), path = cases2.CHECKPOINTS[name], tmp_path / "checkpoint"
    shutil.copy(DATA / f"format2-{name}.checkpoint", path)
    saved = [amps for key, amps in PULSES2.items() if key.startswith(f"checkpoint {name} ")]
    seen = []
    result = cases2.solve(make(), checkpoint=path, callback=seen.append)
    assert reference.meets_the_goal_but_for_losses(result)
    stages = [now.stage for now in seen if now.stage < now.num_stages]  # all but a polish
    assert min(stages, default=None) == stopped
    for step, amps in zip(result.steps[: len(saved)], saved, strict=True):
        assert np.array_equal(step.amps, amps)


@pytest.mark.parametrize("name", cases3.RESULTS)
def test_a_result_of_format_3_opens_whole(name, tmp_path):
    ig.load_result(DATA / f"format3-{name}.igrape").save(tmp_path / "again")
    for path in (DATA / f"format3-{name}.igrape", tmp_path / "again"):
        result, facts = ig.load_result(path), FACTS3[name]
        assert np.array_equal(result.final_amps, PULSES3[f"result {name} amps"])
        assert np.array_equal(result.coupler_amps, PULSES3[f"result {name} couplers"])
        quality = result.fidelity if result.expectation is None else result.expectation
        assert (quality, result.strategy) == (facts["quality"], facts["strategy"])
        assert result._quality_at() == pytest.approx(quality, abs=1e-6)
        assert result.phases.tolist() == facts["phases"]
        assert result.noisy_fidelity == facts["noisy_fidelity"]
        assert eval(facts["options"]).items() <= result.options.items()
        assert facts["steps"] == steps_of(result)
        assert result.termination_reason in str(result)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("electronics", "chip")))
        for name in cases3.CHECKPOINTS
    ],
)
def test_a_checkpoint_of_format_3_keeps_its_steps(name, tmp_path):
    (make, stopped), path = cases3.CHECKPOINTS[name], tmp_path / "checkpoint"
    shutil.copy(DATA / f"format3-{name}.checkpoint", path)
    saved = [amps for key, amps in PULSES3.items() if key.startswith(f"checkpoint {name} ")]
    seen = []
    result = cases3.solve(make(), checkpoint=path, callback=seen.append)
    assert saved and is_as_good_as_then(result)
    stages = [now.stage for now in seen if now.stage < now.num_stages]  # all but a polish
    assert min(stages, default=None) == stopped
    for step, amps in zip(result.steps[: len(saved)], saved, strict=True):
        assert np.array_equal(step.amps, amps)


@pytest.mark.slow
def test_a_checkpoint_is_kept_when_the_last_bits_of_its_taps_differ(tmp_path):
    """As they do on another CPU. Lines that really differ are refused, and the file is kept."""
    keywords = cases3.CHECKPOINTS["electronics"][0]()
    old, new = tmp_path / "old", tmp_path / "new"
    shutil.copy(DATA / "format3-electronics.checkpoint", old)
    small = cases3.RESULTS["electronics"]()
    first = cases3.solve(small, checkpoint=new)

    def lines(gain):
        taps = gain * cases3.LINE.response
        return {"electronics": ig.Electronics(1.0, taps, 4, taps)}

    for path, given in ((old, keywords), (new, small)):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="belongs to another problem"):
            cases3.solve(given | lines(0.95), checkpoint=path)
        assert path.read_bytes() == before
    resumed = cases3.solve(keywords | lines(1 + 1e-15), checkpoint=old)
    saved = (amps for key, amps in PULSES3.items() if key.startswith("checkpoint electronics "))
    assert np.array_equal(resumed.steps[0].amps, next(saved))
    seen = []
    again = cases3.solve(small | lines(1 + 1e-15), checkpoint=new, callback=seen.append)
    assert not seen and np.array_equal(again.final_amps, first.final_amps)


@pytest.mark.parametrize("name", cases4.RESULTS)
def test_a_result_of_format_4_opens_whole(name, tmp_path):
    ig.load_result(DATA / f"format4-{name}.igrape").save(tmp_path / "again")
    for path in (DATA / f"format4-{name}.igrape", tmp_path / "again"):
        result, facts = ig.load_result(path), RESULTS4[name]
        assert np.array_equal(result.final_amps, PULSES4[f"result {name} amps"])
        assert np.array_equal(result.coupler_amps, PULSES4[f"result {name} couplers"])
        assert (result._value, result.strategy) == (facts["quality"], facts["strategy"])
        if name != "cost":  # a file holds no code
            assert result._quality_at() == pytest.approx(facts["quality"], abs=1e-6)
        for figure in ("noisy_fidelity", "extended_fidelity", "goal_achieved"):
            assert getattr(result, figure) == facts[figure]
        assert result.phases.tolist() == facts["phases"]
        assert eval(facts["options"]).items() <= result.options.items()
        assert facts["steps"] == steps_of(result)
        assert result.termination_reason in str(result)


@pytest.mark.parametrize("name", cases4.CHECKPOINTS)
def test_a_checkpoint_of_format_4_keeps_its_steps(name, tmp_path):
    (make, stopped), path = cases4.CHECKPOINTS[name], tmp_path / "checkpoint"
    shutil.copy(DATA / f"format4-{name}.checkpoint", path)
    saved = [amps for key, amps in PULSES4.items() if key.startswith(f"checkpoint {name} ")]
    seen = []
    result = cases4.solve(make(), checkpoint=path, callback=seen.append)
    assert saved and result.goal_achieved
    assert min((now.stage for now in seen), default=None) == stopped
    for step, amps in zip(result.steps[: len(saved)], saved, strict=True):
        assert np.array_equal(step.amps, amps)


def test_a_fit_of_format_4_opens_whole():
    fit = ig.load_fit(DATA / "format4-spin.fit")
    assert fit.values == FACTS4["values"]
    assert fit.errors == FACTS4["errors"]
    assert fit.reduced_chi_squared == FACTS4["reduced_chi_squared"]
    assert [own.sum() for own in fit.readings] == FACTS4["ones"]
    assert fit.system.drift == fit.values["detuning"] * cases4.Z / 2
    again = ig.fit_deviations(cases4.SYSTEM, cases4.UNKNOWN, fit.pulses, fit.readings, dt=fit.dt)
    assert again.values == pytest.approx(fit.values, abs=0.3 * min(fit.errors.values()))


def test_a_calibration_of_format_4_keeps_its_readings(tmp_path):
    shutil.copy(DATA / "format4-calibration.checkpoint", tmp_path / "checkpoint")
    instrument = cases4.instrument()
    sent = []

    def measure(pulses, shots):
        sent.extend(pulses)
        return instrument(pulses, shots)

    fit = cases4.calibrate(measure, tmp_path / "checkpoint")
    kept = FACTS4["probes_in_checkpoint"]
    assert len(sent) == len(fit.pulses) - kept
    assert [own.sum() for own in fit.readings[:kept]] == FACTS4["ones"][:kept]
