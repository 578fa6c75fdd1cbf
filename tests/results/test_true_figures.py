"""Figures that are easy to get wrong, each against SciPy."""

import numpy as np
import pytest
import qutip
from qutip_qtrl.pulseoptim import create_pulse_optimizer

import qutip_igrape as ig
import reference
from systems import X, Y, Z, chain

N, EYE = qutip.num(2), qutip.qeye(2)
ZERO, ONE, LOWER = qutip.basis(2, 0), qutip.basis(2, 1), qutip.destroy(2)
QUBIT = ig.ControlSystem(0 * Z, [X / 2, Y / 2], (), -1, 1)


def mean_over(function, sigma, count=41):
    grid = np.linspace(-6, 6, count)
    return np.average([function(sigma * x) for x in grid], weights=np.exp(-(grid**2) / 2))


@pytest.mark.parametrize("threshold", [1.5, 150])
def test_a_nonlinear_term_that_sets_in_late(threshold):
    def excess(u):
        return np.maximum(abs(u[:, 0]) - threshold, 0)

    system = ig.ControlSystem(0 * Z, [X / 2], nonlinear=[(Z, excess)])
    result = ig.optimize_state_igrape(system, ONE, evo_time=1.5 / threshold, seed=0)
    amps = np.column_stack([result.final_amps, excess(result.final_amps)])
    true = abs(reference.play(0 * Z, [X / 2, Z], amps, result.dt, ZERO)[1]) ** 2
    assert result.fidelity == pytest.approx(true, abs=1e-8)


def test_a_nonlinear_term_that_no_probe_saw_is_refused():
    system = ig.ControlSystem(
        0 * Z, [X / 2], (), -1, 1, nonlinear=[(Z, lambda u: 1.0 * (abs(u[:, 0] - 0.5) < 1e-6))]
    )
    with pytest.raises(ValueError, match="too narrow"):
        ig.optimize_state_igrape(system, ONE, init_amps=np.full((20, 1), 0.5), evo_time=2 * np.pi)


@pytest.mark.parametrize("spectators", [[1], None])
def test_crosstalk_onto_a_site_that_is_not_driven(spectators):
    drift = [(0.02 * (N & N), (0, 1))] if spectators else []
    drives = [(operator / 2, site) for site in range(2) for operator in (X, Y)]
    system = ig.ControlSystem.from_terms([2, 2], drift, drives, (), -1, 1)
    result = ig.optimize_gate(system, (X, [0]), spectators=spectators, evo_time=10, seed=0)
    leak = ig.Deviation({0: [(X / 2, 1), (Z & X, (0, 1))]}, 0.05)

    def fidelity(x):
        true = system.deviated([leak], [x])
        if spectators:
            return reference.gate_fidelity(result, reference.pairs_of(X & EYE, [2, 2]), system=true)
        kets = [reference.final_ket(result, own & ZERO, system=true) for own in (ZERO, ONE)]
        return (abs(kets[0][2:] + kets[1][:2]) ** 2).sum() / 4

    assert ig.simulate(result, noise=[leak]).fidelity == pytest.approx(
        mean_over(fidelity, 0.05), abs=1e-5
    )


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.slow
def test_noise_far_past_the_dephasing_time(count):
    system = ig.ControlSystem(0 * Z, [X / 2, Y / 2], (), -0.05, 0.05)
    initial, target = (ZERO + np.exp(0.2j) * ONE).unit(), (ZERO + ONE).unit()
    result = ig.optimize_state_igrape(system, target, initial, evo_time=20, num_tslots=8, seed=0)
    true = mean_over(
        lambda x: reference.fidelity(result, target, initial, drift=x * Z / 2), 0.5, 241
    )
    found = ig.simulate(result, noise=[ig.Deviation(Z / 2, 0.5 / count**0.5) for _ in range(count)])
    assert abs(found.fidelity - true) < 1e-3 + 3 * found.fidelity_uncertainty < 0.1


@pytest.mark.parametrize("rate", [0, 0.1])
def test_noise_after_a_master_equation_takes_the_losses_that_it_is_given(rate):
    result = ig.optimize_state_igrape(
        QUBIT, ONE, evo_time=4, c_ops=[0.2 * LOWER], master_equation=True
    )
    c_ops = [rate * LOWER] if rate else []
    found = ig.simulate(result, c_ops, [ig.Deviation(Z / 2, 1e-6)])
    assert found.fidelity == pytest.approx(reference.relaxed(result, c_ops)[1, 1].real, abs=1e-7)


def test_each_cause_has_its_own_line_of_the_budget():
    system = ig.ControlSystem(qutip.liouvillian(0 * Z, [0.1 * LOWER]), [X / 2], (), -1, 1)
    result = ig.optimize_state_igrape(system, ONE, evo_time=4, fid_err_targ=0.02, seed=0)
    closed = reference.relaxed(result, [], operators=(0 * Z, [X / 2]))[1, 1].real
    budget = ig.simulate(result, noise=[ig.Deviation(Z / 2, 0.05, name="pulse")]).budget
    assert budget.keys() == {"pulse", "losses in the drift", "deviation pulse"}
    assert budget["pulse"] == pytest.approx(1 - closed, abs=1e-8)
    assert budget["losses in the drift"] == pytest.approx(closed - result.fidelity, abs=1e-8)


@pytest.mark.parametrize("steepness", [60, 600])
def test_a_steep_cost_is_reported_as_it_is(steepness):
    def cost(ket):
        return np.exp(steepness * abs(ket[0, 0]) ** 2)

    result = ig.optimize_cost(QUBIT, cost, goal=1.01, evo_time=5, num_tslots=10, seed=0)
    true = cost(reference.final_ket(result, ZERO)[:, None])
    assert result.cost == pytest.approx(true, rel=1e-6) and result.goal_achieved == (true <= 1.01)


def test_a_loss_that_is_on_for_a_moment_is_felt():
    flip_then_wait = np.repeat([[np.pi / 20, 0], [0, 0]], [20, 80], axis=0)
    result = ig.optimize_state_igrape(QUBIT, ONE, evo_time=100, init_amps=flip_then_wait)
    found = ig.simulate(result, [[LOWER, lambda t: 0.1**0.5 * (60 <= t < 61)]])
    assert found.fidelity == pytest.approx(np.exp(-0.1), abs=1e-6)


def test_leakage_is_what_neither_end_has():
    ladder = [qutip.projection(4, k, k + 1) + qutip.projection(4, k + 1, k) for k in range(3)]
    result = ig.optimize_state_igrape(
        ig.ControlSystem(qutip.qzero(4), ladder, (), -1, 1), qutip.basis(4, 2)
    )
    above = abs(reference.final_ket(result, qutip.basis(4, 0))[3]) ** 2
    assert ig.simulate(result, []).leakage == pytest.approx(above, abs=1e-9)
    assert "leakage" not in repr(ig.simulate(ig.optimize_gate(chain(1), X)))


def test_the_drive_ends_with_the_pulse():
    result = ig.optimize_state_igrape(QUBIT, ONE, seed=0)
    assert result.hamiltonian()(1.5 * result.evo_time).norm() == 0


@pytest.mark.parametrize(
    ("kind", "phase", "words"), [("GEN_MAT", None, "UNIT"), ("UNIT", 1j, "dyn_gen_phase")]
)
def test_stock_dynamics_that_would_give_a_false_cost(kind, phase, words):
    ground = ZERO & ZERO
    dynamics = create_pulse_optimizer(
        Z & Z, [X & EYE], ground, ground, 4, 1, dyn_type=kind
    ).dynamics
    if phase:
        dynamics.dyn_gen_phase = phase
    dynamics.fid_computer = ig.FidCompPurity(dynamics, [0])
    dynamics.initialize_controls(np.ones((4, 1)))
    with pytest.raises(ValueError, match=words):
        dynamics.fid_computer.get_fid_err()
