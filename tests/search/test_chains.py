"""GRAPE on a matrix product state, against whole kets and free fermions."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.sparse import coo_array

import problems
import qutip_igrape as ig
import reference
from qutip_igrape._engine import mpo
from qutip_igrape._engine.chain import ChainPropagator
from qutip_igrape._inputs.convert import read_state
from qutip_igrape._model.terms import add, embed, scaled
from qutip_igrape._problem import chain
from qutip_igrape._replay.chain_check import ChainCheck
from qutip_igrape._states.chain import ChainEnds, ChainModel
from qutip_igrape._states.states import Observable
from systems import X, Y, Z, line


def uneven_chain(rng):
    """Sites of several sizes, with couplings that do not commute and reach past a neighbour."""
    dims = [2, 3, 2, 2]

    def term(*sites):
        return 0.3 * qutip.rand_herm([dims[site] for site in sites], 1.0, seed=rng), sites

    drift = [term(0, 1), term(1, 2), term(2, 3), term(0, 2), term(1)]
    return ig.ControlSystem.from_terms(dims, drift, [[term(0), term(2)], term(1), term(3)])


@pytest.mark.slow
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.booleans(), st.sampled_from([6, 9]))
def test_the_error_and_its_gradient_are_those_of_the_ket(seed, is_overlap, bond):
    rng = np.random.default_rng(seed)
    system, amps, taus = uneven_chain(rng), rng.normal(size=(5, 3)), np.full(5, 0.2)
    kets = [qutip.rand_ket(system.dims, seed=rng) for _ in range(2)]
    initial, target = (read_state("ket", ket, system.dims) for ket in kets)
    final = reference.play(system.drift, system.controls, amps, 0.2, kets[0]).ravel()
    exact = 1 - abs(np.vdot(kets[1].full(), final)) ** (2 / 4)
    if not is_overlap:
        target = Observable(scaled(add([system._model.drift, {(): coo_array([[5.0]])}]), 0.1), 0, 0)
        exact = 0.5 + 0.1 * np.vdot(final, system.drift.full() @ final).real
    line = ChainModel(system._model, 1.0)
    start, aim = ChainEnds(line, initial, target).packed(bond)
    propagator = ChainPropagator(line.chain(100, 1e-6), start, aim, lambda: None, 1)

    def error(pulse):
        return abs(propagator.propagate(None, pulse, taus, True)[1]) ** 2

    assert error(amps) == pytest.approx(exact, abs=3e-4)
    gradient = propagator.gradient(-propagator.propagate(None, amps, taus, True))
    step = 1e-4 * rng.normal(size=amps.shape)
    change = (error(amps + step) - error(amps - step)) / 2
    assert np.vdot(gradient, step) == pytest.approx(change, rel=1e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.lists(st.sets(st.integers(0, 4), min_size=1, max_size=3), min_size=1))
def test_an_operator_holds_every_term(seed, supports):
    rng = np.random.default_rng(seed)
    terms = {
        tuple(sorted(sites)): coo_array(qutip.rand_herm(2 ** len(sites), 1.0, seed=rng).full())
        for sites in supports[:6]
    }

    def dense(operator):
        whole = np.ones((1, 1, 1))
        for tensor in operator:
            whole = np.einsum("rca,aijb->ricjb", whole, tensor)
            whole = whole.reshape(2 * len(whole), 2 * len(whole), -1)
        return whole[..., 0]

    total = embed(terms, [2] * 5).toarray()
    assert np.allclose(dense(mpo.sum_of(terms, 5, 2)), total, atol=1e-10)
    there, back = (dense(mpo.evolution(terms, 5, 2, 1e-3, 1e-12, way)) for way in (False, True))
    assert np.allclose(back @ there, expm(-2e-3j * total), atol=1e-7)


def backed_by_its_uncertainty(result):
    replay = replace(result._replay)
    check = ChainCheck(replay).check(replay.ends.members, None, None, 2)
    return abs(check.errors[0] - result._error) <= check.uncertainty < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("lines", [None, ig.Electronics.gaussian(0.004, 50.0)])
def test_a_cat_on_ten_atoms(lines, tmp_path):
    problem = problems.atom_chain(10) | {"fid_err_targ": 0.03, "electronics": lines, "seed": 0}
    result = ig.optimize_state_igrape(**problem, max_bond=8)
    reference.agrees(result, reference.fidelity(result, problem["target"], lines=lines), 0.97)
    assert backed_by_its_uncertainty(result)
    result.save(tmp_path / "cat")
    assert ig.load_result(tmp_path / "cat").options["max_bond"] == 8


@pytest.mark.slow
def test_the_check_has_a_larger_bond_than_the_search(caplog, tmp_path):
    problem = problems.atom_chain(6) | {"fid_err_targ": 0.05, "seed": 0}
    result = ig.optimize_state_igrape(**problem, max_bond=16)
    result.steps[0]._record["bond"] = 16
    result.save(tmp_path / "cat")
    with caplog.at_level("INFO", "qutip_igrape"):
        assert backed_by_its_uncertainty(ig.load_result(tmp_path / "cat"))
    assert "at bond 24" in caplog.text and "at bond 16" not in caplog.text


def test_a_state_that_outgrows_its_bond_says_so():
    drift = [(X & X, pair) for pair in line(8)] + [(0.7 * Z, site) for site in range(8)]
    system = ig.ControlSystem.from_terms(
        [2] * 8, drift, [[(Y, s) for s in range(8)]], (), -0.5, 0.5
    )
    target = qutip.basis([2] * 8, [1] * 8)
    result = ig.optimize_state_igrape(system, target, evo_time=20, max_bond=2, seed=0)
    assert "entanglement outgrows max_bond=2" in result.termination_reason
    assert result.fidelity == pytest.approx(reference.fidelity(result, target), abs=1e-8)


@pytest.mark.slow
def test_the_lowest_energy_of_eight_spins():
    problem = problems.ising_ramp(8)
    result = ig.optimize_expectation(**problem, max_bond=8, seed=0)
    energy = result.target
    final = reference.play(
        result.system.drift, result.system.controls, result.final_amps, result.dt, result.initial
    ).ravel()
    assert result.expectation == pytest.approx(np.vdot(final, energy.full() @ final).real, abs=1e-8)
    assert result.expectation < 0.998 * energy.eigenenergies()[0]
    assert result.expectation_uncertainty == 0 and backed_by_its_uncertainty(result)


@pytest.mark.slow
def test_auto_takes_a_chain_and_falls_back_on_the_ket(monkeypatch):
    monkeypatch.setattr(chain, "LEAST_DIM", 2**10)
    problem = problems.atom_chain(10) | {"fid_err_targ": 0.03, "seed": 0}
    result = ig.optimize_state_igrape(**problem)
    assert result.goal_achieved and result.options["max_bond"] == chain.DEFAULT_BOND
    monkeypatch.setattr(chain, "DEFAULT_BOND", 2)
    result = ig.optimize_state_igrape(**problem | {"fid_err_targ": 0.015})
    assert result.goal_achieved and result.options["max_bond"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evo_time": "shortest"}, "needs a fixed duration"),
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


@pytest.mark.slow
def test_an_energy_of_forty_spins_against_free_fermions(tmp_path):
    """The Ising chain in a transverse field turns Majorana operators into one another."""
    count = 40
    problem = problems.ising_ramp(count)
    result = ig.optimize_expectation(**problem, seed=0)

    def generator(field):
        steps = np.tile([field, 1.0], count)[:-1]
        return 2 * (np.diag(steps, 1) - np.diag(steps, -1))

    covariance = (generator(1.0) - generator(0.0)) / 2
    for (field,), slots in reference.runs(result.final_amps):
        turn = expm(generator(field) * result.dt * slots)
        covariance = turn @ covariance @ turn.T
    exact = -np.vdot(generator(problems.ISING_FIELD), covariance) / 4
    lowest = -abs(np.linalg.eigvals(generator(problems.ISING_FIELD))).sum() / 4
    assert abs(exact - result.expectation) <= result.expectation_uncertainty < 0.05
    assert exact < 0.995 * lowest
    result.save(tmp_path / "ramp")
    loaded = ig.load_result(tmp_path / "ramp")
    assert loaded.expectation_uncertainty == pytest.approx(result.expectation_uncertainty)


@pytest.mark.slow
def test_the_uncertainty_covers_a_ket_of_twenty_atoms():
    result = ig.optimize_state_igrape(**problems.atom_chain(20), fid_err_targ=0.03, seed=0)
    assert result.goal_achieved and not result.fidelity_uncertainty
    assert backed_by_its_uncertainty(result)


def test_a_square_array_needs_no_duration():
    n = qutip.num(2)
    places = list(np.ndindex(3, 3))
    pairs = itertools.combinations(range(9), 2)
    drift = [(50 / math.dist(places[i], places[j]) ** 6 * (n & n), (i, j)) for i, j in pairs]
    lasers = [[(own, i) for i in range(9)] for own in (qutip.sigmax() / 2, -n)]
    atoms = ig.ControlSystem.from_terms([2] * 9, drift, lasers, (), [0, -60], [15, 60])
    board = qutip.basis([2] * 9, [1, 0] * 4 + [1])
    result = ig.optimize_state_igrape(atoms, board, max_bond=12, fid_err_targ=0.1, seed=0)
    assert result.goal_achieved
    assert reference.fidelity(result, board) == pytest.approx(result.fidelity, abs=1e-6)
