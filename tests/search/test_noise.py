"""Deviations, and the mean fidelity under them, against draws that SciPy plays."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.sparse import coo_array
from scipy.stats import qmc

import chips
import problems
import qutip_igrape as ig
import reference
from qutip_igrape._api.cli import main
from qutip_igrape._control.flow import exact_propagator
from qutip_igrape._control.noise import FeltNoise, WindowNoise
from qutip_igrape._inputs.noise import Noise, read_noise
from qutip_igrape._model.ensemble import Trajectory
from qutip_igrape._model.model import Block
from qutip_igrape._model.modulation import DRIFT
from qutip_igrape._model.terms import embed
from qutip_igrape._replay.shots import Shots
from qutip_igrape._results.losses import Losses
from qutip_igrape._search.starts import echo
from systems import X, Y, Z, chain, ghz, line

ONE = qutip.basis(2, 1)


def drawn(result, deviations):
    """The mean fidelity under static deviations, to second order: each at plus and minus sigma."""
    own, loss = reference.fidelity(result, result.target), 0
    for deviation, sign in itertools.product(deviations, (1, -1)):
        system = result.system.deviated([deviation], [sign * deviation.sigma])
        loss += (own - reference.fidelity(result, result.target, system=system)) / 2
    return own - loss


def sampled(result, deviations):
    """To all orders. A robust pulse has little left of the second."""
    draws = qmc.MultivariateNormalQMC(np.zeros(len(deviations)), seed=0).random(256)
    sigmas = [deviation.sigma for deviation in deviations]
    systems = (result.system.deviated(deviations, row * sigmas) for row in draws)
    return np.mean([reference.fidelity(result, result.target, system=own) for own in systems])


def test_a_deviated_chip_is_the_chip_with_other_values():
    content = chips.configuration(line(2))
    chip = ig.devices.read_ibm_backend(content, chips.properties(2))
    sigmas = {"frequency": 1, "anharmonicity": 1, "coupling": 1, "gain": 1, "phase": 1}
    deviations = ig.devices.deviations(chip, **sigmas, crosstalk=1)
    values = dict.fromkeys((own.name for own in deviations), 0.0)
    assert len(values) == 13
    values |= {"frequency q1": 1e-3, "anharmonicity q0": 2e-3, "coupling q0-q1": 0.1}
    values |= {"gain q0": 0.03, "phase q0": 0.05, "crosstalk q0 to q1, in quadrature": 0.02}
    moved = chip.deviated(deviations, values)
    a, b = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)
    added = 2e-3 * np.pi * (b.dag() * b + a.dag() ** 2 * a**2)
    added += 0.1 * content["hamiltonian"]["vars"]["jq0q1"] * (a.dag() * b + b.dag() * a)
    assert np.allclose((moved.drift - chip.drift).full(), added.full())
    for control, z in zip(moved.controls, (1, 1j)):
        raising = z * ((1.03 + 0.05j) * a.dag() + 0.02j * b.dag()) / 2
        assert np.allclose(control.full(), (raising + raising.dag()).full())
    assert moved._model.device is chip._model.device


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["grape", "bisect", "sweep"])
def test_a_pulse_for_noise_loses_less_and_says_how_much(strategy, tmp_path):
    system = problems.transmons(3, 2)
    noise = ig.devices.deviations(system, frequency=3e-4, gain=0.02, coupling=0.01)
    options = {"strategy": strategy, "fid_err_targ": 1e-4, "evo_time": 120, "dt": 0.5, "seed": 0}
    blind = ig.optimize_state_igrape(system, ghz(3), **options)
    aware = ig.optimize_state_igrape(system, ghz(3), noise=noise, **options)
    exposed = ig.simulate(blind, [], noise)
    assert 1 - aware.noisy_fidelity < 0.6 * (1 - exposed.fidelity)
    assert 1 - aware.noisy_fidelity == pytest.approx(1 - sampled(aware, noise), rel=0.08)
    aware.save(tmp_path / "saved")
    loaded = ig.load_result(tmp_path / "saved")
    assert [own.name for own in loaded.options["noise"]] == [own.name for own in noise]
    budget = ig.simulate(loaded, []).budget
    worst = max(noise, key=lambda own: budget[own.name])
    alone = 1 - sampled(aware, [worst])
    assert budget["pulse"] + budget[worst.name] == pytest.approx(alone, rel=0.05)
    # The lines add up to second order. A robust pulse has so little of that, that the fourth shows.
    assert sum(exposed.budget.values()) == pytest.approx(1 - exposed.fidelity, rel=0.05)


def test_a_pulse_grows_only_while_that_is_worth_its_time():
    """This loss falls as one over the duration, so the pulse could grow without end."""
    qubit = ig.ControlSystem(0 * Z, [X / 2], (), -1, 1)
    white = ig.Deviation({0: X / 2}, spectrum=([0, 1], [2e-3, 2e-3]))
    blind = ig.optimize_state_igrape(qubit, ONE, fid_err_targ=1e-5, seed=0)
    aware = ig.optimize_state_igrape(qubit, ONE, noise=[white], fid_err_targ=1e-5, seed=0)
    assert 2 < aware.evo_time / blind.evo_time < 8
    assert 1 - aware.noisy_fidelity < 0.5 * (1 - ig.simulate(blind, noise=[white]).fidelity)


@pytest.mark.slow
def test_flicker_against_draws_of_the_spectrum():
    problem = problems.flicker()
    result = ig.optimize_gate(**problem, seed=0)
    frequencies, density = problem["noise"][0].spectrum
    rng, times = np.random.default_rng(0), result.dt / 4 * (np.arange(4 * result.num_tslots) + 0.5)
    tones = np.exp(2j * np.pi * np.outer(frequencies, times))
    tones *= np.sqrt(density * np.gradient(frequencies))[:, None]
    shots = ((rng.normal(size=(600, len(tones), 2)) @ [1, 1j]) @ tones).real
    unitaries = np.eye(2)
    for (x, y), z in zip(result.final_amps.repeat(4, axis=0), shots.T):
        hamiltonians = (x * X + y * Y).full() / 2 + np.multiply.outer(z, Z.full()) / 2
        unitaries = expm(-0.25j * result.dt * hamiltonians) @ unitaries
    true = np.mean(abs(np.trace(X.full() @ unitaries, axis1=1, axis2=2)) ** 2) / 4
    assert reference.meets_the_goal_but_for_losses(result) and result.noisy_fidelity > 0.997
    assert 1 - result.noisy_fidelity == pytest.approx(1 - true, rel=0.15)


@settings(max_examples=5)
@given(st.floats(0.01, 1), st.floats(0, 0.3))
def test_the_mean_stays_right_when_much_is_lost(sigma, rate):
    plus = qutip.Qobj([1, 1]).unit()
    waiting = ig.ControlSystem(0 * Z, [X], (), -1, 1)
    result = ig.optimize_state_igrape(waiting, plus, plus, init_amps=np.zeros((4, 1)), dt=0.5)
    experiment = ig.simulate(result, [rate**0.5 * Z], [ig.Deviation(Z / 2, sigma, name="$x")])
    assert experiment.fidelity == pytest.approx((1 + np.exp(-2 * sigma**2 - 4 * rate)) / 2)
    assert experiment.budget["$x"] == pytest.approx((1 - np.exp(-2 * sigma**2)) / 2)
    assert experiment.budget["c_ops[0]"] == pytest.approx((1 - np.exp(-4 * rate)) / 2, abs=1e-9)
    assert ig.plotting.budget(experiment).axes[0].get_xlabel() == "loss of fidelity"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((qutip.destroy(2), 1), "not Hermitian"),
        (([(qutip.destroy(2), 0)], 1), "not Hermitian"),
        ((Z,), "either sigma"),
        ((Z, 1, ([0, 1], [1, 1])), "either sigma"),
        ((Z, None, ([0, 1], [1, -1])), "negative"),
        ((Z, None, ([1, 0], [1, 1])), "must rise"),
        ((Z, None, ([0, 100], [1, 1])), "resolve only 5"),
        (({7: Z}, 1), "names control 7"),
    ],
)
def test_bad_noise(arguments, message):
    with pytest.raises(ValueError, match=message):
        ig.optimize_state_igrape(chain(1), ONE, noise=[ig.Deviation(*arguments)], dt=0.1)


@pytest.mark.slow
def test_the_command_line_prints_the_budget(tmp_path, capsys):
    words = "--chain 2 --levels 2 --target ghz --noise gain=0.01 frequency=1e-3 --quiet --seed 0"
    more = ["--evo-time", "4", "--fid-err-targ", "0.01", "--relaxation", "--out", str(tmp_path)]
    assert main([*words.split(), *more]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("gain q1", "frequency q0", "T2 q1", "With noise"))


@pytest.mark.slow
def test_echoes_keep_the_sites_that_wait_in_phase(tmp_path):
    system, count = problems.transmons(8, 2), 8
    noise = ig.devices.deviations(system, frequency=3e-4)
    options = {"strategy": "sweep", "fid_err_targ": 3e-4, "seed": 0}
    blind = ig.optimize_state_igrape(system, ghz(count), **options)
    options |= {"noise": noise, "checkpoint": tmp_path / "checkpoint"}
    aware = ig.optimize_state_igrape(system, ghz(count), **options)
    echoes = [step for step in aware.steps if step.cost_name == "echo"]
    assert echoes and reference.meets_the_goal_but_for_losses(aware) and "echo" in str(aware)
    assert echoes[0].reduced_state.dims == [[2], [2]]
    lost, lost_blind = (1 - drawn(result, noise) for result in (aware, blind))
    assert lost < lost_blind / 3
    assert 1 - aware.noisy_fidelity == pytest.approx(lost, rel=0.2)
    seen = []
    again = ig.optimize_state_igrape(system, ghz(count), callback=seen.append, **options)
    assert not seen and np.array_equal(again.final_amps, aware.final_amps)
    aware.save(tmp_path / "saved")
    loaded = ig.load_result(tmp_path / "saved")
    for picture in (ig.plotting.convergence, ig.plotting.split_tree, ig.plotting.device_graph):
        assert picture(loaded).axes


@settings(max_examples=6, deadline=None)
@given(st.floats(-3, 3), st.sampled_from([1, -1]), st.sampled_from([2, 4]))
def test_a_window_counts_the_phase_of_a_wait(waited, sign, count):
    """On its whole unitary, and on probes. The loss is that of SciPy, and so is its slope."""
    rng, sigma = np.random.default_rng(count), 0.01
    amps, taus = rng.normal(size=(4, 1)), np.full(4, 0.3 * sign)
    dims, shift = (2,) * count, {(0,): coo_array(np.diag([0j, 1]))}
    drift, control = {(0, count - 1): coo_array((Z & X).full())}, {(0,): coo_array(X.full())}
    ket = qutip.rand_ket(2**count, seed=rng).full().ravel()
    felt = FeltNoise(Noise("shift", {DRIFT: shift}, sigma, None), {DRIFT: shift}, waited)
    window = WindowNoise(Trajectory(Block(dims, drift, (control,)), ket.reshape(dims)), (felt,))
    cost = window.cost(4.0, exact_propagator, lambda: None, 1)
    h0, h1, number = (embed(terms, dims).toarray() for terms in (drift, control, shift))

    def loss(pulse):
        finals = []
        for x in (0, sigma):
            finals.append(expm(-1j * sign * waited * x * number) @ ket)
            for (u,), tau in zip(pulse, taus):
                finals[-1] = expm(-1j * tau * (h0 + u * h1 + x * number)) @ finals[-1]
        return 1 - abs(np.vdot(*finals)) ** 2

    value, slope = cost(amps, taus)
    step = 1e-3 * rng.normal(size=amps.shape)
    change = (cost(amps + step, taus)[0] - cost(amps - step, taus)[0]) / 2
    assert value == pytest.approx(loss(amps), rel=0.02)
    assert np.vdot(slope, step) == pytest.approx(change, rel=0.01, abs=1e-11)


def first_goals(chip, noise):
    optimizer = ig.IGrapeOptimizer(chip, noise=noise, strategy="sweep", extra_levels=0)
    problem = optimizer._problem("target", ghz(len(chip.dims)))
    (leg,) = problem.plan.legs
    shares = [(1e-4, 1e-4)] * len(leg.stages[0])
    return problem.kind.progression(problem, leg).goals(leg.stages[0], 0, shares)


def test_a_half_turn_flips_each_site_of_its_window():
    content = chips.configuration(line(4), coupling=0.002)
    chip = ig.devices.read_ibm_backend(content)
    goal = first_goals(chip, ig.devices.deviations(chip, gain=0.01))[0]
    pair = chips.Chip(content, goal.window.sites, range(4))
    # The sweep runs backwards, so its pulses are played in reverse.
    flipped = pair.overlap(goal.half_turn[::-1], chips.DT, np.eye(9)[0], np.eye(9)[4], np.zeros(2))
    assert abs(flipped) ** 2 > 0.95
    assert abs(goal.half_turn).max() <= goal.drive.limits.upper.min()
    assert echo(goal, 2 * len(goal.half_turn)) is None


def test_a_window_keeps_its_buffer_only_for_a_deviation_that_needs_it():
    chip = ig.devices.read_ibm_backend(chips.configuration(line(4), coupling=0.002))
    own = ig.devices.deviations(chip, frequency=1e-4, coupling=0.02, gain=0.01)
    leaks = ig.devices.deviations(chip, crosstalk=1e-9)
    goals = [first_goals(chip, noise)[0] for noise in (own, [*own, *leaks])]
    alone, buffered = (goal.objective.noise for goal in goals)
    assert alone.trajectory.block.dims == (3, 3) and len(buffered.trajectory.block.dims) > 2
    reached = {
        site for felt in buffered.felt if felt.noise.sigma < 1e-8 for site in felt.noise.sites
    }
    assert reached == {*goals[1].window.sites, *goals[1].buffer}
    amps = echo(goals[0], 600)
    taus = np.full(len(amps), -chips.DT)
    losses = [
        noise.cost(2.0, exact_propagator, lambda: None, 1)(amps, taus)[0]
        for noise in (alone, buffered)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=0.05)


@pytest.mark.slow
def test_a_window_that_drives_its_control_hard_cancels_the_shift():
    content = chips.configuration(line(4), [5.0, 5.2, 4.98, 5.09], 0.002)
    chip = ig.devices.read_ibm_backend(content)
    noise = ig.devices.deviations(chip, gain=0.01)
    result = ig.optimize_state_igrape(chip, ghz(4), noise=noise, seed=0)
    on_six_levels = partial(chips.ghz_on_many_levels, content, range(4), result, 6)
    off = [on_six_levels(1 + 0.01 * sign * line) for line in np.eye(4) for sign in (1, -1)]
    lost = sum(on_six_levels() - np.array(off)) / 2
    assert result.goal_achieved and lost < 1e-3
    assert result.extended_fidelity - result.noisy_fidelity == pytest.approx(lost, abs=3e-4)


@pytest.mark.slow
def test_a_chip_with_echoes_loses_what_its_windows_say():
    content = chips.configuration([(0, 1), (1, 2), (2, 3), (3, 4)])
    chip = ig.devices.read_ibm_backend(content)
    noise = ig.devices.deviations(chip, frequency=1e-4, gain=0.005)
    result = ig.optimize_state_igrape(chip, ghz(5), noise=noise, extra_levels=0, seed=0)
    assert reference.meets_the_goal_but_for_losses(result)
    assert "echo" in [step.cost_name for step in result.steps]
    independent = chips.Chip(content).fidelity(result, ig.targets.ghz(5, levels=3))
    assert result.fidelity == pytest.approx(independent, abs=1e-6)
    # With ten times the noise, a third is lost.
    for factor in (1, 10):
        louder = [replace(own, sigma=factor * own.sigma) for own in noise]
        losses = Losses(result, (), read_noise("noise", louder, result._model))
        exact = Shots(result._replay, losses.noises, result.phases).mean().error
        by_windows = Shots(result._replay, losses.noises, result.phases, sweep=losses._windowed())
        assert by_windows.mean().error == pytest.approx(exact, rel=0.2)
