"""Random results, exported and then played by code that shares nothing with the writers."""

import dataclasses

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import qutip_igrape as ig
from player import Program
from systems import random_ket


def stop_after(count):
    calls = iter(range(10**9))
    return lambda _: next(calls) > count


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=12)
@given(
    st.sampled_from([[2], [3], [2, 3]]),
    st.booleans(),
    st.sampled_from([None, "sites", 3e7]),
    st.sampled_from([None, 5.0]),
    st.integers(0, 999),
)
def test_openpulse(tmp_path_factory, dims, free_phases, carriers, full_scale, seed):
    rng = np.random.default_rng(seed)
    ladders = [qutip.expand_operator(qutip.destroy(d), dims, site) for site, d in enumerate(dims)]
    drift = sum(rng.normal() * a.dag() * a - a.dag() ** 2 * a**2 for a in ladders)
    turned = [a * np.exp(1j * rng.normal()) * rng.uniform(0.5, 1) for a in ladders]
    controls = [op for a in turned for op in (a + a.dag(), 1j * (a - a.dag()))]
    couplers = [(a.dag() * b + b.dag() * a) / 2 for a in ladders[:1] for b in ladders[1:]]
    system = ig.ControlSystem(drift, controls, couplers, -1, 1, time_unit="ns")
    target, initial = random_ket(dims, seed), random_ket(dims, seed + 1)
    options = {"evo_time": 6, "num_tslots": 60, "seed": seed, "callback": stop_after(30)}
    result = ig.optimize_state_igrape(system, target, initial, free_phases=free_phases, **options)
    path = tmp_path_factory.mktemp("case") / "pulse.qasm"
    program = Program(ig.io.write_openpulse(result, path, carriers, full_scale))
    final = program.play(drift, initial, couplers=couplers)
    assert abs(target.overlap(final)) ** 2 == pytest.approx(program.stated, abs=5e-5)


def emulated(result, initial, target):
    import pulser
    from pulser_simulation import QutipEmulator

    sequence = pulser.Sequence.from_abstract_repr(ig.io.to_pulser(result).to_abstract_repr())
    has_modulator = bool(sequence.declared_channels["rydberg"].mod_bandwidth)
    emulator = QutipEmulator.from_sequence(
        sequence, with_modulation=has_modulator, evaluation_times="Minimal"
    )
    emulator.set_initial_state(qutip.Qobj(initial.full()[::-1], dims=initial.dims))
    final = emulator.run(atol=1e-10, rtol=1e-8).get_final_state().full().ravel()
    return abs(np.vdot(target.full(), final[::-1])) ** 2


def atoms(device, spacing, **fields):
    pulser = pytest.importorskip("pulser")
    device = getattr(pulser.devices, device)
    channel = dataclasses.replace(device.channel_objects[0], **fields)
    device = dataclasses.replace(device, channel_objects=(channel,), channel_ids=None)
    register = pulser.Register.from_coordinates([(0, 0), (spacing, 0)], prefix="a")
    return ig.devices.from_pulser(register, device)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=12)
@given(
    st.sampled_from(
        [
            ("AnalogDevice", {}),
            ("AnalogDevice", {"mod_bandwidth": 200, "eom_config": None}),
            ("DigitalAnalogDevice", {}),
            ("MockDevice", {}),
        ]
    ),
    st.floats(5.5, 10),
    st.sampled_from([0, 1, 2]),
    st.integers(0, 999),
)
def test_pulser(device, spacing, ticks, seed):
    system = atoms(device[0], spacing, **device[1])
    initial, target = random_ket([2, 2], seed), random_ket([2, 2], seed + 1)
    options = {"num_tslots": 100, "seed": seed, "callback": stop_after(15)}
    if ticks and device[0] == "AnalogDevice":
        options["electronics"] = ig.Electronics(0.004 * ticks)
    result = ig.optimize_state_igrape(system, target, initial, **options)
    assert emulated(result, initial, target) == pytest.approx(result.fidelity, abs=2e-3)


def test_the_least_mean_amplitude_holds():
    system = atoms("AnalogDevice", 9, min_avg_amp=2.0)
    result = ig.optimize_state_igrape(system, ig.targets.ghz(2), evo_time=2.4, seed=0)
    assert result.goal_achieved and result.final_amps[:, 0].mean() >= 2
    assert emulated(result, result.initial, result.target) > 0.996


def test_the_noise_model_serves_as_c_ops():
    pulser = pytest.importorskip("pulser", "1.7")
    noise = pulser.NoiseModel(relaxation_rate=0.01, dephasing_rate=0.22)
    fields = {field.name for field in dataclasses.fields(pulser.AnalogDevice)}
    name = "noise_model" if "noise_model" in fields else "default_noise_model"  # in Pulser 1.7
    device = dataclasses.replace(pulser.AnalogDevice, **{name: noise})
    system = ig.devices.from_pulser(pulser.Register.from_coordinates([(0, 0)], prefix="a"), device)
    result = ig.optimize_state_igrape(system, qutip.basis(2, 1), c_ops="device", evo_time=0.6)
    c_ops = [0.01**0.5 * qutip.destroy(2), 0.44**0.5 * qutip.num(2)]
    assert result.noisy_fidelity == pytest.approx(ig.simulate(result, c_ops).fidelity)
