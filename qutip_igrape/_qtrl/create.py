"""`create_pulse_optimizer`: plain qtrl usage on the matrix-free dynamics."""

import math
from typing import Any

import numpy as np
import qutip
from qutip_qtrl.optimizer import Optimizer
from qutip_qtrl.pulsegen import PulseGenRandom
from qutip_qtrl.stats import Stats

from .._control.flow import Flow, exact_propagator
from .._inputs.convert import as_qobj, read_state
from .._inputs.system import ControlSystem, model_of
from .._model import terms as _terms
from .._model.ensemble import Trajectory
from .._model.limits import require_block_fits, require_pulse_fits
from .._model.model import Block
from .._runtime import checks
from .plain import FidCompTarget, PlainDynamics, PlainOptimizer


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
    leaves out the square. Replace ``optim.dynamics.fid_computer`` for another cost. One that
    goes below zero, like an energy, is minimised to the end unless `fid_err_targ` is negative too.
    """
    model = model_of(system)
    lines = model.device.electronics
    if model.jumps or model.modulations or model.nonlinear or (lines and lines._filters):
        raise ValueError(
            "system has losses, nonlinear terms, operators that depend on time or lines that "
            "filter, and these dynamics have none. Use optimize_state_igrape."
        )
    num_tslots = checks.integer("num_tslots", num_tslots)
    dt = checks.positive("evo_time", evo_time) / num_tslots
    require_block_fits(model, model.sites)
    require_pulse_fits(num_tslots, len(model.controls))
    if isinstance(target, qutip.Qobj) and target.isoper and target.isunitary:
        raise ValueError(
            "target is a gate, and these dynamics move one ket. Call optimize_gate(system, target)."
        )
    start = read_state("initial", initial, model.dims)
    goal = read_state("target", target, model.dims)

    block = Block(model.dims, _terms.add([model.drift, *model.couplers]), model.controls)
    trajectory = Trajectory(block, start.as_ket().tensor)
    flow = Flow([trajectory], [exact_propagator(trajectory)])
    dynamics = PlainDynamics(flow, np.full(num_tslots, dt), len(model.controls))
    dynamics.initial = as_qobj(start)
    dynamics.target = as_qobj(goal)
    dynamics.fid_computer = FidCompTarget(dynamics, model.sites)

    wanted = float(checks.reals("fid_err_targ", fid_err_targ))
    optimizer: Any = PlainOptimizer(dynamics, wanted, model)
    optimizer.stats = dynamics.stats = Stats()
    if model.lower.max() < model.upper.min():  # one range serves every control
        optimizer.pulse_generator = _generator(dynamics, model.lower.max(), model.upper.min())
    else:  # one for each control, as qtrl has for CRAB
        bounds = zip(model.lower, model.upper)
        optimizer.pulse_generator = [_generator(dynamics, *own) for own in bounds]
    optimizer.amp_lbound = model.lower.tolist()
    optimizer.amp_ubound = model.upper.tolist()
    limits = optimizer.termination_conditions
    limits.max_iterations = checks.integer("max_iter", max_iter)
    if max_wall_time not in (None, math.inf):
        limits.max_wall_time = checks.positive("max_wall_time", max_wall_time)
    return optimizer


def _generator(dynamics: PlainDynamics, lower: float, upper: float) -> PulseGenRandom:
    generator = PulseGenRandom(dynamics)
    generator.lbound = lower
    generator.ubound = upper
    generator.init_pulse()
    return generator
