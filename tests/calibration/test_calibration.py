"""Fits to counts from an instrument that SciPy simulates."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import chips
import qutip_igrape as ig
import reference
from qutip_igrape._api.calibration import _setup
from qutip_igrape._calibration import probes
from qutip_igrape._calibration.fitting import Fitting
from qutip_igrape._calibration.likelihood import information_of, predicted, prior_of
from qutip_igrape._calibration.record import Record
from systems import X, Y, Z, line

SPIN = ig.ControlSystem(0 * Z, [X / 2, Y / 2], amp_lbound=-1, amp_ubound=1)
UNKNOWN = [
    ig.Deviation(Z / 2, 0.02, name="detuning"),
    ig.Deviation({0: X / 2, 1: Y / 2}, 0.03, name="gain"),
]
TRUTH = {"detuning": 0.025, "gain": -0.04}
DT = 0.25


class Instrument:
    def __init__(self, system, dt=DT, fails_at=None):
        self.system, self.dt, self.fails_at = system, dt, fails_at
        self.rng, self.calls, self.shots = np.random.default_rng(0), 0, 0

    def __call__(self, pulses, shots):
        self.calls += 1
        if self.fails_at and self.calls == self.fails_at[0]:
            raise self.fails_at[1]
        self.shots += shots * len(pulses)
        return [self.read(amps, shots) for amps in pulses]

    def read(self, amps, shots):
        system = self.system
        assert (amps >= system.amp_lbound).all() and (amps <= system.amp_ubound).all()
        ground = qutip.basis(system.drift.shape[0], 0)
        chances = abs(reference.play(system.drift, system.controls, amps, self.dt, ground)) ** 2
        drawn = self.rng.choice(len(chances), shots, p=chances / chances.sum())
        levels = np.transpose(np.unravel_index(drawn, system.dims))
        return (self.rng.random(levels.shape) < np.where(levels, 0.96, 0.02)).astype(int)


def calibrated(instrument=None, deviations=UNKNOWN, **options):
    instrument = instrument or Instrument(SPIN.deviated(UNKNOWN, TRUTH))
    return ig.calibrate(SPIN, deviations, instrument, 20_000, 0, dt=DT, **options)


@pytest.fixture(scope="module")
def fit():
    return calibrated()


@pytest.mark.slow
def test_the_truth_lies_within_the_errors(fit):
    for name, value in TRUTH.items():
        assert abs(fit.values[name] - value) < 3 * fit.errors[name] < 0.1 * abs(value)
    assert fit.reduced_chi_squared == pytest.approx(1, abs=0.4)
    assert np.allclose(fit.readout, [[0.02, 0.04]], atol=0.015)
    assert sum(map(len, fit.readings)) <= 20_000
    result = ig.optimize_gate(fit.system, X, noise=fit.remaining, fid_err_targ=1e-6, seed=0)
    true = SPIN.deviated(UNKNOWN, TRUTH)
    assert reference.gate_fidelity(result, reference.pairs_of(X, [2]), system=true) > 0.9999


def test_a_fit_is_saved_drawn_and_made_again_from_its_data(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = ig.load_fit(tmp_path / "fit")
    assert str(loaded) == str(fit) and loaded.system.drift == fit.system.drift
    assert ig.plotting.fit(loaded).axes
    again = ig.fit_deviations(SPIN, UNKNOWN, loaded.pulses, loaded.readings, dt=DT)
    assert again.values == pytest.approx(fit.values, abs=1e-5)


@pytest.mark.slow
def test_what_cannot_be_seen_keeps_its_prior():
    offset = ig.Deviation({0: Y / 2, 1: -X / 2}, 0.05, name="phase")
    assert calibrated(deviations=[*UNKNOWN, offset]).errors["phase"] == pytest.approx(0.05, rel=0.2)


@pytest.mark.slow
def test_an_unseen_phase_widens_the_error_of_the_gain():
    """Only |1 + gain + 1j * phase| can be seen, so the gain is off by up to phase^2 / 2."""
    unknown = [*UNKNOWN, ig.Deviation({0: Y / 2, 1: -X / 2}, 0.1, name="phase")]
    fit = calibrated(Instrument(SPIN.deviated(unknown, TRUTH | {"phase": 0.15})), unknown)
    assert fit.errors["gain"] == pytest.approx(3**0.5 * 0.1**2 / 2, rel=0.2)
    assert abs(fit.values["gain"] - TRUTH["gain"]) < 2 * fit.errors["gain"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["system", "readout", "remaining"])
def test_a_fit_that_lacks_a_deviation_is_no_calibration(name, tmp_path):
    calibrated(deviations=UNKNOWN[:1]).save(tmp_path / "fit")
    fit = ig.load_fit(tmp_path / "fit")
    assert fit.reduced_chi_squared > 2 and "no calibration" in str(fit)
    with pytest.raises(ValueError, match=r"does not explain the readings.*site 0"):
        getattr(fit, name)


@pytest.mark.parametrize("error", [OSError("cable"), KeyboardInterrupt()])
@pytest.mark.slow
def test_no_measurement_is_lost_or_made_twice(error, fit, tmp_path):
    instrument = Instrument(SPIN.deviated(UNKNOWN, TRUTH), fails_at=(3, error))
    with pytest.warns(UserWarning, match="ended early"):
        early = calibrated(instrument, checkpoint=tmp_path / "run")
    assert sum(map(len, early.readings)) == instrument.shots > 0
    assert calibrated(instrument, checkpoint=tmp_path / "run").values == fit.values
    assert instrument.shots == sum(map(len, fit.readings))
    with pytest.raises(ValueError, match="belongs to another run"):
        calibrated(instrument, UNKNOWN[:1], checkpoint=tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "error"),
    [("take_in", MemoryError()), ("fit", KeyboardInterrupt()), ("fit", OSError())],
)
@pytest.mark.filterwarnings("ignore:the calibration ended early")
def test_an_error_in_the_fit_hands_over_the_readings(where, error, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(Fitting, where, fail)
    instrument = Instrument(SPIN.deviated(UNKNOWN, TRUTH))
    with pytest.raises(type(error), match="in this error's `fit`") as caught:
        calibrated(instrument)
    monkeypatch.undo()
    kept = caught.value.fit
    assert sum(map(len, kept.readings)) == instrument.shots > 0
    again = ig.fit_deviations(SPIN, UNKNOWN, kept.pulses, kept.readings, dt=DT)
    assert abs(again.values["gain"] - TRUTH["gain"]) < 4 * again.errors["gain"] < 4 * 0.03


def test_a_full_disk_loses_no_readings(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("no space left")

    monkeypatch.setattr(Record, "keep", fail)
    instrument = Instrument(SPIN.deviated(UNKNOWN, TRUTH))
    with pytest.raises(OSError, match="no space") as caught:
        calibrated(instrument, checkpoint=tmp_path / "run")
    assert sum(map(len, caught.value.fit.readings)) == instrument.shots > 0


@pytest.mark.parametrize(("kind", "shown"), [(True, " s  round 6/6"), ("enhanced", "*] round 6/6")])
@pytest.mark.slow
def test_the_progress_bars_are_the_optimisers(kind, shown, capsys):
    calibrated(progress_bar=kind)
    assert shown in capsys.readouterr().out
    with pytest.raises(ValueError, match="progress_bar"):
        calibrated(progress_bar="fancy")


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda pulses, shots: [[[0], [0, 1]] for _ in pulses], "rows of unequal length"),
        (lambda pulses, shots: [], "an array or counts for each"),
        (lambda pulses, shots: np.zeros((len(pulses), shots, 2)), r"\[shot, site\]"),
        (lambda pulses, shots: np.zeros((len(pulses), shots + 1, 1)), r"\[shot, site\]"),
        (lambda pulses, shots: np.full((len(pulses), shots, 1), 2), "other than 0 and 1"),
    ],
)
def test_wrong_readings_are_refused(measure, message):
    with pytest.raises(ValueError, match=message):
        calibrated(measure)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 99))
def test_the_slopes_of_the_chances_are_exact(seed):
    chip, rng = (
        ig.devices.read_ibm_backend(chips.configuration(line(2))),
        np.random.default_rng(seed),
    )
    sigmas = {"frequency": 1e-3, "anharmonicity": 1e-2, "coupling": 0.1, "crosstalk": 0.02}
    patch = _setup(chip, ig.devices.deviations(chip, **sigmas), None).patch((0, 1), 1)
    signals = [patch.signal(rng.uniform(-0.1, 0.2, (64, 4)))]
    values, step = rng.normal(size=(2, len(patch.felt)))
    ahead, behind = (patch.at(values + h * step, False).chances(signals) for h in (1e-4, -1e-4))
    slopes = patch.at(values).chances(signals)[0, 1:]
    assert np.allclose(step @ slopes, (ahead - behind)[0, 0] / 2e-4, atol=1e-6)


def test_a_patch_has_the_shift_that_the_sites_outside_give_its_rim():
    content = chips.configuration(line(4))
    chip = ig.devices.read_ibm_backend(content)
    patch = _setup(chip, ig.devices.deviations(chip, gain=0.01), None).patch((0, 1), 0)
    assert patch.sites == (0, 1, 2)
    pair = chips.Chip(content, [2, 3], range(4))
    dressed = pair.dressed(np.eye(9)[3])
    shifted = np.vdot(dressed, pair.drift @ dressed).real
    assert abs(shifted - pair.drift[3, 3]) > 1e-4
    assert np.diff(patch._drift[2,].diagonal())[0] == pytest.approx(shifted)


def test_ramsey_shows_the_anharmonicity_though_levels_one_and_two_read_alike(monkeypatch):
    chip = ig.devices.read_ibm_backend(chips.configuration(line(2), coupling=0.002))
    setup = _setup(chip, ig.devices.deviations(chip, anharmonicity=2e-3), None)
    designer, patch, told = probes.Designer(setup, 1), setup.patch((0, 1), 1), []
    rng = np.random.default_rng(0)
    for share in (0, 1):
        monkeypatch.setattr(probes, "_RAMSEY_SHARE", share)
        signals = [patch.signal(designer._random((0, 1), 1072, rng)) for _ in range(12)]
        tables = predicted(setup, patch, signals, prior_of(setup).parameters, True)
        told.append(information_of(*tables)[:, 0, 0].mean())
    assert told[1] > 30 * told[0]


def test_the_virtual_instrument_agrees_with_scipy():
    true, amps = SPIN.deviated(UNKNOWN, TRUTH), np.tile([0.4, 0.2], (20, 1))
    instruments = ig.virtual_instrument(true, [0.02, 0.04], 0, dt=DT), Instrument(true)
    ours, theirs = (measure([amps], 100_000)[0].mean() for measure in instruments)
    assert ours == pytest.approx(theirs, abs=0.007)


@pytest.mark.slow
def test_a_long_chain_is_learnt_window_by_window():
    count, rng = 7, np.random.default_rng(0)
    drift = [(0.1 * (Z & Z), pair) for pair in line(count)]
    drives = [(operator / 2, site) for site in range(count) for operator in (X, Y)]
    system = ig.ControlSystem.from_terms([2] * count, drift, drives, (), -1, 1)
    unknown = ig.devices.deviations(system, frequency=0.002, coupling=0.05, gain=0.03)
    truth = {own.name: own.sigma * rng.normal() for own in unknown}
    fit = ig.calibrate(
        system, unknown, Instrument(system.deviated(unknown, truth)), 100_000, 0, dt=DT
    )
    for own in unknown:
        assert abs(fit.values[own.name] - truth[own.name]) < 4 * fit.errors[own.name] < own.sigma


@pytest.mark.slow
def test_a_cz_on_two_atoms_holds_on_the_true_ones():
    up, rydberg = qutip.projection(2, 1, 0), qutip.num(2)
    drives = [(h / 2, site) for site in (0, 1) for h in (up + up.dag(), 1j * (up - up.dag()))]
    atoms = ig.ControlSystem.from_terms([2, 2], [(rydberg & rydberg, (0, 1))], drives, (), -1, 1)
    unknown = ig.devices.deviations(atoms, frequency=0.01, coupling=0.1, gain=0.05)
    pairs = reference.pairs_of(qutip.gates.cz_gate(), [2, 2])
    for seed in range(5):
        rng = np.random.default_rng(seed)
        true = atoms.deviated(unknown, [own.sigma * rng.normal() for own in unknown])
        fit = ig.calibrate(atoms, unknown, Instrument(true), 20_000, seed, dt=DT)
        result = ig.optimize_gate(fit.system, qutip.gates.cz_gate(), fid_err_targ=1e-4, seed=0)
        assert reference.gate_fidelity(result, pairs, system=true) > 0.999
