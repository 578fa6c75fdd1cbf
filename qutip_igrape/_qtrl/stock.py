"""Stock qtrl GRAPE on one of our problems, as the baseline of `compare`."""

from collections.abc import Sequence

import numpy as np
import qutip
from qutip_qtrl.pulseoptim import create_pulse_optimizer

from .._inputs.system import ControlSystem
from .._model.model import Model
from .._runtime import memory


def require_stock_fits(model: Model, slots: int, is_open: bool) -> None:
    # It keeps a derivative for each control, and six more matrices, for every slot.
    size = 16 * model.dim(model.sites) ** (4 if is_open else 2) * slots * (len(model.controls) + 6)
    memory.fits("stock qtrl", size, "")


def run_stock(
    system: ControlSystem,
    ends: Sequence[qutip.Qobj],
    start: np.ndarray,
    dt: float,
    fid_err_targ: float,
    max_wall_time: float,
    c_ops: Sequence[qutip.Qobj] | None = None,
) -> tuple[np.ndarray, list[float]]:
    """The amplitudes that qtrl finds with all couplers on, and its error after each iteration."""
    (drift,) = system._full_space([system._model.drift])
    generators = [sum(system.couplers, drift), *system.controls]
    # Its error is 1 - |overlap|, and it rounds dt to single precision.
    goal = (1 - np.sqrt(1 - fid_err_targ)) * (1 - 1e-3)
    if c_ops is not None:
        generators = [
            qutip.liouvillian(generators[0], c_ops),
            *map(qutip.liouvillian, generators[1:]),
        ]
        # Its error is then |difference|^2 / (2 * rows), of which this much is needed at least.
        goal = fid_err_targ**2 / (2 * ends[0].shape[0])
    flat = [qutip.Qobj(generator.full()) for generator in generators]
    optimizer = create_pulse_optimizer(
        flat[0],
        flat[1:],
        *ends,
        len(start),
        len(start) * dt,
        amp_lbound=system.amp_lbound.tolist(),
        amp_ubound=system.amp_ubound.tolist(),
        fid_err_targ=goal,
        max_iter=100_000,
        max_wall_time=max_wall_time,
        dyn_type="UNIT" if c_ops is None else "GEN_MAT",
    )
    optimizer.dynamics.initialize_controls(start)
    history = []
    count_iteration = optimizer.iter_step_callback_func

    def record(*arguments: object) -> None:
        error = optimizer.dynamics.fid_computer.get_fid_err()
        history.append(1 - (1 - error) ** 2 if c_ops is None else error)
        count_iteration(*arguments)

    optimizer.iter_step_callback_func = record
    return optimizer.run_optimization().final_amps, history
