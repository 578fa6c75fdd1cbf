"""The tones that a window's lines need: at their own sites' transitions, and their neighbours'."""

import numpy as np

from .._control.parameters import Drive
from .._control.tones import Tone
from .._model.model import Model, frequency_of
from .._model.terms import Sites


def tones_for(model: Model, sites: Sites, drive: Drive) -> tuple[Tone, ...]:
    """None, unless each control turns one site, and has a finite range about its rest.

    A line at a neighbour's frequency turns that neighbour by an angle that depends on the level
    of the line's own site. That is cross resonance.
    """
    reach = np.minimum(drive.limits.upper, -drive.limits.lower)
    supports = [model.control_index.supports[control] for control in drive.sent]
    is_plain = not (drive.shape or drive.varying or drive.nonlinear or drive.slow_ramps)
    if not is_plain or any(len(own) != 1 for own in supports):
        return ()
    elements = np.array(
        [model.controls[a][site,].toarray()[1, 0] for a, (site,) in zip(drive.sent, supports)]
    )
    if not (elements.all() and reach.all() and np.isfinite(reach).all()):
        return ()
    tones = []
    for line in sites:
        own = elements * [line in support for support in supports]
        if not own.any():
            continue
        pattern = own.conj() * (reach / abs(elements))[own != 0].min()
        flip_time = np.pi / abs(own @ pattern)
        for site in (line, *(other for other in model.neighbours([line]) if other in sites)):
            frequency = drive.sign * frequency_of(model, site)
            tones.append(Tone(frequency, pattern, line, site, flip_time))
    return tuple(tones)
