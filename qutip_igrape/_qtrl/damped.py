"""Levenberg and Marquardt's method within bounds, as a method of qtrl's optimiser.

On a few levels it needs about a tenth of the iterations of L-BFGS-B, each at twice the price.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from .._engine.least_squares import bounded_step
from .optimizer import StepOptimizer

_FIRST_DAMPING = 0.1
_MAX_DAMPING = 1e7


class DampedOptimizer(StepOptimizer):
    """For one trajectory on a `MatrixPropagator`, and a cost that is a sum of squares."""

    def _build_method_options(self) -> None:
        self.method = self._minimise
        super()._build_method_options()

    def _minimise(
        self, fun: Callable, x0: np.ndarray, bounds: Bounds, callback: Callable, **options: Any
    ) -> OptimizeResult:
        x = x0
        cost = fun(x0)
        damping = _FIRST_DAMPING
        while self.num_iter < options["maxiter"] and damping < _MAX_DAMPING:
            residual, jacobian = self.dynamics.fid_computer.total.linearised()
            growth = 2
            squares = residual @ residual
            room = (bounds.lb - x, bounds.ub - x)
            while damping < _MAX_DAMPING:
                step = bounded_step(residual, jacobian, damping * squares**0.5 + 1e-15, *room)
                left = residual + step @ jacobian
                promised = squares - left @ left
                if promised > 1e-9 * cost and (gain := cost - fun(x + step)) > 0:
                    x = x + step
                    cost = cost - gain
                    damping *= max(0.2, 1 - (2 * min(gain / promised, 1) - 1) ** 3)
                    callback(x)
                    break
                damping = damping * growth
                growth = 2 * growth
        return OptimizeResult(x=x, nit=self.num_iter, message="No step lowers the cost")
