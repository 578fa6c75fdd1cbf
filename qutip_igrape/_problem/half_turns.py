"""A resonant half turn of a window's sites, from which the search for a robust pulse starts.

A drive that bridges a detuning also shifts its site's levels, by the square of the line's gain.
Two half turns let that shift, and a wrong frequency, cancel within the window. A search from a
random pulse does not find them, since a part of a turn only does harm.
"""

import math

import numpy as np

from .._control.parameters import Drive
from .._model.model import Model, frequency_of
from .._model.terms import Sites

#: Of the bounds, at the peak. The rest is room for the random part of the start.
_AMPLITUDE = 0.9


def half_turn(model: Model, sites: Sites, drive: Drive, amps: np.ndarray) -> np.ndarray | None:
    """[slot, control], on the two lowest levels of each site that has controls of its own.

    `amps` are the largest amplitudes of all the model's controls.
    """
    turns = [_of_one_site(model, site, drive, amps) for site in sites]
    slots = max(map(len, turns))
    if not slots:
        return None
    return np.sum([np.pad(turn, ((0, slots - len(turn)), (0, 0))) for turn in turns], axis=0)


def _of_one_site(model: Model, site: int, drive: Drive, amps: np.ndarray) -> np.ndarray:
    """``u_a(t) = A sin(pi t / T)^2 Re(conj(m_a) exp(-1j w t))``, where ``m_a = <1|H_a|0>``.

    In the site's own frame that couples its levels by ``A sin(pi t / T)^2 sum(|m_a|^2) / 2``,
    whose integral must be pi / 2.
    """
    elements = np.zeros(len(drive.sent), complex)
    for column, control in enumerate(drive.sent):
        if model.control_index.supports[control] == {site}:
            elements[column] = model.controls[control][site,].toarray()[1, 0]
    is_used = (elements != 0) & (amps[list(drive.sent)] > 0)
    if not is_used.any():
        return np.zeros((0, len(elements)))
    elements[~is_used] = 0
    strength = (abs(elements) ** 2).sum()
    largest = _AMPLITUDE * (amps[list(drive.sent)][is_used] / abs(elements[is_used])).min()
    slots = math.ceil(2 * np.pi / (largest * strength * drive.dt))
    size = 2 * np.pi / (slots * strength * drive.dt)

    middles = np.arange(slots) + 0.5
    carrier = np.exp(-1j * frequency_of(model, site) * drive.sign * drive.dt * middles)
    envelope = size * np.sin(np.pi * middles / slots) ** 2
    return np.outer(envelope * carrier, elements.conj()).real
