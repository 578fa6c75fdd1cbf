"""Systems with losses, functions of time or nonlinear terms, against QuTiP's own solver."""

from dataclasses import replace

import numpy as np
import pytest
import qutip

import qutip_igrape as ig
from qutip_igrape._api.calibration import _setup
from systems import X, Y, Z

ONE = qutip.qeye(2)
DT = 0.25
DECAY = 0.15 * qutip.destroy(2)


def stark(u):
    return 0.3 * (u[:, 0] ** 2 + u[:, 1] ** 2)


def wobble(t):
    return np.cos(1.3 * t)


def bounded(drift, controls, couplers=(), **more):
    return ig.ControlSystem(drift, controls, couplers, -1, 1, **more)


# Each has its system, and by hand its further terms for a probe, and its losses.
def lossy():
    return bounded(qutip.liouvillian(0 * Z, [DECAY]), [X / 2, Y / 2]), lambda _: [], [DECAY]


def varying():
    drift = qutip.QobjEvo([[0.2 * Z, wobble]])
    return bounded(drift, [X / 2, Y / 2]), lambda _: [[0.2 * Z, wobble]], []


def nonlinear():
    system = bounded(0 * Z, [X / 2, Y / 2], nonlinear=[(Z / 2, stark)])
    return system, lambda amps: [[Z / 2, held(stark(amps))]], []


KINDS = [lossy, varying, nonlinear]
UNKNOWN = [
    ig.Deviation(Z / 2, 0.02, name="detuning"),
    ig.Deviation({0: X / 2, 1: Y / 2}, 0.03, name="gain"),
]
TRUTH = {"detuning": 0.025, "gain": -0.04}


def held(values):
    return qutip.coefficient(np.append(values, 0), tlist=DT * np.arange(len(values) + 1), order=0)


def solved(terms, c_ops, slots, start):
    options = {"atol": 1e-10, "rtol": 1e-8, "nsteps": 10**6, "max_step": DT / 2}
    hamiltonian = qutip.QobjEvo(terms)
    return qutip.mesolve(hamiltonian, start.proj(), [0, DT * slots], c_ops, options=options).states[
        -1
    ]


def excited(amps, more_terms, c_ops, detuning, gain):
    drives = [[(1 + gain) * own / 2, held(u)] for own, u in zip((X, Y), amps.T)]
    terms = [detuning * Z / 2, *drives, *more_terms(amps)]
    return solved(terms, c_ops, len(amps), qutip.basis(2, 0))[1, 1].real


@pytest.mark.parametrize("kind", KINDS)
def test_the_chances_and_their_slopes_are_those_of_mesolve(kind):
    system, *by_hand = kind()
    amps = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    patch = _setup(system, UNKNOWN, DT).patch((0,), 0)
    sigmas = np.array([own.sigma for own in UNKNOWN])
    values = np.array([0.7, -1.2])
    chance, *slopes = patch.at(values).chances([patch.signal(amps)])[0, :, 1]
    assert chance == pytest.approx(excited(amps, *by_hand, *(sigmas * values)), abs=1e-5)
    for slope, step in zip(slopes, 0.05 * np.eye(2), strict=True):
        ahead = excited(amps, *by_hand, *(sigmas * (values + step)))
        behind = excited(amps, *by_hand, *(sigmas * (values - step)))
        assert slope == pytest.approx((ahead - behind) / 0.1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_learnt_resumed_and_saved(kind, tmp_path):
    system, *by_hand = kind()
    rng = np.random.default_rng(0)

    def measure(pulses, shots):
        chances = (0.02 + 0.94 * excited(amps, *by_hand, **TRUTH) for amps in pulses)
        return [rng.random((shots, 1)) < chance for chance in chances]

    options = {"shots": 50_000, "seed": 0, "checkpoint": tmp_path / "run", "dt": DT}
    fit = ig.calibrate(system, UNKNOWN, measure, **options)
    for own in UNKNOWN:
        missed = abs(fit.values[own.name] - TRUTH[own.name])
        assert missed < 3 * fit.errors[own.name] < own.sigma
    assert fit.reduced_chi_squared == pytest.approx(1, abs=0.4)
    again = ig.calibrate(system, UNKNOWN, lambda *_: pytest.fail("measured twice"), **options)
    assert again.values == fit.values
    fit.save(tmp_path / "fit")
    loaded = ig.load_fit(tmp_path / "fit")
    assert str(loaded) == str(fit)
    refitted = ig.fit_deviations(loaded.system, UNKNOWN, loaded.pulses, loaded.readings, dt=DT)
    assert all(abs(x) < fit.errors[name] for name, x in refitted.values.items())


def test_a_coupler_deviates_beside_a_nonlinear_term():
    controls = [(X & ONE) / 2, (Y & ONE) / 2]
    exchange = 0.2 * (X & X)
    system = bounded(0 * exchange, controls, [exchange], nonlinear=[((Z & ONE) / 2, stark)])
    patch = _setup(system, [ig.Deviation({2: exchange}, 0.3)], DT).patch((0, 1), 0)
    amps = np.random.default_rng(1).uniform(-1, 1, (30, 2))
    drives = [[own, held(u)] for own, u in zip(controls, amps.T)]
    terms = [1.3 * exchange, *drives, [(Z & ONE) / 2, held(stark(amps))]]
    final = solved(terms, [], len(amps), qutip.basis([2, 2], [0, 0]))
    chances = patch.at(np.ones(1), False).chances([patch.signal(amps)])[0, 0]
    assert np.allclose(chances, final.diag(), atol=1e-5)


def test_a_lossy_system_is_read_in_its_dressed_basis():
    drift = (Z & ONE) + 0.6 * (ONE & Z)
    exchange = 0.05 * (X & X)
    controls = [(X & ONE) / 2, (ONE & X) / 2]
    c_ops = [DECAY & ONE]
    model = bounded(qutip.liouvillian(drift + exchange, c_ops), controls)._model
    system = ig.ControlSystem._of(model, replace(model.device, basis="dressed"))
    patch = _setup(system, [ig.Deviation(exchange, 0.2)], DT).patch((0, 1), 0)
    amps = np.random.default_rng(2).uniform(-1, 1, (30, 2))

    def by_hand(value):
        true = drift + (1 + 0.2 * value) * exchange
        states = sorted(true.eigenstates()[1], key=lambda ket: abs(ket.full()).argmax())
        terms = [true, *([own, held(u)] for own, u in zip(controls, amps.T))]
        final = solved(terms, c_ops, len(amps), states[0])
        return np.array([qutip.expect(final, ket) for ket in states])

    chances, slopes = patch.at(np.ones(1)).chances([patch.signal(amps)])[0]
    assert np.allclose(chances, by_hand(1), atol=1e-5)
    assert np.allclose(slopes, (by_hand(1.1) - by_hand(0.9)) / 0.2, atol=1e-4)
