"""The cluster expansion and the simple update, each against dense matrices."""

from functools import reduce

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import unitary_group

import chips
import qutip_igrape as ig
from qutip_igrape._model.pulse import Pulse
from qutip_igrape._replay.evolved import Clusters
from qutip_igrape._replay.simple_update import SimpleUpdate
from qutip_igrape._states.network import Network, Node

STAR = [(0, 1), (1, 2), (1, 3)]


def dense(gates, dims):
    lifted = (
        qutip.expand_operator(qutip.Qobj(gate, [[dims[s] for s in path]] * 2), dims, list(path))
        for path, gate in gates
    )
    return reduce(lambda total, gate: gate.full() @ total, lifted, np.eye(np.prod(dims)))


def expansion_error(coupling, order):
    system = ig.devices.read_ibm_backend(chips.configuration(STAR, coupling=coupling))
    amps = np.random.default_rng(0).uniform(-0.3, 0.3, (12, 8))
    pulse = Pulse.from_arrays(chips.DT, tuple(range(8)), amps, np.zeros((12, 0)))
    exact, controls = np.eye(81), [control.full() for control in system.controls]
    for row in amps:
        exact = (
            expm(-1j * chips.DT * (system.drift.full() + np.tensordot(row, controls, 1))) @ exact
        )
    expanded = dense(Clusters(system._model, order).stretch(pulse, 0, 12), system.dims)
    expanded *= np.exp(-1j * np.angle(np.vdot(exact, expanded)))
    return np.linalg.norm(expanded - exact, 2)


@pytest.mark.parametrize("order", [1, -1])
def test_the_clusters_leave_an_error_of_third_order_in_the_couplings(order):
    assert expansion_error(0.004, order) / expansion_error(0.002, order) == pytest.approx(
        8, rel=0.1
    )


def played(paths, seed, max_rank):
    gates = [
        (p, unitary_group.rvs(2 ** len(p), random_state=seed + k)) for k, p in enumerate(paths)
    ]
    ground = Network([Node((site,), (), np.eye(2)[0]) for site in range(4)], {})
    state = SimpleUpdate(ground, STAR, 1e-20, max_rank).play(gates)
    overlap = np.vdot(dense(gates, [2] * 4)[:, 0], state.network()[0].as_ket().tensor)
    return state, abs(overlap) ** 2


PATHS = st.sampled_from([(1,), (0, 1), (2, 1), (1, 3), (0, 1, 2), (3, 1, 0)])


@given(st.lists(PATHS, min_size=1, max_size=8), st.integers(0, 999))
def test_the_simple_update_is_exact_on_a_tree(paths, seed):
    state, fidelity = played(paths, seed, 2)
    assert fidelity == pytest.approx(1, abs=1e-6) and state.dropped < 1e-6


@given(st.integers(0, 999))
def test_the_weight_that_it_drops_is_the_fidelity_that_it_loses(seed):
    state, fidelity = played([(0, 1)], seed, 1)
    assert state.dropped == pytest.approx(1 - fidelity, abs=1e-9)
