"""A pulse in the frame that virtual Z rotations leave."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .channels import Channel, channels_of
from .dressing import detuned_exchange_time
from .model import Model, frequency_of
from .pulse import Piece, Pulse


def in_frame(name: str, pulse: Pulse, model: Model, phases: np.ndarray) -> Pulse:
    """What to send so that it acts as `pulse` would after ``exp(-1j * phases @ n)``."""
    if not phases.any():
        return pulse
    channels = channels_of(model)
    pieces = (_turned(name, piece, pulse.dt, model, channels, phases) for piece in pulse.pieces)
    return replace(pulse, pieces=tuple(pieces))


def _turned(
    name: str, piece: Piece, dt: float, model: Model, channels: list[Channel], phases: np.ndarray
) -> Piece:
    used = [own for own in channels if not set(own.controls).isdisjoint(piece.controls)]
    controls = [control for own in used for control in own.controls]
    amps = Pulse(dt, piece.stop, (piece,)).amps(controls, piece.start)
    for channel in used:
        columns = [controls.index(control) for control in channel.controls]
        if amps[:, columns].any():
            bands = _bands(amps[:, columns], dt, model, channel, phases)
            amps[:, columns] = sum(own @ _mixing(name, model, channel, at) for own, at in bands)
    return replace(piece, controls=tuple(controls), amps=amps)


def _mixing(name: str, model: Model, channel: Channel, phases: np.ndarray) -> np.ndarray:
    """[control, control]: each of a line's operators, once it is turned, as a sum of them."""
    before = []
    after = []
    for sites in {key for control in channel.controls for key in model.controls[control] if key}:
        numbers = np.ix_(*(model.levels(site).sum(axis=0) for site in sites))
        turn = np.exp(1j * sum(map(np.multiply, phases[list(sites)], numbers))).ravel()
        zero = sparse.coo_array((len(turn),) * 2)
        own = np.array([model.controls[a].get(sites, zero).toarray() for a in channel.controls])
        before.append(own.reshape(len(own), -1))
        after.append((turn[:, None] * own * turn.conj()).reshape(len(own), -1))
    if not before:
        return np.eye(len(channel.controls))
    given, wanted = (np.hstack(own).astype(complex).view(float).T for own in (before, after))
    mixing = np.linalg.lstsq(given, wanted, rcond=None)[0]
    if abs(given @ mixing - wanted).max() > 1e-6 * abs(given).max():
        raise ValueError(
            f"{name} follows free phases, but the line {channel.name!r} cannot play in their "
            "frame: it has one quadrature, or drives sites whose phases differ. Design the earlier "
            "pulses without free_phases."
        )
    return mixing.T


def _bands(
    amps: np.ndarray, dt: float, model: Model, channel: Channel, phases: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Parts of a line's signal, each with the phases that it follows.

    Under a weak exchange, a tone at a neighbour's frequency acts on that neighbour. So each
    frequency follows the site whose own is nearest. That is right as far as the tones are apart.
    """
    site, *others = model.control_index.supports[channel.controls[0]]
    if others or len(channel.controls) < 2 or model.ancillas:
        return [(amps, phases)]
    elements = np.array([model.controls[a][site,].toarray()[1, 0] for a in channel.controls])
    drive = abs(amps @ elements).max()
    pairs = model.couplings_on([site])
    near = {s for pair in pairs if detuned_exchange_time(model, pair, drive) for s in pair}
    if len({phases[own] for own in near}) < 2:
        return [(amps, phases)]
    sites = sorted(near)
    spectrum = np.fft.fft(amps @ elements, 4 * len(amps))
    frequencies = -2 * np.pi * np.fft.fftfreq(len(spectrum), dt)
    distances = np.subtract.outer(frequencies, [frequency_of(model, own) for own in sites])
    owners = np.array(sites)[abs(distances).argmin(axis=1)]
    bands = []
    for own in near:
        wave = np.fft.ifft(spectrum * (owners == own))[: len(amps)]
        part = np.linalg.solve([elements.real, elements.imag], [wave.real, wave.imag]).T
        bands.append((part, np.full(len(phases), phases[own])))
    return bands
