"""BFGS for sums of terms that each read a few variables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, lsq_linear

from qutip_igrape._control import partitioned


@pytest.mark.parametrize("most_read", [0, 400])
@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_it_finds_what_bounded_least_squares_do(most_read, seed):
    rng = np.random.default_rng(seed)
    names = rng.permutation(20)  # the last two are read by no term
    reads = [names[first : first + 6] for first in range(0, 13, 3)]
    rows = np.zeros((len(reads), 8, 20))
    for own, read in zip(rows, reads):
        own[:, read] = rng.normal(size=(8, 6))
    aims = rng.normal(size=rows.shape[:2])

    def terms(x):
        missed = rows @ x - aims
        slopes = [2 * (own @ matrix)[read] for own, matrix, read in zip(missed, rows, reads)]
        return (missed**2).sum(), slopes

    path = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partitioned, "_MAX_READ", most_read)
        optimiser = partitioned.PartitionedBFGS(reads, Bounds([-0.3] * 20, [0.3] * 20))
        optimiser.descend(terms, np.zeros(20), lambda x: path.append(x) or len(path) > 300)
    best = lsq_linear(rows.reshape(-1, 20)[:, names[:18]], aims.ravel(), (-0.3, 0.3), "bvls")
    assert terms(path[-1])[0] == pytest.approx(2 * best.cost, rel=1e-4)
    assert not path[-1][names[18:]].any()
