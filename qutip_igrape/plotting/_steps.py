"""Pictures of the sub-optimisations."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from .._results.result import Result, result_of
from .._runtime import checks, memory
from ._axes import axes, label_rows, site_name, time_label

_MAX_LEGEND = 8
_MAX_NAMED = 30
_FLOOR = 1e-16
_LEAST_SHOWN = 1e-7


def convergence(result: Result, ax: Any = None) -> Any:
    """Each step's cost by iteration, coloured by stage. The guided iterations are dashed."""
    steps = result_of(result).steps
    figure, ax = axes(ax)
    import matplotlib as mpl

    stages = sorted({step.stage + 1 for step in steps})
    shades = mpl.cm.ScalarMappable(mpl.colors.Normalize(1, max(stages, default=1)), "viridis")
    many = len(stages) > _MAX_LEGEND
    named = set()
    for step in steps:
        costs = np.maximum(step.cost_history, _FLOOR)
        guided = step.guide_iterations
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
    is_guided = any(step.guide_iterations > 1 for step in steps)
    ax.set(
        yscale="log",
        xlabel="iteration",
        ylabel="cost" + (" (dashed: with the guide)" if is_guided else ""),
    )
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


def schedule(result: Result, ax: Any = None) -> Any:
    """When each step or block plays, and on which sites, coloured by its error."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import LogNorm

    model = result_of(result)._model
    row_of = {site: row for row, site in enumerate(model.qubits)}
    figure, ax = axes(ax, height=min(1.5 + 0.35 * len(row_of), 9.0))
    boxes = []
    errors = []
    ties = []
    for step in result.steps:
        start = step.start * result.dt
        stop = start + step.num_tslots * result.dt
        rows = [row_of[site] for site in step.sites if site in row_of]
        for row in rows:
            boxes.append(
                [(start, row - 0.4), (stop, row - 0.4), (stop, row + 0.4), (start, row + 0.4)]
            )
            errors.append(max(step.cost, _LEAST_SHOWN))
        ties.append([((start + stop) / 2, row) for row in (min(rows), max(rows))])
    if boxes:
        blocks = PolyCollection(boxes, array=errors, norm=LogNorm(), edgecolors="white", lw=0.4)
        figure.colorbar(ax.add_collection(blocks), ax=ax, label="error of the block")
        ax.add_collection(LineCollection(ties, color="0.15", lw=1.2))
    label_rows(ax, [site_name(model, site) for site in row_of])
    ax.set(xlabel=time_label(model), xlim=(0, result.evo_time))
    return figure


def device_graph(result: Result, ax: Any = None, *, positions: Any = None) -> Any:
    """The chip: each coupling coloured by the time at which it entangles. Grey ones never do.

    `positions` gives each site's (x, y). By default the graph is laid out by its distances.
    """
    from matplotlib.collections import LineCollection

    model = result_of(result)._model
    made = dict[tuple[int, int], float]()
    count = len(model.dims)
    switched = model.coupler_index.supports
    links = [*switched, *model.idle, *(s for control in model.controls for s in control)]
    edges = sorted({pair for link in links for pair in combinations(sorted(link), 2)})
    for step in sorted(result.steps, key=lambda one: -one.start):
        middle = (step.start + step.num_tslots / 2) * result.dt
        made |= dict.fromkeys(combinations(step.sites, 2), middle)
    places = _laid_out(edges, count) if positions is None else checks.reals("positions", positions)
    if places.shape != (count, 2):
        raise ValueError(f"positions must hold one (x, y) for each of the {count} sites.")
    figure, ax = axes(ax, height=5.0)
    used = [edge for edge in edges if edge in made]
    width = min(5.0, 40 / np.sqrt(count))
    ax.add_collection(LineCollection([places[[*e]] for e in edges], color="0.85", lw=width / 3))
    lines = LineCollection([places[[*e]] for e in used], array=[made[e] for e in used], lw=width)
    lines.set_clim(0, result.evo_time)
    figure.colorbar(ax.add_collection(lines), ax=ax, label=time_label(model))
    ax.scatter(*places.T, s=4 * width**2, c="white", edgecolors="0.3", linewidths=0.6, zorder=3)
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "0.3", "linewidth": 0.6}
    for site in model.sites if count <= _MAX_NAMED else ():
        style = {"ha": "center", "va": "center", "parse_math": False, "bbox": box}
        ax.text(*places[site], site_name(model, site), **style)
    ax.set_aspect("equal", "datalim")
    ax.margins(0.08)
    ax.set_axis_off()
    return figure


def _laid_out(edges: list[tuple[int, int]], count: int) -> np.ndarray:
    """Classical scaling of the graph's distances, then stress majorisation; a chain as a snake."""
    if count < 3 or edges == [(site, site + 1) for site in range(count - 1)]:
        row, column = np.divmod(np.arange(count), width := max(int(np.sqrt(count) + 0.99), 6))
        return np.column_stack([np.where(row % 2, width - 1 - column, column), -row])
    memory.fits(f"a layout of {count} sites", 64 * count**2, "Give positions.")
    graph = sparse.csr_matrix((np.ones(len(edges)), np.reshape(edges, (-1, 2)).T), (count,) * 2)
    distances = shortest_path(graph, directed=False)
    distances[np.isinf(distances)] = 1 + distances[np.isfinite(distances)].max()
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    places = vectors[:, -2:] * np.sqrt(abs(values[-2:])) @ [1j, 1]
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    for _ in range(60):
        apart = places[:, None] - places
        wanted = places + distances * apart / (abs(apart) + 1e-9)
        places = (weights * wanted).sum(axis=1) / weights.sum(axis=1)
    # Turn it so that the edges lie along the axes, as far as they can.
    places *= np.exp(-0.25j * np.angle(sum((places[a] - places[b]) ** 4 for a, b in edges)))
    return np.column_stack([places.real, places.imag])
