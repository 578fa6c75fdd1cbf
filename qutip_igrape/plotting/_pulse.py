"""The pulse, in time and in frequency."""

from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.fft import next_fast_len

from .._model.channels import Channel, channels_of
from .._model.model import Model
from .._results.result import Result, result_of
from .._runtime.tables import site_ranges
from ._axes import axes, frequency_unit, label_rows, legend, time_label, with_unit

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS = 6
_MAX_COLUMNS = 1200
_MAX_STAGE_LINES = 16


def pulse(result: Result, ax: "Axes | None" = None) -> "Figure":
    """The amplitudes over time. Grey is where switched couplers are on.

    Through lines that filter, what is sent is pale and what is seen is dark.
    Dotted lines part the stages. Up to 6 channels get axes of their own, or share `ax`.
    More get a row each, as a colour.
    """
    model = result_of(result)._model
    channels = _driven(result)
    if len(channels) > _MAX_PANELS:
        figure, ax = axes(ax, height=5.0)
        _draw_rows(figure, ax, result, channels)
        panels = [ax]
    else:
        figure, ax = (
            axes(ax, height=1.6 + 1.05 * len(channels)) if (own := ax is None) else axes(ax)
        )
        panels = [ax]
        if own and len(channels) > 1:
            ax.remove()
            panels = list(figure.subplots(len(channels), sharex=True))
        _draw_traces(panels, result, channels)
        label = with_unit("amplitude", model.device.amp_unit)
        if len(panels) > 1:
            figure.supylabel(label, fontsize="medium")
        else:
            panels[0].set_ylabel(label)
    edges = sorted({step.start for step in result.steps} - {0})
    for panel, edge in product(panels, edges if len(edges) <= _MAX_STAGE_LINES else ()):
        panel.axvline(edge * result.dt, color="0.3", linestyle=":", linewidth=1)
    panels[-1].set(
        xlim=(0, result._replay.seen.dt * result._replay.seen.num_tslots), xlabel=time_label(model)
    )
    return figure


def pulse_spectrum(result: Result, ax: "Axes | None" = None) -> "Figure":
    """The power of each channel's ``x + iy`` by frequency; for more than 6 channels, their sum."""
    model = result_of(result)._model
    channels = _driven(result)
    # Each slot is sampled several times, so that the spectrum is that of its steps.
    fine = 4 if result.num_tslots < 1000 else 1
    size = next_fast_len(max(4 * fine * result.num_tslots, 4096))
    dt = result.dt / fine
    few = len(channels) <= _MAX_PANELS
    powers = list[np.ndarray]()
    for channel in channels:
        wave = _amps(result, channel) @ [1, 1j][: len(channel.controls)]
        power = abs(np.fft.fftshift(np.fft.fft(wave.repeat(fine), size))) ** 2
        powers = [*powers, power] if few else [power + sum(powers)]
    frequencies = np.fft.fftshift(np.fft.fftfreq(size, dt))
    total = np.sum(powers, axis=0)
    figure, ax = axes(ax, height=3.4)
    lines = ax.semilogy(frequencies, np.transpose(powers) / (np.max(powers) or 1) + 1e-12, lw=1)
    legend(ax, lines, [_name(model, c) for c in channels] if few else ["all channels"])
    reach = 1.5 * abs(frequencies[total >= 1e-3 * total.max()]).max() or frequencies[-1]
    if bandwidth := float(np.max(result._options.bandwidth or 0)):
        reach = max(reach, 1.5 * bandwidth)
        ax.vlines([-bandwidth, bandwidth], 1e-6, 2, color="0.3", linestyle=":", linewidth=1)
    reach = min(reach, frequencies[-1])
    real = all(len(c.controls) == 1 for c in channels)
    ax.set(xlim=(0 if real else -reach, reach), ylim=(1e-6, 2), ylabel="power / peak")
    ax.set_xlabel(with_unit("frequency", frequency_unit(model)))
    return figure


def _driven(result: Result) -> list[Channel]:
    """Of many channels, only those that the pulse uses."""
    channels = channels_of(result._model)
    used = {a for p in result._pulse.pieces for a in p.controls}
    driven = [channel for channel in channels if used.intersection(channel.controls)]
    return driven if driven and len(channels) > _MAX_PANELS else channels


def _amps(result: Result, channel: Channel) -> np.ndarray:
    return result._pulse.amps(channel.controls) + result._model.rest[list(channel.controls)]


def _name(model: Model, channel: Channel) -> str:
    device = model.device
    sites = sorted(model.control_index.supports[channel.controls[0]])
    if device.channel_names or device.control_names or device.site_names:
        return channel.name
    if sites and model.control_index.within(sites) == channel.controls and len(model.dims) > 1:
        return f"site{('s' if len(sites) > 1 else '')} {site_ranges(sites)}"
    noun = "controls" if len(channel.controls) > 1 else "control"
    return f"{noun} {', '.join(map(str, channel.controls))}"


def _draw_traces(panels: list[Any], result: Result, channels: list[Channel]) -> None:
    from matplotlib.lines import Line2D

    model = result._model
    shared = len(panels) < len(channels)
    shown = dict[str, Any]()
    is_filtered = False
    for place, (channel, ax) in enumerate(zip(channels, cycle(panels))):
        name = _name(model, channel)
        amps = _amps(result, channel)
        own = dict[str, Any]()
        for part, (control, values) in enumerate(zip(channel.controls, amps.T)):
            style = {
                "color": f"C{place if shared else part}",
                "ls": "--" if shared and part else "-",
            }
            line = ax.stairs(values, result.time, baseline=None, linewidth=1.1, **style)
            if (
                seen := result._replay.seen
            ).dt != result.dt or seen.num_tslots != result.num_tslots:
                line.set(alpha=0.35)
                is_filtered = True
                times = seen.dt * (np.arange(seen.num_tslots) + 0.5)
                (line,) = ax.plot(times, seen.amps([control])[:, 0], linewidth=1.3, **style)
            label = "xy"[part] if len(channel.controls) == 2 else ""
            label = f"{name} {label}".strip() if shared or len(channels) == 1 else label
            own[model.device.control_names[control] if model.device.control_names else label] = line
        if len(panels) > 1 and model.device.control_names:
            legend(ax, list(own.values()), list(own))
        else:
            shown |= own
            ax.set_ylabel(name if len(panels) > 1 else "", parse_math=False)
        ax.axhline(0, color="0.6", linewidth=0.5, zorder=0.5)
        near = set(model.coupler_index.touching(model.control_index.supports[channel.controls[0]]))
        for piece in result._pulse.pieces if result._pulse.pieces[1:] and not shared else ():
            if near.intersection(piece.couplers):
                span = piece.start * result.dt, piece.stop * result.dt
                shown["coupler on"] = ax.axvspan(*span, color="0.92", linewidth=0, zorder=0)
    shown.pop("", None)
    if is_filtered:  # in grey, since they stand for every control
        shown["sent"] = Line2D([], [], color="0.2", alpha=0.35, linewidth=1.1)
        shown["seen"] = Line2D([], [], color="0.2", linewidth=1.3)
    if shown and panels[0].get_legend() is None:
        legend(panels[0], list(shown.values()), list(shown))


def _draw_rows(figure: Any, ax: Any, result: Result, channels: list[Channel]) -> None:
    model = result._model
    label = with_unit("magnitude", model.device.amp_unit)
    figure.colorbar(_draw_magnitudes(ax, result, channels), ax=ax, label=label)
    label_rows(ax, [_name(model, channel) for channel in channels])


def _draw_magnitudes(ax: "Axes", result: Result, rows: list[Channel]) -> "Artist":
    """From the pieces, because the whole table of a long register is large."""
    slots = np.unique(np.linspace(0, result.num_tslots - 1, _MAX_COLUMNS).astype(int))
    power = np.zeros((len(rows), len(slots)))
    row_of = {a: i for i, row in enumerate(rows) for a in row.controls}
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
