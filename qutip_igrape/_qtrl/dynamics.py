"""qtrl dynamics on the matrix-free engine."""

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip_qtrl.dynamics import DynamicsUnitary
from qutip_qtrl.optimconfig import OptimConfig

from .._control.flow import Flow
from .._inputs.convert import as_qobj
from .._runtime import checks
from .._states.states import Ket


class DynamicsMatrixFree(DynamicsUnitary):
    """Evolves all trajectories of a `flow`, and keeps no propagators.

    As in qtrl, ``dyn_gen_phase = 1j`` evolves under ``exp(+1j * H * t)``.
    """

    def __init__(self, flow: Flow, taus: np.ndarray, num_ctrls: int) -> None:
        super().__init__(OptimConfig())
        self.id_text = "MATRIX_FREE"
        self.flow = flow
        self._dims = flow.trajectories[0].starts.shape[1:]
        self._num_ctrls = num_ctrls
        self.tau = abs(taus)
        self.dyn_gen_phase = -1j * np.sign(taus[0])

    def init_timeslots(self) -> None:
        # qtrl's own version loops in Python and rounds the slots to single precision.
        if self._tau is None:  # type: ignore[has-type]
            self._tau = np.full(self._num_tslots, self._evo_time / self._num_tslots)  # type: ignore[has-type]
        self._tau = np.asarray(self._tau, float)
        self.time = np.append(0.0, np.cumsum(self._tau))
        self._num_tslots = len(self._tau)
        self._evo_time = float(self.time[-1])
        self._timeslots_initialized = True

    def initialize_controls(self, amplitudes: ArrayLike, init_tslots: bool = True) -> None:
        super().initialize_controls(checks.reals("amps", amplitudes), init_tslots)

    def update_ctrl_amps(self, new_amps: ArrayLike) -> None:
        if np.shape(new_amps) != (self.num_tslots, self.num_ctrls):
            raise ValueError(
                f"amps must have the shape (num_tslots, num_ctrls) = "
                f"{(self.num_tslots, self.num_ctrls)}, but got {np.shape(new_amps)}."
            )
        # A copy, or qtrl would miss a change that the caller makes in place.
        super().update_ctrl_amps(np.array(new_amps, float))

    def _init_evo(self) -> None:
        self._evo_initialized = True

    def compute_evolution(self) -> bool:
        if self.evo_current:  # type: ignore[has-type]
            return False
        self.check_ctrls_initialized()
        self.flow.propagate(self.ctrl_amps, -self.dyn_gen_phase.imag * self._tau, True)
        self.evo_current = True
        return True

    @property
    def full_evo(self) -> qutip.Qobj:
        self.compute_evolution()
        return as_qobj(Ket(self.flow.finals[0]))
