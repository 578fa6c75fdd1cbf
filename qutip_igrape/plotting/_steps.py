"""Pictures of the sub-optimisations."""

from typing import Any

import numpy as np

from .._results.result import Result, result_of
from ._axes import axes, label_rows, site_name

_MAX_LEGEND = 8
_FLOOR = 1e-16


def convergence(result: Result, ax: Any = None) -> Any:
    """Each step's cost by iteration, coloured by stage. The guided iterations are dashed."""
    steps = result_of(result).steps
    figure, ax = axes(ax)
    import matplotlib as mpl

    stages = sorted({step.stage + 1 for step in steps})
    shades = mpl.cm.ScalarMappable(mpl.colors.Normalize(1, max(stages, default=1)), "viridis")
    many, named = len(stages) > _MAX_LEGEND, set()
    for step in steps:
        costs, guided = np.maximum(step.cost_history, _FLOOR), step.guide_iterations
        stage = step.stage + 1
        colour = shades.to_rgba(np.array(stage)) if many else f"C{stages.index(stage)}"
        label = "" if stage in named else f"stage {stage}: {step.cost_name}"
        named.add(stage)
        style = {"color": colour, "linewidth": 0.7 if many else 1.3}
        ax.plot(costs[: guided + 1], "--", **style)
        ax.plot(np.arange(guided, len(costs)), costs[guided:], label=label, **style)
        ax.plot(len(costs) - 1, costs[-1], ".", color=colour)
    if many:
        figure.colorbar(shades, ax=ax, label="stage")
    elif steps:
        ax.legend(frameon=False)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(yscale="log", xlabel="iteration", ylabel="cost (dashed: with the guide)")
    return figure


def split_tree(result: Result, ax: Any = None) -> Any:
    """Which sites each step works on. It splits the dark ones from the light ones."""
    model = result_of(result)._model
    figure, ax = axes(ax)
    order = result._order or model.sites
    row_of = {site: row for row, site in enumerate(order)}
    for colour, label, inside in (("C0", "split off", True), ("lightblue", "the rest", False)):
        cells = [
            (step.stage + 1, row_of[site])
            for step in result.steps
            for site in step.sites
            if (site in step.subsystem) == inside
        ]
        if cells:
            stages, rows = np.transpose(cells)
            ax.bar(stages, 1, width=0.6, bottom=rows - 0.5, color=colour, label=label)
    for step in result.steps if len(order) <= 40 else ():
        rows = sorted(row_of[site] for site in step.sites)
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
            ax.bar(step.stage + 1, len(run), 0.6, run[0] - 0.5, fill=False, ec="white", lw=3)
    label_rows(ax, [site_name(model, site) for site in order])
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="stage, in the order of optimisation", ylabel="site")
    if result.steps:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return figure
