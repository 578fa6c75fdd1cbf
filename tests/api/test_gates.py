"""Gates, and targets on part of a register."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qutip.core import gates

import problems
import qutip_igrape as ig
import reference
from problems import transmons
from systems import X, chain, ghz, random_ket

FOURIER = qutip.Qobj(np.fft.ifft(np.eye(8), norm="ortho"), dims=[[2] * 3] * 2)


def made(system, gate, **options):
    result = ig.optimize_gate(system, gate, seed=0, **options)
    pairs = gate if isinstance(gate, list) else reference.pairs_of(qutip.Qobj(gate), system.dims)
    least = 1 - options.get("fid_err_targ", 3e-3)
    reference.agrees(result, reference.gate_fidelity(result, pairs), least)
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"fid_err_targ": 1e-4}, {"bandwidth": 0.3, "dt": 0.2}], ids=str
)
def test_cnot_with_leakage_as_error(options):
    assert made(transmons(2), gates.cnot(), **options).evo_time < 50


@pytest.mark.parametrize("gate", [gates.toffoli(), FOURIER.full()], ids=["toffoli", "fourier"])
def test_three_qubits(gate):
    made(transmons(3, 2), gate)


@settings(max_examples=8)
@given(st.integers(1, 2), st.integers(0, 10**6))
def test_random_unitaries(n, seed):
    made(chain(n), qutip.rand_unitary([2] * n, seed=seed))


@pytest.mark.slow
def test_a_robust_gate():
    result = made(transmons(1), gates.snot(), amp_scales=[0.9, 1, 1.1])
    pairs = reference.pairs_of(gates.snot(), [3])
    assert min(reference.gate_fidelity(result, pairs, scale) for scale in (0.9, 1.1)) >= 0.997


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the pulse relies")
def test_a_logical_gate_given_as_pairs():
    made(**problems.binomial_code_flip(8))


def test_a_gate_on_two_sites_of_many():
    result = ig.optimize_gate(transmons(100, 2), (gates.cnot(), (41, 40)), seed=0)
    assert np.flatnonzero(result.final_amps.any(axis=0)).tolist() == [80, 81, 82, 83]
    pair = transmons(2, 2)
    amps = np.hstack([result.final_amps[:, [82, 83, 80, 81]], result.coupler_amps[:, [40]]])
    played = pair.drift, pair.controls + pair.couplers, amps, result.dt
    pairs = reference.pairs_of(gates.cnot(), [2, 2])
    overlaps = [np.vdot(after.full(), reference.play(*played, before)) for before, after in pairs]
    reference.agrees(result, abs(np.mean(overlaps)) ** 2)


def test_a_gate_is_simulated_saved_and_resumed(tmp_path):
    c_ops, options = (
        [0.03 * qutip.destroy(2)],
        {"evo_time": 4, "checkpoint": tmp_path / "checkpoint"},
    )
    result = made(chain(1), X, c_ops=c_ops, **options)
    channel = qutip.propagator(
        result.hamiltonian(),
        result.evo_time,
        c_ops,
        options={"max_step": 0.01, "rtol": 1e-10, "atol": 1e-12},
    )
    assert result.noisy_fidelity == pytest.approx(qutip.process_fidelity(channel, X), abs=1e-6)
    result.save(tmp_path / "gate")
    loaded = ig.load_result(tmp_path / "gate")
    assert loaded.target == [qutip.basis(2, 1), qutip.basis(2, 0)]
    assert loaded.fidelity_at(1.02) == result.fidelity_at(1.02)
    again = made(chain(1), X, c_ops=c_ops, callback=pytest.fail, **options)
    assert np.array_equal(again.final_amps, result.final_amps)


def test_compare_takes_a_gate():
    found = ig.compare(chain(1), X, methods=["grape", "stock"], seeds=1, num_tslots=30).contenders
    assert found["grape"].successes == found["stock"].successes == (True,)


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        (2 * gates.cnot(), "not a unitary"),
        (gates.toffoli(), "lowest levels"),
        ((X, 5), "sites of gate"),
        ("cnot", "must be a unitary"),
        ([(ghz(2), ghz(2)), (ig.targets.w(2), ghz(2))], "orthonormal"),
    ],
)
def test_bad_gates(gate, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ig.optimize_gate(chain(2), gate)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the pulse relies")
@pytest.mark.parametrize(
    ("system", "target", "sites"),
    [(problems.cavity(10), qutip.basis(10, 3), [0]), (chain(4), random_ket([2, 2], 0), [3, 1])],
    ids=["cavity", "out-of-order"],
)
def test_a_state_of_some_sites(system, target, sites):
    result = ig.optimize_state_igrape(system, target, subsystem=sites, seed=0)
    reduced = (
        reference.relaxed(result, []).ptrace(sites).permute(np.argsort(np.argsort(sites)).tolist())
    )
    reference.agrees(result, qutip.expect(reduced, target).real)
    assert ig.simulate(result, []).fidelity == pytest.approx(result.fidelity, abs=1e-6)


def test_a_gate_gets_as_many_variables_as_it_needs():
    fourier = qutip.Qobj(np.fft.ifft(np.eye(16), norm="ortho"), dims=[[2] * 4] * 2)
    system = problems.transmons(4, 2)
    result = ig.optimize_gate(system, fourier, num_tslots=300, evo_time=150, seed=0)
    reference.agrees(result, reference.gate_fidelity(result, reference.pairs_of(fourier, [2] * 4)))
