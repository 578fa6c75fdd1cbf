"""Pulses on more levels than they were designed on, against systems built with those levels."""

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st

import chips
import problems
import qutip_igrape as ig
import reference
from qutip_igrape._model.oscillators import oscillators_of, taller_model
from systems import X, Y, Z, line

lattice = ig.devices.transmon_lattice


def on(system, result, target, lines=None):
    """The pulse's fidelity on another system, by SciPy."""
    ground = qutip.basis(system.dims, [0] * len(system.dims))
    amps = np.hstack([result.seen.amps, result.seen.coupler_amps])
    operators = system.controls + system.couplers
    final = reference.play(system.drift, operators, amps, result.seen.time[1], ground)
    return abs(np.vdot(target.full(), final)) ** 2


def polynomial(levels, powers):
    a, b = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & qutip.destroy(2)
    term = sum((0.1 + 0.2j * up) * a.dag() ** up * a**down * b**spin for up, down, spin in powers)
    return ig.ControlSystem(term + term.dag(), [a + a.dag()])


@given(st.lists(st.tuples(*[st.integers(0, 2)] * 2, st.integers(0, 1)), min_size=1, max_size=4))
def test_more_levels_continue_any_polynomial(powers):
    small, large = polynomial(6, powers), polynomial(9, powers)
    assert oscillators_of(small._model) == (0,)
    taller = ig.ControlSystem._of(taller_model(small._model, (9, 2)))
    assert abs((taller.drift - large.drift).full()).max() < 1e-9


def test_a_power_of_truncated_matrices_is_continued_from_its_true_entries():
    def quartic(levels):
        return ig.ControlSystem(qutip.position(levels) ** 4, [qutip.momentum(levels)])

    taller = ig.ControlSystem._of(taller_model(quartic(8)._model, (11,)))
    assert np.allclose(taller.drift.full(), quartic(20).drift.full()[:11, :11])


@pytest.mark.parametrize(
    "controls",
    [
        [X, Y],
        qutip.jmat(1)[:2],
        qutip.jmat(7.5)[:2],
        [qutip.projection(3, k, 2) + qutip.projection(3, 2, k) for k in (0, 1)],
    ],
)
def test_spins_and_atoms_are_no_oscillators(controls):
    system = ig.ControlSystem(0 * controls[0], controls, (), -1, 1)
    target = qutip.basis(system.dims[0], 1)
    result = ig.optimize_state_igrape(system, target, evo_time=3, max_wall_time=0.3)
    assert result.extended_fidelity is None
    assert ("More levels  not checked" in str(result)) == (system.dims[0] > 2)
    with pytest.raises(ValueError, match="extra_levels is 1, but the system has no oscillator"):
        ig.optimize_state_igrape(system, target, extra_levels=1)


@pytest.mark.parametrize(("extra", "message"), [(-1, "at least 0"), (10**6, "extra_levels=")])
def test_extra_levels_that_cannot_be_had(extra, message):
    with pytest.raises(ValueError, match=message):
        ig.optimize_state_igrape(lattice(line(2)), qutip.ghz_state(2), extra_levels=extra)


def test_true_qutrits_are_only_checked_on_more_levels():
    result = ig.optimize_state_igrape(
        lattice(line(2)), qutip.ghz_state(2), extra_levels=0, fid_err_targ=1e-4, seed=0
    )
    levels = 3 + result._extension.extra_levels
    true = on(lattice(line(2), levels), result, ig.targets.ghz(2, levels=levels))
    assert result.goal_achieved and true < 0.999
    assert result.extended_fidelity == pytest.approx(true, abs=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("count", "options"),
    [
        (2, {}),
        (2, {"electronics": ig.Electronics.gaussian(1.0, 0.3)}),
        (3, {"strategy": "sweep"}),
    ],
)
def test_default_pulses_hold_on_a_real_transmon(count, options, tmp_path):
    result = ig.optimize_state_igrape(
        lattice(line(count)), qutip.ghz_state(count), seed=0, **options
    )
    true = on(lattice(line(count), 8), result, ig.targets.ghz(count, levels=8))
    assert result.goal_achieved and true > 0.997
    assert result.extended_fidelity == pytest.approx(true, abs=1e-4)
    assert result.target.dims[0] == result.system.dims == [3] * count
    result.save(tmp_path / "saved")
    assert ig.load_result(tmp_path / "saved").extended_fidelity == result.extended_fidelity


def test_a_gate_for_an_ensemble_under_the_master_equation():
    def transmon(levels):
        return ig.devices.transmon_chain(1, levels, "resonant", max_drive=0.05)

    options = {"amp_scales": [0.99, 1, 1.01], "c_ops": "device", "master_equation": True}
    result = ig.optimize_gate(transmon(3), X, evo_time=12, fid_err_targ=5e-3, seed=0, **options)
    larger = ig.optimize_gate(
        transmon(7), X, init_amps=result.final_amps, fid_err_targ=0.5, extra_levels=0, **options
    )
    assert result.goal_achieved and np.array_equal(larger.final_amps, result.final_amps)
    assert result.extended_fidelity == pytest.approx(larger.fidelity, abs=1e-6)


def test_a_short_duration_does_not_waive_the_levels():
    def transmon(levels):
        return ig.devices.transmon_chain(1, levels, "resonant", max_drive=0.5)

    result = ig.optimize_state_igrape(transmon(3), qutip.basis(3, 2), evo_time=1.0, seed=0)
    assert not result.goal_achieved and "more levels" in result.termination_reason
    true = on(transmon(12), result, qutip.basis(12, 2))
    assert result.extended_fidelity == pytest.approx(true, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "photons", "evo_time"), [(4, 3, 30), (3, 2, None), (6, 2, None)]
)
def test_an_oscillator_of_ones_own_holds_unasked(levels, photons, evo_time):
    def kerr(levels):
        a = qutip.destroy(levels)
        drives = [a + a.dag(), 1j * (a - a.dag())]
        return ig.ControlSystem(-0.1 * a.dag() ** 2 * a**2, drives, (), -0.3, 0.3)

    target = qutip.basis(levels, photons)
    result = ig.optimize_state_igrape(kerr(levels), target, evo_time=evo_time, seed=0)
    assert result.goal_achieved and on(kerr(20), result, qutip.basis(20, photons)) > 0.9965


@pytest.mark.slow
def test_a_fock_state_holds_in_a_real_cavity():
    result = ig.optimize_state_igrape(**problems.fock(4, 12), extra_levels=4, seed=0)
    assert result.goal_achieved
    assert on(**problems.fock(4, 30), result=result) > 0.996


@pytest.mark.slow
def test_a_chip_gets_smooth_pulses_that_hold_on_seven_levels():
    content = chips.configuration(line(4))
    chip = ig.devices.read_ibm_backend(content)
    result = ig.optimize_state_igrape(chip, qutip.ghz_state(4), strategy="sweep", seed=0)
    true = chips.Chip(content, levels=7).fidelity(result, ig.targets.ghz(4, levels=7))
    assert result.goal_achieved and true > 0.997
    assert result.extended_fidelity == pytest.approx(true, abs=1e-5)
    assert not result.final_amps[[0, -1]].any()
    assert abs(np.diff(result.final_amps, axis=0)).max() <= 0.8 * chip.amp_ubound[0]


def test_states_stand_on_the_lowest_levels():
    system = ig.ControlSystem(qutip.num(3) & Z, [qutip.position(3) & X], (), -1, 1)
    mixed = qutip.maximally_mixed_dm([2, 2])
    for state in (
        qutip.ghz_state(2),
        qutip.ghz_state(2).full(),
        ig.targets.ghz(2, mps=True),
        mixed,
    ):
        start = ig.IGrapeOptimizer(system, state)._initial
        tensor = start.tensor if state is mixed else start.as_ket().tensor
        assert tensor.shape[:2] == (3, 2) and not tensor[2].any() and tensor[1].any()
