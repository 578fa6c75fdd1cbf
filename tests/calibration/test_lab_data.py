"""Fits to counts as a lab has them, and to rates of loss. QuTiP's solver makes the data."""

from collections import Counter

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import BitArray
from qiskit.result import Counts

import qutip_igrape as ig
import reference
from qutip_igrape._calibration.readings import as_given, checked_readings
from systems import X, Y, Z

DRIVES = [(op / 2, site) for site in range(2) for op in (X, Y)]
PAIR = ig.ControlSystem.from_terms([2, 2], [(0.02 * (Z & Z), (0, 1))], DRIVES, (), -1, 1)
GAINS = ig.devices.deviations(PAIR, gain=0.05)
TRUE_GAINS = [0.03, -0.02]
PULSES = [np.tile([0.5, 0, 0, 0.4], (slots, 1)) for slots in (1, 2, 3, 5, 6, 8, 10, 13, 16, 20)]


def counts_of(seed):
    rng = np.random.default_rng(seed)
    for amps in PULSES:
        played = amps * (1 + np.repeat(TRUE_GAINS, 2))
        ket = reference.play(PAIR.drift, PAIR.controls, played, 1.0, qutip.basis(4, 0))
        yield dict(zip(("00", "01", "10", "11"), rng.multinomial(4000, abs(ket) ** 2).tolist()))


def one_site(counts, site):
    read = Counter()
    for key, count in counts.items():
        read[key[0] + "-" if site == 0 else "-" + key[1]] += count
    return read


def gains(readings, pulses=PULSES):
    return list(ig.fit_deviations(PAIR, GAINS, pulses, readings, dt=1).values.values())


def test_counts_in_our_order_and_in_qiskits():
    counts = list(counts_of(0))
    backwards = [{key[::-1]: count for key, count in own.items()} for own in counts]
    found = gains(counts)
    assert found == pytest.approx(TRUE_GAINS, abs=0.005)
    assert gains([Counts(own) for own in backwards]) == pytest.approx(found)
    assert gains([BitArray.from_counts(own, 2) for own in backwards]) == pytest.approx(found)


def test_one_site_at_a_time(tmp_path):
    counts = [one_site(a, 0) + one_site(b, 1) for a, b in zip(counts_of(1), counts_of(2))]
    fit = ig.fit_deviations(PAIR, GAINS, PULSES, counts, dt=1)
    assert list(fit.values.values()) == pytest.approx(TRUE_GAINS, abs=0.005)
    assert 0.4 < fit.reduced_chi_squared < 2
    fit.save(tmp_path / "fit")
    assert ig.load_fit(tmp_path / "fit").readings == counts


def test_a_site_that_is_masked_throughout_keeps_its_prior():
    shots = checked_readings("counts", list(counts_of(0)), 10, PAIR._model, None)
    masked = [np.ma.array(own, mask=np.tile([False, True], (len(own), 1))) for own in shots]
    fit = ig.fit_deviations(PAIR, GAINS, PULSES, masked, dt=1)
    first, second = fit.errors.values()
    assert first < 0.003 and second > 5 * first


@given(st.dictionaries(st.text("01-", min_size=2, max_size=2), st.integers(1, 9)))
def test_counts_lose_no_shot(counts):
    counts["1-"] = 3
    assert as_given(checked_readings("counts", [counts], 1, PAIR._model, None)[0]) == counts


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ({"010": 4}, "one character"),
        ({"01": -1}, "negative"),
        ({}, "empty"),
        ({"01": 0.4}, "whole"),
    ],
)
def test_bad_counts_are_named(counts, words):
    with pytest.raises(ValueError, match=f"entry 1.*{words}"):
        gains([{"00": 5}, counts], PULSES[:2])


QUBIT = ig.ControlSystem(0 * Z, [X / 2, Y / 2], amp_lbound=-2, amp_ubound=2)
UNKNOWN = [
    ig.Deviation(Z / 2, 0.1, name="detuning"),
    ig.Deviation(qutip.lindblad_dissipator(Z / 2**0.5), 0.02, name="dephasing"),
]


def ramsey_qubit(detuning, rate, seed):
    rng = np.random.default_rng(seed)
    drift = qutip.liouvillian(detuning * Z / 2, [np.sqrt(rate / 2) * Z])

    def read(amps, shots):
        state = qutip.operator_to_vector(qutip.fock_dm(2, 0))
        edges = [0, *np.flatnonzero(np.diff(amps, axis=0).any(axis=1)) + 1, len(amps)]
        for (x, y), slots in zip(amps[edges[:-1]], np.diff(edges)):
            state = (slots * (drift + qutip.liouvillian((x * X + y * Y) / 2))).expm() * state
        ones = rng.binomial(shots, np.clip(state[3, 0].real, 0, 1))
        return {"0": shots - ones, "1": ones}

    return lambda pulses, shots: [read(amps, shots) for amps in pulses]


@pytest.mark.slow
def test_a_ramsey_fringe_on_resonance_has_both_signs():
    turn = [[np.pi / 2, 0]]
    pulses = [np.vstack([turn, np.zeros((wait, 2)), turn]) for wait in range(0, 120, 4)]
    fit = ig.fit_deviations(
        QUBIT, UNKNOWN, pulses, ramsey_qubit(0.13, 0.015, 0)(pulses, 1000), dt=1
    )
    found = sorted(own["detuning"] for own in (fit.values, *fit.alternatives))
    assert found == pytest.approx([-0.13, 0.13], rel=0.1)
    assert fit.values["dephasing"] == pytest.approx(0.015, rel=0.1)
    assert fit.errors["detuning"] > 0.13 and fit.system.drift.issuper


@pytest.mark.slow
@pytest.mark.parametrize("draws", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_calibrate_finds_the_sign(draws):
    for seed in range(draws):
        detuning = (-1) ** seed * (0.05 + 0.007 * seed)
        fit = ig.calibrate(QUBIT, UNKNOWN, ramsey_qubit(detuning, 0.015, seed), seed=seed, dt=1)
        assert fit.values == pytest.approx({"detuning": detuning, "dephasing": 0.015}, rel=0.1)
        assert not fit.alternatives


@pytest.mark.slow
def test_a_rate_stays_positive():
    fit = ig.calibrate(QUBIT, UNKNOWN, ramsey_qubit(0.1, 0.0, 0), 20_000, seed=0, dt=1)
    assert 0 <= fit.values["dephasing"] < 1e-3
    with pytest.raises(ValueError, match="negative"):
        QUBIT.deviated(UNKNOWN, [0, -0.01])
    with pytest.raises(ValueError, match="rate of loss"):
        ig.optimize_gate(QUBIT, X, noise=UNKNOWN)


@pytest.mark.slow
def test_the_fit_carries_t1_and_t2():
    def spin(t1, t2):
        return ig.devices.nmr_system([0], [[0]], ["1H"], t1=t1, t2=t2, max_rf=500, dt=1e-4)

    unknown = ig.devices.deviations(spin(0.1, 0.05), relaxation=5, dephasing=8)
    fit = ig.calibrate(
        spin(0.1, 0.05), unknown, ig.virtual_instrument(spin(0.07, 0.06), seed=0), seed=0
    )
    device = fit.system._model.device
    assert (*device.t1, *device.t2) == pytest.approx((0.07, 0.06), rel=0.1)
    assert not fit.remaining
