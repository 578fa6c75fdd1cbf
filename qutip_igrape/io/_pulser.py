"""The pulse as a Pulser sequence."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import CubicSpline

from .._model import terms as _terms
from .._results.result import Result, result_of
from .._runtime.workers import one_blas_thread
from .._states.network import State, product_factors
from ._phases import pulse_of, shared_phases

if TYPE_CHECKING:
    from pulser import Sequence as PulserSequence

#: The fidelity that the atoms' interaction may change while nothing is sent.
_NEGLIGIBLE = 1e-6
#: Past so many radians in a nanosecond, a spline through the samples differs from holding them.
_MAX_JUMP = 0.05
#: The spline is then played in so many parts to a nanosecond, and may lose this share of the goal.
_PARTS = 8
_ALLOWED = 0.05


def to_pulser(result: Result) -> "PulserSequence":
    """A `pulser.Sequence` with one pulse of the samples that are sent, for a `from_pulser` system.

    If the initial state or the target is not at rest under the interaction, the sequence waits at
    that end for as long as the modulator rings, as our fidelity does. A free phase becomes
    the phase of the pulse, or else a phase shift after it.
    """
    model = result_of(result)._model
    if not model.device.pulser:
        raise ValueError("result is not for a system from devices.from_pulser; use write_csv.")
    import pulser

    sequence = pulser.Sequence.from_abstract_repr(model.device.pulser[0])
    sequence.declare_channel("rydberg", model.device.pulser[1])
    channel = sequence.declared_channels["rydberg"]
    clock = channel.clock_period
    repeats = round(1e3 * result.dt)
    if not math.isclose(1e3 * result.dt, repeats) or repeats % clock:
        raise ValueError(
            f"result has samples of {1e3 * result.dt:g} ns, and the channel's clock is {clock} ns. "
            "Design it with the device's own electronics."
        )
    with one_blas_thread():
        phase = float(shared_phases(result, [model.sites], "a global channel")[0])
    is_in_the_pulse = phase and _has_sharp_levels(result)
    samples = result.final_amps.repeat(repeats, axis=0)
    before, after = _waits(result, channel.rise_time, clock)
    if not channel.mod_bandwidth:
        samples = _at_edges(samples)
        _require_as_held(result, samples, repeats)
    # A wait that is too short to be a delay becomes part of the pulse.
    least = max(own.min_duration for own in sequence.declared_channels.values())
    short = [wait if wait < least else 0 for wait in (before, after)]
    rabi, detuning, *mapped = map(pulser.CustomWaveform, np.pad(samples, (short, (0, 0))).T)
    for name in sequence.declared_channels:
        if before > short[0]:
            sequence.delay(before, name)
        if name == "rydberg":
            pulse = pulser.Pulse(rabi, detuning, phase=-phase if is_in_the_pulse else 0)
            sequence.add(pulse, name, protocol="no-delay")
        else:
            sequence.add_dmm_detuning(mapped[0], name)
        if after > short[1]:
            sequence.delay(after, name)
    if phase and not is_in_the_pulse:
        sequence.phase_shift(phase, *sequence.get_register().qubit_ids, basis=channel.basis)
    return sequence


def _has_sharp_levels(result: Result) -> bool:
    """Is each atom in one level at the start? A turn before the pulse then does nothing."""
    initial = result._initial
    if not isinstance(initial, State) or result._replay.ends.batch:
        return False
    factors = product_factors(initial, len(result._model.dims))
    return factors is not None and all(abs(own).max() > 1 - 1e-12 for own in factors)


def _waits(result: Result, rise_time: int, clock: int) -> tuple[int, int]:
    """In ns, before the pulse and after it. Pulser's own output lags by `rise_time`."""
    lines = result._model.device.electronics
    if lines is None or lines.response is None:
        return 0, 0
    ends = result._replay.ends
    before = int(np.argmax(lines.response.reshape(len(lines.response), -1)[:, 0])) - rise_time
    after = round(1e3 * (result.seen.time[-1] - result.time[-1])) - before
    has_no_ket = ends.is_open or result._replay.is_large  # then it waits, which is always right
    start = None if has_no_ket else ends.start
    aim = None if has_no_ket or ends.judged != result._model.sites else ends.aim
    return (
        0 if _is_at_rest(result, start, before) else clock * round(before / clock),
        0 if _is_at_rest(result, aim, after) else clock * round(after / clock),
    )


def _is_at_rest(result: Result, ket: np.ndarray | None, nanoseconds: int) -> bool:
    if ket is None:
        return False
    model = result._model
    energies = _terms.embed(model.idle, model.dims).diagonal()
    weights = (abs(ket) ** 2).reshape(len(energies), -1).sum(axis=1)
    kept = np.exp(-1e-3j * nanoseconds * energies) @ weights
    return bool(1 - abs(kept) ** 2 < _NEGLIGIBLE)


def _at_edges(samples: np.ndarray) -> np.ndarray:
    """With no modulator, Pulser's emulator takes each sample for the value at the start of its
    nanosecond, and joins them by a spline. These values make that spline our held pulse."""
    padded = np.pad(samples, ((2, 1), (0, 0)))
    rises = np.diff(padded, axis=0)
    left, right = rises[:-1], rises[1:]
    # Limiting the slopes keeps the values in their bounds. Clipping them would change the area.
    steepest = 2 * np.minimum(abs(left), abs(right)) * (left * right > 0)
    slopes = np.clip((left + right) / 2, -steepest, steepest)
    return (padded[1:-2] + padded[2:-1]) / 2 - np.diff(slopes, axis=0) / 6


def _require_as_held(result: Result, samples: np.ndarray, repeats: int) -> None:
    """Where the samples jump, a spline through them is another pulse. It must be as good."""
    padded = np.pad(samples, ((1, 1), (0, 0)))
    if 1e-3 * abs(np.diff(padded, 2, axis=0)).max() <= _MAX_JUMP:
        return
    spline = CubicSpline(np.arange(len(samples) + 1), padded[1:])
    amps = spline((np.arange(_PARTS * len(samples)) + 0.5) / _PARTS)
    with one_blas_thread():
        joined = replace(result._replay, pulse=pulse_of(result, amps, _PARTS * repeats))
        value = joined.value(None, result.phases)
    ends = result._replay.ends
    if ends.error_of(value) > ends.error_of(result._value) + _ALLOWED * max(ends.goal, 1e-3):
        raise ValueError(
            "result jumps from one nanosecond to the next. Pulser joins samples by a spline, and "
            f"would find the {ends.figure} {value:.6g}. Give a bandwidth, or a longer evo_time."
        )
