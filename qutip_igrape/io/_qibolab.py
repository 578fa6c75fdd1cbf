"""The pulse as a Qibolab sequence."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.channels import seconds_per_unit
from .._results.result import Result, result_of
from .._runtime import checks
from .._runtime.workers import one_blas_thread
from ._ports import frame_angle, full_scales, playable_phases, ports_of


@checks.spelling
def to_qibolab(
    result: Result,
    channels: Sequence[str],
    full_scale: Sequence[float],
    *,
    time_unit: str | None = None,
) -> Any:
    """A ``PulseSequence`` with one custom pulse on each channel, and free phases as ``VirtualZ``.

    The platform must sample once a slot, and each drive must have the frequency of the model's
    frame. A sample ``i + 1j * q`` drives ``i cos + q sin``, as Qibolab's emulator has it.

    Parameters
    ----------
    channels : list of str
        The platform's channel for each of ours, such as ``"0/drive"``.
    full_scale : list of float
        For each channel, the z of a sample of magnitude 1, as in `write_openpulse`. On a transmon
        that is pi times the Rabi frequency at full amplitude.
    time_unit : {"s", "ms", "us", "ns", "ps"}, optional
        Needed only for a system that you built from Qobjs.
    """
    try:
        from qibolab import Custom, Pulse, PulseSequence, VirtualZ
    except ImportError:
        raise ImportError("to_qibolab needs Qibolab: install the 'qibolab' extra.") from None
    model = result_of(result)._model
    if model.couplers:
        raise ValueError(
            "result has switched couplers, which no channel plays. Use write_openpulse."
        )
    seconds = seconds_per_unit(model, time_unit)
    ports = ports_of(result, None, seconds)
    names = checks.names("channels", channels, len(ports))
    if len(set(names)) < len(ports) or full_scale is None:
        raise ValueError(f"channels and full_scale need {len(ports)} entries; the names distinct.")
    waves = [port.samples(result.final_amps, result.dt).conj() for port in ports]
    scales = full_scales(ports, waves, full_scale)
    with one_blas_thread():
        phases = playable_phases(result, ports)
    for site in set(np.flatnonzero(phases)).difference(*(p.sites for p in ports if p.transition)):
        raise ValueError(f"result has a free phase on site {site}, which has no drive to turn.")
    # Qibolab counts int(duration * rate) samples, which rounding must not lower.
    step = result.dt * seconds * 1e9
    duration = result.num_tslots * step
    if not duration.is_integer() or int(duration * (1 / step)) < result.num_tslots:
        duration *= 1 + 1e-12
    sequence = PulseSequence()
    for name, port, wave, scale in zip(names, ports, waves, scales):
        envelope = Custom(i_=wave.real / scale, q_=wave.imag / scale)
        sequence.append((name, Pulse(duration=duration, amplitude=1.0, envelope=envelope)))
        if angle := math.remainder(frame_angle(port, phases), 2 * np.pi):
            sequence.append((name, VirtualZ(phase=angle)))
    return sequence
