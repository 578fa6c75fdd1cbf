"""With all defaults, on systems and targets that are not the paper's."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import qutip_igrape as ig
from qutip_igrape._problem.policy import Policy
from qutip_igrape._problem.problem import Problem
from systems import EXCHANGE, X, Y, Z, chain, ghz, line, qubits, random_ket, solved, truthful

CASES = {
    "w": lambda: (chain(5), ig.targets.w(5)),
    "cluster": lambda: (chain(4), ig.targets.cluster(4)),
    "random": lambda: (chain(5), random_ket([2] * 5, 1)),
    "odd": lambda: (chain(3), ghz(3)),
    "ring": lambda: (qubits(5, [*line(5), (4, 0)]), random_ket([2] * 5, 2)),
    "qutrits": lambda: (chain(3, levels=3), random_ket([3] * 3, 3)),
    "restless ground": lambda: (qubits(5, field=X + Z), ghz(5)),
    "state to state": lambda: (chain(4), random_ket([2] * 4, 4), random_ket([2] * 4, 5)),
}


@pytest.mark.filterwarnings("ignore:the pulse relies")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_one_joint_pulse_is_shorter_than_the_steps(case):
    joint = solved(*CASES[case](), extra_levels=0)
    split = solved(*CASES[case](), strategy="bisect", extra_levels=0)
    assert (joint.strategy, split.strategy) == ("grape", "bisect")
    assert "joint" in joint.strategy_reason
    assert joint.evo_time < split.evo_time


@pytest.mark.parametrize("seed", range(5))
def test_tight_goal(seed):
    assert solved(chain(3), ghz(3), fid_err_targ=1e-7, seed=seed).fid_err <= 1e-7


@pytest.mark.parametrize("strategy", ["bisect", "freeze", "sweep", "grape"])
@pytest.mark.parametrize("start", ["product", "entangled"])
@pytest.mark.slow
def test_any_initial_state(strategy, start):
    factors = [random_ket([2], seed) for seed in range(4)]
    initial = qutip.tensor(factors) if start == "product" else ig.targets.w(4)
    assert solved(chain(4), ghz(4), initial, strategy=strategy).strategy == strategy


@pytest.mark.parametrize(
    ("system", "strategy"),
    [
        (qubits(4, always_on=True), "grape"),
        (qubits(4, [(0, 1), (0, 2), (0, 3)]), "bisect"),
        (qubits(4, bound=None), "bisect"),
        (ig.devices.nmr_sample("iodotrifluoroethylene", channels="spin"), "freeze"),
    ],
    ids=["always-on exchange", "star", "unbounded", "a channel a spin"],
)
def test_auto_follows_the_structure(system, strategy, monkeypatch):
    monkeypatch.setattr(Problem, "policy", Policy(joint_dim=1))  # as on a large register
    result = solved(system, ghz(4), num_tslots=2000 if strategy == "freeze" else 400)
    assert result.strategy == strategy
    assert result.strategy_reason in str(result)


def test_a_site_with_no_drive_stays_with_a_neighbour():
    result = solved(qubits(4, undriven=[3]), ghz(4), strategy="bisect")
    assert all((2 in step.sites) == (3 in step.sites) for step in result.steps)


def test_bisect_solves_whole_what_cannot_be_cut():
    result = solved(qubits(3, always_on=True), ghz(3), strategy="bisect")
    assert len(result.steps) == 1
    assert "nothing can be split" in result.strategy_reason


def test_three_site_coupler_and_bounds_that_exclude_zero():
    controls = [(op, i) for i in range(3) for op in (X, Y)]
    couplers = [(qutip.tensor(Z, X, Z), (2, 0, 1)), (EXCHANGE, (0, 1)), (EXCHANGE, (1, 2))]
    lower, upper = [0.5, -2, -2, -2, -2, -1], [3, 2, 2, 2, -0.25, 2]
    solved(ig.ControlSystem.from_terms([2] * 3, [], controls, couplers, lower, upper), ghz(3))


def test_coupling_that_is_a_control():
    controls = [(op, i) for i in range(3) for op in (X, Y)] + [(EXCHANGE, b) for b in line(3)]
    result = solved(ig.ControlSystem.from_terms([2] * 3, [], controls), ghz(3), strategy="bisect")
    assert len(result.steps) > 1


def test_one_site():
    solved(ig.ControlSystem(Z, X), qutip.basis(2, 1))


def test_seconds_and_gigahertz():
    system = ig.ControlSystem(1e9 * chain(2).drift, chain(2).controls, [1e9 * EXCHANGE], -3e9, 3e9)
    assert solved(system, ghz(2)).evo_time < 1e-7


@pytest.mark.slow
def test_qubit_and_cavity():
    q, a = qutip.destroy(2) & qutip.qeye(10), qutip.qeye(2) & qutip.destroy(10)
    controls = [part for b in (q, a) for part in (b + b.dag(), 1j * (b - b.dag()))]
    system = ig.ControlSystem(-0.014 * a.dag() * a * q.dag() * q, controls, (), -0.06, 0.06)
    solved(system, qutip.basis([2, 10], [0, 2]))


def test_a_large_spin_with_a_weak_nonlinearity():
    x, y, z = qutip.jmat(5)
    solved(ig.ControlSystem(0.1 * z**2, [x, y], (), -2, 2), qutip.basis(11, 5))


def test_rydberg_chain_under_global_drives():
    n = qutip.num(2)
    drift = [(150 / (j - i) ** 6 * (n & n), (i, j)) for j in range(3) for i in range(j)]
    controls = [[(X / 2, i) for i in range(3)], [(-n, i) for i in range(3)]]
    system = ig.ControlSystem.from_terms([2] * 3, drift, controls, (), [0, -120], [30, 120])
    solved(system, (qutip.basis([2] * 3, [1, 0, 1]) + qutip.basis([2] * 3, [0, 1, 0])).unit())
    lopsided = qutip.basis([2] * 3, [1, 0, 0])
    result = truthful(ig.optimize_state_igrape(system, lopsided, seed=0), lopsided)
    assert not result.goal_achieved
    assert "is a symmetry, so the fidelity cannot pass 0.5" in result.termination_reason


def test_uncoupled_sites_cannot_be_entangled():
    result = truthful(ig.optimize_state_igrape(qubits(3, [(0, 1)]), ghz(3), seed=0), ghz(3))
    assert not result.goal_achieved
    assert "Nothing couples" in result.termination_reason


def test_a_bystander_with_no_drive_and_no_coupler():
    system = qubits(3, [(0, 1)], undriven=[2])
    solved(system, ghz(2) & qutip.basis(2, 0))
    assert not ig.optimize_state_igrape(system, ghz(2) & qutip.basis(2, 1), seed=0).goal_achieved


def test_target_equal_to_the_initial_state():
    assert solved(chain(3), ig.targets.dicke(3, 0)).num_tslots > 0


def test_own_cuts_and_freezing_order():
    result = solved(chain(4), ghz(4), partition=[[0], [[1, 2], [3]]])
    assert [step.subsystem for step in result.steps[:3]] == [(0,), (1, 2), (1,)]
    molecule = ig.devices.nmr_sample("diethyl-fluoromalonate")
    result = solved(molecule, ghz(3), partition=[[2], [1], [0]])
    assert (result.strategy, [s.subsystem for s in result.steps[:2]]) == ("freeze", [(2,), (1,)])


@pytest.mark.parametrize(
    ("system", "strategy", "partition", "message"),
    [
        (chain(4), "bisect", [[0, 1], [2]], "each of the sites"),
        (chain(4), "bisect", [[0, 1], [1, 2, 3]], "each of the sites"),
        (chain(4), "bisect", [[0, 1], [2, 7]], "from 0 to 3"),
        (chain(4), "bisect", [[0, 2], [1, 3]], "no coupler joins"),
        (chain(4), "auto", [[0, 1], [1, 2, 3]], "partition"),
        (chain(4), "sweep", [0, 2, 1, 3], "no coupler joins"),
        (chain(4), "grape", [[0, 1], [2, 3]], "no partition"),
        (qubits(4, always_on=True), "bisect", [[0, 1], [2, 3]], "always-on"),
        (qubits(4, always_on=True), "freeze", [[0], [1, 2, 3]], "would move them"),
        (ig.devices.nmr_sample("iodotrifluoroethylene"), "freeze", [[1]], "share a drive"),
    ],
)
def test_invalid_partitions(system, strategy, partition, message):
    with pytest.raises(ValueError, match=message):
        ig.optimize_state_igrape(system, ghz(4), strategy=strategy, partition=partition)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.lists(st.integers(2, 3), min_size=2, max_size=3),
    st.sampled_from(["bisect", "freeze", "sweep", "grape"]),
    st.sampled_from([None, 12, 60]),
    st.integers(0, 10**6),
)
def test_the_fidelity_is_true_on_random_systems(dims, strategy, slots, seed):
    rng = np.random.default_rng(seed)

    def term(*sites):
        size = int(np.prod([dims[site] for site in sites]))
        matrix = rng.normal(size=(size, size, 2)) @ [1, 1j]
        return qutip.Qobj(matrix + matrix.conj().T) / size, sites

    sites, always_on = range(len(dims)), int(rng.integers(2))
    bonds = [term(*bond) for bond in line(len(dims))]
    drift = [term(site) for site in sites] + bonds[:always_on]
    controls = [term(site) for site in sites for _ in range(2)]
    system = ig.ControlSystem.from_terms(dims, drift, controls, bonds[always_on:], -1.5, 2)
    target, initial = random_ket(dims, seed), random_ket(dims, seed + 1) if seed % 2 else None
    result = ig.optimize_state_igrape(
        system, target, initial, strategy, num_tslots=slots, seed=seed
    )
    assert truthful(result, target, initial).goal_achieved == (result.fid_err <= 3e-3)
    assert result.num_tslots == slots if slots else result.goal_achieved
