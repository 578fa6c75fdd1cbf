"""`create_pulse_optimizer`: plain qtrl usage on the matrix-free dynamics."""

import math
from typing import Any

import numpy as np
import qutip
from qutip_qtrl.optimizer import Optimizer

from .._engine.exact import ExactPropagator
from .._model import terms as _terms
from .._model.convert import as_qobj, read_state
from .._model.limits import require_block_fits, require_pulse_fits
from .._model.shaping import Shaping
from .._model.system import ControlSystem, model_of
from .._runtime import checks
from .dynamics import DynamicsMatrixFree
from .fidcomp import FidCompPartialOverlap
from .optimizer import ShapedOptimizer


@checks.spelling
def create_pulse_optimizer(
    system: ControlSystem,
    initial: qutip.Qobj,
    target: qutip.Qobj,
    num_tslots: int,
    evo_time: float,
    *,
    fid_err_targ: float = 3e-3,
    max_iter: int = 500,
    max_wall_time: float | None = None,
) -> Optimizer:
    """A qtrl ``Optimizer`` for plain GRAPE with all couplers on, matrix-free and exact.

    Use it as qtrl's own: ``optim.dynamics.initialize_controls(amps)``, then
    ``optim.run_optimization()``. Its ``fid_err`` is ``1 - |<target|psi>|^2``, where stock qtrl
    leaves out the square. Replace ``optim.dynamics.fid_computer`` for another cost.
    """
    model = model_of(system)
    num_tslots = checks.integer("num_tslots", num_tslots)
    dt = checks.positive("evo_time", evo_time) / num_tslots
    require_block_fits(model, model.sites)
    require_pulse_fits(num_tslots, len(model.controls))
    start = read_state("initial", initial, model.dims)
    goal = read_state("target", target, model.dims)

    propagator = ExactPropagator(
        model.dims, _terms.add([model.drift, *model.couplers]), model.controls
    )
    shaping = Shaping(np.arange(num_tslots + 1), dt, model.control_norms, model.lower, model.upper)
    kets = [start.as_ket().tensor]
    dynamics = DynamicsMatrixFree([propagator], kets, shaping.taus, len(model.controls))
    dynamics.target = as_qobj(goal)
    dynamics.fid_computer = FidCompPartialOverlap(dynamics, model.sites, dynamics.target)

    optimizer: Any = ShapedOptimizer(
        dynamics, shaping, checks.positive("fid_err_targ", fid_err_targ)
    )
    optimizer.amp_lbound, optimizer.amp_ubound = model.lower.tolist(), model.upper.tolist()
    limits = optimizer.termination_conditions
    limits.max_iterations = checks.integer("max_iter", max_iter)
    if max_wall_time not in (None, math.inf):
        limits.max_wall_time = checks.positive("max_wall_time", max_wall_time)
    return optimizer
