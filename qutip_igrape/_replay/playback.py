"""What arrives at the register: a pulse through its lines, under operators that may vary."""

from dataclasses import replace

import numpy as np

from .._inputs.noise import Noise
from .._model.electronics import Electronics
from .._model.model import Model
from .._model.modulation import CHECK_PANELS, DRIFT, magnus_values
from .._model.pulse import Piece, Pulse
from .._model.terms import Sites


def with_couplers_as_controls(model: Model) -> Model:
    """They follow all other controls."""
    return replace(model.unrolled.with_controls(model.couplers), couplers=())


def noise_on_controls(noise: Noise, model: Model) -> Noise:
    """The same noise, for `with_couplers_as_controls`."""
    count = len(model.controls)
    skipped = len(model.unrolled.controls) - count
    parts = {k + skipped if k >= count else k: terms for k, terms in noise.parts.items()}
    return replace(noise, parts=parts)


def as_controls(piece: Piece, model: Model) -> Piece:
    """The same piece, for `with_couplers_as_controls`."""
    columns = (len(model.unrolled.controls) + coupler for coupler in piece.couplers)
    amps = np.pad(piece.amps, ((0, 0), (0, len(piece.couplers))), constant_values=1)
    return Piece(piece.start, (*piece.controls, *columns), (), amps)


def seen_piece(piece: Piece, model: Model, lines: Electronics, crosstalk: bool = True) -> Piece:
    """On the fine grid, until it has died out, and with its couplers as controls."""
    piece = as_controls(piece, model)
    count = len(model.controls)
    sent = piece.amps.repeat(lines._fine, axis=0)
    seen = dict[int, np.ndarray]()
    for control, samples in zip(piece.controls, sent.T):
        if control >= count:
            routes = {
                control: np.ones(1) if lines.coupler_response is None else lines.coupler_response
            }
        elif crosstalk and lines._has_crosstalk:
            victims = np.flatnonzero(lines.response[:, :, control].any(axis=0)).tolist()
            routes = {victim: lines.response[:, victim, control] for victim in victims}
        else:
            routes = {
                control: np.zeros(1) if (own := lines._line(control, control)) is None else own
            }
        for victim, taps in routes.items():
            signal = seen.setdefault(victim, np.zeros(len(sent) + lines._tail))
            signal[: len(sent) + len(taps) - 1] += np.convolve(samples, taps)
    amps = np.reshape(list(seen.values()), (len(seen), len(sent) + lines._tail)).T
    if lines._has_crosstalk:
        amps[abs(amps) < 1e-14 * abs(amps).max(initial=0)] = 0  # crosstalk that is cancelled
    return Piece(piece.start * lines._fine, tuple(seen), (), amps)


def seen_pulse(pulse: Pulse, model: Model, lines: Electronics | None) -> Pulse:
    """For `with_couplers_as_controls`. Its pieces may overlap, and then add up."""
    if lines is None or not lines._filters:
        seen = replace(pulse, pieces=tuple(as_controls(piece, model) for piece in pulse.pieces))
    else:
        pieces = tuple(seen_piece(piece, model, lines) for piece in pulse.pieces)
        seen = Pulse(pulse.dt / lines._fine, pulse.num_tslots * lines._fine + lines._tail, pieces)
    if not model.nonlinear:
        return seen
    # A function that reads a control unnoticed shows that on the whole pulse too.
    every = range(len(model.controls))
    whole = np.unique(seen.amps(every), axis=0)
    for part in model.nonlinear:
        part.require_known(every, whole)
    return replace(seen, pieces=tuple(_with_remainders(piece, model) for piece in seen.pieces))


def _with_remainders(piece: Piece, model: Model) -> Piece:
    """With the coefficients of the nonlinear terms that it moves."""
    is_control = np.less(piece.controls, len(model.controls))
    controls = np.compress(is_control, piece.controls).tolist()
    amps = piece.amps[:, is_control]
    more = [part.remainder(controls, amps) for part in model.nonlinear_of(controls)]
    generators = (*piece.controls, *model.following(controls))
    if not more:
        return piece
    return replace(piece, controls=generators, amps=np.column_stack([piece.amps, *more]))


def followed(seen: Pulse, model: Model, substeps: int) -> Pulse:
    """With each slot cut into Magnus steps, on which the operators that vary are constant."""
    columns = tuple(range(len(model.unrolled.controls) + len(model.couplers)))
    amps = seen.amps(columns).repeat(2 * substeps, axis=0)
    count = len(model.controls)
    functions = [part.function for part in model.varying if part.function]
    values = magnus_values(functions, seen.num_tslots * substeps, seen.dt / substeps, CHECK_PANELS)
    for column, (part, own) in enumerate(zip(model.varying, values.T), count):
        scale = 1 if part.owner == DRIFT else amps[:, part.owner] + model.rest[part.owner]
        amps[:, column] = scale * own
    return Pulse(seen.dt / (2 * substeps), len(amps), (Piece(0, columns, (), amps),))


def restricted(pulse: Pulse, model: Model, sites: Sites) -> Pulse:
    """Without the controls that act on other sites."""
    inside = set(sites)
    supports = model.control_index.supports
    pieces = []
    for piece in pulse.pieces:
        kept = [k for k, control in enumerate(piece.controls) if supports[control] <= inside]
        controls = tuple(piece.controls[k] for k in kept)
        pieces.append(replace(piece, controls=controls, amps=piece.amps[:, kept]))
    return replace(pulse, pieces=tuple(pieces))
