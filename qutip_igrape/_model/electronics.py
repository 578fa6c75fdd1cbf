"""`Electronics`: what stands between the samples that are sent and what the register sees."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime import checks

_MAX_TAPS = 100_000
#: A line whose gain at zero frequency is further than this from 1 was probably not normalised.
_GAIN_TOLERANCE = 0.1
#: A Gaussian is cut after so many widths, and a step response once it has settled this well.
_WIDTHS = 3.5
_SETTLED = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Electronics:
    """A waveform generator and its lines.

    The register sees ``np.convolve(np.repeat(sent, oversample), response)``, each value held for
    ``sample_time / oversample``, until the longer response has died out.

    Parameters
    ----------
    sample_time : float
        The generator's clock, in the Hamiltonian's unit of time. One slot is one sample.
    response : array, optional
        The drive lines' impulse response on the finer grid: [tap], [tap, control], or
        [tap, seen control, sent control] for crosstalk. Taps that add up to 1 have unit gain.
    oversample : int
        Taps to a sample.
    coupler_response : array, optional
        [tap], the same for the couplers.
    granularity : int
        The number of samples is a multiple of this.
    """

    sample_time: float
    response: Any = None
    oversample: int = 1
    coupler_response: Any = None
    granularity: int = 1

    def __post_init__(self) -> None:
        vars(self).update(
            sample_time=checks.positive("sample_time", self.sample_time),
            response=_taps("response", self.response, 3),
            oversample=checks.integer("oversample", self.oversample),
            coupler_response=_taps("coupler_response", self.coupler_response, 1),
            granularity=checks.integer("granularity", self.granularity),
        )

    @classmethod
    def _restored(cls, **fields: object) -> "Electronics":
        """From a file, whose warnings have been given already."""
        vars(electronics := cls.__new__(cls)).update(fields)
        return electronics

    @classmethod
    def gaussian(cls, sample_time: float, cutoff: float, oversample: int = 4) -> "Electronics":
        """Gaussian lines on drives and couplers, with a gain of ``1 / sqrt(2)`` at `cutoff`.

        `cutoff` is in cycles per unit time.
        """
        from scipy.optimize import brentq

        step = _fine_step(sample_time, oversample)
        angle = 2 * np.pi * checks.positive("cutoff", cutoff) * step
        if angle > 0.8 * np.pi:
            raise ValueError(
                f"cutoff is {cutoff:g}, but taps {step:g} apart resolve {0.4 / step:g} at most. "
                "Raise oversample, or check that cutoff is in cycles per unit time."
            )
        width = math.sqrt(math.log(2)) / angle
        reach = max(1, round(_WIDTHS * width))
        _require_few("cutoff", 2 * reach)
        times = np.arange(-reach, reach + 1)

        def taps(width: float) -> np.ndarray:
            return (bell := np.exp(-0.5 * (times / width) ** 2)) / bell.sum()

        width = brentq(lambda w: taps(w) @ np.cos(angle * times) - 0.5**0.5, width / 3, 3 * width)
        return cls(sample_time, taps(width), oversample, taps(width))

    @classmethod
    def from_lti(cls, sample_time: float, system: object, oversample: int = 4) -> "Electronics":
        """The drive lines as a continuous `scipy.signal` system, in the Hamiltonian's time unit.

        The register sees the system's output at the middle of each fine step.
        """
        from scipy import signal

        step = _fine_step(sample_time, oversample)
        system = signal.lti(*system) if isinstance(system, tuple) else system
        if not isinstance(system, signal.lti):
            raise TypeError(
                f"system must be a scipy.signal.lti or its tuple, but got {checks.brief(system)}. "
                "For a discrete filter, give its impulse response as Electronics(response=...)."
            )
        if (system.inputs or 1) > 1 or (system.outputs or 1) > 1:
            raise ValueError(
                "system must have one input and one output. For crosstalk, take each pair's "
                "response on its own, and stack them as Electronics(response=[tap, seen, sent])."
            )
        form = system.to_zpk()
        zeros = form.zeros * step
        poles = form.poles * step  # in fine steps, which conditions it
        if (poles.real >= 0).any() or len(zeros) > len(poles):
            raise ValueError("system must be stable and proper, or its response never dies out.")
        count = math.ceil((16 + 3 * len(poles)) / abs(poles.real).min(initial=np.inf)) + 1
        _require_few("system", count)
        gain = form.gain * step ** (len(poles) - len(zeros))
        final = (gain * np.prod(-zeros) / np.prod(-poles)).real
        rise = np.zeros(0)
        if len(poles):
            rise = signal.step((zeros, poles, gain), T=np.arange(2 * count) / 2)[1][1::2]
        unsettled = np.flatnonzero(abs(rise - final) > _SETTLED * abs(rise).max(initial=0))
        rise = rise[: unsettled.max(initial=-1) + 1]
        return cls(sample_time, np.diff([0.0, *rise, final]), oversample)

    @property
    def _filters(self) -> bool:
        return self.response is not None or self.coupler_response is not None

    @property
    def _fine(self) -> int:
        """Steps to a sample that need telling apart."""
        return self.oversample if self._filters else 1

    @property
    def _tail(self) -> int:
        """The fine steps for which the register still sees something after the last sample."""
        return (
            max(len(r) if r is not None else 1 for r in (self.response, self.coupler_response)) - 1
        )

    @property
    def _pad(self) -> int:
        """The same in whole samples."""
        return -(-self._tail // self._fine)

    @property
    def _has_crosstalk(self) -> bool:
        return np.ndim(self.response) == 3

    def _line(self, seen: int, sent: int) -> np.ndarray | None:
        """The taps from one control to another, or None if nothing passes."""
        if self._has_crosstalk:
            return taps if (taps := self.response[:, seen, sent]).any() else None
        if seen != sent:
            return None
        if self.response is None:
            return np.ones(1)
        return self.response if self.response.ndim == 1 else self.response[:, sent]

    def _require_controls(self, count: int) -> None:
        if self.response is not None and set(self.response.shape[1:]) - {count}:
            raise ValueError(
                f"electronics.response has shape {self.response.shape}, but the system has {count} "
                f"controls. Give [tap], [tap, {count}] or [tap, {count}, {count}]."
            )

    def _before(self, device: "Electronics") -> "Electronics":
        """The user's generator and lines, and then what a device has in any case."""
        ticks = self.sample_time / device.sample_time
        if not math.isclose(ticks, round(ticks)):
            granularity = self.granularity  # another generator altogether
        else:
            needed = device.granularity // math.gcd(device.granularity, round(ticks))
            granularity = math.lcm(self.granularity, needed)
        fields = vars(self) | {"granularity": granularity}
        if device.response is not None:
            steps = ticks * device._fine / self._fine
            if not math.isclose(ticks, round(ticks)) or not math.isclose(steps, round(steps)):
                raise ValueError(
                    f"electronics has steps of {self.sample_time / self._fine:g}, which do not fit "
                    f"the device's clock of {device.sample_time:g} and its modulator. Give a "
                    "sample_time that is a multiple of that clock, with oversample=1."
                )
            own = np.ones(1) if self.response is None else self.response
            spread = np.zeros(((len(own) - 1) * round(steps) + 1, *own.shape[1:]))
            spread[:: round(steps)] = own
            fields["response"] = np.apply_along_axis(np.convolve, 0, spread, device.response)
            fields["oversample"] = round(ticks) * device._fine
        return self._restored(**fields)

    def __repr__(self) -> str:
        return (
            f"Electronics(sample_time={self.sample_time:g}, {self._tail + 1} taps, "
            f"oversample={self.oversample}, granularity={self.granularity})"
        )


def _fine_step(sample_time: float, oversample: int) -> float:
    return checks.positive("sample_time", sample_time) / checks.integer("oversample", oversample)


def _require_few(name: str, taps: int) -> None:
    if taps > _MAX_TAPS:
        raise ValueError(
            f"{name} gives a response of {taps:.3g} taps, and the limit is {_MAX_TAPS}. Check that "
            "it is in the Hamiltonian's time unit. If the line is that slow, as a bias tee is, cut "
            "its impulse response to the length of a pulse, and give those taps as response=."
        )


def _taps(name: str, given: object, most_axes: int) -> np.ndarray | None:
    if given is None:
        return None
    taps = checks.reals(name, given)
    if not (0 < taps.ndim <= most_axes and taps.size and len(set(taps.shape[1:])) < 2):
        forms = "[tap]" + (", [tap, control] or [tap, control, control]" if most_axes > 1 else "")
        raise ValueError(f"{name} has shape {taps.shape}; give it as {forms}.")
    _require_few(name, len(taps))
    gains = np.ravel(taps.sum(axis=0).diagonal() if taps.ndim == 3 else taps.sum(axis=0))
    if abs((worst := gains[np.argmax(abs(gains - 1))]) - 1) > _GAIN_TOLERANCE:
        warnings.warn(
            f"{name} has a gain of {worst:.3g} at zero frequency, and is used as it is. For unit "
            "gain, divide the taps by their sum.",
            stacklevel=4,
        )
    taps.flags.writeable = False
    return taps
