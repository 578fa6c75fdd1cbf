"""qtrl dynamics on the matrix-free engine."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
from qutip_qtrl.dynamics import DynamicsUnitary
from qutip_qtrl.optimconfig import OptimConfig

from .._engine import Propagator
from .._model.convert import as_qobj
from .._model.states import Ket
from .._runtime import checks


class DynamicsMatrixFree(DynamicsUnitary):
    """Evolves a ket, or one for each member of an ensemble, and keeps no propagators.

    As in qtrl, ``dyn_gen_phase = 1j`` evolves under ``exp(+1j * H * t)``. The first member starts
    from `initial`, the others from `other_kets`. The columns of `fixed_amps` follow the optimised
    controls and are never changed. With `samples`, the path is recorded that often in each slot.
    `defects`, which a cheap propagator is known to miss, are added to the final kets.
    """

    def __init__(
        self,
        propagators: Sequence[Propagator],
        kets: Sequence[np.ndarray],
        tau: np.ndarray,
        num_ctrls: int,
        fixed_amps: np.ndarray | None = None,
    ) -> None:
        super().__init__(OptimConfig())
        self.id_text = "MATRIX_FREE"
        self.propagators = propagators
        self.initial, self.other_kets = as_qobj(Ket(kets[0])), kets[1:]
        self.fixed_amps, self.samples = fixed_amps, 0
        self.defects: Sequence[np.ndarray] = ()
        self._dims = kets[0].shape
        self._num_ctrls = num_ctrls
        self.tau = tau

    def init_timeslots(self) -> None:
        # qtrl's own version loops in Python and rounds the slots to single precision.
        if self._tau is None:  # type: ignore[has-type]
            self._tau = np.full(self._num_tslots, self._evo_time / self._num_tslots)  # type: ignore[has-type]
        self._tau = np.asarray(self._tau, float)
        self.time = np.append(0.0, np.cumsum(self._tau))
        self._num_tslots, self._evo_time = len(self._tau), float(self.time[-1])
        self._timeslots_initialized = True

    def initialize_controls(self, amplitudes: Any, init_tslots: bool = True) -> None:
        super().initialize_controls(checks.reals("amps", amplitudes), init_tslots)

    def update_ctrl_amps(self, new_amps: Any) -> None:
        if np.shape(new_amps) != (self.num_tslots, self.num_ctrls):
            raise ValueError(
                f"amps must have the shape (num_tslots, num_ctrls) = "
                f"{(self.num_tslots, self.num_ctrls)}, but got {np.shape(new_amps)}."
            )
        # A copy, or qtrl would miss a change that the caller makes in place.
        super().update_ctrl_amps(np.array(new_amps, float))

    def _init_evo(self) -> None:
        self.sys_dims, self.sys_shape = self.initial.dims, self.initial.shape
        self._kets = [self.initial.full().reshape(self._dims), *self.other_kets]
        self._evo_initialized = True

    def compute_evolution(self) -> bool:
        if self.evo_current:  # type: ignore[has-type]
            return False
        self.check_ctrls_initialized()
        amps = self.ctrl_amps
        if self.fixed_amps is not None:
            amps = np.hstack([amps, self.fixed_amps])
        taus = -self.dyn_gen_phase.imag * self._tau
        options = {"for_gradient": True}
        if self.samples:
            amps, taus = amps.repeat(self.samples, axis=0), taus.repeat(self.samples) / self.samples
            options["with_path"] = True
        finals = [
            propagator.propagate(ket, amps, taus, **options)
            for propagator, ket in zip(self.propagators, self._kets)
        ]
        if self.defects:
            finals = list(map(np.add, finals, self.defects))
        # A truncated series loses a little norm, which a cost near zero would take for error.
        self.final_kets = [final / np.sqrt(np.vdot(final, final).real) for final in finals]
        self.evo_current = True
        return True

    def pull_back(self, *derivatives: Sequence[np.ndarray]) -> np.ndarray:
        """The gradient of a cost, from each member's co-state and, with `samples`, its sources."""
        if self.defects:  # the norm then changes, and the cost must not see that
            pairs = zip(derivatives[0], self.final_kets)
            derivatives = [c - np.vdot(ket, c).real * ket for c, ket in pairs], *derivatives[1:]
        gradient: Any = sum(p.gradient(*own) for p, *own in zip(self.propagators, *derivatives))
        if self.samples:
            gradient = gradient.reshape(len(self._tau), self.samples, -1).sum(axis=1)
        return gradient[:, : self._num_ctrls]

    @property
    def full_evo(self) -> qutip.Qobj:
        self.compute_evolution()
        return as_qobj(Ket(self.final_kets[0]))
