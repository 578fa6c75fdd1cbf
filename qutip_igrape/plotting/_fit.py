"""What a calibration found."""

from typing import TYPE_CHECKING

import numpy as np

from .._calibration.fit import Fit
from ._axes import axes, label_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit(fit: Fit, ax: "Axes | None" = None) -> "Figure":
    """Each deviation with its error, in standard deviations of its prior, which is the band."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must come from calibrate or load_fit, but got {type(fit).__name__}.")
    names = list(fit.values)
    figure, ax = axes(ax, height=1.4 + 0.24 * min(len(names), 24))
    ax.axvspan(-1, 1, color="0.92")
    errors = np.sqrt(fit._covariance.diagonal())
    ax.errorbar(fit._values, range(len(names)), xerr=errors, fmt="o", markersize=4, capsize=2)
    label_rows(ax, names)
    ax.set(xlabel="value / sigma", title=f"reduced chi-squared {fit.reduced_chi_squared:.2f}")
    return figure
