"""Values for each channel, control, site or member."""

import itertools

import numpy as np
import pytest
import qutip

import qutip_igrape as ig
import reference
from systems import X, Y, Z

BELL = qutip.bell_state()
QUBIT = ig.ControlSystem(0 * Z, [X / 2, Y / 2], amp_lbound=-1, amp_ubound=1)


def chloroform(**more):
    return ig.devices.nmr_system([0, 0], {(0, 1): 215}, ["1H", "13C"], **more)


@pytest.mark.slow
@pytest.mark.parametrize("offsets", [None, [-3, 3]])
def test_each_channel_is_off_on_its_own(offsets, tmp_path):
    system = chloroform(max_rf={"1H": 25e3, "13C": 12e3})
    assert system.amp_ubound.tolist() == [25e3, 25e3, 12e3, 12e3]
    scales = {"1H": [0.95, 1.05], "13C": [0.95, 1.05]}
    result = ig.optimize_state_igrape(system, BELL, amp_scales=scales, freq_offsets=offsets, seed=0)
    assert result.goal_achieved
    for corner in itertools.product([0.95, 1.05], repeat=2):
        true = reference.fidelity(result, BELL, amp_scale=np.repeat(corner, 2))
        assert true > 0.997 and result.fidelity_at(corner) == pytest.approx(true)
        assert offsets or result.member_fidelities[corner, 0.0] == pytest.approx(true)
    result.save(tmp_path / "r")
    assert "scale [" in str(ig.load_result(tmp_path / "r"))
    assert ig.plotting.robustness(result, amp_scales=[0.9, 1]).axes


@pytest.mark.slow
def test_scales_by_channel_in_a_circuit():
    system = ig.devices.transmon_chain(3, levels=2)
    circuit = [(qutip.gates.cnot(), [1, 2])]
    result = ig.optimize_circuit(system, circuit, amp_scales={"q1": [0.97, 1.03]}, seed=0)
    assert result.goal_achieved and result.fidelity_at([1, 1.03, 1]) > 0.997


def test_a_bandwidth_for_each_control():
    system = ig.ControlSystem(2 * np.pi * Z / 2, [X, Z], amp_lbound=-0.3, amp_ubound=0.3)
    result = ig.optimize_gate(system, X, bandwidth=[2.0, 0.2], evo_time=30, dt=0.05, seed=0)
    power = abs(np.fft.rfft(result.final_amps, 8192, axis=0)) ** 2
    beyond = power[np.fft.rfftfreq(8192, result.dt) > 0.2].sum(axis=0) / power.sum(axis=0)
    assert result.goal_achieved and beyond[0] > 0.5 and beyond[1] < 1e-3


def test_levels_for_each_site():
    def oscillators(first, second):
        a = qutip.destroy(first) & qutip.qeye(second)
        b = qutip.qeye(first) & qutip.destroy(second)
        drift = -0.3 * a.dag() * a * b.dag() * b - 0.5 * a.dag() ** 2 * a**2 - b.dag() ** 2 * b**2
        return ig.ControlSystem(drift, [a + a.dag(), b + b.dag()], (), -0.3, 0.3)

    levels = {0: 3, 1: 0}
    target = qutip.basis([2, 2], [1, 1])
    result = ig.optimize_state_igrape(oscillators(4, 3), target, extra_levels=levels, seed=0)
    true = reference.fidelity(result, qutip.basis([12, 3], [1, 1]), system=oscillators(12, 3))
    assert result.goal_achieved and result.extended_fidelity == pytest.approx(true, abs=1e-5)
    assert result.options["extra_levels"] == levels


@pytest.mark.parametrize("offsets", [[-0.05, 0.05], np.linspace(-0.05, 0.05, 6).tolist()])
def test_an_initial_state_for_each_member(offsets, tmp_path):
    def start(key):
        return qutip.spin_coherent(0.5, np.pi / 2, 20 * key[1])

    down = qutip.basis(2, 1)
    result = ig.optimize_state_igrape(
        QUBIT, down, ig.PerMember(start), freq_offsets=offsets, seed=0
    )
    assert result.goal_achieved
    for key, fidelity in result.member_fidelities.items():
        true = reference.fidelity(result, down, start(key), drift=-np.pi * key[1] * Z)
        assert fidelity == pytest.approx(true) == result.fidelity_at(*key)
    result.save(tmp_path / "r")
    assert ig.load_result(tmp_path / "r").initial.function(key) == start(key)


def test_a_cost_from_a_deviation_matrix():
    wanted = qutip.qeye(2) & Z
    start = 3 * (Z & qutip.qeye(2))
    result = ig.optimize_cost(
        chloroform(),
        lambda rho: -(wanted * rho).tr().real,
        start,
        -11.9,
        lambda rho: [-wanted],
        seed=0,
    )
    turn = qutip.propagator(result.hamiltonian(), result.evo_time, options={"nsteps": 10**6})
    assert result.goal_achieved
    assert result.cost == pytest.approx(-(wanted * turn * start * turn.dag()).tr().real, abs=1e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"amp_scales": {"19F": [1]}}, "channel '19F'"),
        ({"amp_scales": {"1H": 1.05}}, "must be a list"),
        ({"bandwidth": [1e3]}, "one for each control"),
        ({"extra_levels": {0: 2}}, "no oscillator"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ig.optimize_state_igrape(chloroform(), BELL, **options)
