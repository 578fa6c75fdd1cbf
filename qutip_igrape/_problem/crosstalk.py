"""Crosstalk between the lines of different steps, cancelled by what the other lines send."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from .._control.waveforms import Limits
from .._model.electronics import Electronics
from .._model.model import Model
from .._model.pulse import Pulse

#: The share of a line's own gain that all others together may add to it.
_MAX_SHARE = 0.5
_ITERATIONS = 40


def headroom(lines: Electronics | None) -> float:
    """The share of the bounds that leaves room for the cancellation; 0 if there is none."""
    if not (lines and lines._has_crosstalk):
        return 1.0
    sizes = abs(lines.response).sum(axis=0)
    own = abs(lines.response.sum(axis=0).diagonal())
    others = sizes.sum(axis=1) - sizes.diagonal()
    return 1 - float((others / own).max()) if (others < _MAX_SHARE * own).all() else 0.0


def compensated(
    pulse: Pulse, model: Model, lines: Electronics, limits: Limits, exact_ends: bool
) -> Pulse:
    """What to send, so that the register sees what `pulse` would give with no crosstalk.

    Inverting the gains at zero frequency is exact if all responses have one shape. Least squares
    then take on the rest, unless the pulse must keep its `exact_ends` and spectrum.
    """
    response = lines.response
    fine = lines._fine
    controls = tuple(range(len(model.controls)))
    design = pulse.amps(controls)
    gains = response.sum(axis=0)

    def seen(sent: np.ndarray, taps: np.ndarray = response) -> np.ndarray:
        held = sent.reshape(design.shape).repeat(fine, axis=0)
        signal = np.zeros((len(held) + len(taps) - 1, len(controls)))
        for delay, tap in enumerate(taps):
            signal[delay : delay + len(held)] += held @ tap.T
        return signal.ravel()

    def transposed(signal: np.ndarray) -> np.ndarray:
        rows = signal.reshape(-1, len(controls))
        count = fine * len(design)
        held = sum(rows[delay : delay + count] @ tap for delay, tap in enumerate(response))
        return np.reshape(held, (len(design), fine, -1)).sum(axis=1).ravel()

    sent = np.linalg.solve(gains, (design * gains.diagonal()).T).T
    wanted = seen(design, response * np.eye(len(controls)))
    missed = wanted - seen(sent)
    if not exact_ends and np.linalg.norm(missed) > 1e-9 * np.linalg.norm(wanted):
        operator = LinearOperator((len(wanted), design.size), seen, transposed, dtype=float)
        sent += lsqr(operator, missed, damp=1e-2, iter_lim=_ITERATIONS)[0].reshape(sent.shape)
    sent = np.clip(sent, limits.lower, limits.upper)
    for x, y, limit in limits.pairs:
        sent[:, [x, y]] *= limit / np.maximum(np.hypot(sent[:, x], sent[:, y]), limit)[:, None]
    return replace(
        pulse, pieces=Pulse.from_arrays(pulse.dt, controls, sent, pulse.switches(model)).pieces
    )
