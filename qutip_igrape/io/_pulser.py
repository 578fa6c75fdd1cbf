"""The pulse as a Pulser sequence."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from .._model import terms as _terms
from .._results.result import Result, result_of

if TYPE_CHECKING:
    from pulser import Sequence as PulserSequence

#: The fidelity that the atoms' interaction may change while nothing is sent.
_NEGLIGIBLE = 1e-6
#: Past so many radians in a nanosecond, a spline through the samples differs from holding them.
_MAX_JUMP = 0.1


def to_pulser(result: Result) -> "PulserSequence":
    """A `pulser.Sequence` with one pulse of the samples that are sent, for a `from_pulser` system.

    If the initial state or the target is not at rest under the interaction, the sequence waits at
    that end for as long as the modulator rings, as our fidelity does.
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
    if abs(result.phases).max() > 1e-3:
        warnings.warn(
            "result's fidelity counts free phases, which a sequence cannot turn. Readings of the "
            "levels do not see them; for the state itself, design without free_phases.",
            stacklevel=2,
        )
    samples = result.final_amps.repeat(repeats, axis=0)
    before, after = _waits(result, channel.rise_time, clock)
    if not channel.mod_bandwidth:
        samples = _at_edges(samples)
    # A wait that is too short to be a delay becomes part of the pulse.
    least = max(own.min_duration for own in sequence.declared_channels.values())
    short = [wait if wait < least else 0 for wait in (before, after)]
    rabi, detuning, *mapped = map(pulser.CustomWaveform, np.pad(samples, (short, (0, 0))).T)
    for name in sequence.declared_channels:
        if before > short[0]:
            sequence.delay(before, name)
        if name == "rydberg":
            sequence.add(pulser.Pulse(rabi, detuning, phase=0), name, protocol="no-delay")
        else:
            sequence.add_dmm_detuning(mapped[0], name)
        if after > short[1]:
            sequence.delay(after, name)
    return sequence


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
    near = padded[1:-2] + padded[2:-1]
    far = padded[:-3] + padded[3:]
    jumps = abs(padded[2:-1] - padded[1:-2] - (padded[3:] - padded[:-3]) / 3)
    if 1e-3 * max(jumps.max(), abs(samples[[0, -1]]).max()) > _MAX_JUMP:
        warnings.warn(
            "result jumps from one nanosecond to the next, and Pulser's emulator joins samples by "
            "a spline, so it will find another fidelity. Give a bandwidth, or a longer evo_time.",
            stacklevel=3,
        )
    lowest = np.minimum(samples.min(axis=0), 0)
    highest = np.maximum(samples.max(axis=0), 0)
    return np.clip((7 * near - far) / 12, lowest, highest)
