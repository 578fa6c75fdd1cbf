"""qtrl's optimiser, on well-scaled variables and with an eye for stalls."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from qutip_qtrl import errors
from qutip_qtrl.optimizer import Optimizer
from qutip_qtrl.termcond import TerminationConditions
from scipy.optimize import Bounds

from .._model.shaping import Shaping
from .dynamics import DynamicsMatrixFree


class Halt(errors.OptimizationTerminate):
    def __init__(self, reason: str) -> None:
        self.reason = self.message = reason


class BestPointOptimizer(Optimizer):
    """L-BFGS-B on the variables of a `Shaping`, ending at the best point that it saw."""

    shaping: Shaping
    variables: Any = None

    def __init__(self, dynamics: DynamicsMatrixFree, fid_err_targ: float) -> None:
        super().__init__(dynamics.config, dynamics)
        self.method: Any = "L-BFGS-B"
        self.termination_conditions = TerminationConditions()
        self.termination_conditions.fid_err_targ = fid_err_targ
        self.termination_conditions.max_wall_time = math.inf
        # qtrl measures the gradient in the user's units, where no one threshold is right.
        self.termination_conditions.min_gradient_norm = 0.0

    def run_optimization(self, term_conds: Any = None) -> Any:
        self._lowest = math.inf
        lower, upper = self.shaping.bounds()
        self._can_move = bool((lower < upper).any())
        # SciPy refuses empty bounds, and skips its optimiser if they are all equal.
        self.bounds: Any = Bounds(lower, upper) if self._can_move else Bounds()
        return super().run_optimization(term_conds)

    def _get_optim_var_vals(self) -> np.ndarray:
        return self.variables

    def _get_ctrl_amps(self, optim_var_vals: np.ndarray) -> np.ndarray:
        return self.shaping.amps(optim_var_vals)

    def _build_method_options(self) -> None:
        limit = int(min(self.termination_conditions.max_iterations, 2**30))
        defaults = {"maxcor": 20, "ftol": 0.0, "gtol": 1e-12, "maxfun": 2**30}
        given = getattr(self, "method_options", None) or {}
        self.method_options: Any = (
            (defaults if self.method == "L-BFGS-B" else {}) | {"maxiter": limit} | given
        )

    def fid_err_func_wrapper(self, *args: Any) -> float:
        try:
            error = super().fid_err_func_wrapper(*args)
        finally:
            computer = self.dynamics.fid_computer
            if computer.fidelity_current and computer.fid_err < self._lowest:
                self._lowest, self.variables = computer.fid_err, args[0].copy()
        if not self._can_move:
            raise Halt("The bounds leave no amplitude free")
        return error

    def fid_err_grad_wrapper(self, *args: Any) -> np.ndarray:
        return self.shaping.pull_back(args[0], super().fid_err_grad_wrapper(*args))

    def _add_common_result_attribs(self, result: Any, st_time: float, end_time: float) -> None:
        self.dynamics.update_ctrl_amps(self._get_ctrl_amps(self.variables))
        super()._add_common_result_attribs(result, st_time, end_time)
        result.fidelity = 1 - result.fid_err
        result.max_iter_exceeded = self.num_iter >= self.method_options["maxiter"]


class StepOptimizer(BestPointOptimizer):
    """For one phase of a step. `watch` sees the costs after each iteration; it may raise `Halt`."""

    def __init__(
        self,
        dynamics: DynamicsMatrixFree,
        shaping: Shaping,
        fid_err_targ: float,
        variables: np.ndarray,
        watch: Callable[[list[float]], None],
    ) -> None:
        super().__init__(dynamics, fid_err_targ)
        self.shaping, self.variables, self._watch = shaping, variables, watch
        self.costs: list[float] = []

    def fid_err_grad_wrapper(self, *args: Any) -> np.ndarray:
        # SciPy asks for the gradient where it has just asked for the cost.
        return self.shaping.pull_back(args[0], self.dynamics.fid_computer.get_fid_err_gradient())

    def iter_step_callback_func(self, *args: Any) -> None:
        self.costs.append(self._lowest)
        super().iter_step_callback_func(*args)
        self._watch(self.costs)

    def _add_common_result_attribs(self, result: Any, st_time: float, end_time: float) -> None:
        super()._add_common_result_attribs(result, st_time, end_time)
        # qtrl leaves in the middle of the iteration that meets the goal.
        if result.fid_err < (self.costs or [result.initial_fid_err])[-1]:
            self.costs.append(result.fid_err)
