"""The master equation by QuTiP's solver, for any superoperator and for losses that vary in time."""

from collections.abc import Sequence

import numpy as np
import qutip
from scipy import sparse

from .._inputs.convert import space_of
from .._inputs.varying import as_qobjevo
from .._model import terms as _terms
from .._model.modulation import Samples
from .._model.pulse import change_points
from .._model.terms import Terms
from .._targets.choice import AnyEnds
from .playback import with_couplers_as_controls
from .replay import Replay

#: Under a loss that varies, the solver takes so many steps at least, or it might miss a short one.
_FEWEST_STEPS = 500
_OPTIONS = {
    "method": "dop853",
    "atol": 1e-11,
    "rtol": 1e-9,
    "nsteps": 10**8,
    "normalize_output": False,
}


def solved_by_qutip(
    replay: Replay,
    ends: AnyEnds,
    local: Sequence[Terms],
    general: Sequence[qutip.Qobj | qutip.QobjEvo],
    start: np.ndarray,
) -> np.ndarray:
    """A gate's batch of kets is entangled with one more, idle site."""
    model = with_couplers_as_controls(ends.model)
    pulse = replay.arriving
    sites = ends.sites
    space = space_of(model, sites) if model.device.restricted else list(ends.shape)
    places = {site: axis for axis, site in enumerate(sites)}

    def lifted(terms: Terms) -> qutip.Qobj:
        return qutip.Qobj(sparse.csr_matrix(_terms.embed(terms, ends.shape)), dims=[space, space])

    c_ops = [
        lifted(_terms.renumber(c, places))
        for c in (*local, *model.jumps)
        if _terms.support(c) <= places.keys()
    ]
    own = [model.dims[site] for site in sites]
    idle = qutip.qeye(ends.batch or 1)
    for entry in map(qutip.QobjEvo, general):
        if (entry.dims[0][0] if entry.issuper else entry.dims[0]) == own and ends.batch:
            widened = (
                (lambda op: qutip.super_tensor(op, qutip.to_super(idle)))
                if entry.issuper
                else (lambda op: op & idle)
            )
            entry = entry.linear_map(widened)
        if entry.shape[0] != ends.size ** (1 + entry.issuper):
            raise ValueError(
                f"one of c_ops has dims {entry.dims}, but the system's sites are {own}. "
                "Lift it with qutip.expand_operator."
            )
        c_ops.append(entry)
    controls = model.control_index.within(sites)
    block = model.block(sites, controls)
    amps = pulse.amps(controls)
    driven = [(lifted(terms), [Samples(pulse.dt, u)]) for terms, u in zip(block.controls, amps.T)]
    options = dict(_OPTIONS)
    if not all(qutip.QobjEvo(entry).isconstant for entry in general):
        options["max_step"] = pulse.dt * min(pulse.num_tslots / _FEWEST_STEPS, 1)
    solver = qutip.MESolver(
        as_qobjevo([(lifted(block.drift), []), *driven]), c_ops, options=options
    )
    solver.start(qutip.Qobj(start.reshape(ends.size, -1), dims=[space, space]), 0.0)
    # Stopping at every jump of the amplitudes keeps the solver from stepping over one.
    for time in pulse.dt * change_points(amps)[1:]:
        density = solver.step(time)
    return density.full().reshape(start.shape)
