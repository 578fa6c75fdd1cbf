import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st

import qutip_igrape as ig
import reference
from qutip_igrape._engine.splitting import SplittingPropagator, can_split
from systems import random_ket


@given(st.integers(4, 7), st.sampled_from([0.3, -0.2]), st.integers(0, 10**6))
def test_ket_and_gradient_match_expm(n, tau, seed):
    rng = np.random.default_rng(seed)

    def term(size, strength=1.0):
        operator = qutip.rand_herm([2] * size, density=1, seed=rng)
        return strength * operator, rng.permutation(n)[:size]

    drift = [term(1), term(2, 0.2), term(2, 0.2), term(3, 0.1)]
    system = ig.ControlSystem.from_terms([2] * n, drift, [term(1), [term(1), term(1)]])
    model, ket, bra = system._model, random_ket([2] * n, seed), random_ket([2] * n, seed + 1).full()
    assert can_split(model.dims, model.drift, model.controls)
    engine, amps = (
        SplittingPropagator(model.dims, model.drift, model.controls),
        rng.normal(size=(4, 2)),
    )
    engine.density = 100

    def exact(amps):
        return reference.play(system.drift, system.controls, amps, tau, ket)

    final = engine.propagate(ket.full(), amps, np.full(4, tau))
    assert abs(np.vdot(final, exact(amps))) == pytest.approx(1, abs=2e-5)
    nudge = rng.normal(size=amps.shape)
    ahead, behind = (abs(np.vdot(bra, exact(amps + step * nudge))) ** 2 for step in (1e-5, -1e-5))
    slope = (engine.gradient(bra * np.vdot(bra, final)) * nudge).sum()
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-3, abs=2e-5)
