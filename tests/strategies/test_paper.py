"""The paper's rows, in exactly its slots. The larger ones are benchmarks."""

import numpy as np
import pytest

import qutip_igrape as ig
from benchmarks.problems import CHAIN_SLOTS, MOLECULES
from systems import chain, ghz, solved, truthful

SEEDS = range(5)


def stage_slots(result):
    return list(
        {
            step.stage: step.num_tslots for step in result.steps if step.cost_name != "polish"
        }.values()
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("n", [2, 4, 6])
@pytest.mark.slow
def test_bisect_on_the_chain(n, seed):
    result = solved(chain(n), ghz(n), num_tslots=CHAIN_SLOTS[n], seed=seed)
    assert result.strategy == "bisect"
    assert stage_slots(result) == CHAIN_SLOTS[n]
    assert result.final_amps.shape == (sum(CHAIN_SLOTS[n]), 2 * n)
    assert not result.coupler_amps[: CHAIN_SLOTS[n][-1]].any()
    assert result.coupler_amps[-CHAIN_SLOTS[n][0] :].all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("n", "first"), [(3, (1,)), (4, (0,)), (5, (3, 4))])
def test_freeze_on_the_molecules(n, first, seed):
    name, slots = MOLECULES[n]
    result = solved(ig.devices.nmr_sample(name), ghz(n), num_tslots=slots, seed=seed)
    assert (result.strategy, result.steps[0].subsystem) == ("freeze", first)
    assert stage_slots(result) == slots


@pytest.mark.parametrize("seed", SEEDS)
def test_two_spins_with_free_duration(seed):
    result = solved(ig.devices.nmr_sample(MOLECULES[2][0]), ghz(2), seed=seed)
    assert 9.8e-3 < result.evo_time < 20e-3


def test_two_spins_in_3_ms_is_below_the_speed_limit():
    name, slots = MOLECULES[2]
    result = ig.optimize_state_igrape(ig.devices.nmr_sample(name), ghz(2), num_tslots=slots, seed=0)
    assert not truthful(result, ghz(2)).goal_achieved
    assert 0.7 < result.fidelity <= np.cos(np.pi / 4 - np.pi * 47.6 * 3e-3 / 2) ** 2
    assert "step 1 on sites 0-1 stalled" in result.termination_reason
    assert "num_tslots=None" in result.termination_reason


def test_the_plain_method_can_be_run():
    guided = solved(chain(6), ghz(6), strategy="bisect", num_tslots=CHAIN_SLOTS[6])
    assert guided.steps[0].guide_iterations > 0
    for n in (4, 6):
        plain = solved(chain(n), ghz(n), guide=False, num_tslots=CHAIN_SLOTS[n], polish=False)
        assert not any(step.guide_iterations for step in plain.steps)
