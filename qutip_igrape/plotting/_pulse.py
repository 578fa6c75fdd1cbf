"""The pulse, with its stages and its coupler schedule."""

from typing import Any

import numpy as np

from .._model.channels import Channel, channels_of
from .._results.result import Result, result_of
from .._runtime.tables import site_ranges
from ._axes import axes, label_rows, time_label

_MAX_TRACES = 24
_MAX_COLUMNS = 1200
_MAX_STAGE_LINES = 16


def pulse(result: Result, ax: Any = None) -> Any:
    """A row for each channel and coupler, in order of site. Dotted lines part the stages.

    Up to 24 rows show x and y; more show the magnitude as a colour.
    """
    model = result_of(result)._model
    placed: list[tuple[float, Channel | int]] = [
        (float(np.mean([*model.control_index.supports[channel.controls[0]]] or [0])), channel)
        for channel in channels_of(model)
    ]
    placed += [(float(np.mean([*s] or [0])), c) for c, s in enumerate(model.coupler_index.supports)]
    rows = [row for _, row in sorted(placed, key=lambda pair: pair[0])]
    figure, ax = axes(ax, height=min(max(3.0, 0.3 * len(rows)), 6.0))
    unit = model.device.amp_unit or "units of the controls"
    many = len(rows) > _MAX_TRACES
    if many:
        figure.colorbar(_draw_magnitudes(ax, result, rows), ax=ax, label=f"amplitude ({unit})")
    else:
        ax.set_ylabel(f"amplitude (a row spans \u00b1{_draw_traces(ax, result, rows):.3g} {unit})")

    row_of = {coupler: place for place, coupler in enumerate(rows)}
    on = [(row_of[c], p.start, len(p.amps)) for p in result._pulse.pieces for c in p.couplers]
    if on:
        places, starts, lengths = np.transpose(on)
        style = {"height": 1 if many else 0.3, "color": "0.65", "label": "coupler on"}
        ax.barh(places, lengths * result.dt, left=starts * result.dt, **style)
    edges = sorted({step.start for step in result.steps} - {0})
    for edge in edges if len(edges) <= _MAX_STAGE_LINES else ():
        ax.axvline(edge * result.dt, color="0.3", linestyle=":", linewidth=1)

    supports = model.coupler_index.supports
    names = [
        r.name if isinstance(r, Channel) else f"g {site_ranges(sorted(supports[r]))}" for r in rows
    ]
    label_rows(ax, names, every=2)
    ax.set(xlim=(0, result.evo_time), xlabel=time_label(model))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    return figure


def _draw_traces(ax: Any, result: Result, rows: list[Channel | int]) -> float:
    peak, labels = float(abs(result.final_amps).max()) or 1.0, ["x", "y"]
    for place, row in enumerate(rows):
        for part, control in enumerate(row.controls if isinstance(row, Channel) else ()):
            trace = place - 0.5 * result.final_amps[:, control] / peak
            style = {"color": f"C{part}", "linewidth": 0.9, "label": labels[part]}
            ax.plot(result.time, np.append(trace, trace[-1]), drawstyle="steps-post", **style)
            labels[part] = ""
    return peak


def _draw_magnitudes(ax: Any, result: Result, rows: list[Channel | int]) -> Any:
    """From the pieces, because the whole table of a long register is large."""
    slots = np.unique(np.linspace(0, result.num_tslots - 1, _MAX_COLUMNS).astype(int))
    power = np.zeros((len(rows), len(slots)))
    row_of = {a: i for i, row in enumerate(rows) if isinstance(row, Channel) for a in row.controls}
    rest = result._model.rest
    for control, place in row_of.items():
        power[place] += rest[control] ** 2
    for piece in result._pulse.pieces:
        inside = (piece.start <= slots) & (slots < piece.stop)
        for control, amps in zip(piece.controls, piece.amps[slots[inside] - piece.start].T):
            power[row_of[control], inside] += amps * (amps + 2 * rest[control])
    extent = 0, result.evo_time, len(rows) - 0.5, -0.5
    return ax.imshow(
        np.sqrt(abs(power)), aspect="auto", extent=extent, cmap="Blues", interpolation="nearest"
    )
