"""Where a pulse ends, as a Qobj."""

import numpy as np
import qutip

from .._inputs.convert import as_qobj, space_of
from .._model.ensemble import Ensemble
from .._runtime import memory
from .._states.states import Density, Ket
from .replay import Replay

_BYTES_PER_AMPLITUDE = 400


def final_state(replay: Replay, phases: np.ndarray) -> qutip.Qobj:
    """A ket or a density matrix; or, for a batch of kets, the operator that moves them."""
    ends = replay.ends
    model = ends.model
    levels = model.dim(ends.sites)
    size = ends.size**2 if ends.is_open else max(ends.size, levels**2 * bool(ends.batch))
    remedy = "Look at a few sites with plotting.state, or at result.steps."
    memory.fits("the final state", _BYTES_PER_AMPLITUDE * size, remedy)
    (final,) = ends.readout(replay.finals(ends, Ensemble((model,))), phases[list(ends.free)])
    if ends.is_open:
        return as_qobj(Density(final, ends.sites), model)
    if not ends.batch:
        return as_qobj(Ket(final), model)
    before = ends.bare_start.reshape(levels, -1)
    space = space_of(model, ends.sites)
    return qutip.Qobj(final.reshape(levels, -1) @ np.linalg.pinv(before), dims=[space, space])
