"""The ledger of phases, against the exponential of a diagonal Hamiltonian."""

import numpy as np
import qutip
from hypothesis import given
from hypothesis import strategies as st

import qutip_igrape as ig
from qutip_igrape._model.dressing import DressedEnergies
from qutip_igrape._replay.ledger import Ledger

N = qutip.num(2)
DRIFT = [(0.3 * N, 0), (-0.2 * N, 1), (0.01 * (N & N), (0, 1))]
SYSTEM = ig.ControlSystem.from_terms([2, 2], DRIFT, [(qutip.sigmax(), 0)])
KEYS = [(0,), (1,), (0, 1)]


@given(st.integers(0, 500), st.integers(0, 500), st.floats(-3, 3))
def test_it_follows_the_drift_from_each_clearing(cleared, waited, phase):
    ledger = Ledger(DressedEnergies(SYSTEM._model, 1e-3), 0.5)
    for key in KEYS:
        ledger.clear(key, cleared)
    ledger.add((0, 1), (1, 1), phase)
    factors = ledger.factors(KEYS, (0, 1), (2, 2), cleared + waited, {0: 0, 1: 0})
    expected = (-0.5j * waited * SYSTEM.drift + 1j * phase * (N & N)).expm().diag()
    np.testing.assert_allclose(factors / factors[0], expected / expected[0], atol=1e-9)
