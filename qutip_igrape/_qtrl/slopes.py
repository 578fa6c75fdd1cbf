"""An optimiser for a cost whose values are noisier than its slopes, as truncation makes them."""

import numpy as np

from .optimizer import StepOptimizer


class SlopeOptimizer(StepOptimizer):
    """A line search fails where the values and the slopes disagree.

    So L-BFGS-B is given the integral of the slopes from one point to the next, as long as that is
    within `noise` of the change in the value.
    """

    noise = 0.0
    _last: tuple[np.ndarray, float, np.ndarray] | None = None  # a point, its value and its gradient
    _shown = 0.0

    def fid_err_func_wrapper(self, *args: np.ndarray) -> float:
        point = args[0].copy()
        value = super().fid_err_func_wrapper(*args)
        gradient = super().fid_err_grad_wrapper(*args)
        if self._last is None:
            self._shown = value
        else:
            last_point, last_value, last_gradient = self._last
            integral = (point - last_point) @ (gradient + last_gradient) / 2
            change = value - last_value
            self._shown += float(np.clip(integral, change - self.noise, change + self.noise))
        self._last = (point, value, gradient)
        return self._shown

    def fid_err_grad_wrapper(self, *args: np.ndarray) -> np.ndarray:
        assert self._last is not None
        return self._last[2]
