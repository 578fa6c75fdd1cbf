"""From a Pulser register to a sequence, played in Pulser's own emulator."""

from dataclasses import replace

import numpy as np
import pytest
import qutip

import problems
import qutip_igrape as ig

pulser = pytest.importorskip("pulser")


def emulated(result):
    from pulser_simulation import QutipEmulator

    sequence = pulser.Sequence.from_abstract_repr(ig.io.to_pulser(result).to_abstract_repr())
    has_modulator = bool(sequence.declared_channels["rydberg"].mod_bandwidth)
    emulator = QutipEmulator.from_sequence(
        sequence, with_modulation=has_modulator, evaluation_times="Minimal"
    )
    final = emulator.run(atol=1e-10, rtol=1e-8).get_final_state().full().ravel()
    return abs(np.vdot(result.target.full(), final[::-1])) ** 2  # its basis runs the other way


@pytest.mark.parametrize("atoms", [4, pytest.param(8, marks=pytest.mark.slow)])
def test_the_cat_on_a_ring(atoms, tmp_path):
    ig.optimize_state_igrape(**problems.atom_ring(atoms), seed=0).save(tmp_path / "cat")
    result = ig.load_result(tmp_path / "cat")
    assert result.fidelity >= 0.997
    assert emulated(result) == pytest.approx(result.fidelity, abs=1e-3)


@pytest.mark.parametrize("device", ["AnalogDevice", "DigitalAnalogDevice", "MockDevice"])
def test_a_free_duration_and_a_target_that_moves(device):
    register = pulser.Register.from_coordinates([(0, 0), (9, 0)], prefix="a")
    system = ig.devices.from_pulser(register, getattr(pulser, device))
    result = ig.optimize_state_igrape(system, ig.targets.ghz(2), seed=0)
    assert result.goal_achieved
    assert emulated(result) == pytest.approx(result.fidelity, abs=1e-3)


@pytest.mark.parametrize("seed", [4, 7])
def test_a_pulse_with_no_bounds_is_smooth_enough_for_the_emulator(seed):
    register = pulser.Register.from_coordinates([(0, 0), (9, 0)], prefix="a")
    system = ig.devices.from_pulser(register, pulser.MockDevice)
    result = ig.optimize_state_igrape(system, ig.targets.ghz(2), seed=seed)
    assert emulated(result) == pytest.approx(result.fidelity, abs=1e-4)


def test_what_the_device_forbids_is_refused(chain_result):
    for duration, words in ((8.0, "at most"), (1.501, "samples")):
        with pytest.raises(ValueError, match=f"evo_time.*{words}"):
            ig.optimize_state_igrape(**problems.atom_ring(4, duration))
    with pytest.raises(ValueError, match="register does not fit"):
        ig.devices.from_pulser(pulser.Register.square(2, 1.0, "q"), pulser.AnalogDevice)
    with pytest.raises(ValueError, match="from_pulser"):
        ig.io.to_pulser(chain_result)


@pytest.mark.parametrize("has_modulators", [False, True])
def test_a_detuning_map_is_a_third_control(has_modulators):
    device = pulser.DigitalAnalogDevice
    if has_modulators:
        spots = replace(device.dmm_objects[0], mod_bandwidth=20)
        device = replace(pulser.AnalogDevice.to_virtual(), dmm_objects=(spots,))
    register = pulser.Register.from_coordinates([(0, 0), (9, 0)], prefix="a")
    system = ig.devices.from_pulser(register, device, register.define_detuning_map({"a0": 0.8}))
    target = qutip.basis([2, 2], [0, 1])  # no global pulse tells the two atoms apart
    options = {"evo_time": 1.0, "bandwidth": None if has_modulators else 30, "seed": 0}
    result = ig.optimize_state_igrape(system, target, **options)
    assert result.goal_achieved and result.final_amps[:, 2].min() < -1
    assert emulated(result) == pytest.approx(result.fidelity, abs=1e-3)
