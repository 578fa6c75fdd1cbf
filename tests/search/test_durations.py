"""Defaults outside the paper's systems: the goal is met, soon, by a short and quiet pulse."""

import numpy as np
import pytest
import qutip

import problems
import qutip_igrape as ig
from systems import X, Y, Z, chain, ghz, solved, truthful


@pytest.mark.filterwarnings("ignore:the pulse relies")
@pytest.mark.parametrize(
    "name", ["fock", "atomic_cat", "weakly_twisted_cat", "transfer", "nv_centre"]
)
def test_far_targets_need_no_option(name):
    solved(**getattr(problems, name)())


def test_a_flip_is_a_plain_pi_pulse():
    result = solved(**problems.flip())
    assert result.evo_time < 1.5 * np.pi
    assert np.ptp(result.final_amps) < 0.05
    assert solved(**problems.flip(), evo_time="shortest").evo_time < 1.05 * np.pi


def test_a_flip_in_the_lab_frame_is_resonant_and_weak():
    result = solved(**problems.lab_frame_flip(), evo_time=5)
    assert (result.final_amps**2).sum() * result.dt < 1.3


@pytest.mark.filterwarnings("ignore:the pulse relies")
@pytest.mark.parametrize(
    ("system", "by_hand"),
    [(chain(4), 3.2), (problems.transmons(2), 8.75)],
    ids=["chain", "qutrits"],
)
def test_default_and_shortest_durations(system, by_hand):
    target = ghz(len(system.dims), levels=system.dims[0])
    usual = solved(system, target, extra_levels=0)
    assert usual.evo_time <= 1.5 * by_hand
    assert "joint pulse" in usual.strategy_reason
    assert solved(system, target, evo_time="shortest", extra_levels=0).evo_time <= 1.1 * by_hand


@pytest.mark.parametrize("strategy", ["bisect", "freeze", "sweep", "grape"])
def test_a_given_duration_is_kept_and_so_are_the_steps(strategy):
    result = solved(chain(4), ghz(4), strategy=strategy, evo_time=23.456)
    assert result.evo_time == pytest.approx(23.456, rel=1e-12)
    assert (len(result.steps) > 1) == (strategy != "grape")


@pytest.mark.parametrize(
    "options", [{"evo_time": -1}, {"evo_time": "brief"}, {"evo_time": 9, "dt": 1, "num_tslots": 5}]
)
def test_a_bad_duration(options):
    with pytest.raises(ValueError, match="evo_time"):
        ig.optimize_state_igrape(chain(2), ghz(2), **options)


def test_a_symmetry_is_named_with_the_fidelity_that_it_allows():
    couplings = {(proton, 3): 127 for proton in range(3)}
    methyl = ig.devices.nmr_system([0, 0, 0, 100], couplings, ["1H"] * 3 + ["13C"])
    target = qutip.basis([2] * 4, [1, 0, 0, 0])
    result = truthful(ig.optimize_state_igrape(methyl, target, seed=0), target)
    assert result.fidelity <= 1 / 3 + 1e-9
    assert "0.333" in result.termination_reason


def test_a_conserved_quantity_is_named():
    hopping = qutip.tensor(X, X) + qutip.tensor(Y, Y)
    system = problems.bounded([2, 2], [(hopping, (0, 1))], [(Z, 0), (Z, 1)], 1)
    result = truthful(ig.optimize_state_igrape(system, ghz(2), seed=0), ghz(2))
    assert "conserve" in result.termination_reason
    assert "0.5" in result.termination_reason
