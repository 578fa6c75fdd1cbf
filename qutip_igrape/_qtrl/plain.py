"""The objects of `create_pulse_optimizer`: they keep qtrl's contract, or say that they cannot."""

import math
from collections.abc import Sequence

import numpy as np
from qutip_qtrl import errors, fidcomp
from qutip_qtrl.optimresult import OptimResult
from qutip_qtrl.termcond import TerminationConditions

from .._control.waveforms import Basis, Held, Limits
from .._engine import costs
from .._inputs.convert import read_state
from .._model.ensemble import Trajectory
from .._model.model import Model
from .dynamics import DynamicsMatrixFree
from .fidcomp import FidCompPartialOverlap
from .optimizer import BestPointOptimizer

_NO_PROPAGATORS = "these dynamics keep no propagators or past states. Use full_evo, or stock qtrl."
_OWN_SYSTEM = "the Hamiltonian is that of system. Read it there, or create another optimiser."
#: An error may be this far below zero by rounding.
_ROUNDING = 1e-9


def _unserved(name: str, why: str, *, readable: bool = False) -> property:
    """An attribute that qtrl itself may clear, but that would mislead a user."""

    def read(_: object) -> None:
        if not readable:
            raise errors.UsageError(f"dynamics.{name} is not available: {why}")

    def write(_: object, value: object) -> None:
        if value is not None and not (isinstance(value, int) and not value):
            raise errors.UsageError(f"dynamics.{name} cannot be set: {why}")

    return property(read, write)


class PlainDynamics(DynamicsMatrixFree):
    def __setattr__(self, name: str, value: object) -> None:
        in_use = name in ("initial", "target", "fid_computer") and getattr(
            self, "_ctrls_initialized", False
        )
        if in_use and name != "fid_computer":
            read_state(f"dynamics.{name}", value, self._dims)
        super().__setattr__(name, value)
        if in_use:
            self._init_evo()
            self.fid_computer.init_comp()
            self.flag_system_changed()

    def _init_evo(self) -> None:
        if isinstance(self.fid_computer, fidcomp.FidCompUnitary | fidcomp.FidCompTraceDiff):
            raise errors.UsageError(
                f"dynamics.fid_computer cannot be qtrl's own: {_NO_PROPAGATORS} For another cost, "
                "subclass FidCompKet."
            )
        super()._init_evo()
        self.sys_dims = self.initial.dims
        self.sys_shape = self.initial.shape
        ket = read_state("dynamics.initial", self.initial, self._dims).as_ket().tensor
        self.flow.trajectories = [Trajectory(self.flow.trajectories[0].block, ket)]

    def _map_dyn_gen_to_ham(self) -> None:
        self._dyn_gen_mapped = True

    def unitarity_check(self) -> None:
        raise errors.UsageError(f"unitarity cannot be checked: {_NO_PROPAGATORS}")

    check_unitarity = unitarity_check


for _name in "prop prop_grad dyn_gen fwd_evo onwd_evo onto_evo onto_evo_target".split():
    setattr(PlainDynamics, _name, _unserved(_name, _NO_PROPAGATORS))
for _name in "dump dump_to_file unitarity_check_level".split():
    setattr(PlainDynamics, _name, _unserved(_name, _NO_PROPAGATORS, readable=True))
for _name in "drift_dyn_gen ctrl_dyn_gen drift_ham ctrl_ham".split():
    setattr(PlainDynamics, _name, _unserved(_name, _OWN_SYSTEM))


class FidCompTarget(FidCompPartialOverlap):
    """The overlap with whatever ``dynamics.target`` is now."""

    def _build(self, dims: list[int], subsystem: Sequence[int]) -> costs.Cost:
        self.state = self.parent.target
        return super()._build(dims, subsystem)

    def set_phase_option(self, phase_option: str | None = None) -> None:
        if phase_option not in (None, "PSU"):
            raise errors.UsageError(
                "phase_option must be 'PSU': a ket's global phase is left free."
            )


class PlainOptimizer(BestPointOptimizer):
    def __init__(self, dynamics: PlainDynamics, fid_err_targ: float, model: Model) -> None:
        super().__init__(dynamics, fid_err_targ)
        self._norms = model.control_norms
        self._pairs = model.device.max_magnitude

    def run_optimization(self, term_conds: TerminationConditions | None = None) -> OptimResult:
        dynamics = self.dynamics
        limits = term_conds or self.termination_conditions
        if self.alg != "GRAPE":
            raise errors.UsageError(f"alg must be 'GRAPE', but is {self.alg!r}. Use stock qtrl.")
        if self.bounds is not None:
            raise errors.UsageError("bounds cannot be set. Set amp_lbound and amp_ubound instead.")
        dynamics.check_ctrls_initialized()
        dynamics.update_ctrl_amps(dynamics.ctrl_amps)  # are the slots still the same?
        dynamics.flag_system_changed()
        # Bounds in qtrl's form: None, one number, or a list.
        lower, upper = (
            np.broadcast_to(np.array(x, float), len(self._norms))
            for x in (self.amp_lbound, self.amp_ubound)
        )
        if (lower > upper).any():
            raise ValueError("amp_lbound exceeds amp_ubound; swap or correct them.")
        slots = dynamics.num_tslots
        bounds = (np.fmax(lower, -np.inf), np.fmin(upper, np.inf))
        basis = Basis(tuple(range(slots + 1)), slots)
        allowed = Limits(self._norms, *bounds, 0 * self._norms, self._pairs)
        self._waveform = Held(basis, allowed, dynamics.evo_time / slots)
        self.variables = self._waveform.fit(dynamics.ctrl_amps)
        self.limits = self._waveform.bounds()
        goal = limits.fid_err_targ
        options = self.method_options
        try:
            return super().run_optimization(limits)
        finally:
            limits.fid_err_targ = goal
            self.method_options = options
            self.bounds = None

    def _get_ctrl_amps(self, optim_var_vals: np.ndarray) -> np.ndarray:
        return self._waveform.sent(optim_var_vals)[0]

    def fid_err_grad_wrapper(self, *args: np.ndarray) -> np.ndarray:
        slopes = super().fid_err_grad_wrapper(*args).reshape(self.dynamics.num_tslots, -1, 1)
        return self._waveform.pull_back(args[0], slopes)[:, 0]

    def _add_common_result_attribs(
        self, result: OptimResult, st_time: float, end_time: float
    ) -> None:
        self.dynamics.update_ctrl_amps(self._get_ctrl_amps(self.variables))
        super()._add_common_result_attribs(result, st_time, end_time)
        result.fidelity = 1 - result.fid_err
        result.max_iter_exceeded = self.num_iter >= self.method_options["maxiter"]

    def _build_method_options(self) -> None:
        given = dict(self.method_options or {})
        for ours, owner, theirs, unit in (
            ("maxcor", self, "max_metric_corr", 1),
            ("ftol", self.termination_conditions, "accuracy_factor", np.finfo(float).eps),
        ):
            own = getattr(self.config, theirs, None) or getattr(owner, theirs, None)
            if (value := given.pop(theirs, own)) is not None:
                given.setdefault(ours, unit * value)
        self.method_options = given
        super()._build_method_options()

    def fid_err_func_wrapper(self, *args: np.ndarray) -> float:
        limits = self.termination_conditions
        self.dynamics.update_ctrl_amps(self._get_ctrl_amps(args[0]))
        # A cost below zero is no error, so a small positive value is no goal for it: minimise it.
        if self.dynamics.fid_computer.get_fid_err() < -_ROUNDING <= limits.fid_err_targ:
            limits.fid_err_targ = -math.inf
        return super().fid_err_func_wrapper(*args)
