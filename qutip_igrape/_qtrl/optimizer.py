"""qtrl's optimiser, on well-scaled variables and with an eye for stalls."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from qutip_qtrl import errors
from qutip_qtrl.optimizer import Optimizer
from qutip_qtrl.optimresult import OptimResult
from qutip_qtrl.termcond import TerminationConditions
from scipy.optimize import Bounds

from .dynamics import DynamicsMatrixFree

_FAINTEST = 1e-15
#: The steps from which L-BFGS-B estimates the curvature.
_MEMORY = 20


class Halt(errors.OptimizationTerminate):
    def __init__(self, reason: str) -> None:
        self.reason = self.message = reason


class BestPointOptimizer(Optimizer):
    """L-BFGS-B on the variables within `limits`, ending at the best point that it saw."""

    limits: tuple[np.ndarray, np.ndarray]
    variables: Any = None

    def __init__(self, dynamics: DynamicsMatrixFree, fid_err_targ: float) -> None:
        super().__init__(dynamics.config, dynamics)
        self.method: Any = "L-BFGS-B"
        self.termination_conditions = TerminationConditions()
        self.termination_conditions.fid_err_targ = fid_err_targ
        self.termination_conditions.max_wall_time = math.inf
        # qtrl measures the gradient in the user's units, where no one threshold is right.
        self.termination_conditions.min_gradient_norm = 0.0

    def run_optimization(self, term_conds: TerminationConditions | None = None) -> OptimResult:
        self._lowest = math.inf
        lower, upper = self.limits
        self._can_move = bool((lower < upper).any())
        # SciPy refuses empty bounds, and skips its optimiser if they are all equal.
        self.bounds: Bounds = Bounds(lower, upper) if self._can_move else Bounds()
        return super().run_optimization(term_conds)

    def _get_optim_var_vals(self) -> np.ndarray:
        return self.variables

    def _build_method_options(self) -> None:
        limit = int(min(self.termination_conditions.max_iterations, 2**30))
        defaults = {"maxcor": _MEMORY, "ftol": 0.0, "gtol": 1e-12, "maxfun": 2**30}
        given = getattr(self, "method_options", None) or {}
        self.method_options: Any = (
            (defaults if self.method == "L-BFGS-B" else {}) | {"maxiter": limit} | given
        )

    def fid_err_func_wrapper(self, *args: np.ndarray) -> float:
        try:
            error = super().fid_err_func_wrapper(*args)
        finally:
            computer = self.dynamics.fid_computer
            if computer.fidelity_current and computer.fid_err < self._lowest:
                self._lowest = computer.fid_err
                self.variables = args[0].copy()
        if not self._can_move:
            raise Halt("The bounds leave no amplitude free")
        return error


class StepOptimizer(BestPointOptimizer):
    """For one phase of a step, on a `FidCompObjective`. It ends when `is_met` says so of that.

    `watch` sees the costs after each iteration, and may raise `Halt`.
    """

    #: ``-log(1 - cost)`` is far nearer to a parabola than an infidelity, which levels off at 1.
    takes_logarithm = False

    def __init__(
        self,
        dynamics: DynamicsMatrixFree,
        variables: np.ndarray,
        is_met: Callable[[Any], bool],
        watch: Callable[[list[float]], None],
    ) -> None:
        super().__init__(dynamics, -math.inf)
        self.variables = variables
        self._is_met = is_met
        self._watch = watch
        self.costs: list[float] = []
        self.limits = dynamics.fid_computer.bounds()

    def _create_result(self) -> OptimResult:
        result = OptimResult()  # qtrl's own would copy the state into a Qobj
        result.initial_fid_err = self.dynamics.fid_computer.get_fid_err()
        return result

    def _get_ctrl_amps(self, optim_var_vals: np.ndarray) -> np.ndarray:
        return self.dynamics.fid_computer.amps(optim_var_vals)

    def fid_err_func_wrapper(self, *args: np.ndarray) -> float:
        value = super().fid_err_func_wrapper(*args)
        if self._is_met(self.dynamics.fid_computer):
            self.variables = args[0].copy()
            raise errors.GoalAchievedTerminate(value)
        self._kept = max(1 - value, _FAINTEST) if self.takes_logarithm else 1.0
        return -math.log1p(-min(value, 1 - _FAINTEST)) if self.takes_logarithm else value

    def fid_err_grad_wrapper(self, *args: np.ndarray) -> np.ndarray:
        # SciPy asks for the gradient where it has just asked for the cost.
        return self.dynamics.fid_computer.get_fid_err_gradient() / self._kept

    def iter_step_callback_func(self, *args: np.ndarray) -> None:
        self.costs.append(self._lowest)
        super().iter_step_callback_func(*args)
        self._watch(self.costs)

    def _add_common_result_attribs(
        self, result: OptimResult, st_time: float, end_time: float
    ) -> None:
        self.dynamics.update_ctrl_amps(self._get_ctrl_amps(self.variables))
        result.num_iter = self.num_iter
        result.num_fid_func_calls = self.num_fid_func_calls
        result.wall_time = end_time - st_time
        result.fid_err = self.dynamics.fid_computer.get_fid_err()
        result.max_iter_exceeded = self.num_iter >= self.method_options["maxiter"]
        # qtrl leaves in the middle of the iteration that meets the goal.
        if result.fid_err < (self.costs or [result.initial_fid_err])[-1]:
            self.costs.append(result.fid_err)
