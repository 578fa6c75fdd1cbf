"""`optimize_cost`, `PerMember`, traceless states and environments, each replayed by SciPy."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import problems
import qutip_igrape as ig
import reference
from qutip_igrape._targets.choice import ends_of
from systems import X, Y, Z

SPIN = ig.ControlSystem(0.3 * Z, [X, Y], amp_lbound=-1, amp_ubound=1)
UP, DOWN = qutip.basis(2, 0), qutip.basis(2, 1)
QUICK = {"evo_time": 3.0, "num_tslots": 12, "seed": 0}


def height(state):
    return qutip.expect(Z, state)


def final(result, initial, **member):
    return qutip.Qobj(reference.final_ket(result, initial, **member), dims=initial.dims)


@pytest.mark.parametrize("gradient", [None, lambda ket: [Z * ket], lambda ket: Z * ket])
def test_a_cost_is_lowered_and_reported(gradient, tmp_path):
    result = ig.optimize_cost(SPIN, height, gradient=gradient, **QUICK)
    assert result.goal_achieved and np.isnan(result.fidelity)
    assert result.cost == pytest.approx(height(final(result, UP)), abs=1e-9)
    assert result.cost < -0.9999
    result.save(tmp_path / "cost")
    loaded = ig.load_result(tmp_path / "cost")
    assert (loaded.cost, str(loaded)) == (result.cost, str(result))
    assert "overlap" not in str(result)


@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_the_units_of_a_cost_do_not_matter(scale):
    goal = scale * (5 - 0.999)
    result = ig.optimize_cost(SPIN, lambda ket: scale * (5 + height(ket)), goal=goal, **QUICK)
    assert result.goal_achieved and height(final(result, UP)) <= -0.999


@pytest.mark.parametrize("gradient", [None, lambda a, b: [Z, -Z], lambda a, b: [Z / 2, -Z / 2]])
def test_several_states_under_the_master_equation(gradient):
    initial, c_ops = [qutip.thermal_dm(2, 0.1), DOWN], [0.1 * qutip.sigmam()]
    result = ig.optimize_cost(
        SPIN, lambda a, b: height(a) - height(b), initial, None, gradient, c_ops=c_ops, **QUICK
    )
    a, b = (
        qutip.mesolve(result.hamiltonian(), own, result.time, c_ops, options={"atol": 1e-11})
        for own in result.initial
    )
    assert result.cost == pytest.approx(height(a.final_state) - height(b.final_state), abs=1e-4)
    assert result.cost < -1.7


def test_the_worst_member_or_the_mean_meets_the_goal():
    offsets = [-0.1, 0.0, 0.1]
    options = {"goal": -0.99, "freq_offsets": offsets, **QUICK}
    for weights, pooled in ((None, max), ("equal", np.mean)):
        result = ig.optimize_cost(SPIN, height, weights=weights, **options)
        costs = [height(final(result, UP, drift=(0.3 - np.pi * f) * Z)) for f in offsets]
        assert result.goal_achieved and result.cost == pytest.approx(costs[1], abs=1e-8)
        assert f"member {pooled(costs):.6g} of 3" in " ".join(str(result).split())


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.booleans())
def test_the_costate_of_a_cost_is_its_derivative(seed, is_open):
    initial = [qutip.thermal_dm(2, 0.3) if is_open else UP, DOWN]
    options = {"max_wall_time": 1e-3, **QUICK}
    result = ig.optimize_cost(SPIN, lambda a, b: height(a) * qutip.expect(X, b), initial, **options)
    ends = ends_of(result._model, result._options, result._initial, result._target)
    rng, shape = np.random.default_rng(seed), ends.start.shape
    state, step = rng.normal(size=(2, *shape, 2)) @ [0.3, 0.3j]
    if is_open:
        state, step = (own + own.transpose(2, 3, 0, 1).conj() for own in (state, step))
    slope = (ends.cost(state + 1e-6 * step)[0] - ends.cost(state - 1e-6 * step)[0]) / 2e-6
    assert 2 * np.vdot(ends.cost(state)[1], step).real == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cost": lambda ket: 1 / 0}, "cost raised ZeroDivisionError"),
        ({"cost": lambda ket: [1.0, 2.0]}, "cost must return one real number"),
        ({"cost": lambda ket: ket}, "cost must return one real number"),
        ({"cost": lambda ket: np.nan}, "cost returned NaN"),
        ({"cost": lambda ket: 1j}, "cost returned a complex"),
        ({"gradient": lambda ket: [2 * Z * ket]}, "gradient does not fit cost"),
        ({"gradient": lambda ket: [ket, ket]}, "gradient must return a list of 1"),
        ({"initial": []}, "initial is an empty list"),
        ({"free_phases": True}, "a cost cannot be combined with free_phases"),
        ({"fid_err_targ": 0.1}, "as goal"),
    ],
)
def test_a_bad_cost_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ig.optimize_cost(SPIN, **({"cost": height} | arguments))


def test_a_cost_that_fails_late_hands_over_the_best_pulse():
    def fragile(ket):
        return height(ket) if height(ket) > -0.9999 else np.nan

    def tiring(ket):
        calls.append(ket)
        return height(ket) if len(calls) < 90 else 1 / 0

    with pytest.raises(ValueError, match=r"cost returned NaN.*best pulse") as caught:
        ig.optimize_cost(SPIN, fragile, **QUICK)
    kept = caught.value.result
    assert kept.cost == pytest.approx(height(final(kept, UP))) and kept.cost < -0.5
    calls = []
    with pytest.raises(ValueError, match="cost raised") as caught:
        ig.optimize_cost(SPIN, tiring, **QUICK)
    assert caught.value.amps.shape == (12, 2)


def test_a_checkpoint_knows_its_cost(tmp_path):
    options = {"checkpoint": tmp_path / "run", "goal": -0.99, **QUICK}
    first, again = (ig.optimize_cost(SPIN, height, **options) for _ in range(2))
    assert np.array_equal(first.final_amps, again.final_amps)
    with pytest.raises(ValueError, match="checkpoint"):
        ig.optimize_cost(SPIN, lambda ket: qutip.expect(X, ket), **options)


def test_a_cost_takes_lines_noise_and_plots():
    lines, noise = ig.Electronics.gaussian(0.25, 1.0), [ig.Deviation(Z, 0.02)]
    options = {"electronics": lines, "noise": noise, "evo_time": 4.0, "seed": 0}
    result = ig.optimize_cost(SPIN, height, goal=-0.999, **options)
    assert result.cost == pytest.approx(height(final(result, UP, lines=lines)), abs=1e-8)
    shifted = (final(result, UP, lines=lines, drift=(0.3 + x) * Z) for x in (-0.02, 0.02))
    mean, experiment = np.mean([*map(height, shifted)]), ig.simulate(result)
    assert experiment.cost == pytest.approx(mean, abs=2e-5)
    assert experiment.budget == {"noise[0]": pytest.approx(mean - result.cost, abs=2e-5)}
    for plot in (ig.plotting.pulse, ig.plotting.populations, ig.plotting.robustness):
        assert plot(result).axes


def test_a_band_is_inverted_and_the_rest_is_left(tmp_path):
    problem = problems.band_inversion()
    result = ig.optimize_state_igrape(**problem, seed=0)
    for (_, offset), reported in list(result.member_fidelities.items())[::4]:
        target = DOWN if abs(offset) <= 1e3 else UP
        found = reference.fidelity(result, target, drift=-np.pi * offset * Z)
        assert found == pytest.approx(reported, abs=1e-8) and found >= 0.997
    result.save(tmp_path / "band")
    loaded = ig.load_result(tmp_path / "band")
    assert loaded.fidelity_at(freq_offset=4e3) == pytest.approx(result.member_fidelities[1.0, 4e3])
    assert loaded.target.function((1.0, 4e3)) == UP


def test_each_member_has_its_own_gate_or_observable():
    options = {"amp_scales": [0.7, 1.0], "evo_time": 12.0, "seed": 0}
    gates = {0.7: qutip.qeye(2), 1.0: X}
    result = ig.optimize_gate(SPIN, ig.PerMember(lambda key: gates[key[0]]), **options)
    for scale, gate in gates.items():
        assert reference.gate_fidelity(result, reference.pairs_of(gate, [2]), scale) >= 0.997
    observables = {0.7: 3 * Y, 1.0: X}
    aims = ig.PerMember(lambda key: observables[key[0]])
    result = ig.optimize_expectation(SPIN, aims, goal=0.99, **options)
    found = [qutip.expect(a, final(result, UP, amp_scale=s)) for s, a in observables.items()]
    assert min(found) >= 0.99 and result.expectation == pytest.approx(found[1])
    with pytest.raises(ValueError, match=r"function of gate, for the member \(0.7.*KeyError"):
        ig.optimize_gate(SPIN, ig.PerMember({}.__getitem__), **options)


@pytest.mark.parametrize("is_traceless", [False, True])
def test_a_faint_polarisation_reaches_the_unitary_bound(is_traceless):
    problem = problems.pseudo_pure()
    if is_traceless:
        problem["initial"] -= 1 / 8
    result = ig.optimize_expectation(**problem, seed=0)
    columns = [reference.final_ket(result, qutip.basis(8, level)) for level in range(8)]
    unitary, initial = np.transpose(columns), problem["initial"].full()
    found = np.trace(problem["observable"].full() @ unitary @ initial @ unitary.conj().T).real
    assert result.expectation == pytest.approx(found, rel=1e-6)
    assert found >= 0.999 * 8.76e-5 / 8


def traced_fidelity(result, system, gate, warmth):
    """Of the map on the first two sites, with the last one thermal."""
    unitary = np.eye(system.drift.shape[0])
    drift, *controls = (operator.full() for operator in (system.drift, *system.controls))
    for row, slots in reference.runs(result.final_amps):
        unitary = expm(-1j * result.dt * slots * (drift + np.tensordot(row, controls, 1))) @ unitary
    levels = system.dims[-1]
    traces = np.einsum("ij,iejr->er", gate.full().conj(), unitary.reshape(4, levels, 4, levels))
    return (abs(traces) ** 2).sum(axis=0) @ qutip.thermal_dm(levels, warmth).diag().real / 16


def test_an_environment_is_traced_out(tmp_path):
    gate, system = problems.molmer_sorensen()["gate"], problems.ion_pair(5)
    options = {"evo_time": 100.0, "num_tslots": 40, "seed": 0}
    result = ig.optimize_gate(system, gate, environment={2: qutip.thermal_dm(5, 0.02)}, **options)
    assert result.goal_achieved
    assert result.fidelity == pytest.approx(traced_fidelity(result, system, gate, 0.02), abs=1e-8)
    result.save(tmp_path / "gate")
    loaded = ig.load_result(tmp_path / "gate")
    pairs = list(zip(loaded.initial, loaded.target))
    again = ig.optimize_gate(loaded.system, pairs, init_amps=loaded, **loaded.options)
    assert again.fidelity == pytest.approx(result.fidelity)
    with pytest.raises(ValueError, match="environment holds sites on which the gate acts"):
        ig.optimize_gate(system, (gate, [0, 1]), environment={1: UP})


def test_a_gate_that_misses_for_another_sites_phase_names_the_keyword():
    drift = (0 * Z & Z) + (qutip.qeye(2) & Z) + 1e-3 * (Z & Z)
    system = ig.ControlSystem(drift, [X & qutip.qeye(2), Y & qutip.qeye(2)])
    result = ig.optimize_gate(system, (X, [0]), evo_time=1.0, num_tslots=8, seed=0)
    assert not result.goal_achieved
    assert "give their states as environment" in result.termination_reason


@pytest.mark.slow
def test_molmer_sorensen_holds_on_thirty_levels():
    problem = problems.molmer_sorensen()
    result = ig.optimize_gate(**problem, seed=0)
    for offset in (-1e-3, 0, 1e-3):
        assert traced_fidelity(result, problems.ion_pair(30, offset), problem["gate"], 0.5) >= 0.996


@pytest.mark.slow
def test_the_fisher_information_nears_its_limit():
    problem = problems.fisher_information()
    result = ig.optimize_cost(**problem, seed=0)
    assert problem["cost"](final(result, qutip.basis(41, 0))) <= -0.99


@pytest.mark.slow
def test_a_perfect_entangler_is_shorter_than_a_cnot():
    problem = problems.perfect_entangler()
    result = ig.optimize_cost(**problem, evo_time=12.0, seed=0)
    cnot = ig.optimize_gate(problem["system"], qutip.gates.cnot(), seed=0)
    assert problem["cost"](*(final(result, ket) for ket in problem["initial"])) <= 1e-4
    assert result.evo_time < cnot.evo_time
