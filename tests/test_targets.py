from math import comb

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st

from qutip_igrape import targets


@given(st.integers(1, 7), st.data())
def test_named_states_match_their_definitions(n, data):
    k = data.draw(st.integers(0, n))
    bits = np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1
    count = bits.sum(axis=1)
    for function, arguments, amplitudes in (
        (targets.ghz, (), np.isin(count, (0, n))),
        (targets.w, (), count == 1),
        (targets.dicke, (k,), count == k),
        (targets.cluster, (), (-1.0) ** (bits[:, 1:] * bits[:, :-1]).sum(axis=1)),
    ):
        expected = amplitudes / np.linalg.norm(amplitudes)
        assert function(n, *arguments).dims[0] == [2] * n
        for vector in (
            function(n, *arguments).full(),
            function(n, *arguments, mps=True).to_dense(),
        ):
            np.testing.assert_allclose(np.ravel(vector), expected, atol=1e-12)


def test_more_levels():
    expected = (qutip.basis([3, 2, 4], [0] * 3) + qutip.basis([3, 2, 4], [1] * 3)).unit()
    assert targets.ghz(3, levels=[3, 2, 4]) == expected


def test_a_long_dicke_state():
    amplitude = targets.dicke(200, 3, mps=True).amplitude([1] * 3 + [0] * 197)
    assert amplitude == pytest.approx(comb(200, 3) ** -0.5)


@pytest.mark.parametrize(("depth", "rank"), [(1, 1), (2, 2), (3, 2), (4, 4), (6, 8), (8, 16)])
def test_circuit_ranks_are_those_of_the_papers_table(depth, rank):
    ket = targets.random_circuit(8, depth, seed=0)
    assert ket.norm() == pytest.approx(1)
    assert np.linalg.matrix_rank(ket.full().reshape(16, 16), 1e-9) == rank


def test_bad_arguments():
    with pytest.raises(ValueError, match="k <= n"):
        targets.dicke(2, 3)
    with pytest.raises(TypeError, match="n must be an integer"):
        targets.ghz(2.0)
