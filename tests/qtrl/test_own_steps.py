"""A user's fidelity computers and optimisers inside the search."""

import pickle

import numpy as np
import pytest
import qutip
from qutip_qtrl.optimizer import OptimizerCrab, OptimizerLBFGSB

import qutip_igrape as ig
import reference
from qutip_igrape.targets import ghz, w


def chain(n):
    return ig.devices.transmon_chain(n, 2)


class Renyi(ig.FidCompPurity):
    calls = 0

    def cost(self, ket):
        Renyi.calls += 1
        impurity, slope = super().cost(ket)
        return -np.log(1 - impurity), slope / (1 - impurity)


class Steep(ig.FidCompPartialOverlap):
    calls = 0

    def cost(self, ket):
        Steep.calls += 1
        value, slope = super().cost(ket)
        return 10 * value, 10 * slope


def test_a_renyi_entropy_in_place_of_the_purity():
    before = Renyi.calls
    result = ig.IGrapeOptimizer(chain(6), fid_computer=Renyi, seed=0).run(ghz(6))
    reference.agrees(result, reference.fidelity(result, ghz(6)))
    assert Renyi.calls > before + 10
    first = result.steps[0]
    entropy = -np.log((first.reduced_state**2).tr().real)
    assert first.cost == pytest.approx(entropy, rel=1e-3)


def test_the_public_classes_judge_each_step_by_default(monkeypatch):
    seen = set()
    usual = ig.FidCompPurity.__base__.cost

    def spy(self, ket):
        seen.add(type(self))
        return usual(self, ket)

    monkeypatch.setattr(ig.FidCompPurity.__base__, "cost", spy)
    ig.optimize_state_igrape(chain(4), ghz(4), strategy="bisect", num_tslots=1000, seed=0)
    assert seen == {ig.FidCompPurity, ig.FidCompPartialOverlap}


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "sweep"},
        {"strategy": "grape", "free_phases": True},
        {"strategy": "grape", "initial": w(3)},
        {"strategy": "bisect", "initial": qutip.basis([2] * 3, [1, 0, 1])},
    ],
)
def test_a_partial_overlap_of_ones_own(options):
    before = Steep.calls
    result = ig.optimize_state_igrape(chain(3), ghz(3), fid_computer=Steep, seed=0, **options)
    reference.agrees(result, reference.fidelity(result, ghz(3), options.get("initial")))
    assert Steep.calls > before
    if result.strategy != "bisect":  # all its steps were held to ten times less
        assert result.fid_err < 1e-3


def test_it_is_asked_also_where_a_window_has_a_stricter_cost():
    before = Steep.calls
    system = ig.devices.transmon_chain(3, 3, "resonant", 0.02, 0.05)
    result = ig.optimize_state_igrape(
        system, ghz(3), strategy="sweep", fid_computer=Steep, extra_levels=0, seed=0
    )
    assert result.goal_achieved
    assert Steep.calls - before >= sum(len(step.cost_history) for step in result.steps)


def test_qtrls_own_optimiser_runs_every_step():
    class Counted(OptimizerLBFGSB):
        runs = 0

        def run_optimization(self, term_conds=None):
            Counted.runs += 1
            return super().run_optimization(term_conds)

    result = ig.optimize_state_igrape(
        chain(4), ghz(4), strategy="bisect", optimizer=Counted, seed=0
    )
    reference.agrees(result, reference.fidelity(result, ghz(4)))
    assert Counted.runs >= len(result.steps) > 2


@pytest.mark.parametrize("optimizer", [None, OptimizerLBFGSB])
def test_max_iter_bounds_each_descent(optimizer):
    result = ig.optimize_state_igrape(
        chain(4), ghz(4), max_iter=3, num_tslots=500, optimizer=optimizer, seed=0
    )
    assert not result.goal_achieved
    assert "max_iter" in result.termination_reason
    assert {step.optim_result.num_iter for step in result.steps} == {3}


def test_the_names_of_qtrl_on_a_result(tmp_path):
    start = np.random.default_rng(0).uniform(-0.1, 0.1, (60, 4))
    result = ig.optimize_state_igrape(chain(2), ghz(2), init_amps=start, dt=0.5, seed=0)
    np.testing.assert_allclose(result.initial_amps, start, atol=1e-12)
    final = reference.final_ket(result, qutip.basis([2, 2], [0, 0]))
    assert abs(np.vdot(result.evo_full_final.full(), final)) == pytest.approx(1)
    result.save(tmp_path / "r")
    np.testing.assert_array_equal(ig.load_result(tmp_path / "r").initial_amps, result.initial_amps)

    gate = ig.optimize_gate(chain(2), qutip.gates.cnot(), seed=0)
    overlap = (qutip.gates.cnot().dag() * gate.evo_full_final).tr() / 4
    assert abs(overlap) ** 2 == pytest.approx(gate.fidelity)


def test_the_classes_are_saved_by_name_and_reach_a_worker(tmp_path):
    options = {"fid_computer": [Renyi, Steep], "optimizer": OptimizerLBFGSB, "max_iter": 900}
    result = ig.optimize_state_igrape(chain(2), ghz(2), checkpoint=tmp_path / "c", **options)
    assert result.options["fid_computer"] == [Renyi, Steep]
    result.save(tmp_path / "r")
    assert ig.load_result(tmp_path / "r").options["fid_computer"] == ["Renyi", "Steep"]
    with pytest.raises(ValueError, match="another problem"):
        ig.optimize_state_igrape(chain(2), ghz(2), checkpoint=tmp_path / "c", fid_computer=Renyi)
    copied = pickle.loads(pickle.dumps(ig.IGrapeOptimizer(chain(2), **options)))
    assert copied.max_iter == 900


def returning(function):
    return type("Bad", (ig.FidCompPurity,), {"cost": lambda self, ket: function(ket)})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fid_computer": ig.FidCompKet}, "subclass of ig.FidCompPurity"),
        ({"fid_computer": [Renyi, Renyi]}, "two subclasses"),
        ({"fid_computer": Renyi, "strategy": "grape"}, "has none"),
        (
            {"fid_computer": Steep, "master_equation": True, "c_ops": [(qutip.num(2), 0)]},
            "has none",
        ),
        ({"fid_computer": returning(lambda ket: 0.5)}, "must return a pair"),
        ({"fid_computer": returning(lambda ket: (np.nan, ket))}, "NaN"),
        ({"fid_computer": returning(lambda ket: (0.5, ket.ravel()))}, "shape of the ket"),
        ({"fid_computer": type("Old", (ig.FidCompPurity,), {"get_fid_err": len})}, "Override that"),
        ({"optimizer": "L-BFGS-B"}, "subclass of qutip_qtrl"),
        ({"optimizer": OptimizerCrab}, "shape"),
        ({"max_iter": 0}, "at least 1"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ig.optimize_state_igrape(chain(2), ghz(2), seed=0, **options)


def test_attributes_of_the_optimiser():
    optimizer = ig.IGrapeOptimizer(chain(2), seed=0)
    with pytest.raises(AttributeError, match="Did you mean 'fid_computer'"):
        optimizer.fid_computor = Renyi
    with pytest.raises(ValueError, match="max_iter"):
        optimizer.max_iter = 0
    optimizer.fid_err_targ = 1e-5
    assert optimizer.max_iter is None
    assert optimizer.run(ghz(2)).fid_err <= 1e-5
