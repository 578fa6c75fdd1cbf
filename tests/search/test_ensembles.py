"""Pulses for many members: offsets and scales, lists of systems, and weights."""

import numpy as np
import pytest

import problems
import qutip_igrape as ig
import reference
from systems import EXCHANGE, X, Y, Z, chain, ghz


def replayed(problem, seed, **options):
    result = ig.optimize_state_igrape(**problem, seed=seed, **options)
    grid = problem["target"], problem["amp_scales"], problem["freq_offsets"]
    found = reference.spin_fidelities(result, *grid).ravel()
    assert np.allclose(list(result.member_fidelities.values()), found, rtol=0, atol=1e-9)
    assert np.hypot(*result.final_amps.T).max() <= problem["max_magnitude"] * (1 + 1e-12)
    return result, found


@pytest.mark.parametrize("seed", range(5))
def test_broadband_excitation(seed):
    result, found = replayed(problems.broadband(), seed)
    assert result.goal_achieved and found.min() >= 0.997


@pytest.mark.slow
@pytest.mark.parametrize("inversion", [False, True])
def test_the_published_broadband_shapes(inversion):
    problem = problems.bebop(inversion)
    result, found = replayed(problem, 0)
    assert result.goal_achieved and found.mean() >= 1 - problem["fid_err_targ"]


def test_a_large_ensemble_on_any_number_of_cores():
    problem = problems.broadband() | {"freq_offsets": np.linspace(-3e3, 3e3, 1500)}
    problem |= {"evo_time": 100e-6, "num_tslots": 40}
    one, two = (replayed(problem, 0, num_cpus=cores)[0] for cores in (1, 2))
    assert one.goal_achieved and np.array_equal(one.final_amps, two.final_amps)


def test_weights_move_the_goal_to_the_mean():
    problem = problems.broadband() | {"freq_offsets": [0.0], "amp_scales": [0.5, 1.0]}
    result, found = replayed(problem | {"num_tslots": 1}, 0, weights=[1, 999])
    assert result.goal_achieved and found.min() < 0.99 < 0.997 <= found @ [0.001, 0.999]
    assert "Mean member" in str(result)


def members_agree(result, systems, target):
    found = [reference.fidelity(result, target, system=system) for system in systems]
    assert list(result.member_fidelities) == [(1.0, 0.0, k) for k in range(len(systems))]
    assert np.allclose(list(result.member_fidelities.values()), found, rtol=0, atol=1e-8)
    assert result.goal_achieved and min(found) >= 0.997


@pytest.mark.slow
def test_a_bell_state_under_uncertain_coupling_and_anharmonicity(tmp_path):
    problem = problems.uncertain_bell()
    result = ig.optimize_state_igrape(**problem, seed=0)
    members_agree(result, [problem["system"], *problem["ensemble"]], problem["target"])
    result.save(tmp_path / "bell")
    loaded = ig.load_result(tmp_path / "bell")
    assert loaded.member_fidelities == result.member_fidelities
    assert [s.drift for s in loaded.options["ensemble"]] == [s.drift for s in problem["ensemble"]]


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["bisect", "freeze", "sweep", "grape"])
@pytest.mark.parametrize("count", [3, 7])
def test_a_list_of_systems_under_every_strategy(strategy, count):
    def system(error):
        couplers = [((1 + error * (1 - 2 * k)) * EXCHANGE, (k, k + 1)) for k in range(2)]
        drives = [(op, site) for site in range(3) for op in (X, Y)]
        return ig.ControlSystem.from_terms([2] * 3, [(0.3 * Z, 1)], drives, couplers, -2, 2)

    first, *rest = systems = list(map(system, np.linspace(-0.05, 0.05, count)))
    result = ig.optimize_state_igrape(first, ghz(3), None, strategy, ensemble=rest, seed=0)
    members_agree(result, systems, ghz(3))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ensemble": [chain(3)]}, r"ensemble\[0\].*same sites"),
        ({"ensemble": chain(2)}, "ensemble must be a list"),
        ({"ensemble": [chain(2, max_drive=0.1)]}, "tighter bounds"),
        ({"amp_scales": [1, 2], "weights": [1]}, "weights.*each of the 2"),
        ({"amp_scales": [1, 2], "weights": [1, -1]}, "weights"),
        ({"amp_scales": np.ones(400), "freq_offsets": np.zeros(251)}, "limit is 100000"),
    ],
)
def test_bad_ensembles(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ig.optimize_state_igrape(chain(2), ghz(2), **options)
