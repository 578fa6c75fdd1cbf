"""A system's own richer model, on which the goal is judged."""

import numpy as np
import pytest
import qutip

import qutip_igrape as ig
import reference

X, Z = qutip.sigmax(), qutip.sigmaz()


def atom(levels, **more):
    """Its levels are no ladder, and its drive leads from level 1 to all the others."""
    energies = qutip.qdiags([0, 0, 0.9, -1.4, 2.5][:levels], 0)
    lowering = np.zeros((5, 5))
    lowering[0, 1] = 1
    lowering[1, 2:] = 1.2, 0.8, 0.5
    lowering = qutip.Qobj(lowering[:levels, :levels])
    drives = [lowering + lowering.dag(), 1j * (lowering - lowering.dag())]
    return ig.ControlSystem(energies, drives, (), -0.3, 0.3, **more)


def test_a_gate_holds_on_the_richer_model(tmp_path):
    def on_five_levels(result):
        return reference.gate_fidelity(result, reference.pairs_of(X, [5]), system=atom(5))

    blind = ig.optimize_gate(atom(2, richer=atom(5)), X, extra_levels=0, seed=0)
    assert blind.extended_fidelity == pytest.approx(on_five_levels(blind)) and blind.goal_achieved
    assert blind.extended_fidelity < 0.98
    result = ig.optimize_gate(atom(2, richer=atom(5)), X, amp_scales=[1, 1.005], seed=0)
    assert result.goal_achieved
    assert result.extended_fidelity == pytest.approx(on_five_levels(result))
    assert min(result.fidelity, result.extended_fidelity) > 0.997
    result.save(tmp_path / "r")
    loaded = ig.load_result(tmp_path / "r")
    assert loaded.system.richer.dims == [5]
    assert "system.richer" in str(loaded)


def test_a_duration_that_is_too_short_for_it_is_named():
    result = ig.optimize_gate(atom(2, richer=atom(5)), X, evo_time=4.5, seed=0)
    assert not result.goal_achieved
    assert "richer system" in result.termination_reason


@pytest.mark.parametrize("basis", ["bare", "dressed"])
def test_more_terms_on_the_same_levels(basis):
    def pair(exchange, **more):
        drift = [(0.5 * Z, 0), (0.1 * (Z & Z), (0, 1)), (exchange * (X & X), (0, 1))]
        drives = [(op, site) for site in range(2) for op in (X, qutip.sigmay())]
        return ig.ControlSystem.from_terms([2, 2], drift, drives, (), -1, 1, **more)

    target = ig.targets.ghz(2)
    result = ig.optimize_state_igrape(pair(0, richer=pair(0.08)), target, basis=basis, seed=0)
    vectors = np.linalg.eigh(pair(0.08).drift.full())[1]
    vectors = vectors[:, abs(vectors).argmax(axis=1)]
    frame = qutip.Qobj(vectors * np.sign(vectors.diagonal()) if basis == "dressed" else np.eye(4))
    kets = (frame * qutip.Qobj(own.full()) for own in (target, qutip.basis(4, 0)))
    assert result.goal_achieved
    assert result.extended_fidelity == pytest.approx(
        reference.fidelity(result, *kets, system=pair(0.08))
    )


@pytest.mark.parametrize(
    ("richer", "words"),
    [
        (atom(2), "at least as many levels"),
        (ig.ControlSystem(qutip.num(4), [qutip.num(4)]), "1 controls"),
        (ig.devices.transmon_chain(2), "same sites"),
        (qutip.num(4), "must be an ig.ControlSystem"),
    ],
)
def test_refusals(richer, words):
    with pytest.raises((TypeError, ValueError), match=words):
        atom(3, richer=richer)


def test_a_pair_that_entangles_on_its_higher_levels_is_quick():
    """Cross resonance between these two would take over a hundred times 1 / 0.3."""
    drive = qutip.Qobj([[0, 0.15, 0], [0.15, 0, 1], [0, 1, 0]])
    one = qutip.qeye(3)
    drift = (qutip.qdiags([0, 4, 30], 0) & one) + (one & qutip.qdiags([0, 3, 30.5], 0))
    pair = ig.ControlSystem(drift + 0.3 * (drive & drive), [drive & one, one & drive], (), -2, 2)
    result = ig.optimize_gate(
        pair, qutip.gates.cz_gate(), basis="dressed", free_phases=True, seed=0
    )
    assert result.goal_achieved
    assert result.evo_time < 40
