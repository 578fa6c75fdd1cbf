"""The search under the master equation, against SciPy's exponential of QuTiP's Liouvillian."""

import math

import numpy as np
import pytest
import qutip

import problems
import qutip_igrape as ig
import reference
from systems import X, Y, Z, chain, ghz, qubits

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
DECAY = 0.3 * qutip.destroy(2)


def qubit(drift=Z / 2):
    return ig.ControlSystem(drift, [X, Y], amp_lbound=-1, amp_ubound=1)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("name", "least"), [("rope", 0.41), ("two_protons", 0.4995)])
@pytest.mark.slow
def test_polarisation_transfer(name, least, seed):
    problem = getattr(problems, name)()
    result = ig.optimize_expectation(**problem, seed=seed)
    final = reference.relaxed(result, problem.get("c_ops", []), problem["initial"])
    assert result.expectation == pytest.approx(qutip.expect(problem["observable"], final), abs=1e-8)
    assert result.expectation >= least and math.isnan(result.fidelity)
    assert ig.simulate(result).expectation == pytest.approx(result.expectation, abs=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_reset(seed):
    problem = problems.reset()
    result = ig.optimize_state_igrape(**problem, seed=seed)
    final = reference.relaxed(result, problem["c_ops"], problem["initial"])
    reference.agrees(result, final.ptrace(0)[0, 0].real)
    assert result.noisy_fidelity == result.fidelity


def test_a_mixed_target_and_its_saved_result(tmp_path):
    target = 0.7 * qutip.Qobj([1, 1j]).unit().proj() + 0.15 * qutip.qeye(2)
    result = ig.optimize_state_igrape(qubit(), target, c_ops=[DECAY], evo_time=12, seed=0)
    reference.agrees(result, qutip.fidelity(reference.relaxed(result, [DECAY]), target) ** 2)
    result.save(tmp_path / "mixed")
    loaded = ig.load_result(tmp_path / "mixed")
    assert loaded.target == target and str(loaded) == str(result)
    assert ig.simulate(loaded).fidelity == pytest.approx(result.fidelity, abs=1e-7)


def test_a_gate_under_the_master_equation():
    gate, jump = qutip.gates.snot(), DECAY / 10
    result = ig.optimize_gate(qubit(), gate, c_ops=[jump], master_equation=True, seed=0)
    pairs = reference.pairs_of(gate, [2])
    terms = [
        reference.relaxed(result, [jump], a * b.dag()).matrix_element(p, q)
        for a, p in pairs
        for b, q in pairs
    ]
    reference.agrees(result, np.mean(terms).real)


@pytest.mark.parametrize("form", ["drift", "list", "dissipator"])
def test_superoperators_mean_what_they_do_in_mesolve(form):
    jump, generator = DECAY + 0.05 * X + 0.1, qutip.liouvillian(Z / 2, [DECAY + 0.05 * X + 0.1])
    system, options = {
        "drift": (qubit(generator), {}),
        "list": ([generator, [X, lambda t: 0.1], [Y, lambda t: 0]], {}),
        "dissipator": (qubit(), {"c_ops": [qutip.lindblad_dissipator(jump)]}),
    }[form]
    options |= {"master_equation": True, "evo_time": 2, "fid_err_targ": 0.1, "seed": 0}
    result = ig.optimize_state_igrape(system, qutip.basis(2, 1), **options)
    final = reference.relaxed(result, options.get("c_ops", []))
    reference.agrees(result, final[1, 1].real, 0.9)


def test_a_goal_out_of_reach_ends_with_the_best_found():
    options = {"c_ops": [DECAY], "master_equation": True, "seed": 0}
    result = ig.optimize_state_igrape(qubit(), qutip.basis(2, 1), **options)
    assert result.fidelity == pytest.approx(reference.relaxed(result, [DECAY])[1, 1].real, abs=1e-8)
    assert result.fidelity > 0.95 and result.evo_time < 30
    assert not result.goal_achieved and "best found" in result.termination_reason


@pytest.mark.parametrize("maximize", [True, False])
def test_the_extreme_energy_of_a_closed_system(maximize):
    terms = [(Z & Z, (0, 1)), (Z & Z, (1, 2)), *((0.7 * X, site) for site in range(3))]
    energy = sum(qutip.expand_operator(op, [2] * 3, sites) for op, sites in terms)
    result = ig.optimize_expectation(qubits(3), terms, maximize=maximize, seed=0)
    final = reference.final_ket(result, qutip.basis([2] * 3, [0] * 3))
    assert result.expectation == pytest.approx(np.vdot(final, energy.full() @ final), abs=1e-8)
    assert result.expectation == pytest.approx(energy.eigenenergies()[-maximize], abs=1e-4)


def test_an_expectation_stops_at_its_goal():
    result = ig.optimize_expectation(qubit(), X, goal=0.5, evo_time=3, seed=0)
    assert result.goal_achieved and 0.5 <= result.expectation < 0.9999
    assert not ig.optimize_expectation(qubit(), X, goal=1.5, evo_time=3, seed=0).goal_achieved


def test_compare_under_the_master_equation():
    options = {"c_ops": [DECAY / 10], "master_equation": True, "evo_time": 3, "seeds": 1}
    found = ig.compare(qubit(), qutip.basis(2, 1), **options).contenders
    assert found["grape"].successes == found["stock"].successes == (True,)
    assert "master_equation" in found["sweep"].skipped


@pytest.mark.parametrize(
    ("system", "target", "options", "words"),
    [
        (qubit(), Z, {}, "target is no density matrix.*negative"),
        (qubit(), qutip.qeye(2), {}, "trace is 2"),
        (qubit(), qutip.qeye(2) / 2 + DECAY, {}, "not Hermitian"),
        (chain(11), ghz(11), {"master_equation": True}, "up to 1024"),
        (chain(2), ghz(2), {"master_equation": True, "strategy": "bisect"}, "solved in one"),
    ],
)
def test_bad_open_problems(system, target, options, words):
    with pytest.raises(ValueError, match=words):
        ig.optimize_state_igrape(system, target, **options)


@pytest.mark.parametrize(("observable", "words"), [(DECAY, "Hermitian"), (X * X, "identity")])
def test_bad_observables(observable, words):
    with pytest.raises(ValueError, match=words):
        ig.optimize_expectation(qubit(), observable)
