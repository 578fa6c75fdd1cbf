"""A fit asks for what it is not told, and says what its data leave open."""

import numpy as np
import pytest
import qutip

import qutip_igrape as ig
import reference
from systems import X, Y, Z, line

QUBIT = ig.ControlSystem(0 * Z, [X / 2, Y / 2], (), -1, 1)
DETUNING = [ig.Deviation(Z / 2, 0.02, name="detuning")]
GAIN = [ig.Deviation({0: X / 2, 1: Y / 2}, 0.05, name="gain")]


def readings_of(system, pulses, dt, shots=2000):
    """By SciPy, from level 0 on every site."""
    rng, dims = np.random.default_rng(0), system.dims
    ground = qutip.basis(dims, [0] * len(dims))
    kets = (reference.play(system.drift, system.controls, amps, dt, ground) for amps in pulses)
    outcomes = (rng.choice(len(ket), shots, p=abs(ket) ** 2 / sum(abs(ket) ** 2)) for ket in kets)
    return [np.transpose(np.unravel_index(own, dims)) for own in outcomes]


def ramsey(waits):
    quarter = [[np.pi / 4, 0]] * 2
    return [np.array([*quarter, *[[0, 0]] * wait, *quarter]) for wait in waits]


def test_arrays_need_a_clock():
    pulses = ramsey([1, 2])
    with pytest.raises(ValueError, match="dt is needed"):
        ig.fit_deviations(QUBIT, DETUNING, pulses, readings_of(QUBIT, pulses, 1))
    with pytest.raises(ValueError, match="dt is needed"):
        ig.virtual_instrument(QUBIT)(pulses, 10)


def test_an_instrument_must_know_the_clock_that_we_choose():
    true = QUBIT.deviated(GAIN, [0.03])
    with pytest.raises(ValueError, match=r"did not read that from pulses\.dt"):
        ig.calibrate(QUBIT, GAIN, lambda pulses, shots: readings_of(true, pulses, 1, shots), 5000)
    with pytest.raises(ValueError, match="the same dt"):
        ig.calibrate(QUBIT, GAIN, ig.virtual_instrument(true, dt=0.7), 5000)

    def measure(pulses, shots):
        return readings_of(true, pulses, pulses.dt, shots)

    fit = ig.calibrate(QUBIT, GAIN, measure, 5000, seed=0)
    assert fit.values["gain"] == pytest.approx(0.03, abs=4 * fit.errors["gain"])


@pytest.mark.parametrize("detuning", [0.03, 0.003])
def test_both_signs_of_a_fringe_are_listed(detuning):
    pulses = ramsey(range(20, 400, 20))
    readings = readings_of(QUBIT.deviated(DETUNING, [detuning]), pulses, 1)
    fit = ig.fit_deviations(QUBIT, DETUNING, pulses, readings, dt=1)
    found = sorted(own["detuning"] for own in (fit.values, *fit.alternatives))
    assert found == pytest.approx([-detuning, detuning], rel=0.05)
    assert fit.errors["detuning"] >= 1.9 * detuning


def test_masked_shots_are_left_out():
    pulses = [np.tile([0.5, 0], (k, 1)) for k in (3, 6, 9, 16)]
    clean = readings_of(QUBIT.deviated(GAIN, [0.03]), pulses, 1)
    is_spoilt = np.arange(3000)[:, None] >= 2000
    masked = [np.ma.array(np.pad(own, ((0, 1000), (0, 0))), mask=is_spoilt) for own in clean]
    first, second = (ig.fit_deviations(QUBIT, GAIN, pulses, own, dt=1) for own in (clean, masked))
    assert first.values == second.values


def test_a_line_that_leaks_past_the_neighbours_is_fitted():
    drives = [(operator / 2, site) for site in range(6) for operator in (X, Y)]
    system = ig.ControlSystem.from_terms([2] * 6, [(0.02 * (Z & Z), e) for e in line(6)], drives)
    leak = [ig.Deviation({0: (X / 2, 2), 1: (Y / 2, 2)}, 0.05, name="leak")]
    pulses = [np.tile(np.eye(12)[0], (k, 1)) for k in (8, 16, 40, 80)]
    readings = readings_of(system.deviated(leak, [0.06]), pulses, 0.25, 5000)
    fit = ig.fit_deviations(system, leak, pulses, readings, dt=0.25)
    assert abs(fit.values["leak"]) == pytest.approx(0.06, abs=0.01)


def test_readings_from_a_checkpoint_are_called_so(tmp_path):
    def run():
        measure = ig.virtual_instrument(QUBIT, seed=0)
        return str(ig.calibrate(QUBIT, DETUNING, measure, 2000, 0, tmp_path / "daily"))

    assert "checkpoint" not in run()
    assert "read from a checkpoint" in run()


def test_too_many_shots_are_refused_at_once():
    with pytest.raises(ValueError, match=r"shots=\d+ would need"):
        ig.calibrate(QUBIT, DETUNING, lambda *_: pytest.fail("measured"), 10**13)
