"""Each reason for which a sweep is refused, and what happens when a split falls short."""

import logging

import numpy as np
import pytest
import quimb.tensor as qtn
import qutip

import qutip_igrape as ig
from lattices import grid
from problems import bounded
from qutip_igrape._problem.policy import Policy
from qutip_igrape._problem.problem import Problem
from systems import EXCHANGE, X, Y, Z, chain, ghz, line, qubits, solved


def always_on(n, edges, coupling, fields=0.0):
    drift = [(coupling, edge) for edge in edges] + [(fields * k * Z, k) for k in range(n)]
    return bounded([2] * n, drift, [(op, k) for k in range(n) for op in (X, Y)], 1)


def loops():
    peps = qtn.PEPS.rand(6, 6, 2, seed=0)
    names = {index: f"k{site}" for site, index in enumerate(peps.site_inds)}
    return qtn.TensorNetwork(peps.reindex(names).tensors)


STAR = [(0, leaf) for leaf in range(1, 40)]
BROOM = [*STAR[:16], *line(40)[16:]]
BIG = ghz(40, mps=True)
REFUSALS = {
    "form loops": lambda: (qubits(36, grid(6, 6)), loops(), {}),
    "no couplers lead": lambda: (qubits(40, line(40)[:-1]), BIG, {}),
    "no coupler joins them": lambda: (chain(40), BIG, {"partition": [1, 0, *range(2, 40)]}),
    "flat list of all 40": lambda: (chain(40), BIG, {"partition": [0, 1]}),
    "has 1 entries": lambda: (qubits(40, BROOM), BIG, {"num_tslots": [9]}),
    "over 17 bonds": lambda: (qubits(40, STAR), BIG, {}),
    "Schmidt rank": lambda: (chain(40), qtn.MPS_rand_state(40, 48, seed=0), {}),
    "too large for one window": lambda: (
        bounded([2] * 40, [], [[(op, k) for k in range(40)] for op in (X, Y)], 1),
        BIG,
        {},
    ),
    "entangle this state further": lambda: (
        always_on(40, line(40), Z & Z),
        ig.targets.w(40, mps=True),
        {},
    ),
    "too strong for a buffer": lambda: (always_on(40, line(40), EXCHANGE), BIG, {}),
    r"with its \d+ neighbours": lambda: (always_on(40, BROOM, EXCHANGE / 999, 0.1), BIG, {}),
    "start in one of its levels": lambda: (
        always_on(40, line(40), EXCHANGE / 999, 0.1),
        BIG,
        {"initial": qtn.MPS_product_state([np.array([0.6, 0.8])] * 40)},
    ),
    "terms on one or two sites|tie 40 sites": lambda: (
        always_on(40, [(k, k + 1, k + 2) for k in range(38)], X & X & X),
        BIG,
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:target has norm")
@pytest.mark.parametrize("words", REFUSALS)
def test_a_sweep_says_why_not(words):
    system, target, options = REFUSALS[words]()
    with pytest.raises(ValueError, match=words):
        ig.optimize_state_igrape(system, target, strategy="sweep", **options)


@pytest.mark.slow
def test_a_split_that_falls_short_falls_back_to_grape(monkeypatch, caplog):
    """Its steps are let off with far too large an error."""
    lax = Policy(joint_dim=1, budget_used=30)
    monkeypatch.setattr(
        Problem, "policy", property(lambda self: Policy() if self.choices.strategy else lax)
    )
    with caplog.at_level(logging.INFO, "qutip_igrape"):
        result = solved(chain(4), ghz(4), polish=False)
    assert (result.strategy, result.strategy_reason) == ("grape", "bisect was tried and fell short")
    assert "fallback: grape, since on the system as given" in caplog.text


def test_linear_drives_make_no_cat_of_a_spin():
    system, levels = ig.ControlSystem(qutip.jmat(2, "z"), qutip.jmat(2)[:2], (), -1, 1), np.eye(5)
    result = ig.optimize_state_igrape(system, qutip.Qobj(levels[0] + levels[4]).unit(), seed=0)
    assert "generates only 3 independent operations" in result.termination_reason
    assert result.fidelity <= 0.5 + 1e-9


def test_each_decision_is_logged_and_silent_by_default(caplog, capsys):
    solved(chain(3), ghz(3), strategy="bisect")
    assert not caplog.messages and not capsys.readouterr().out
    with caplog.at_level(logging.DEBUG, "qutip_igrape"):
        solved(chain(3), ghz(3), strategy="bisect")
    kinds = {message.split()[0].strip(":") for message in caplog.messages}
    assert kinds >= {"plan", "duration", "restart", "propagator", "check"}
