"""No part of a problem is lost on the way, and a goal is the one that was meant."""

import time

import numpy as np
import pytest
import qutip
from qutip import piqs
from scipy import signal
from scipy.interpolate import interp1d
from scipy.linalg import expm

import chips
import qutip_igrape as ig
import reference
from systems import X, Y, Z, chain, ghz, line

state, N, ONE = ig.optimize_state_igrape, qutip.num(2), qutip.basis(2, 1)
PAIR = chips.configuration(line(2))


def qubit(drift=Z / 2):
    return ig.ControlSystem(drift, [X, Y], (), -1, 1)


@pytest.mark.parametrize("resting", [0, 1, 2])
def test_a_resting_amplitude_counts_once_with_spectators(resting):
    drift = [(0.02 * (N & N), edge) for edge in line(3)]
    controls = [(X / 2, 0), (Y / 2, 0), (N, resting)]
    system = ig.ControlSystem.from_terms([2] * 3, drift, controls, (), [-1, -1, 0.2], 1)
    result = ig.optimize_gate(system, (X, [0]), spectators="neighbours", seed=0, evo_time=10)
    kets = [qutip.basis([2] * 3, [a, b, 0]) for a in (0, 1) for b in (0, 1)]
    true = reference.gate_fidelity(result, list(zip(kets, kets[2:] + kets[:2])))
    assert result.goal_achieved and result.fidelity == pytest.approx(true, abs=1e-9)


@pytest.mark.parametrize("scales", [[1], np.linspace(0.99, 1.01, 3)])
def test_a_member_has_its_own_lifetimes_and_frequency(scales):
    moved = chips.configuration(line(2), [5.201, 4.99])
    good = ig.devices.read_ibm_backend(PAIR, chips.properties(2), [0], levels=2)
    bad = ig.devices.read_ibm_backend(moved, chips.properties(2, 0.5, 0.5), [0], levels=2)
    options = {"master_equation": True, "num_tslots": 64, "fid_err_targ": 0.05, "seed": 0}
    result = state(good, ONE, ensemble=[bad], amp_scales=scales, **options)
    operators = 2e-3 * np.pi * N, bad.controls
    final = reference.relaxed(
        result, reference.relaxation([2], [500], [500]), None, None, operators
    )
    assert result.member_fidelities[1.0, 0.0, 1] == pytest.approx(final[1, 1].real, abs=1e-7)
    assert result.options["c_ops"] == "device"


@pytest.mark.parametrize("scales", [[1], np.linspace(0.999, 1.001, 3)])
def test_a_member_has_its_own_dressed_states(scales):
    def coupled(strength):
        return ig.ControlSystem(
            (qutip.qeye(2) & N) + strength * ((X & X) + (Y & Y)) / 2, drives, (), -1, 1
        )

    drives = [qutip.expand_operator(op / 2, [2, 2], site) for site in (0, 1) for op in (X, Y)]
    initial, target = qutip.basis([2, 2], [0, 1]), qutip.basis([2, 2], [1, 0])
    options = {"basis": "dressed", "evo_time": 25, "amp_scales": scales, "seed": 0}
    result = state(coupled(0.1), target, initial, ensemble=[coupled(0.2)], **options)
    vectors = np.linalg.eigh(coupled(0.2).drift.full())[1]
    start, aim = (qutip.Qobj(vectors[:, np.argmax(abs(vectors[k]))]) for k in (1, 2))
    true = reference.fidelity(result, aim, start, system=coupled(0.2))
    assert result.goal_achieved and result.member_fidelities[1.0, 0.0, 1] == pytest.approx(true)


def test_electronics_keep_the_granularity_of_the_device():
    chip = ig.devices.read_ibm_backend(PAIR, qubits=[0], levels=2)
    with pytest.raises(ValueError, match="multiples of 8"):
        state(chip, ONE, electronics=ig.Electronics(2 * chips.DT), num_tslots=36)
    assert state(chip, ONE, electronics=ig.Electronics(2 * chips.DT), num_tslots=32).goal_achieved


def test_a_checkpoint_tells_shapes_with_one_start_apart(tmp_path):
    system, options = ig.ControlSystem(0 * Z, [X]), {"evo_time": 4, "checkpoint": tmp_path / "c"}
    state(system, ONE, shape=ig.Shape(lambda t, p: p[0] + 0 * t, [0.0]), **options)
    with pytest.raises(ValueError, match="another problem"):
        state(system, ONE, shape=ig.Shape(lambda t, p: p[0] * t, [0.0]), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.exp(-0.5 * ((t - 2.0137) / 0.003) ** 2) / 0.0075,
        lambda t: 2.0 * (1.004 < t < 3.3337),
        interp1d(np.linspace(0, 5, 9), np.linspace(0, 0.3, 9) ** 2),
    ],
    ids=["kick", "steps", "only within the pulse"],
)
def test_a_function_of_time_is_followed_for_every_member(function):
    drift = qutip.QobjEvo([Z / 2, [X, lambda t: float(function(t))]])
    result = state(qubit(drift), ONE, evo_time=5, num_tslots=5, freq_offsets=[0, 0.02], seed=0)
    edges = np.union1d(np.linspace(0, 5, 10_001), [1.004, 3.3337])
    for (_, offset), fidelity in result.member_fidelities.items():
        ket, times = np.eye(2)[0], (edges[1:] + edges[:-1]) / 2
        fields = np.c_[result.final_amps[times.astype(int)], 0 * times + 0.5 - np.pi * offset]
        fields[:, 0] += [function(t) for t in times]
        paulis = [op.full() for op in (X, Y, Z)]
        for step in expm(-1j * np.tensordot(fields * np.diff(edges)[:, None], paulis, 1)):
            ket = step @ ket
        assert fidelity == pytest.approx(abs(ket[1]) ** 2, abs=1e-6 + result.fidelity_uncertainty)


def test_what_cannot_be_followed_is_refused(tmp_path):
    late_loss = qutip.QobjEvo([5 * Z, [-0.5j * N, lambda t: 0.5 * (t > 3)]])
    with pytest.raises(ValueError, match="not Hermitian at t = 3"):
        state(qubit(late_loss), ONE, evo_time=8)
    feedback = {"s": qutip.SESolver.ExpectFeedback(Z, default=0.0)}
    with pytest.raises(ValueError, match="feedback"):
        qubit(qutip.QobjEvo([Z, [Z, lambda t, s: s.real]], args=feedback))
    state(qubit(qutip.QobjEvo([Z, [Z, lambda t: np.cos(t)]])), ONE, evo_time=2).save(tmp_path / "r")
    with pytest.raises(ValueError, match="samples up to t = 2"):
        state(ig.load_result(tmp_path / "r").system, ONE, evo_time=6)


def test_a_weak_polarisation_is_really_turned():
    start, target = (1 + 0.01 * Z) / 2, (1 + 0.01 * X) / 2
    with pytest.warns(match="optimize_expectation"):
        result = state(qubit(), target, start, evo_time=4, seed=0)
    assert result.goal_achieved and qutip.expect(X, reference.relaxed(result, [], start)) > 0.0099


def test_a_gate_in_another_form():
    hadamard = qutip.gates.snot()
    result = ig.optimize_gate(qubit(), qutip.to_super(hadamard), evo_time=4, seed=0)
    assert reference.gate_fidelity(result, reference.pairs_of(hadamard, [2])) > 0.997
    flip = ig.optimize_gate(qubit(), [(N, 1 - N), (1 - N, N)], evo_time=4, seed=0)
    assert reference.fidelity(flip, qutip.basis(2, 1)) > 0.99
    with pytest.raises(ValueError, match="optimize_gate"):
        state(qubit(), hadamard)


def test_a_master_equation_with_no_losses_says_so():
    with pytest.raises(ValueError, match="no losses"):
        state(qubit(), ONE, master_equation=True, evo_time=4)


def test_a_liouvillian_that_is_physical_on_blocks_only():
    jx, jy, jz = piqs.jspin(4)
    drift, start = piqs.Dicke(4, jz * jz, dephasing=0.05).liouvillian(), piqs.dicke(4, 2, 2)
    system = ig.ControlSystem(drift, [jx, jy], (), -3, 3)
    result = ig.optimize_expectation(system, jz, start, False, -1.5, evo_time=2, seed=0)
    final = reference.relaxed(result, [], start, None, (drift, [jx, jy]))
    assert result.goal_achieved and result.expectation == pytest.approx(qutip.expect(jz, final))
    with pytest.raises(ValueError, match="coherence between sectors"):
        ig.optimize_expectation(system, jz, qutip.Qobj(np.ones(9) / 3))


def test_a_liouvillian_of_a_qobjevo_has_its_controls():
    moving = qutip.QobjEvo([Z, [X, lambda t: 0.2], [Y, lambda t: t]])
    generator = qutip.liouvillian(moving, [0.1 * qutip.destroy(2)])
    result = state(generator, ONE, evo_time=3, num_tslots=12, fid_err_targ=0.05, seed=0)
    final = reference.relaxed(result, [0.1 * qutip.destroy(2)], None, None, (Z, [X, Y]))
    assert result.fidelity == pytest.approx(final[1, 1].real)


def test_a_magnitude_bounds_a_pair_that_varies():
    controls = [qutip.QobjEvo([X, lambda t: 1 + 0.3 * np.cos(t)]), Y]
    result = state(ig.ControlSystem(0 * Z, controls), ONE, max_magnitude=0.5, evo_time=3, seed=0)
    assert result.goal_achieved and np.hypot(*result.final_amps.T).max() <= 0.5 + 1e-12


def test_contradictions_and_hidden_inputs_are_refused():
    content = chips.configuration(line(2))
    content["hamiltonian"]["vars"]["jq1q0"] = 0.5
    with pytest.raises(ValueError, match="two couplings"):
        ig.devices.read_ibm_backend(content)
    with pytest.raises(ValueError, match="one input and one output"):
        ig.Electronics.from_lti(1, signal.StateSpace(-np.eye(2), np.eye(2), [[1, 0.1]], [[0, 0]]))


@pytest.mark.slow
def test_auto_takes_by_grape_what_no_sweep_can():
    couplings = [(0.05 * (X & X), edge) for edge in line(17)]
    controls = [(op, site) for site in range(17) for op in (X, Y)]
    system = ig.ControlSystem.from_terms([2] * 17, couplings, controls, (), -1, 1)
    assert state(system, ghz(17), callback=lambda _: True, num_tslots=4).strategy == "grape"


def test_a_stop_is_seen_while_members_are_set_up(monkeypatch):
    from qutip_igrape._model import ensemble

    built, doubled = [], ensemble.doubled

    def slowly(*arguments):
        built.append(arguments)
        time.sleep(1.0 * (len(built) == 1))
        return doubled(*arguments)

    monkeypatch.setattr(ensemble, "doubled", slowly)
    options = {"c_ops": "device", "master_equation": True, "num_tslots": 4, "max_wall_time": 0.2}
    result = state(chain(2), ghz(2), amp_scales=[0.9, 0.95, 1, 1.05], **options)
    assert "wall time" in result.termination_reason and len(built) <= 1 + 4  # the check has four
