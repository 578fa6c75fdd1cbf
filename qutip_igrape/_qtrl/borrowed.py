"""A user's subclass of qtrl's ``Optimizer``, at work on one phase of a step."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip_qtrl import errors
from qutip_qtrl.dynamics import Dynamics
from qutip_qtrl.fidcomp import FidelityComputer
from qutip_qtrl.optimconfig import OptimConfig
from qutip_qtrl.optimizer import Optimizer, OptimizerCrab
from qutip_qtrl.optimresult import OptimResult
from qutip_qtrl.termcond import TerminationConditions

from .._inputs.user_class import UserClass
from .._runtime import checks
from .._runtime.monitor import Stopped
from .._runtime.user_function import UserFunctionError
from .dynamics import DynamicsMatrixFree
from .fidcomp import FidCompObjective


def checked_optimizer(name: str, given: object) -> UserClass:
    if not (isinstance(given, type) and issubclass(given, Optimizer)):
        raise TypeError(
            f"{name} must be a subclass of qutip_qtrl.optimizer.Optimizer, such as "
            f"OptimizerLBFGSB, but got {checks.brief(given)}. Give the class, not an instance."
        )
    if issubclass(given, OptimizerCrab):
        raise TypeError(
            f"{name} cannot be a CRAB optimiser, which brings pulses of its own. Give such a "
            "family of pulses as shape."
        )
    return UserClass.of(given)


class _Variables(Dynamics):
    """A step's variables, shown to qtrl as the amplitudes of a single slot."""

    def __init__(self, step: DynamicsMatrixFree, variables: np.ndarray) -> None:
        super().__init__(OptimConfig())
        self._step = step
        self._num_tslots = 1
        self._num_ctrls = len(variables)
        self._ctrls_initialized = True
        self.time = step.time[[0, -1]]
        self.ctrl_amps = variables[None].copy()

    def update_ctrl_amps(self, new_amps: np.ndarray) -> None:
        self.ctrl_amps = np.array(new_amps, float).reshape(1, -1)

    @property
    def full_evo(self) -> qutip.Qobj:
        return self._step.full_evo


class _WithinBounds(FidelityComputer):
    """The step's cost, at the nearest point within its bounds. It keeps the best point."""

    def __init__(
        self,
        dynamics: _Variables,
        step: FidCompObjective,
        is_met: Callable[[FidCompObjective], bool],
    ) -> None:
        super().__init__(dynamics)
        self._step = step
        self._is_met = is_met
        self._at: np.ndarray | None = None
        self.lower, self.upper = step.bounds()
        self.best = dynamics.ctrl_amps[0].copy()
        self.lowest = math.inf

    def move_to(self, variables: np.ndarray) -> float:
        self._at = variables
        self._step.parent.update_ctrl_amps(self._step.amps(variables))
        return self._step.get_fid_err()

    def get_fid_err(self) -> float:
        variables = np.clip(self.parent.ctrl_amps[0], self.lower, self.upper)
        if self._at is None or not np.array_equal(variables, self._at):
            self.fid_err = self.move_to(variables)
            is_met = self._is_met(self._step)
            if self.fid_err < self.lowest or is_met:
                self.lowest = self.fid_err
                self.best = variables
            if is_met:
                raise errors.GoalAchievedTerminate(self.fid_err)
        return self.fid_err

    def get_fid_err_gradient(self) -> np.ndarray:
        self.get_fid_err()
        gradient = self._step.get_fid_err_gradient() * (self._at == self.parent.ctrl_amps[0])
        self.grad_norm = float(np.linalg.norm(gradient))
        return gradient[None]


class BorrowedOptimizer:
    """It stands in for a `StepOptimizer`, and runs one of this `kind`."""

    def __init__(
        self,
        kind: type[Optimizer],
        dynamics: DynamicsMatrixFree,
        variables: np.ndarray,
        is_met: Callable[[FidCompObjective], bool],
        watch: Callable[[list[float]], None],
    ) -> None:
        self._kind = kind
        self._watch = watch
        self._shown = _Variables(dynamics, variables)
        self._cost = _WithinBounds(self._shown, dynamics.fid_computer, is_met)
        self._shown.fid_computer = self._cost
        self.costs: list[float] = []
        self.termination_conditions = TerminationConditions()
        self.termination_conditions.fid_err_targ = -math.inf
        self.termination_conditions.max_wall_time = math.inf
        self.termination_conditions.min_gradient_norm = 1e-12

    @property
    def variables(self) -> np.ndarray:
        return self._cost.best

    def _built(self) -> Any:
        optimizer = self._kind(self._shown.config, self._shown)
        optimizer.termination_conditions = self.termination_conditions
        optimizer.amp_lbound = self._cost.lower.tolist()
        optimizer.amp_ubound = self._cost.upper.tolist()
        if optimizer.method == "l_bfgs_b":  # qtrl's default, which SciPy does not know
            optimizer.method = "L-BFGS-B"
        count_iteration = optimizer.iter_step_callback_func

        def after_iteration(*arguments: object) -> None:
            self.costs.append(self._cost.lowest)
            count_iteration(*arguments)
            self._watch(self.costs)

        optimizer.iter_step_callback_func = after_iteration
        return optimizer

    def run_optimization(self) -> OptimResult:
        began = time.perf_counter()
        result = OptimResult()
        optimizer = None
        try:
            optimizer = self._built()
            result.termination_reason = str(optimizer.run_optimization().termination_reason)
        except errors.OptimizationTerminate as end:
            result.termination_reason = end.reason
        except (Stopped, UserFunctionError):
            raise
        except Exception as error:  # the user's own code
            name = self._kind.__name__
            raise UserFunctionError(f"optimizer {name} raised {error!r}. Mend it.") from error
        result.num_iter = len(self.costs)
        result.num_fid_func_calls = getattr(optimizer, "num_fid_func_calls", 0)
        result.wall_time = time.perf_counter() - began
        result.fid_err = self._cost.move_to(self.variables)
        result.max_iter_exceeded = result.num_iter >= self.termination_conditions.max_iterations
        if result.fid_err < min(self.costs, default=math.inf):
            self.costs.append(result.fid_err)
        return result
