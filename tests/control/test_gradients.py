"""The gradient of every kind of control problem, by its own variables, against differences."""

import pickle

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import chips
import problems
import qutip_igrape as ig
from qutip_igrape._control.evolution import SearchDynamics
from qutip_igrape._control.interpolated import Interpolated
from qutip_igrape._control.total import TotalCost
from qutip_igrape._control.waveforms import Basis, Held, Limits, even_edges
from qutip_igrape._qtrl.dynamics import DynamicsMatrixFree
from qutip_igrape._qtrl.fidcomp import FidCompObjective
from systems import X, Y, Z, chain, ghz, line, random_ket


def cosine(t):
    return np.cos(t)


LOSSES = [(0.2 * qutip.destroy(2), 0), (0.1 * (Z & X), (0, 1))]
RUNNING = {"c_ops": LOSSES, "penalties": [(qutip.num(2), 1)], "power_penalty": 0.01}
MIXING = np.multiply.outer([0.7, 0.3], np.eye(4) + 0.1 * np.eye(4, k=2))
MOVING = qutip.QobjEvo([Z, [X, cosine]]), [qutip.QobjEvo([X, [Z, cosine]]), Y]
NOISE = [
    ig.Deviation((Z, 0), spectrum=([0, 0.3, 1], [0.2, 0.1, 0])),
    ig.Deviation({0: (X, 0), 1: (Z, 1)}, 0.3),
    ig.Deviation({4: (X & X, (0, 1))}, 0.2),
]
STAR = [(0, 1), (0, 2), (0, 3)]
WAVES = ig.Shape(lambda t, p: np.sin(np.outer(t, p[:4])) * p[4], [1, 2, 3, 4, 0.3])


def on_pair(**options):
    return {"system": chain(2), "target": ghz(2)} | options


CASES = {
    "purity": on_pair(strategy="bisect"),
    "guide": {"system": chain(3), "target": ghz(3)},
    "running costs": on_pair(**RUNNING, amp_scales=[0.9, 1.1]),
    "bandwidth": on_pair(bandwidth=1.5, max_magnitude=0.5, power_penalty=0.01),
    "lines": on_pair(electronics=ig.Electronics.gaussian(0.1, 1), strategy="bisect"),
    "crosstalk": on_pair(electronics=ig.Electronics(0.1, MIXING, 2), free_phases=True),
    "shape": on_pair(shape=WAVES),
    "moving": {"system": ig.ControlSystem(*MOVING), "target": random_ket([2], 0)},
    "stack": on_pair(freq_offsets=np.linspace(-0.1, 0.1, 7), weights=range(7)),
    "two levels": problems.broadband() | {"evo_time": 1e-4, "num_tslots": 40},
    "open": on_pair(**RUNNING, master_equation=True, free_phases=True),
    "open stack": on_pair(c_ops=LOSSES, master_equation=True, amp_scales=np.linspace(0.9, 1.1, 6)),
    "mixed": on_pair(c_ops=LOSSES, target=qutip.rand_dm(2, seed=0), subsystem=[1]),
    "noise": on_pair(noise=NOISE, amp_scales=np.linspace(0.9, 1.1, 6)),
    "noise through lines": on_pair(noise=NOISE, electronics=ig.Electronics.gaussian(0.1, 1)),
    "noise on a large window": {"system": chain(6), "target": ghz(6), "noise": NOISE},
    "twins": {"system": chain(2, 3), "target": ghz(2), "amp_scales": [0.9, 1.1]},
    "twins on a bond": {"system": chain(4, 3), "target": ghz(4), "strategy": "sweep"},
    "open twins": {
        "system": chain(1, 3),
        "target": ghz(1),
        "c_ops": "device",
        "master_equation": True,
    },
    "buffer": {
        "system": ig.devices.read_ibm_backend(chips.configuration(line(4))),
        "target": ghz(4, levels=3),
        "strategy": "sweep",
    },
    "more branches than phases": {
        "system": ig.devices.read_ibm_backend(chips.configuration(STAR)),
        "target": ig.targets.graph_state(STAR, 3),
        "strategy": "sweep",
    },
}


def first_problem(target, **options):
    problem = ig.IGrapeOptimizer(**options)._problem("target", target)
    leg = problem.plan.legs[0]
    (goal,) = problem.kind.progression(problem, leg).goals(leg.stages[0], 0, [(1e-10, 1e-10)])
    return goal.problem(40 + goal.drive.overhead, size=goal.first_size)


def slopes(problem, evolution, seed, step=1e-5):
    """Along a random direction: the gradient's, and a central difference."""
    objective, parameters, rng = (
        problem.objective,
        evolution.parameters,
        np.random.default_rng(seed),
    )
    flow = evolution.flow(sampled=bool(objective.running), overlap_only=True)
    dynamics = DynamicsMatrixFree(
        flow, parameters.taus, len(problem.trajectories[0].block.controls)
    )
    power = np.full(len(parameters.drive.sent), objective.power) if objective.has_losses else None
    is_guided = not flow.is_partial
    total = TotalCost(flow, parameters, objective, is_guided, power, 1.3, evolution.noise)
    computer = FidCompObjective(dynamics, total)
    dynamics.fid_computer = computer
    phases = rng.normal(size=len(objective.readout.numbers))
    point = np.append(0.9 * parameters.waveform.random(rng, 1.0), phases)
    dynamics.initialize_controls(computer.amps(point), False)
    direction, gradient, values = rng.normal(size=len(point)), computer.get_fid_err_gradient(), []
    direction = direction / np.linalg.norm(direction) + gradient / np.linalg.norm(gradient)
    for sign in (1, -1):
        dynamics.update_ctrl_amps(computer.amps(point + sign * step * direction))
        values.append(computer.get_fid_err())
    return gradient @ direction, (values[0] - values[1]) / (2 * step)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_a_problem_pickles_and_has_its_gradient(name, seed):
    problem = first_problem(**CASES[name])
    problem = problem if name == "shape" else pickle.loads(pickle.dumps(problem))
    exact, numerical = slopes(problem, SearchDynamics(problem, lambda: None, 1), seed)
    assert exact == pytest.approx(numerical, rel=1e-5)


def test_a_corrected_model_has_its_gradient():
    problem = first_problem(**on_pair(bandwidth=0.3))
    evolution = SearchDynamics(problem, lambda: None, 1)
    assert evolution.is_rough
    evolution.correct(evolution.parameters.waveform.random(np.random.default_rng(0), 1.0))
    exact, numerical = slopes(problem, evolution, 0)
    assert exact == pytest.approx(numerical, rel=1e-4)


def test_halves_of_the_pulse_on_two_cores_have_its_gradient(monkeypatch):
    monkeypatch.setattr("qutip_igrape._control.evolution._MIN_SHARED_WORK", 0)
    problem = first_problem(system=chain(9), target=ghz(9), strategy="grape", guide=False)
    halved = SearchDynamics(problem, lambda: None, 2)
    assert halved.flow(overlap_only=True).is_partial
    exact, numerical = slopes(problem, halved, 0)
    assert exact == pytest.approx(numerical, rel=1e-4)


@given(st.sampled_from([0, 9]), st.booleans(), st.booleans(), st.integers(1, 5), st.integers(0, 99))
def test_waveforms_keep_their_limits_and_their_gradients(ramp, polar, knots, hold, seed):
    rng, upper = np.random.default_rng(seed), np.array([1.0, 1.0, 0.5])
    limits = Limits(np.ones(3), -upper, upper, np.zeros(3), ((0, 1, 1.0),))
    waveform = Held(
        Basis(tuple(even_edges(60, hold).tolist()), 60 + ramp, ramp), limits, 0.5, polar
    )
    waveform = Interpolated(waveform, 5) if knots else waveform
    variables = 0.99 * rng.uniform(*np.clip(waveform.bounds(), -99, 99))
    values, (sent, _) = waveform.values(variables), waveform.sent(variables)
    assert limits.use(sent) <= 1 + 1e-12 and len(sent) == 60 + ramp
    slope, nudge = rng.normal(size=values.shape), 1e-7 * rng.normal(size=variables.shape)
    numerical = (slope * (waveform.values(variables + nudge) - values)).sum()
    pulled = waveform.pull_back(variables, slope[..., None])[:, 0]
    assert pulled @ nudge == pytest.approx(numerical, rel=1e-4)


@pytest.mark.parametrize("size", [1.0, 6.0])
def test_tones_also_where_they_reach_their_bounds(size):
    chip = ig.devices.read_ibm_backend(chips.configuration([(0, 1)]))
    optimizer = ig.IGrapeOptimizer(chip, extra_levels=0)
    problem = optimizer._problem("target", ig.targets.ghz(2))
    (leg,) = problem.plan.legs
    (goal,) = problem.kind.progression(problem, leg).goals(leg.stages[0], 0, [(1e-3, 1e-3)])
    waveform = goal.problem(400, on_tones=True).parameters.waveform
    rng = np.random.default_rng(0)
    variables = 2 * waveform.random(rng, size)
    weights = rng.standard_normal(waveform.values(variables).shape)
    step = 1e-6 * rng.standard_normal(len(variables))
    change = np.vdot(weights, waveform.values(variables + step) - waveform.values(variables - step))
    slopes = waveform.pull_back(variables, weights[..., None])[:, 0]
    assert slopes @ step == pytest.approx(change / 2, rel=1e-5)
    assert goal.drive.limits.use(waveform.sent(variables)[0]) <= 1
