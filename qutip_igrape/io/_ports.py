"""What each port of a generator plays: its samples, on its own carrier."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._model.channels import Channel, channels_of, field_factors, nutation_factors
from .._model.model import Model, components, norm
from .._model.pulse import Pulse
from .._results.result import Result
from .._runtime import checks
from ._phases import holds_when_repeated, pulse_of, shared_phases

#: A carrier may be so many radians a sample from the model's frame.
_MAX_TURN = np.pi / 2
#: The radians by which a site or a carrier turns in one Magnus step of the replay.
_STEP_ANGLE = 0.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True, eq=False)
class Port:
    channel: Channel
    sites: tuple[int, ...]
    factors: np.ndarray  # each control's share of z
    drives: str  # what z drives, in words
    #: The levels that z joins, to which and from which it leads; None if it just scales a control.
    transition: tuple[int, int] | None
    carrier: float  # in Hz
    detuning: float = 0.0  # of the carrier from the model's frame, in radians per unit time

    def samples(self, amps: np.ndarray, dt: float) -> np.ndarray:
        """The z for these amplitudes [slot, control].

        Holding a sample weakens a tone by ``sinc(its distance from the carrier * dt / 2)``. On
        another carrier that differs, which is made up for here to second order.
        """
        wave = amps[:, self.channel.controls] @ self.factors
        if not self.detuning:
            return wave
        turn = self.detuning * dt
        padded = np.pad(wave, 1)
        slope = (padded[2:] - padded[:-2]) / 2
        corrected = wave + (turn**2 * wave + 2j * turn * slope) / 24
        return (wave != 0) * corrected * np.exp(-1j * turn * (np.arange(len(wave)) + 0.5))

    def arriving(self, amps: np.ndarray, dt: float, steps: int) -> np.ndarray:
        """[segment, its controls]: those samples in the model's frame, by the commutator-free
        Magnus rule of fourth order, with so many steps to a sample."""
        samples = self.samples(amps, dt).repeat(steps)
        times = dt / steps * (np.arange(len(samples))[:, None] + (_NODES + 1) / 2)
        halves = np.transpose([1 - 2 * _NODES, 1 + 2 * _NODES]) * _WEIGHTS[:, None] / 2
        wave = (samples[:, None] * np.exp(1j * self.detuning * times) @ halves).ravel()
        return amps_of(wave, self.factors)


def amps_of(wave: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """[slot, control] of an x/y pair, from its ``amps @ factors``."""
    return np.linalg.solve([factors.real, factors.imag], [wave.real, wave.imag]).T


def ports_of(result: Result, carriers: object, seconds: float) -> list[Port]:
    model = result._model
    ports = [_port(model, channel) for channel in channels_of(model)]
    if carriers is None:
        return ports
    if isinstance(carriers, str):
        checks.choice("carriers", carriers, ["sites"])
        frequencies = [port.carrier + _own_offset(model, port) / seconds for port in ports]
    else:
        frequencies = one_for_each("carriers", carriers, ports).tolist()
    return [_retuned(result, port, hertz, seconds) for port, hertz in zip(ports, frequencies)]


def one_for_each(name: str, given: object, ports: list[Port]) -> np.ndarray:
    values = checks.reals(name, given)
    if values.shape not in ((), (len(ports),)):
        names = checks.brief([port.channel.name for port in ports])
        raise ValueError(
            f"{name} must hold one number for each of the {len(ports)} channels, {names}."
        )
    return np.broadcast_to(values, len(ports))


def _port(model: Model, channel: Channel) -> Port:
    first = channel.controls[0]
    sites = tuple(sorted(model.control_index.supports[first]))
    carrier = channel.carrier or 0.0
    if not model.device.isotopes and (factors := field_factors(model, channel, "a")) is not None:
        return Port(channel, sites, factors, "z a + conj(z) a^+", (0, 1), carrier)
    if (factors := nutation_factors(model, channel)) is not None:
        return Port(channel, sites, factors, "2 pi (Re(z) Ix + Im(z) Iy)", (1, 0), carrier)
    if (factors := field_factors(model, channel, "|i><j|")) is not None:
        matrix = next(m for key, m in model.controls[first].items() if key)
        i, j = sorted(matrix.row.tolist())
        return Port(channel, sites, factors, f"z |{i}><{j}| + conj(z) |{j}><{i}|", (i, j), carrier)
    if len(channel.controls) == 1:
        how = ", with its own dependence on time," if model.is_varying(first) else ""
        return Port(channel, sites, np.ones(1), f"z times control {first}{how}", None, carrier)
    raise ValueError(
        f"result's controls {list(channel.controls)} are a pair of quadratures, but not constant "
        "ones of an oscillator, a spin or one transition, so no port plays them. Use write_csv."
    )


def _own_offset(model: Model, port: Port) -> float:
    """The frequency of its transition in the model's frame, in cycles per unit time."""
    if port.transition is None:
        return 0.0
    offsets = []
    for site in port.sites:
        own = model.idle.get((site,))
        energies = np.zeros(model.dims[site]) if own is None else own.diagonal().real
        lower, upper = port.transition
        offsets.append(float(energies[upper] - energies[lower]) / (2 * np.pi))
    if not np.allclose(offsets, offsets[0], rtol=1e-9, atol=0):
        raise ValueError(
            f"carriers='sites' needs one frequency for channel {port.channel.name!r}, but its "
            f"sites {list(port.sites)} differ. Give one number in Hz for each channel."
        )
    return offsets[0]


def _retuned(result: Result, port: Port, hertz: float, seconds: float) -> Port:
    detuning = 2 * np.pi * (hertz - port.carrier) * seconds
    if abs(detuning) * result.evo_time < 1e-9:
        return replace(port, carrier=hertz)
    lines = result._options.lines(result._model)
    fault = ""
    if abs(detuning) * result.dt > _MAX_TURN:
        reach = _MAX_TURN / (2 * np.pi * result.dt * seconds)
        fault = f"its samples reach only {reach:.6g} Hz from there"
    elif len(port.channel.controls) < 2:
        fault = "it has only one quadrature"
    elif lines and lines._filters:
        fault = "the response of its electronics holds for that carrier alone"
    elif result._model.modulations:
        fault = "the system depends on time in that frame"
    if fault:
        raise ValueError(
            f"carriers moves channel {port.channel.name!r} to {hertz:.9g} Hz, but it was designed "
            f"in a frame at {port.carrier:.9g} Hz, and {fault}. Leave carriers out."
        )
    return replace(port, carrier=hertz, detuning=detuning)


def frame_angle(port: Port, phases: np.ndarray) -> float:
    """By which its frame turns, so that later pulses act as if the phases had been applied.

    After ``exp(-1j * phase * n)``, a drive z acts as ``z * exp(-1j * phase)`` would before it.
    """
    lower, upper = port.transition or (0, 0)
    return (upper - lower) * -float(phases[port.sites[0]]) if port.sites else 0.0


def in_turned_frames(result: Result, ports: list[Port], phases: np.ndarray) -> np.ndarray:
    """The amplitudes that the same samples make, once each frame has turned."""
    amps = result.final_amps.copy()
    for port in ports:
        if len(port.channel.controls) == 2:
            wave = amps[:, port.channel.controls] @ port.factors
            turned = wave * np.exp(1j * frame_angle(port, phases))
            amps[:, port.channel.controls] = amps_of(turned, port.factors)
    return amps


def played_quality(result: Result, ports: list[Port], phases: np.ndarray) -> float:
    """The fidelity or the expectation that these ports give."""
    replay = result._replay
    if any(port.detuning for port in ports):
        options = replace(replay.options, electronics=None)
        replay = replace(replay, pulse=_as_played(result, ports), options=options)
    elif np.array_equal(phases, result.phases):
        return result._value
    return replay.value(None, phases)


def _as_played(result: Result, ports: list[Port]) -> Pulse:
    model = result._model
    rate = max(2 * norm(model.idle), *(abs(port.detuning) for port in ports))
    steps = math.ceil(rate * result.dt / _STEP_ANGLE / 2)
    parts = 2 * steps
    amps = result.final_amps.repeat(parts, axis=0)
    for port in ports:
        if port.detuning:
            amps[:, port.channel.controls] = port.arriving(result.final_amps, result.dt, steps)
    return pulse_of(result, amps, parts)


def playable_phases(result: Result, ports: list[Port]) -> np.ndarray:
    frames = components(result._model.sites, (port.sites for port in ports if port.transition))
    phases = shared_phases(result, frames, "their one frame")
    if not holds_when_repeated(result, phases, in_turned_frames(result, ports, phases)):
        raise ValueError(
            "result is a gate with free phases that works only in the frames in which it was "
            "designed. After its own frame shifts, or any other virtual Z, it would fail. Design "
            "it without free_phases, or take its samples and phases from write_csv."
        )
    return phases


def full_scales(ports: list[Port], waves: list[np.ndarray], full_scale: object) -> list[float]:
    peaks = [float(abs(wave).max()) for wave in waves]
    if full_scale is None:
        return [peak or 1.0 for peak in peaks]
    scales = one_for_each("full_scale", full_scale, ports).tolist()
    for port, peak, scale in zip(ports, peaks, scales):
        if peak > checks.positive("each of full_scale", scale) * (1 + 1e-13):
            raise ValueError(
                f"full_scale is {scale:.6g} for channel {port.channel.name!r}, but the pulse "
                f"reaches {peak:.6g} there. Design it with a lower max_magnitude."
            )
    return scales
