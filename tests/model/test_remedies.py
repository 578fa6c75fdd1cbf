"""Everyday input is taken; and where it is refused, the error's remedy works."""

import subprocess
import sys

import numpy as np
import pytest
import quimb.tensor as qtn
import qutip
from scipy.linalg import expm

import qutip_igrape as ig
import reference

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
QUBIT = ig.ControlSystem(Z / 2, [X / 2, Y / 2], (), -1, 1)
ONE = qutip.basis(2, 1)


def single_precision_hamiltonian():
    vectors = qutip.rand_unitary(4, seed=1).full().astype(np.complex64)
    return (vectors * np.arange(4, dtype=np.float32)) @ vectors.conj().T


def test_operators_in_single_precision():
    matrix = single_precision_hamiltonian()
    assert (matrix != matrix.conj().T).any()
    drift = qutip.Qobj(matrix)
    assert (ig.ControlSystem(drift, [qutip.num(4)]).drift - drift).norm() < 1e-5
    with pytest.raises(ValueError, match=r"rounding: give \(op"):
        ig.ControlSystem(np.pi * drift, [qutip.num(4)])
    assert ig.ControlSystem(np.pi * (drift + drift.dag()) / 2, [qutip.num(4)]).drift.isherm


def test_a_weak_loss_is_not_taken_for_rounding():
    with pytest.raises(ValueError, match="not Hermitian"):
        ig.ControlSystem(qutip.Qobj(np.diag([0, 1 - 1e-8j]).astype(np.complex64)), [X])


def test_a_gate_with_four_decimals():
    typed = np.array([[0.7071, 0.7071], [0.7071, -0.7071]])
    result = ig.optimize_gate(QUBIT, typed, seed=0)
    pairs = reference.pairs_of(qutip.gates.snot(), [2])
    reference.agrees(result, reference.gate_fidelity(result, pairs))


def test_a_decaying_level_by_its_remedy():
    with pytest.raises(ValueError, match="sink"):
        ig.ControlSystem(-0.05j * qutip.num(2), [X / 2])
    drive = (qutip.projection(3, 0, 1) + qutip.projection(3, 1, 0)) / 2
    system = ig.ControlSystem(qutip.qzero(3), [drive], (), -1, 1)
    c_ops = [0.1**0.5 * qutip.projection(3, 2, 1)]
    result = ig.optimize_state_igrape(
        system, qutip.basis(3, 1), c_ops=c_ops, master_equation=True, evo_time=4, max_iter=50
    )
    ket = np.array([1, 0j])
    for (amplitude,) in result.final_amps:
        ket = expm(-1j * result.dt * (amplitude * X / 2 - 0.05j * qutip.num(2)).full()) @ ket
    assert result.fidelity == pytest.approx(abs(ket[1]) ** 2, abs=1e-8)


@pytest.mark.slow
def test_a_reduced_target_by_its_remedy():
    system = ig.ControlSystem(0.01 * (X & X), [X & qutip.qeye(2)], (), -1, 1)
    with pytest.raises(ValueError, match="subsystem"):
        ig.optimize_state_igrape(system, ONE)
    assert ig.optimize_state_igrape(system, ONE, subsystem=[0], seed=0).goal_achieved


@pytest.mark.filterwarnings("ignore:response has a gain")
def test_a_bias_tee_by_its_remedy():
    with pytest.raises(ValueError, match="response="):
        ig.Electronics.from_lti(1.0, ([2e4, 0], [2e4, 1]), 1)
    lines = ig.Electronics(1.0, response=np.diff(np.exp(-np.arange(12) / 2e4), prepend=0))
    result = ig.optimize_state_igrape(QUBIT, ONE, electronics=lines, evo_time=12, seed=0)
    reference.agrees(result, reference.fidelity(result, ONE, lines=lines))


def test_a_network_with_hyper_indices():
    edge = np.array([[1.0, 1.0], [1.0, -1.0]]) / 8**0.25
    network = qtn.TensorNetwork([qtn.Tensor(edge, [f"k{k}", f"k{k + 1}"]) for k in (0, 1)])
    result = ig.optimize_state_igrape(ig.devices.transmon_chain(3, 2), network, seed=0)
    target = qutip.Qobj(np.einsum("ab,bc->abc", edge, edge).ravel())
    reference.agrees(result, reference.fidelity(result, target))


def test_plain_qtrl_with_a_gate_or_with_one_sided_bounds():
    with pytest.raises(ValueError, match="optimize_gate"):
        ig.create_pulse_optimizer(QUBIT, qutip.qeye(2), X, 10, 10)
    system = ig.ControlSystem(Z / 2, [X / 2, Z / 2], (), [0, None], [None, 0])
    generators = ig.create_pulse_optimizer(system, qutip.basis(2, 0), ONE, 20, 10).pulse_generator
    first, second = (generator.gen_pulse() for generator in generators)
    assert first.max() > 0 > second.min()
    assert first.min() >= 0 >= second.max()


@pytest.mark.slow
def test_numba_still_compiles_other_code():
    code = "import numba, qutip_igrape; s = {}; exec('def f(x): return 2 * x', s); "
    code += "assert numba.njit(s['f'])(2.0) == 4"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
