"""A goal is claimed only if the pulse meets it on all that the run was told."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import qutip_igrape as ig
import reference
from systems import X, Y, Z, chain, ghz, qubits

QUBIT = ig.ControlSystem(0 * Z, [X / 2, Y / 2], (), -1, 1)
ONE, PLUS = qutip.basis(2, 1), qutip.Qobj([1, 1]).unit()


def over(result, target, scales, offsets):
    """[scale, offset], by SciPy."""
    drifts = [2 * np.pi * offset * qutip.num(2) for offset in offsets]
    return np.array(
        [[reference.fidelity(result, target, drift=h, amp_scale=s) for h in drifts] for s in scales]
    )


@pytest.mark.parametrize(
    ("scales", "offsets", "evo_time"),
    [([1], [-0.05, 0, 0.05], 40), ([1], [0.03, -0.03], None), ([0.6, 1.4], [0], 30)],
)
def test_the_whole_range_holds(scales, offsets, evo_time, tmp_path):
    result = ig.optimize_state_igrape(
        QUBIT, PLUS, amp_scales=scales, freq_offsets=offsets, evo_time=evo_time, seed=0
    )
    between = (np.unique(np.linspace(min(own), max(own), 61)) for own in (scales, offsets))
    worst = over(result, PLUS, *between).min()
    assert result.goal_achieved and worst > 0.997 - 1e-5
    assert len(result.member_fidelities) == len(scales) * len(offsets)
    assert result.options["freq_offsets"] == tuple(offsets)
    result.save(tmp_path / "saved")
    assert 1 - ig.load_result(tmp_path / "saved")._dip.error == pytest.approx(worst, abs=3e-5)


@pytest.mark.slow
def test_a_range_that_is_out_of_reach_is_named():
    """Both offsets turn the qubit by whole turns, so they alone are easy."""
    system = ig.ControlSystem(0 * Z, [X / 2, Y / 2], (), -2, 2)
    result = ig.optimize_state_igrape(system, PLUS, freq_offsets=[-1, 1], evo_time=4, seed=0)
    worst = over(result, PLUS, [1], np.linspace(-1, 1, 201)).min()
    assert not result.goal_achieved and "the range of amp_scales" in result.termination_reason
    assert 1 - result._dip.error == pytest.approx(worst, abs=0.01)


def test_between_members_with_other_targets_the_pulse_is_free():
    target = ig.PerMember(lambda key: ONE if key[1] < 0.1 else qutip.basis(2, 0))
    offsets = [-0.01, 0.01, 0.2, 0.22]
    result = ig.optimize_state_igrape(QUBIT, target, freq_offsets=offsets, evo_time=30, seed=0)
    assert result.goal_achieved
    assert over(result, ONE, [1], np.linspace(-0.01, 0.01, 9)).min() > 0.997
    assert over(result, ONE, [1], np.linspace(0.2, 0.22, 9)).max() < 0.003


@pytest.mark.slow
@settings(max_examples=12)
@given(st.floats(-4.5, -0.5), st.sampled_from([None, [0.98, 1.02]]))
def test_collapse_operators_count(power, scales):
    c_ops = [10 ** (power / 2) * qutip.destroy(2)]
    result = ig.optimize_state_igrape(
        QUBIT, ONE, c_ops=c_ops, amp_scales=scales, evo_time=8, seed=0
    )
    true = min(
        reference.relaxed(result, c_ops, operators=(0 * Z, [s * X / 2, s * Y / 2]))[1, 1].real
        for s in scales or [1]
    )
    assert result.goal_achieved == (true >= 0.997) or abs(true - 0.997) < 1e-4
    assert result.goal_achieved or "under c_ops" in result.termination_reason


def test_a_small_loss_leaves_the_pulse_less_of_the_goal():
    c_ops = [(0.012 * qutip.destroy(2), site) for site in range(3)]
    result = ig.optimize_state_igrape(chain(3), ghz(3), c_ops=c_ops, strategy="bisect", seed=0)
    lifted = [qutip.expand_operator(jump, [2] * 3, site) for jump, site in c_ops]
    assert result.goal_achieved and qutip.expect(reference.relaxed(result, lifted), ghz(3)) > 0.997


def test_losses_that_rule_out_the_goal_are_blamed():
    result = ig.optimize_state_igrape(QUBIT, ONE, evo_time=4, c_ops=[qutip.destroy(2)], seed=0)
    assert not result.goal_achieved and "losses alone rule out" in result.termination_reason
    assert f"{result.noisy_fidelity:.4f}"[:-1] in result.termination_reason


def test_noise_counts_for_an_expectation():
    def run(sigma):
        noise = [ig.Deviation(Z / 2, sigma)]
        return ig.optimize_expectation(QUBIT, X, goal=0.99, evo_time=2, noise=noise, seed=0)

    assert run(0.01).goal_achieved
    assert not (noisy := run(1.0)).goal_achieved and "under noise" in noisy.termination_reason


def test_a_device_with_lifetimes_says_that_they_are_left_out(chain_result):
    assert "for the closed system" in str(chain_result)
    assert "closed" not in str(ig.optimize_state_igrape(QUBIT, ONE))


def test_steps_under_noise_that_run_out_of_time_leave_a_whole_pulse():
    noise = [ig.Deviation((Z / 2, site), 0.005) for site in range(4)]
    result = ig.optimize_state_igrape(
        qubits(4),
        ghz(4),
        strategy="sweep",
        noise=noise,
        max_wall_time=1e3,
        callback=lambda now: now.phase == "loss" and len(now.sites) == 2 and now.iteration > 300,
        seed=0,
    )
    assert reference.fidelity(result, ghz(4)) > 0.997


def test_every_iteration_is_counted():
    made = []
    result = ig.optimize_gate(qubits(2), qutip.gates.cnot(), callback=made.append, seed=0)
    assert result.num_iter == len(made) and f"{len(made)} iterations" in str(result)


def test_the_steps_of_an_earlier_result_keep_no_stale_cost():
    def pair(coupling):
        return ig.ControlSystem(coupling * (Z & Z), qubits(2).controls, (), -1, 1)

    first = ig.optimize_state_igrape(pair(0.2), ghz(2), fid_err_targ=1e-6, seed=0)
    again = ig.optimize_state_igrape(pair(0.21), ghz(2), init_amps=first, fid_err_targ=1e-2)
    assert again.steps[0].cost == pytest.approx(1 - reference.fidelity(again, ghz(2)))
