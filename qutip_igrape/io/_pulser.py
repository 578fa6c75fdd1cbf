"""The pulse as a Pulser sequence."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._model import terms as _terms
from .._results.result import Result, result_of

if TYPE_CHECKING:
    from pulser import Sequence as PulserSequence

#: The fidelity that the atoms' interaction may change while the modulator rings down.
_NEGLIGIBLE = 1e-6


def to_pulser(result: Result) -> "PulserSequence":
    """A `pulser.Sequence` with one pulse of the samples that are sent, for a `from_pulser` system.

    If the target is not at rest under the interaction, a delay follows, so that the sequence ends
    when the modulator has rung down, as our fidelity does.
    """
    device = result_of(result)._model.device
    if not device.pulser:
        raise ValueError("result is not for a system from devices.from_pulser; use write_csv.")
    import pulser

    sequence = pulser.Sequence.from_abstract_repr(device.pulser[0])
    channel = device.pulser[1]
    sequence.declare_channel("rydberg", channel)
    own = sequence.declared_channels["rydberg"]
    if (
        not math.isclose(repeats := 1e3 * result.dt, round(repeats))
        or round(repeats) % own.clock_period
    ):
        raise ValueError(
            f"result has samples of {repeats:g} ns, and the channel's clock is {own.clock_period} "
            "ns. Design it with the device's own electronics."
        )
    waveforms = map(pulser.CustomWaveform, result.final_amps.repeat(round(repeats), axis=0).T)
    sequence.add(pulser.Pulse(*waveforms, phase=0), "rydberg")
    tail = (result.seen.time[-1] - result.time[-1]) / 2  # the other half is the modulator's delay
    if tail and not _is_at_rest(result, tail):
        ticks = round((1e3 * tail + own.rise_time) / own.clock_period)
        sequence.delay(own.clock_period * ticks, "rydberg")
    return sequence


def _is_at_rest(result: Result, time: float) -> bool:
    ends = result._replay.ends
    model = result._model
    if ends.aim is None or ends.judged != model.sites:
        return False
    energies = _terms.embed(model.idle, model.dims).diagonal()
    weights = abs(ends.aim) ** 2
    kept = np.exp(-1j * time * energies) @ weights.reshape(len(energies), -1).sum(axis=1)
    return bool(1 - abs(kept) ** 2 < _NEGLIGIBLE)
