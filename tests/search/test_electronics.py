"""Pulses designed through lines, as shapes, under moving operators and up to free phases."""

import numpy as np
import pytest
import qutip
from scipy import signal

import problems
import qutip_igrape as ig
import reference
from lattices import grid
from problems import transmons
from systems import X, Y, Z, chain, ghz, qubits, solved

STRATEGIES = ["bisect", "freeze", "sweep", "grape"]
LINE = ig.Electronics.gaussian(1.0, 0.3)
SOLVER = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**7, "method": "dop853"}


def crosstalk(controls, share=0.06):
    beside = np.eye(controls, k=2) + np.eye(controls, k=-2)
    taps = np.multiply.outer([0.6, 0.3, 0.1], np.eye(controls) + share * beside)
    taps[2] += share / 4 * beside
    return ig.Electronics(1.0, taps, 2, [0.5, 0.5], granularity=4)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("lines", [LINE, crosstalk(6)], ids=["gaussian", "crosstalk"])
def test_every_strategy_designs_through_the_lines(strategy, lines):
    result = solved(transmons(3, 2), ghz(3), strategy=strategy, electronics=lines)
    rows, step = reference.arriving(result, lines)
    assert result.num_tslots % lines.granularity == 0
    assert np.allclose(np.hstack([result.seen.amps, result.seen.coupler_amps]), rows)
    assert np.allclose(result.seen.time, step * np.arange(len(rows) + 1))
    assert ig.simulate(result, []).fidelity == pytest.approx(result.fidelity, abs=1e-8)


@pytest.mark.slow
def test_six_transmons_behind_a_300_mhz_line():
    system = ig.devices.transmon_lattice(grid(2, 3))
    solved(system, ghz(6, levels=3), strategy="sweep", electronics=LINE)


def test_a_long_sweep_through_lines_is_checked_as_a_circuit():
    solved(transmons(13, 2), ghz(13), electronics=ig.Electronics(2.0, [0.7, 0.3], 1, [0.8, 0.2]))


def test_a_gate_through_a_ringing_line(tmp_path):
    lines = ig.Electronics.from_lti(1.0, signal.lti([4], [1, 1.5, 4]))
    system, gate = transmons(2, 2), qutip.gates.cnot()
    result = ig.optimize_gate(system, gate, electronics=lines, seed=0)
    pairs = reference.pairs_of(gate, [2, 2])
    reference.agrees(result, reference.gate_fidelity(result, pairs, lines=lines))
    result.save(tmp_path / "gate")
    loaded = ig.load_result(tmp_path / "gate")
    assert np.array_equal(loaded.seen.amps, result.seen.amps)
    scaled = reference.gate_fidelity(result, pairs, 0.9, lines=lines)
    assert loaded.fidelity_at(0.9) == pytest.approx(scaled, abs=1e-9)


def test_the_hamiltonian_is_what_arrives():
    result = solved(transmons(2, 2), ghz(2), electronics=LINE)
    start, options = qutip.basis([2, 2], [0, 0]), SOLVER | {"max_step": 0.1}
    final = qutip.sesolve(result.hamiltonian(), start, result.seen.time, options=options)
    assert abs(ghz(2).overlap(final.final_state)) ** 2 == pytest.approx(result.fidelity, abs=1e-6)


def test_the_modelled_lines_have_their_responses():
    taps = LINE.response
    assert abs(taps @ np.exp(0.15j * np.pi * np.arange(len(taps)))) == pytest.approx(0.5**0.5)
    rise = np.cumsum(ig.Electronics.from_lti(1e-9, ([1], [3e-9, 1]), 5).response)
    assert np.allclose(rise, 1 - np.exp(-(np.arange(len(rise)) + 0.5) / 15), atol=2e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: {"electronics": ig.Electronics(1, [0.5, np.nan])}, "response.*finite"),
        (lambda: {"electronics": ig.Electronics(1, np.ones((1, 2, 3)))}, "response has shape"),
        (lambda: {"electronics": ig.Electronics(1, np.ones((1, 3)))}, "has 4 controls"),
        (lambda: {"electronics": LINE, "dt": 0.5}, "dt is 0.5.*sample_time"),
        (lambda: {"electronics": LINE, "evo_time": 10.5}, "evo_time.*samples"),
        (lambda: {"electronics": crosstalk(4), "num_tslots": 30}, "multiples of 4"),
        (lambda: {"electronics": ig.Electronics.gaussian(1, 300e6)}, "cutoff"),
        (lambda: {"electronics": ig.Electronics.from_lti(1, ([1], [1, -1]))}, "stable"),
        (lambda: {"shape": ig.Shape(lambda t, p: 1 / 0, [1])}, "failed.*ZeroDivision"),
        (lambda: {"shape": ig.Shape(lambda t, p: t, [1])}, "must return"),
        (lambda: {"shape": ig.Shape(lambda t, p: np.outer(t**0, p), [9] * 4)}, "start.*bounds"),
        (lambda: {"shape": ig.Shape(min, [1], [(2, 3)])}, "outside its bounds"),
        (
            lambda: {"shape": ig.Shape(min, [1]), "strategy": "sweep"},
            "shape cannot be combined with steps",
        ),
        (
            lambda: {"shape": ig.Shape(min, [1]), "bandwidth": 1},
            "shape cannot be combined with bandwidth",
        ),
    ],
)
def test_bad_electronics_and_shapes(make, words):
    with pytest.raises(ValueError, match=words):
        ig.optimize_state_igrape(chain(2), ghz(2), **make())


def test_a_gain_far_from_one_is_a_warning():
    with pytest.warns(UserWarning, match="gain of 2"):
        ig.Electronics(1, [1, 1])


def test_two_drag_parameters_make_an_x_gate(tmp_path):
    problem = problems.drag_flip()
    result = ig.optimize_gate(**problem, seed=0)
    reference.agrees(result, reference.gate_fidelity(result, reference.pairs_of(X, [3])), 0.9999)
    middles = result.time[1:] - result.dt / 2
    assert np.allclose(problem["shape"].function(middles, result.parameters), result.final_amps)
    result.save(tmp_path / "drag")
    loaded = ig.load_result(tmp_path / "drag")
    assert np.array_equal(loaded.final_amps, result.final_amps)
    assert np.array_equal(loaded.parameters, result.parameters)


def test_a_fourier_shape_keeps_the_bounds_behind_a_line():
    def waves(t, p):
        return np.sin(np.outer(t, np.arange(1, 6)) * np.pi / 40) @ p.reshape(5, 4)

    shape = ig.Shape(waves, np.random.default_rng(0).uniform(-0.03, 0.03, 20))
    result = solved(transmons(2, 2), ghz(2), shape=shape, electronics=LINE, evo_time=40)
    assert np.allclose(waves(np.arange(40) + 0.5, result.parameters), result.final_amps)


def followed(drift, controls, result, ket):
    for (start, stop), row in zip(np.c_[result.time[:-1], result.time[1:]], result.final_amps):
        hamiltonian = sum((float(u) * control for u, control in zip(row, controls)), drift)
        ket = qutip.sesolve(hamiltonian, ket, [start, stop], options=SOLVER).final_state
    return ket


MOVING = {
    "drift": (qutip.QobjEvo([Z / 2, [2 * X, lambda t: np.cos(40 * t)]]), [X, Y]),
    "control": (20 * Z, [qutip.QobjEvo([X, lambda t: np.cos(40 * t)])]),
    "complex": (
        qutip.QobjEvo([[qutip.sigmap(), lambda t: np.exp(9j * t * t)]]),
        [X, qutip.QobjEvo([Y, [Z, lambda t: np.sin(t)]])],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MOVING)
def test_operators_that_turn_several_times_within_a_slot(name, tmp_path):
    drift, controls = MOVING[name]
    drift = drift + drift.dag()
    system = ig.ControlSystem(drift / 2, controls, amp_lbound=-2, amp_ubound=2)
    result = ig.optimize_state_igrape(system, qutip.basis(2, 1), num_tslots=8, evo_time=4, seed=0)
    final = followed(drift / 2, controls, result, qutip.basis(2, 0))
    reference.agrees(result, abs(final[1, 0]) ** 2)
    result.save(tmp_path / name)
    for own in (result, ig.load_result(tmp_path / name)):
        assert own.fidelity_at() == pytest.approx(result.fidelity, abs=1e-7)
        assert ig.simulate(own, []).fidelity == pytest.approx(result.fidelity, abs=1e-6)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_free_phases_under_every_strategy(strategy):
    result = solved(qubits(3), ig.targets.w(3), strategy=strategy, free_phases=True)
    assert result.phases.shape == (3,)


def test_free_phases_reach_what_the_controls_cannot():
    system, target = ig.ControlSystem(0 * Z, [X]), qutip.Qobj([1, 1]).unit()
    assert not ig.optimize_state_igrape(system, target, evo_time=1, seed=0).goal_achieved
    assert abs(solved(system, target, free_phases=True).phases[0]) == pytest.approx(np.pi / 2, 0.1)


def test_the_shortest_cz_between_blockaded_atoms():
    result = ig.optimize_gate(**problems.rydberg_cz(), seed=0)
    pairs = reference.pairs_of(qutip.gates.cz_gate(), [3, 3])
    reference.agrees(result, reference.gate_fidelity(result, pairs), 0.9999)
    assert result.evo_time <= 7.8
