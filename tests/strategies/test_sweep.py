import numpy as np
import pytest
import quimb.tensor as qtn
import qutip

import qutip_igrape as ig
import reference
from systems import X, Z, chain, ghz, qubits, random_ket, solved, truthful


def swept(system, target, device=None, **options):
    result = ig.optimize_state_igrape(system, target, seed=0, **options)
    assert result.strategy == "sweep"
    reference.agrees(result, reference.chain_fidelity(result, target, **(device or {})))
    return result


def test_twelve_qubits_in_the_papers_time():
    result = solved(chain(12), ghz(12), num_tslots=1900)
    assert (result.strategy, result.evo_time) == ("sweep", pytest.approx(95))
    as_mps = reference.chain_fidelity(result, ghz(12, mps=True))
    assert as_mps == pytest.approx(result.fidelity, abs=1e-9)


@pytest.mark.slow
def test_a_hundred_qubits():
    result = swept(chain(100), ghz(100, mps=True))
    assert result.evo_time <= 800
    assert max(len(step.sites) for step in result.steps) == 2
    assert result.target.L == result.initial.L == 100
    for full_space in (result.hamiltonian, lambda: result.system.drift, lambda: ghz(100)):
        with pytest.raises(ValueError, match="GB of memory"):
            full_space()


@pytest.mark.parametrize("target", [ig.targets.w, ig.targets.cluster])
def test_named_states(target):
    swept(chain(21), target(21, mps=True))


def test_the_window_follows_the_rank():
    result = swept(chain(12), qtn.MPS_rand_state(12, 4, dtype=complex, seed=1))
    assert len(result.steps[0].sites) == 3


@pytest.mark.slow
def test_a_dmrg_ground_state_is_truncated_within_the_budget():
    dmrg = qtn.DMRG2(qtn.MPO_ham_ising(14, j=-4, bx=3), bond_dims=[8, 16], cutoffs=1e-12)
    dmrg.solve(tol=1e-8)
    result = swept(chain(14), dmrg.state)
    assert 2 ** (len(result.steps[4].sites) - 1) < dmrg.state.max_bond()


def test_transmons_with_leakage():
    device = {"levels": 3, "frame": "resonant", "coupling": 0.02}
    swept(chain(20, max_drive=0.05, **device), ghz(20, levels=3, mps=True), device)


GRID = [(i, i + 1) for i in range(9) if i % 3 < 2] + [(i, i + 3) for i in range(6)]
SHUFFLED_RING = [(0, 4), (4, 2), (2, 6), (6, 1), (1, 5), (5, 3), (3, 0)]


@pytest.mark.parametrize(("n", "bonds"), [(9, GRID), (7, SHUFFLED_RING)], ids=["grid", "ring"])
def test_any_graph_with_a_path(n, bonds):
    target = ig.targets.random_circuit(n, 1, seed=1, mps=True)
    result = ig.optimize_state_igrape(qubits(n, bonds), target, strategy="sweep", seed=0)
    reference.agrees(result, reference.fidelity(result, ig.targets.random_circuit(n, 1, seed=1)))


def test_waiting_sites_keep_their_drift():
    assert solved(qubits(8, field=X + Z), ig.targets.w(8)).strategy == "sweep"


def test_sites_that_are_entangled_with_nothing():
    target = qutip.tensor(
        random_ket([2], 1), ghz(3), random_ket([2], 2), ghz(2), random_ket([2], 3)
    )
    solved(chain(8), target, strategy="sweep")


def test_from_one_entangled_state_to_another():
    assert solved(chain(8), ig.targets.w(8), ghz(8), strategy="sweep").strategy == "sweep"


def test_a_stalled_window_widens_and_the_total_is_kept():
    result = ig.optimize_state_igrape(
        chain(6), ghz(6), strategy="sweep", num_tslots=40, seed=0, polish=False
    )
    assert len(result.steps[0].sites) == 3
    assert truthful(result, ghz(6)).num_tslots == 40


def test_too_entangled_falls_back_or_names_the_cut():
    stop = {"strategy": "sweep", "callback": lambda _: True, "seed": 0}
    result = ig.optimize_state_igrape(chain(11), random_ket([2] * 11, 0), **stop)
    assert result.strategy == "bisect"
    assert "Schmidt rank" in result.strategy_reason
    with pytest.raises(ValueError, match=r"Schmidt rank \d+ at the cut between sites \d+ and \d+"):
        ig.optimize_state_igrape(chain(60), qtn.MPS_rand_state(60, 48, seed=0))


def test_matrix_product_states_are_checked():
    with pytest.raises(ValueError, match="5 sites"):
        ig.optimize_state_igrape(chain(4), ghz(5, mps=True))
    doubled = 2 * ghz(4, mps=True)
    before = [array.copy() for array in doubled.arrays]
    with pytest.warns(UserWarning, match="norm 2"):
        truthful(ig.optimize_state_igrape(chain(4), doubled, seed=0), ghz(4))
    assert all(map(np.array_equal, before, doubled.arrays))
