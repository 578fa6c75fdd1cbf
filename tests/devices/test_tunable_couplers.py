"""A chip with tunable couplers, played in the laboratory frame on more levels."""

from functools import partial

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import qutip_igrape as ig
from benchmarks.lab_frame import CELL, LabFrame, grid, line
from qutip_igrape._circuits import run
from qutip_igrape._circuits.disentangling import circuit_for
from qutip_igrape._circuits.merging import Block, are_crowded, in_layers
from qutip_igrape._model.gates import Gate, product
from qutip_igrape._states.states import Ket

CZ = qutip.gates.cz_gate()


def chip(count, **changes):
    return ig.devices.tunable_coupler_lattice(**line(count) | changes)


@pytest.fixture(scope="module")
def cz():
    return ig.optimize_gate(chip(2), CZ, free_phases=True, fid_err_targ=5e-4, seed=0)


def test_a_cz_holds_in_the_laboratory_frame(cz):
    assert cz.goal_achieved and cz.evo_time <= 36
    assert not cz.final_amps[:, :4].any()
    assert LabFrame(**line(2)).gate_fidelity(cz, CZ) == pytest.approx(cz.fidelity, abs=5e-5)
    assert cz.layout == [0, 1] and len(cz.phases) == 3
    assert cz.target[0].dims[0] == [3, 3]


def test_it_is_saved_exported_and_drawn(cz, tmp_path):
    cz.save(tmp_path / "r")
    loaded = ig.load_result(tmp_path / "r")
    assert loaded.system.ancillas == [2]
    assert loaded.fidelity_at() == pytest.approx(cz.fidelity)
    program = ig.io.write_openpulse(cz, tmp_path / "p.qasm").read_text()
    assert "flux" in program and "shift_phase" in program and "prepare_state $0, $1;" in program
    assert "c0-1 flux" in ig.io.write_csv(cz, tmp_path / "p.csv").read_text()
    assert ig.plotting.pulse(cz).axes and ig.plotting.schedule(cz).axes


def test_the_gain_of_a_flux_line(cz):
    (gain,) = ig.devices.deviations(chip(2), gain=[0, 0, 0, 0, 0.004])
    ends = [cz.fidelity_at(scale) for scale in (0.996, 1.004)]
    noisy = ig.simulate(cz, [], [gain]).fidelity
    assert gain.name == "gain c0-1 flux"
    assert cz.fidelity - noisy == pytest.approx(cz.fidelity - np.mean(ends), rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("gate", [CZ, qutip.gates.cnot()])
def test_gates_with_fixed_phases(gate):
    result = ig.optimize_gate(chip(2), gate, seed=0)
    assert result.goal_achieved and not result.phases.any()
    assert LabFrame(**line(2)).gate_fidelity(result, gate) > 0.9965


@pytest.mark.slow
def test_a_state_is_of_the_qubits_alone():
    target = qutip.bell_state("01")
    result = ig.optimize_state_igrape(chip(2), target, seed=0)
    assert result.goal_achieved and result.target.dims[0] == [3, 3]
    assert LabFrame(**line(2)).fidelity(result, target) == pytest.approx(result.fidelity, abs=3e-4)


@pytest.mark.slow
def test_the_estimate_for_a_large_state(monkeypatch):
    monkeypatch.setattr(run, "_MAX_COUPLED", 0)
    result = ig.optimize_state_igrape(chip(3), ig.targets.ghz(3, mps=True), seed=0)
    true = LabFrame(**line(3)).fidelity(result, qutip.ghz_state(3))
    assert result.goal_achieved and result.fidelity_uncertainty
    assert abs(true - result.fidelity) < result.fidelity_uncertainty + 3e-4


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_any_three_qubits_are_taken_apart(seed):
    target = qutip.rand_ket([2] * 3, seed=seed).full().ravel()
    gates = circuit_for(Ket(target.reshape(2, 2, 2)), 3, [(0, 2), (1, 2)])
    assert abs(np.vdot(target, product(gates, range(3))[:, 0])) == pytest.approx(1)


def test_ghz_needs_one_cz_for_each_qubit():
    target = qutip.ghz_state(5).full().reshape([2] * 5)
    gates = circuit_for(Ket(target), 5, [(0, 1), (1, 2), (2, 3), (1, 4), (3, 4)])
    assert sum(len(gate.sites) == 2 for gate in gates) == 4


@pytest.mark.parametrize(("edges", "layers"), [(line(6)["graph"], 1), (grid(3, 2)["graph"], 2)])
def test_czs_that_touch_play_together_only_in_a_chain(edges, layers):
    def near(pair):
        return {site for edge in edges if set(edge) & set(pair) for site in edge} - set(pair)

    blocks = [Block([Gate(CZ.full(), pair)], pair) for pair in [(0, 1), (2, 3)]]
    assert len(in_layers(blocks, partial(are_crowded, near=near))) == layers


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"max_flux": 0.2}, "crosses its qubit"),
        ({"coupler_frequency": 4.1}, "not above its qubit"),
        ({"frequencies": [4.1e9, 4e9]}, "in GHz"),
        ({"coupling": [0.07, 0.07]}, "one for each edge"),
        ({"anharmonicity": -CELL["anharmonicity"]}, "negative"),
    ],
)
def test_values_that_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        chip(2, **changes)


def test_an_ancilla_holds_no_qubit():
    with pytest.raises(ValueError, match="excites site 2"):
        ig.optimize_state_igrape(chip(2), qutip.basis([3, 3, 3], [0, 0, 1]))
    with pytest.raises(ValueError, match="ancilla"):
        ig.optimize_gate(chip(2), (CZ, [0, 2]))
