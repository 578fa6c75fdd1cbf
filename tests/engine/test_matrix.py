import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import qutip_igrape as ig
import reference
from qutip_igrape._engine import costs
from qutip_igrape._engine.least_squares import bounded_step
from qutip_igrape._engine.matrix import MatrixPropagator
from systems import random_ket

SEEDS = st.integers(0, 10**6)


@given(st.lists(st.integers(2, 3), min_size=1, max_size=2), st.sampled_from([0.4, -1, 30]), SEEDS)
def test_the_jacobian_of_a_batch_is_that_of_expm(dims, tau, seed):
    rng = np.random.default_rng(seed)
    drift, *controls = (qutip.rand_herm(dims, density=1, seed=rng) for _ in range(3))
    model, kets = ig.ControlSystem(drift, controls)._model, [random_ket(dims, s) for s in (0, 1)]
    amps, nudge = rng.normal(size=(2, 3, 2))

    def exact(amps):
        return np.transpose([reference.play(drift, controls, amps, tau, k) for k in kets]).ravel()

    engine = MatrixPropagator(dims, model.drift, model.controls, 1e-12)
    batch = np.hstack([ket.full() for ket in kets])
    final = engine.propagate(batch, amps, np.full(3, tau), for_gradient=True)
    np.testing.assert_allclose(final.ravel(), exact(amps), atol=1e-9)
    slope = np.tensordot(nudge, engine.jacobian(np.eye(final.size)), 2)
    numerical = (exact(amps + 1e-6 * nudge) - exact(amps - 1e-6 * nudge)) / 2e-6
    assert np.linalg.norm(slope - numerical) < 0.02 * np.linalg.norm(numerical)


@given(st.integers(1, 12), st.integers(1, 40), SEEDS)
def test_a_bounded_step_is_scipys(residuals, variables, seed):
    rng = np.random.default_rng(seed)
    residual, jacobian = rng.normal(size=residuals), rng.normal(size=(variables, residuals))
    lower, upper = -rng.uniform(0.01, 0.3, variables), rng.uniform(0.01, 0.3, variables)
    matrix = np.vstack([jacobian.T, 2 * np.eye(variables)])
    best = lsq_linear(matrix, -np.pad(residual, (0, variables)), (lower, upper), "bvls").x
    assert bounded_step(residual, jacobian, 4.0, lower, upper) == pytest.approx(best, abs=1e-8)


@given(st.permutations([0, 1, 2]), st.integers(1, 2), SEEDS)
def test_near_zero_a_cost_is_its_sum_of_squares(order, size, seed):
    dims, side = np.array([2, 3, 4]), order[:size]
    own, rest = (random_ket(dims[part], seed).full() for part in (side, order[size:]))
    ket = np.outer(own, rest).reshape(dims[order]).transpose(np.argsort(order))
    span = costs.MissedSpan(ket.reshape(-1, 1))
    ket = ket + 1e-3 * random_ket(dims, seed + 1).full().reshape(dims)
    ket /= np.linalg.norm(ket)
    for cost in (costs.Impurity(dims, side), costs.MissedOverlap(dims, side, own), span):
        squares = np.linalg.norm(cost.missed(ket) @ ket.ravel()) ** 2
        assert squares == pytest.approx(cost(ket)[0], rel=1e-4)
