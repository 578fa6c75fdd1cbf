"""Propagation within the sectors of a conserved number of quanta."""

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import qutip_igrape as ig
from qutip_igrape._model.sectors import sector_propagator

A = qutip.destroy(3)
HOP = 0.4 * np.exp(0.3j) * (A.dag() & A)


def line(control):
    drift = [(1.7 * site * A.dag() * A - 0.3 * A.dag() ** 2 * A**2, site) for site in range(4)]
    drift += [(HOP + HOP.dag(), (site, site + 1)) for site in range(3)]
    return ig.ControlSystem.from_terms([3] * 4, drift, [(control, 1), (HOP + HOP.dag(), (0, 3))])


def batch():
    return np.eye(81, dtype=complex)[:, [0, 1, 28]]


@given(st.integers(0, 1000), st.sampled_from([0.01, 0.4, -3.0]))
def test_kets_and_gradient(seed, dt):
    system = line(qutip.num(3))
    rng = np.random.default_rng(seed)
    amps = rng.normal(size=(3, 2))
    costate = rng.normal(size=(81, 3)) + 1j * rng.normal(size=(81, 3))
    taus = np.full(3, dt)
    engine = sector_propagator(system._model.block((0, 1, 2, 3), (0, 1)), batch(), 1e-13)
    true = batch()
    for u in amps:
        hamiltonian = (
            system.drift
            - system.drift.tr() / 81
            + u[0] * system.controls[0]
            + u[1] * system.controls[1]
        )
        true = expm(-1j * dt * hamiltonian.full()) @ true
    assert engine.propagate(batch(), amps, taus) == pytest.approx(true, abs=1e-10)
    slopes = engine.gradient(costate)
    step = 1e-6 * rng.normal(size=amps.shape)
    ends = [engine.propagate(batch(), amps + sign * step, taus) for sign in (1, -1)]
    change = np.vdot(costate, ends[0] - ends[1]).real
    assert (slopes * step).sum() == pytest.approx(change, rel=1e-5, abs=1e-12)


def test_a_drive_rules_it_out():
    block = line(A + A.dag())._model.block((0, 1, 2, 3), (0, 1))
    assert sector_propagator(block, batch(), 1e-13) is None
