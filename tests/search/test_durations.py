"""Defaults outside the paper's systems: the goal is met, soon, by a short and quiet pulse."""

import numpy as np
import pytest
import qutip

import problems
import qutip_igrape as ig
import reference
from qutip_igrape._problem.locality import is_local
from qutip_igrape._problem.problem import Problem
from systems import X, Y, Z, chain, ghz, solved, truthful


@pytest.mark.slow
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


@pytest.mark.slow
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


def spins(shifts):
    couplings = {(k, k + 1): 50 for k in range(len(shifts) - 1)}
    return ig.devices.nmr_system(shifts, couplings, ["13C"] * len(shifts))


def test_a_selective_pulse_does_not_wait_for_the_couplings():
    result = ig.optimize_gate(spins([-5000, 0, 6000]), (qutip.gates.sqrtnot(), [1]), seed=0)
    gate = qutip.expand_operator(qutip.gates.sqrtnot(), [2] * 3, 1)
    reference.agrees(result, reference.gate_fidelity(result, reference.pairs_of(gate, [2] * 3)))
    assert result.evo_time < 1e-3  # a coupling needs 1e-2


@pytest.mark.parametrize("drive", [0.05, 0.01])
def test_a_weak_drive_in_the_lab_frame(drive):
    qubit = ig.ControlSystem(qutip.sigmaz() / 2, [qutip.sigmax() / 2], (), -drive, drive)
    result = ig.optimize_state_igrape(qubit, qutip.basis(2, 1), seed=0)
    reference.agrees(result, reference.fidelity(result, qutip.basis(2, 1)))
    assert result.evo_time < 1.3 * np.pi**2 / (2 * drive)  # that of resonant bang-bang


@pytest.mark.parametrize("grid", [{"evo_time": 7.6}, {"dt": 0.1}, {"num_tslots": 57}])
def test_a_result_starts_a_search_on_another_grid(grid):
    drives = [(s, k) for k in range(2) for s in (qutip.sigmax(), qutip.sigmay())]
    drift = [(0.2 * (qutip.sigmaz() & qutip.sigmaz()), (0, 1))]
    pair = ig.ControlSystem.from_terms([2, 2], drift, drives, (), -1, 1)
    gate = qutip.gates.cnot()
    first = ig.optimize_gate(pair, gate, evo_time=8, seed=0)
    result = ig.optimize_gate(pair, gate, init_amps=first, seed=5, **grid)
    reference.agrees(result, reference.gate_fidelity(result, reference.pairs_of(gate, [2, 2])))
    assert result.evo_time == pytest.approx(grid.get("evo_time", 8))
    places = (np.arange(result.num_tslots) + 0.5) * first.num_tslots / result.num_tslots
    alike = first.final_amps[places.astype(int)].ravel()
    assert np.corrcoef(alike, result.final_amps.ravel())[0, 1] > 0.8


def test_a_swap_is_no_local_gate():
    def is_local_gate(gate):
        optimizer = ig.IGrapeOptimizer(ig.devices.transmon_chain(2, levels=2))
        return is_local(Problem(optimizer._gate_task(gate)).ends)

    assert is_local_gate(qutip.gates.snot() & qutip.sigmay())
    assert not is_local_gate(qutip.gates.swap())
    assert not is_local_gate(qutip.gates.cnot())
