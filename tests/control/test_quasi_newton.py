import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, lsq_linear, minimize, rosen, rosen_der

from qutip_igrape._control.quasi_newton import Folded, long_memory_bfgs

LOWER = np.array([-1, 0, -np.inf, -np.inf, 2, -0.3])
UPPER = np.array([3, np.inf, 0.5, np.inf, 2, 0.1])


def descend(cost, gradient, start, bounds, iterations):
    options = {"maxiter": iterations}
    return minimize(
        cost, start, (), long_memory_bfgs, gradient, bounds=bounds, callback=len, options=options
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_folding_keeps_the_bounds_and_knows_its_slopes(seed):
    fold = Folded(LOWER, UPPER)
    free = 5 * np.random.default_rng(seed).normal(size=len(LOWER))
    values, slopes = fold(free)
    assert (values >= LOWER).all() and (values <= UPPER).all()
    assert (fold(free + 1e-6)[0] - fold(free - 1e-6)[0]) / 2e-6 == pytest.approx(
        np.where(LOWER < UPPER, slopes, 0), abs=1e-6
    )
    assert fold(fold.unfolded(values))[0] == pytest.approx(values, abs=1e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_it_finds_the_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(9, 5))
    aim = 3 * rng.normal(size=9)
    lower, upper = LOWER[LOWER < UPPER], UPPER[LOWER < UPPER]
    found = descend(
        lambda x: ((matrix @ x - aim) ** 2).sum(),
        lambda x: 2 * matrix.T @ (matrix @ x - aim),
        np.zeros(5),
        Bounds(lower, upper),
        300,
    )
    assert found.x == pytest.approx(lsq_linear(matrix, aim, (lower, upper), "bvls").x, abs=1e-4)


def test_it_follows_a_curved_valley_for_longer_than_it_remembers():
    found = descend(rosen, rosen_der, np.zeros(150), Bounds(-2, 2), 3000)
    assert found.nit > 400 and found.x == pytest.approx(1, abs=1e-4)
