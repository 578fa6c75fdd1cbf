"""Narrow resonances, such as that of a blockade: few tones see them, and a fit may miss them."""

import numpy as np
import pytest
import qutip
import true_atoms

import qutip_igrape as ig
from qutip_igrape._api.calibration import _setup
from qutip_igrape._calibration.tones import tones_of
from qutip_igrape._model.channels import channels_of
from systems import X, Y, Z


def test_a_line_has_the_tones_of_its_own_transition():
    setup = _setup(*true_atoms.model(), true_atoms.CLOCK)
    raman, laser, *_ = (tones_of(setup, own) for own in channels_of(setup.model))
    assert np.allclose([*raman.own, *raman.coupled, *laser.own], 0)
    assert laser.second is None
    assert np.allclose(laser.coupled, [0, -2 * np.pi * 12])


@pytest.mark.parametrize("truth", [-2.0, -0.9, 1.2, 2.4])
def test_a_narrow_resonance_is_found_anywhere_in_its_prior(truth):
    """The probes are long for that prior, so the nearest peak of the likelihood is a false one."""
    spin = ig.ControlSystem(0 * Z, [X / 2, Y / 2])
    unknown = [ig.Deviation(Z / 2, 1.0, name="detuning")]
    measure = ig.virtual_instrument(spin.deviated(unknown, [truth]), 0.02, 0, dt=0.1)
    pulses = []
    for tone in np.linspace(-3, 3, 13):
        wave = 0.3 * np.exp(0.1j * tone * np.arange(100))
        pulses.append(np.column_stack([wave.real, wave.imag]))
    fit = ig.fit_deviations(spin, unknown, pulses, measure(pulses, 500), dt=0.1)
    assert abs(fit.values["detuning"] - truth) < 4 * fit.errors["detuning"] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 8])
def test_a_cz_holds_on_blockaded_atoms_of_three_levels(seed):
    true = true_atoms.TrueAtoms(seed)
    fit = ig.calibrate(*true_atoms.model(), true.measure, seed=seed, dt=true_atoms.CLOCK)
    assert all(abs(fit.values[k] - x) < 4 * fit.errors[k] for k, x in true.errors.items())
    result = ig.optimize_gate(fit.system, qutip.gates.cz_gate(), fid_err_targ=2e-4, seed=0)
    assert true.cz_fidelity(result.final_amps, result.dt) > 0.995
