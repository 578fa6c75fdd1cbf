"""Where the fidelity goes."""

from typing import TYPE_CHECKING

from .._results.experiment import Experiment
from .._results.losses import PULSE
from ._axes import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_BARS = 16


def budget(experiment: Experiment, ax: "Axes | None" = None) -> "Figure":
    """What each deviation and each collapse operator costs, the largest first."""
    if not isinstance(experiment, Experiment):
        raise TypeError(f"experiment must come from simulate, but got {type(experiment).__name__}.")
    lines = sorted(experiment.budget.items(), key=lambda line: -line[1])
    if len(lines) > _MAX_BARS:
        rest = lines[_MAX_BARS - 1 :]
        lines[_MAX_BARS - 1 :] = [(f"the other {len(rest)}", sum(loss for _, loss in rest))]
    figure, ax = axes(ax, height=1.0 + 0.26 * len(lines))
    colours = ["C1" if name == PULSE else "C0" for name, _ in lines]
    bars = ax.barh(range(len(lines)), [loss for _, loss in lines], color=colours)
    ax.bar_label(bars, fmt="%.1e", padding=3, fontsize="small")
    ax.set_yticks(range(len(lines)), [name for name, _ in lines], parse_math=False)
    ax.set(xlabel="loss of fidelity", ylim=(len(lines) - 0.5, -0.5))
    ax.margins(x=0.15)
    return figure
