"""Sweeps and gates under weak always-on couplings, against a replay of the whole chip."""

import numpy as np
import pytest
import qutip

import chips
import qutip_igrape as ig
import reference
from qutip_igrape._replay import replay
from qutip_igrape._search import budget
from systems import EXCHANGE, X, Y, Z, ghz, line, qubits, solved

slow = pytest.mark.slow
TEE = [(0, 1), (1, 2), (1, 3), (3, 4)]


def on_chip(edges, target, **options):
    content = chips.configuration(edges)
    system = ig.devices.read_ibm_backend(content, chips.properties(content["n_qubits"]))
    result = ig.optimize_state_igrape(system, target, **{"seed": 0, "strategy": "sweep"} | options)
    reference.agrees(result, chips.Chip(content).fidelity(result, target))
    assert result.num_tslots % 16 == 0 and result.fidelity_uncertainty == 0
    return result


@pytest.fixture(scope="module")
def on_four():
    return on_chip(line(4), ghz(4, levels=3))


def as_network(result, monkeypatch, tmp_path):
    """The check that a large chip gets."""
    result.save(tmp_path / "chip")
    monkeypatch.setattr(replay, "MAX_WHOLE_COUPLED", 1)
    loaded = ig.load_result(tmp_path / "chip")
    return loaded, loaded._replay.check(loaded._replay.ends.members, loaded.phases)


def test_windows_take_their_own_time(on_four):
    assert len({step.num_tslots for step in on_four.steps if len(step.sites) == 2}) > 1
    assert "dressed" in str(on_four)


def test_the_network_check_holds_its_uncertainty(on_four, monkeypatch, tmp_path):
    _, check = as_network(on_four, monkeypatch, tmp_path)
    assert abs(1 - check.errors[0] - on_four.fidelity) <= check.uncertainty < 5e-4


def test_the_estimate_of_relaxation_says_what_it_is(on_four, monkeypatch, tmp_path):
    exact = ig.simulate(on_four)
    monkeypatch.setattr("qutip_igrape._replay.relaxed.MAX_DIM", 8)
    estimate = ig.simulate(as_network(on_four, monkeypatch, tmp_path)[0])
    assert estimate.is_estimate and not exact.is_estimate and "estimate" in repr(estimate)
    loss = on_four.fidelity - exact.fidelity
    assert loss > 3e-3 and estimate.fidelity == pytest.approx(exact.fidelity, abs=0.05 * loss)


@slow
@pytest.mark.parametrize(
    ("edges", "target", "options"),
    [
        (TEE, ghz(5, levels=3), {"free_phases": True}),
        ([*line(5), (0, 4)], ghz(5, levels=3), {}),
        (line(4), ig.targets.w(4, levels=3), {}),
        (TEE, ig.targets.graph_state(TEE, 3), {"free_phases": True}),
    ],
    ids=["tee", "loop", "w", "graph"],
)
def test_other_chips_and_states(edges, target, options, monkeypatch, tmp_path):
    # A large chip's check comes with a large chip's design, which leaves room for its uncertainty.
    monkeypatch.setattr(budget, "MAX_WHOLE_COUPLED", 1)
    result = on_chip(edges, target, **options)
    _, check = as_network(result, monkeypatch, tmp_path)
    assert abs(1 - check.errors[0] - result.fidelity) <= check.uncertainty < 1e-3


@slow
@pytest.mark.parametrize("seed", range(2))
def test_a_hub_leaves_no_phase_that_joins_its_neighbours(seed):
    star = [(0, 1), (0, 2), (0, 3)]
    content = chips.configuration(star, [5.02, 5.203, 5.219, 5.178], 0.002)
    target = ig.targets.graph_state(star, 3)
    system = ig.devices.read_ibm_backend(content)
    result = ig.optimize_state_igrape(system, target, strategy="sweep", polish=False, seed=seed)
    reference.agrees(result, chips.Chip(content).fidelity(result, target))


def weakly_coupled(n):
    """Qubits with couplings of every form, and no device's conventions."""
    fields = [(f * Z, site) for site, f in enumerate(np.resize([0.9, -0.6, 0.2, -1.3], n))]
    coupling = 0.03 * EXCHANGE + 0.004 * (Z & Z) + 0.005 * ((X & Y) - (Y & X))
    drives = [(op, site) for site in range(n) for op in (X, Y)]
    drift = fields + [(coupling, edge) for edge in line(n)]
    return ig.ControlSystem.from_terms([2] * n, drift, drives, (), -0.5, 0.5)


@pytest.mark.slow
def test_any_weak_coupling_gets_a_buffer():
    system = weakly_coupled(6)
    result = ig.optimize_state_igrape(system, ghz(6), None, "sweep", basis="dressed", seed=0)
    vectors = np.linalg.eigh(system.drift.full())[1]
    start, ones = (max(vectors.T, key=lambda v: abs(v[k])) for k in (0, -1))
    start, ones = start * abs(start[0]) / start[0], ones * abs(ones[-1]) / ones[-1]
    found = reference.fidelity(result, qutip.Qobj(start + ones).unit(), qutip.Qobj(start))
    reference.agrees(result, found)
    assert max(len(step.sites) for step in result.steps) == 2


def test_the_dressed_basis_under_grape():
    on_chip(line(2), ghz(2, levels=3), strategy="grape")
    bare = ig.devices.read_ibm_backend(chips.configuration(line(2)))
    solved(bare, ghz(2, levels=3), basis="bare")


@pytest.mark.slow
def test_a_cnot_leaves_its_spectator_alone():
    content = chips.configuration(line(9))
    gate = qutip.gates.cnot(), [0, 1]
    system = ig.devices.read_ibm_backend(content)
    result = ig.optimize_gate(system, gate, spectators="neighbours", seed=0)
    chip = chips.Chip(content, [0, 1, 2], frame=range(9))
    reference.agrees(result, chip.cnot_fidelity(result, [0, 1, 2]))
    assert not result.final_amps[:, 4:].any() and "left out of the model" in str(result)


def test_spectators_on_a_lattice_with_zz():
    gate = qutip.gates.cnot(), [1, 2]
    system = ig.devices.transmon_lattice(line(30), 2, zz=1e-3)
    with pytest.raises(ValueError, match="spectators='neighbours'"):
        ig.optimize_gate(system, gate)
    result = ig.optimize_gate(system, gate, spectators="neighbours", seed=0)
    small, whole = ig.devices.transmon_lattice(line(4), 2, zz=1e-3), qutip.qeye(2)
    amps = np.hstack([result.final_amps[:, :8], result.coupler_amps[:, :3]])
    played = small.drift, small.controls + small.couplers, amps, result.dt
    turn = np.exp(-1j * result.phases[:4] @ np.indices([2] * 4).reshape(4, -1))
    pairs = reference.pairs_of(whole & gate[0] & whole, [2] * 4)
    overlaps = [np.vdot(aim.full(), turn * reference.play(*played, ket)) for ket, aim in pairs]
    reference.agrees(result, abs(np.mean(overlaps)) ** 2)


def test_a_collision_names_its_sites():
    content = chips.configuration(line(12), [5.2, 5.0, 5.1, 5.1001] + [4.9, 5.05] * 4)
    with pytest.raises(ValueError, match=r"ambiguous at sites 2 \(q2\), 3 \(q3\)"):
        ig.optimize_state_igrape(ig.devices.read_ibm_backend(content), ghz(12, mps=True, levels=3))


def test_strong_couplings_are_refused_at_once():
    with pytest.raises(ValueError, match="too strong for a buffer"):
        ig.optimize_state_igrape(qubits(40, always_on=True), ghz(40, mps=True))


def test_a_missed_goal_names_a_collision_of_next_neighbours():
    system = ig.devices.read_ibm_backend(chips.configuration(line(4), [4.99, 5.2, 5.075, 4.9]))
    options = {"strategy": "sweep", "evo_time": 64 * chips.DT, "polish": False, "seed": 0}
    result = ig.optimize_state_igrape(system, ghz(4, levels=3), **options)
    assert "Sites 0-2 have a frequency collision" in result.termination_reason
