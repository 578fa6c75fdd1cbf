"""Bandwidth, magnitude, robustness and starting guesses."""

import numpy as np
import pytest
import qutip

import qutip_igrape as ig
import reference
from problems import transmons
from systems import Z, chain, ghz, solved, truthful

STRATEGIES = ["bisect", "freeze", "sweep", "grape"]


def power_above(result, frequency):
    power = abs(np.fft.rfft(result.final_amps, 8 * result.num_tslots, axis=0)) ** 2
    above = np.fft.rfftfreq(8 * result.num_tslots, result.dt) > frequency
    return (power[above].sum(axis=0) / power.sum(axis=0)).max()


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_bandwidth_and_magnitude_hold_across_the_joins(strategy):
    options = {"strategy": strategy, "bandwidth": 0.2, "max_magnitude": 0.25, "dt": 0.25}
    result = solved(transmons(3, levels=2), ghz(3), **options)
    assert power_above(result, 0.2) < 1e-3
    assert not result.final_amps[[0, -1]].any()
    assert np.hypot(result.final_amps[:, ::2], result.final_amps[:, 1::2]).max() <= 0.25 + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [None, 0.2])
def test_four_transmons_with_leakage(bandwidth):
    result = solved(transmons(4), ghz(4, levels=3), bandwidth=bandwidth)
    assert (power_above(result, 0.2) < 1e-3) == bool(bandwidth)


@pytest.mark.slow
def test_four_spins_across_rf_scales(nmr_result):
    robust = solved(nmr_result.system, ghz(4), num_tslots=[1500, 260], amp_scales=[0.95, 1, 1.05])
    scan = {s: reference.fidelity(robust, ghz(4), amp_scale=s) for s in (0.95, 0.975, 1.025, 1.05)}
    assert min(scan.values()) >= 0.99 > reference.fidelity(nmr_result, ghz(4), amp_scale=0.95)
    assert robust.member_fidelities[0.95, 0] == pytest.approx(scan[0.95], abs=1e-9)
    assert robust.fidelity_at(0.975) == pytest.approx(scan[0.975], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_member_meets_the_goal(strategy):
    system, offsets = chain(3), [-0.004, (0.004, 0.0, 0.002)]
    result = ig.optimize_state_igrape(
        system, ghz(3), strategy=strategy, amp_scales=[0.98, 1.02], freq_offsets=offsets, seed=0
    )
    assert truthful(result, ghz(3)).goal_achieved
    assert len(result.member_fidelities) == 4
    for (scale, offset), reported in result.member_fidelities.items():
        shifts = 2 * np.pi * np.broadcast_to(offset, 3)
        numbers = (
            qutip.expand_operator(qutip.num(2), [2] * 3, i) * f for i, f in enumerate(shifts)
        )
        found = reference.fidelity(
            result, ghz(3), drift=sum(numbers, system.drift), amp_scale=scale
        )
        assert reported == pytest.approx(found, abs=1e-9)
        assert found >= 0.997


def test_a_spins_offset_raises_its_shift(nmr_result):
    drift = nmr_result.system.drift + np.pi * 9 * qutip.expand_operator(Z, [2] * 4, 1)
    expected = reference.fidelity(nmr_result, ghz(4), drift=drift)
    assert nmr_result.fidelity_at(freq_offset=[0, 9, 0, 0]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_continue_from_a_result(strategy):
    rough = solved(chain(4), ghz(4), strategy=strategy, fid_err_targ=0.02, num_tslots=600)
    again = solved(chain(4), ghz(4), init_amps=rough, fid_err_targ=0.02, seed=1)
    assert np.array_equal(again.final_amps, rough.final_amps)
    finer = solved(chain(4), ghz(4), init_amps=rough, fid_err_targ=1e-3)
    assert finer.strategy == strategy
    assert finer.steps[0].cost_history[0] == pytest.approx(rough.steps[0].cost, abs=1e-4)


def test_start_from_an_array(nmr_result):
    noise = np.random.default_rng(0).normal(size=nmr_result.final_amps.shape)
    result = solved(
        nmr_result.system, ghz(4), strategy="grape", init_amps=nmr_result.final_amps + 200 * noise
    )
    assert 3e-3 < result.steps[0].cost_history[0] < 0.2
    assert result.num_tslots == nmr_result.num_tslots


def test_a_guess_outside_the_new_limits_is_not_returned(chain_result):
    result = solved(chain(3, max_drive=0.3), ghz(3), init_amps=chain_result)
    assert abs(result.final_amps).max() < abs(chain_result.final_amps).max()


def test_the_polish_rescues_a_short_last_step():
    options = {"num_tslots": [150, 2], "guide": False, "seed": 0}
    assert not ig.optimize_state_igrape(chain(2), ghz(2), polish=False, **options).goal_achieved
    result = solved(chain(2), ghz(2), **options)
    assert result.steps[-1].cost_name == "polish"
    assert result.coupler_amps[:, 0].tolist() == [0] * 2 + [1] * 150
