"""Pulses from elsewhere, pulses in a row, and a whole NMR experiment."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import chips
import qutip_igrape as ig
import reference
from systems import X, Y, Z

CNOT = qutip.gates.cnot()
SPIN = ig.devices.nmr_system([0], [[0]], ["1H"])
PAIR = ig.devices.nmr_system([0, 0], {(0, 1): 215}, ["1H", "13C"], t1=5, t2=0.5)
HARD_90 = [[10e3, 0]]
TIGHT = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}


def solved(system, amps, dt, state):
    for row in amps:
        hamiltonian = system.drift + sum(u * c for u, c in zip(row, system.controls))
        state = qutip.sesolve(hamiltonian, state, [0, dt], options=TIGHT).final_state
    return state


def test_hard_pulses_and_a_wait():
    amps = np.array([[10e3, 0, 0, 10e3], *[[0] * 4] * 93, [0, 10e3, 0, 0]])
    target = qutip.rand_ket([2, 2], seed=0)
    result = ig.check_pulse(PAIR, [amps[:1], 93 * 25e-6, amps[-1:].tolist()], target, 25e-6)
    true = abs(target.overlap(solved(PAIR, amps, 25e-6, qutip.basis([2, 2])))) ** 2
    assert result.fidelity == pytest.approx(true, abs=1e-6)
    assert np.array_equal(result.final_amps, amps) and not result.goal_achieved
    assert ig.check_pulse(SPIN, [HARD_90, HARD_90], X, 25e-6).goal_achieved


def test_a_bruker_shape(tmp_path):
    designed = ig.optimize_gate(SPIN, qutip.gates.snot(), seed=0)
    shape = ig.io.read_bruker(*ig.io.write_bruker(designed, tmp_path))
    amps = shape.amps(shape.peak_field)
    assert amps == pytest.approx(designed.final_amps, abs=1e-3)
    result = ig.check_pulse(SPIN, amps, qutip.gates.snot(), designed.dt, amp_scales=[0.9, 1])
    assert result.fidelity == pytest.approx(designed.fidelity, abs=1e-6)
    assert not result.goal_achieved


def test_a_pulse_past_the_bounds_is_played_as_it_is():
    result = ig.check_pulse(SPIN, [[20e3, 0]], X, 25e-6)
    assert result.fidelity == pytest.approx(1) and result.final_amps[0, 0] == 20e3
    assert not result.goal_achieved and "bound" in result.termination_reason


@pytest.fixture(scope="module")
def cnot():
    return ig.optimize_gate(PAIR, CNOT, free_phases=True, fid_err_targ=1e-3, seed=0)


def test_two_gates_with_free_phases(cnot):
    twice = ig.check_pulse(PAIR, [cnot, cnot], qutip.qeye([2, 2]))
    pairs = reference.pairs_of(qutip.qeye([2, 2]), [2, 2])
    assert twice.phases == pytest.approx(2 * cnot.phases) and abs(cnot.phases).max() > 0.1
    assert twice.fidelity == pytest.approx(reference.gate_fidelity(twice, pairs))
    assert twice.fidelity > 0.995


@pytest.mark.slow
def test_each_tone_follows_its_qubit():
    chip = ig.devices.read_ibm_backend(chips.configuration([(0, 1)]))
    cnot = ig.optimize_gate(
        chip, CNOT, free_phases=True, num_tslots=1536, fid_err_targ=1e-3, seed=0
    )
    twice = ig.check_pulse(chip, [cnot, cnot], qutip.qeye([2, 2]))
    assert twice.fidelity > 0.99


def test_with_no_target_all_else_works(cnot, tmp_path):
    result = ig.check_pulse(PAIR, [1e-3, np.full((3, 4), 1e3)], dt=1e-5)
    assert np.isnan(result.fidelity) and result.target is None and "nan" not in str(result)
    result.save(tmp_path / "r")
    assert ig.load_result(tmp_path / "r").evo_full_final == result.evo_full_final
    assert ig.io.write_bruker(result, tmp_path) and ig.io.write_csv(result, tmp_path / "c")
    assert "no target" in ig.io.write_openpulse(result, tmp_path / "q").read_text()
    assert ig.simulate(result).state.tr() == pytest.approx(1)
    judged = ig.check_pulse(PAIR, cnot, CNOT, c_ops="device")
    assert ig.simulate(judged).budget["pulse"] == pytest.approx(cnot.fid_err)
    for name in ("pulse", "pulse_spectrum", "populations", "entanglement", "convergence"):
        assert all(getattr(ig.plotting, name)(own).axes for own in (result, judged))
    assert ig.plotting.gate_matrix(judged).axes and ig.plotting.schedule(judged).axes


def test_a_sweep_on_a_large_register():
    chain = ig.devices.transmon_chain(30, levels=2)
    ghz = ig.targets.ghz(30, mps=True)
    result = ig.optimize_state_igrape(chain, ghz, seed=0)
    assert ig.check_pulse(chain, result, ghz).fidelity == pytest.approx(result.fidelity)
    with pytest.raises(ValueError, match="whole ket"):
        ig.check_pulse(chain, np.zeros((1, 60)), ghz, 0.05)


def test_items_that_do_not_fit_are_named(cnot):
    other = ig.devices.nmr_system([0, 0], {(0, 1): 140}, ["1H", "13C"])
    foreign = ig.check_pulse(other, np.zeros((1, 4)), dt=cnot.dt)
    slow = ig.check_pulse(PAIR, np.zeros((1, 4)), dt=1e-4)
    for item, words in [
        (foreign, "another system"),
        (slow, "slots of"),
        (1e-7, "whole slots"),
        (np.ones((2, 3)), "4 columns"),
    ]:
        with pytest.raises(ValueError, match=rf"pulse\[1\] .*{words}"):
            ig.check_pulse(PAIR, [cnot, item])
    with pytest.raises(ValueError, match="dt is needed"):
        ig.check_pulse(SPIN, HARD_90)
    with pytest.raises(TypeError, match="seed is for a search"):
        ig.check_pulse(PAIR, cnot, seed=0)


@settings(max_examples=5)
@given(seed=st.integers(0, 99))
def test_an_experiment_from_any_state(cnot, seed):
    ket = qutip.rand_ket([2, 2], seed=seed)
    assert ig.simulate(cnot, [], initial=ket).fidelity > 0.995
    deviation = 5 * ket.proj() - 1.25
    turn = qutip.Qobj(np.diag(reference.virtual_z(cnot)), dims=deviation.dims)
    loss = [3 * (Z & qutip.qeye(2))]
    final = qutip.mesolve(
        cnot.hamiltonian(), deviation, cnot.time, loss, options=TIGHT | {"normalize_output": False}
    ).final_state
    experiment = ig.simulate(cnot, loss, initial=deviation)
    assert np.isnan(experiment.fidelity)
    assert experiment.state.full() == pytest.approx((turn * final * turn.dag()).full(), abs=1e-5)


def test_on_another_system(cnot):
    other = ig.devices.nmr_system([0, 0], {(0, 1): 200}, ["1H", "13C"])
    true = reference.gate_fidelity(cnot, reference.pairs_of(CNOT, [2, 2]), system=other)
    assert ig.simulate(cnot, system=other).fidelity == pytest.approx(true)
    with pytest.raises(ValueError, match="same sites"):
        ig.simulate(cnot, system=SPIN)
    ideal, real = (ig.devices.transmon_chain(1, levels) for levels in (2, 4))
    flip = ig.optimize_state_igrape(ideal, qutip.basis(2, 1), seed=0)
    true = reference.fidelity(flip, qutip.basis(4, 1), system=real)
    assert ig.simulate(flip, [], system=real).fidelity == pytest.approx(true) != flip.fidelity


def test_a_gradient_leaves_zero_quantum_coherence_of_like_spins():
    system = ig.devices.nmr_system([0, 0, 0], {}, ["1H", "1H", "13C"])
    one = qutip.qeye(2)
    kept = (X & X & one) + (Y & Y & one) + (Z & one & Z)
    lost = (X & one & X) + (Y & one & Y) + (X & one & one)
    wait = ig.check_pulse(system, [1e-5], dt=1e-5)
    assert ig.simulate(wait, initial=kept + lost).crushed() == kept


def test_the_spectrum_of_a_state_in_ppm():
    system = ig.devices.nmr_system([1000.0], [[0]], ["13C"])
    (line,) = ig.plotting.spectrum(Z / 2, "13C", None, system, 400).axes[0].lines
    shifts, signal = line.get_data()
    assert shifts[signal.argmax()] == pytest.approx(1000 / 100.58, abs=1e-3)
