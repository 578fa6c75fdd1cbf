"""The sweep on any coupling graph, with inner cuts and always-on couplings."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import lattices
import problems
import qutip_igrape as ig
import reference
from lattices import grid, on_transmons
from systems import EXCHANGE, X, Y, ghz, solved

lattice = ig.devices.transmon_lattice
STAR = [(3, 0), (3, 1), (3, 2), (2, 4), (3, 5), (5, 6)]


def swept(system, target, **options):
    result = ig.optimize_state_igrape(system, target, **({"seed": 0} | options))
    assert result.strategy == "sweep"
    return result


@pytest.mark.parametrize(
    ("edges", "levels", "zz", "longest"),
    [
        pytest.param(grid(10, 10), 3, 0, 260, marks=pytest.mark.slow),
        pytest.param(lattices.heavy_hex(3, 7), 3, 0, 260, marks=pytest.mark.slow),
        (grid(4, 4), 2, 1e-4, 200),
    ],
    ids=["grid", "heavy-hex", "zz"],
)
def test_ghz_fans_out(edges, levels, zz, longest):
    n = 1 + np.max(edges)
    result = swept(lattice(edges, levels, zz=zz), ghz(n, levels=levels, mps=True))
    reference.agrees(result, on_transmons(result, edges, levels, zz).ghz_fidelity())
    assert result.evo_time <= longest
    assert levels == 2 or on_transmons(result, edges, 8).ghz_fidelity() > 0.997


@pytest.mark.parametrize(("edges", "longest"), [(grid(1, 30), 60), (grid(4, 4), 90)])
def test_graph_states_take_a_time_that_does_not_grow(edges, longest):
    result = swept(lattice(edges, 2), ig.targets.graph_state(edges, network=True))
    reference.agrees(result, on_transmons(result, edges, 2).graph_fidelity())
    assert result.evo_time <= longest


@pytest.mark.slow
def test_a_gapped_ground_state_is_cut_inside():
    target = lattices.ising_ground_state(24, field=3)
    result = swept(lattice(grid(1, 24), 2), target)
    reference.agrees(result, on_transmons(result, grid(1, 24), 2).fidelity(target))
    assert any(step.cost_name == "purity" for step in result.steps)


def test_an_ising_register_with_no_switch():
    result = swept(**problems.ising_chain(16))
    reference.agrees(result, lattices.on_ising_chain(result, 16).ghz_fidelity())


@settings(max_examples=8)
@given(st.integers(4, 7), st.sampled_from([0, 2e-4]), st.booleans(), st.integers(0, 10**6))
def test_random_graphs_against_the_full_state(n, zz, is_ghz, seed):
    rng = np.random.default_rng(seed)
    names = rng.permutation(n).tolist()
    edges = {tuple(sorted((names[k], names[rng.integers(k)]))) for k in [*range(1, n), n - 1]}
    edges, target = sorted(edges), ghz(n) if is_ghz else ig.targets.w(n)
    result = solved(lattice(edges, 2, zz=zz), target, strategy="sweep")
    contracted = on_transmons(result, edges, 2, zz).fidelity(
        (ghz if is_ghz else ig.targets.w)(n, mps=True)
    )
    assert contracted == pytest.approx(result.fidelity, abs=1e-9)


@pytest.mark.slow
def test_relaxation_by_contraction_is_the_master_equation(monkeypatch):
    edges, dims = STAR[:3], [3] * 4
    result = solved(lattice(edges), ghz(4, levels=3), strategy="sweep")
    local = [(op, s) for s in range(4) for op in (0.03 * qutip.create(3), 0.02 * qutip.num(3))]
    state = reference.relaxed(result, [qutip.expand_operator(op, dims, s) for op, s in local])
    monkeypatch.setattr("qutip_igrape._replay.relaxed.MAX_DIM", 27)
    experiment = ig.simulate(result, local)
    assert experiment.state is None
    assert experiment.fidelity == pytest.approx(qutip.expect(state, result.target).real, abs=1e-7)
    inside = state.diag().real.reshape(dims)[:2, :2, :2, :2].sum()
    assert experiment.leakage == pytest.approx(1 - inside, abs=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"bandwidth": 0.2, "dt": 0.25}, {"amp_scales": [1, 1.01]}, {"c_ops": "device"}],
    ids=str,
)
@pytest.mark.slow
def test_the_other_options_work_on_a_lattice(options):
    edges = grid(3, 3)
    result = swept(lattice(edges, 2), ghz(9, mps=True), **options)
    reference.agrees(result, on_transmons(result, edges, 2).ghz_fidelity())
    assert (result.noisy_fidelity is not None) == ("c_ops" in options)


def test_checkpoints_executors_and_files(tmp_path):
    edges = grid(4, 4)
    problem = lattice(edges, 2), ig.targets.graph_state(edges, network=True)
    whole, path = swept(*problem), tmp_path / "checkpoint"
    stopped = swept(*problem, checkpoint=path, callback=lambda now: now.stage == 2)
    assert not stopped.goal_achieved
    with ThreadPoolExecutor(2) as pool:
        resumed = swept(*problem, checkpoint=path, executor=pool)
    assert np.array_equal(resumed.final_amps, whole.final_amps)
    whole.save(tmp_path / "result")
    loaded = ig.load_result(tmp_path / "result")
    assert loaded.fidelity_at(1.0) == pytest.approx(whole.fidelity, abs=1e-12)
    assert abs(loaded.target.H @ problem[1]) == pytest.approx(1)
    ig.io.write_openpulse(loaded, tmp_path / "pulse.qasm")
    assert (tmp_path / "pulse.qasm").read_text().count("play(") == 16 + len(edges)


def test_always_on_exchange_gets_a_reason():
    bonds, drives = (
        [(EXCHANGE, e) for e in grid(1, 60)],
        [(p, k) for k in range(60) for p in (X, Y)],
    )
    with pytest.raises(ValueError, match="always-on couplings tie 60 sites"):
        ig.optimize_state_igrape(problems.bounded([2] * 60, bonds, drives, 1), ghz(60, mps=True))


@pytest.mark.parametrize("edges", [[], [(0, 0)], [(0, 1, 2)], [(0, -1)], "0 1"])
def test_bad_edges(edges):
    with pytest.raises((ValueError, TypeError), match="edges"):
        lattice(edges)
