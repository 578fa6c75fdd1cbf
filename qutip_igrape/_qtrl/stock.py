"""Stock qtrl GRAPE on one of our problems, as the baseline of `compare`."""

import numpy as np
import qutip
from qutip_qtrl.pulseoptim import create_pulse_optimizer

from .._model.system import ControlSystem
from .._runtime import memory


def require_stock_fits(system: ControlSystem, slots: int) -> None:
    model = system._model
    # It keeps a derivative for each control, and six more matrices, for every slot.
    size = 16 * model.dim(model.sites) ** 2 * slots * (len(model.controls) + 6)
    memory.fits("stock qtrl", size, "")


def run_stock(
    system: ControlSystem,
    initial: qutip.Qobj,
    target: qutip.Qobj,
    start: np.ndarray,
    dt: float,
    fid_err_targ: float,
    max_wall_time: float,
) -> np.ndarray:
    """The amplitudes that ``optimize_pulse_unitary``'s optimiser finds, with all couplers on."""
    optimizer = create_pulse_optimizer(
        sum(system.couplers, system.drift),
        system.controls,
        initial,
        target,
        len(start),
        len(start) * dt,
        amp_lbound=system.amp_lbound.tolist(),
        amp_ubound=system.amp_ubound.tolist(),
        # Its error is 1 - |overlap|, and it rounds dt to single precision.
        fid_err_targ=(1 - np.sqrt(1 - fid_err_targ)) * (1 - 1e-3),
        max_iter=100_000,
        max_wall_time=max_wall_time,
        dyn_type="UNIT",
    )
    optimizer.dynamics.initialize_controls(start)
    return optimizer.run_optimization().final_amps
