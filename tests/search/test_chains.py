"""GRAPE on a matrix product state, against whole kets and free fermions."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import problems
import qutip_igrape as ig
import reference
from qutip_igrape._engine.chain import ChainPropagator
from qutip_igrape._model.chain import ChainModel
from qutip_igrape._model.convert import read_state
from qutip_igrape._replay.chain_check import ChainCheck
from systems import X, Y, Z, line


def uneven_chain(rng):
    """Sites of several sizes, with couplings that do not commute and reach past a neighbour."""
    dims = [2, 3, 2, 2]

    def term(*sites):
        return 0.3 * qutip.rand_herm([dims[site] for site in sites], 1.0, seed=rng), sites

    drift = [term(0, 1), term(1, 2), term(2, 3), term(0, 2), term(1)]
    return ig.ControlSystem.from_terms(dims, drift, [[term(0), term(2)], term(1), term(3)])


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([100, 101]))
def test_the_overlap_and_its_gradient_are_those_of_the_ket(seed, steps):
    rng = np.random.default_rng(seed)
    system, amps, taus = uneven_chain(rng), rng.normal(size=(5, 3)), np.full(5, 0.2)
    kets = [qutip.rand_ket(system.dims, seed=rng) for _ in range(2)]
    model = ChainModel(system._model, 1.0)
    start, aim = (model.as_array(read_state("ket", ket, system.dims), 6) for ket in kets)
    propagator = ChainPropagator(model.chain(3), start, aim, steps, lambda: None, 1)

    def fidelity(pulse):
        return abs(propagator.propagate(start, pulse, taus, True)[0]) ** 2

    exact = np.vdot(
        kets[1].full(), reference.play(system.drift, system.controls, amps, 0.2, kets[0])
    )
    assert fidelity(amps) == pytest.approx(abs(exact) ** 2, abs=1e-3)
    gradient = propagator.gradient(propagator.propagate(start, amps, taus, True))
    step = 1e-4 * rng.normal(size=amps.shape)
    change = (fidelity(amps + step) - fidelity(amps - step)) / 2
    assert np.vdot(gradient, step) == pytest.approx(change, rel=1e-3)


def backed_by_its_uncertainty(result):
    replay = replace(result._replay)
    check = ChainCheck(replay).check(replay.ends.members, None, None, 2)
    return abs(1 - check.errors[0] - result.fidelity) <= check.uncertainty < 0.01


@pytest.mark.parametrize("lines", [None, ig.Electronics.gaussian(0.004, 50.0)])
def test_a_cat_on_ten_atoms(lines, tmp_path):
    problem = problems.atom_chain(10) | {"fid_err_targ": 0.03, "electronics": lines, "seed": 0}
    result = ig.optimize_state_igrape(**problem, max_bond=8)
    reference.agrees(result, reference.fidelity(result, problem["target"], lines=lines), 0.97)
    assert backed_by_its_uncertainty(result)
    result.save(tmp_path / "cat")
    assert ig.load_result(tmp_path / "cat").options["max_bond"] == 8


def test_a_state_that_outgrows_its_bond_says_so():
    drift = [(X & X, pair) for pair in line(8)] + [(0.7 * Z, site) for site in range(8)]
    system = ig.ControlSystem.from_terms(
        [2] * 8, drift, [[(Y, s) for s in range(8)]], (), -0.5, 0.5
    )
    target = qutip.basis([2] * 8, [1] * 8)
    result = ig.optimize_state_igrape(system, target, evo_time=20, max_bond=2, seed=0)
    assert "entanglement outgrows max_bond=2" in result.termination_reason
    assert result.fidelity == pytest.approx(reference.fidelity(result, target), abs=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evo_time": None}, "needs a fixed duration"),
        ({"max_bond": 1}, "need 2"),
        ({"max_bond": 0}, "max_bond"),
        ({"max_bond": 10**5}, "smaller max_bond"),
        ({"free_phases": True}, "max_bond cannot be combined with free_phases"),
    ],
)
def test_what_a_chain_cannot_take_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ig.optimize_state_igrape(**(problems.atom_chain(10) | {"max_bond": 8} | options))


@pytest.mark.slow
def test_the_uncertainty_covers_a_ket_of_sixteen_atoms():
    result = ig.optimize_state_igrape(
        **problems.atom_chain(16), fid_err_targ=0.03, max_bond=12, seed=0
    )
    assert result.goal_achieved and backed_by_its_uncertainty(result)


@pytest.mark.slow
def test_the_uncertainty_covers_free_fermions_on_forty_sites():
    """Under an XX chain and fields along z, the overlap of two product states is a determinant."""
    import quimb.tensor as qtn

    count = 40
    drift = [(((X & X) + (Y & Y)) / 2, pair) for pair in line(count)]
    fields = [[(qutip.num(2), site) for site in range(k, count, 4)] for k in range(4)]
    system = ig.ControlSystem.from_terms([2] * count, drift, fields, (), -12, 12)
    initial, target = (qtn.MPS_computational_state(bits * 10) for bits in ("1000", "0100"))
    options = {"evo_time": 2.0, "fid_err_targ": 0.2, "max_bond": 12, "seed": 0}
    result = ig.optimize_state_igrape(system, target, initial, **options)
    hopping, unitary = np.eye(count, k=1) + np.eye(count, k=-1), np.eye(count)
    for row, slots in reference.runs(result.final_amps):
        unitary = expm(-1j * result.dt * slots * (hopping + np.diag(np.tile(row, 10)))) @ unitary
    exact = abs(np.linalg.det(unitary[1::4, ::4])) ** 2
    assert abs(exact - result.fidelity) <= result.fidelity_uncertainty < 0.02 < exact
