"""Pictures of what the pulse does to the state."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import qutip
from scipy.special import entr

from .._model.register import Register
from .._results.experiment import Experiment
from .._results.result import Result, result_of
from .._runtime import checks, memory
from .._runtime.workers import one_blas_thread
from ._axes import axes, label_rows, site_name, time_label

_MAX_SHOWN = 256
_MAX_LINES = 4


def entanglement(result: Result, ax: Any = None, *, samples: int = 100) -> Any:
    """The entropy across each cut between neighbouring sites, while the pulse plays."""
    model, pulse = result_of(result)._model, result._pulse
    if len(model.dims) < 2:
        raise ValueError("result has one site, so there is no cut to show.")
    slots = np.unique(
        np.linspace(0, pulse.num_tslots, checks.integer("samples", samples, 2)).astype(int)
    )
    register = Register(model, result._workable(result._initial), pulse.dt)
    coupled = tuple(site for site in model.sites if len(model.island_of[site]) > 1)
    entropies = []
    with one_blas_thread():
        for start, stop in pairwise([0, *slots.tolist()]):
            for piece in pulse.between(start, stop):
                register.play(piece)
            register.wait(coupled, stop)
            entropies.append([entr(s**2).sum() / np.log(2) for s in register.state.spectra()])

    figure, ax = axes(ax)
    cuts = [
        f"{site_name(model, a)} | {site_name(model, b)}"
        for a, b in pairwise(result._order or model.sites)
    ]
    if len(cuts) <= _MAX_LINES:
        legend = ax.legend(ax.plot(slots * pulse.dt, entropies), cuts, title="cut", frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
        ax.set_ylabel("entropy (bits)")
    else:
        mesh = ax.pcolormesh(
            slots * pulse.dt, range(len(cuts)), np.transpose(entropies), vmin=0, rasterized=True
        )
        figure.colorbar(mesh, ax=ax, label="entropy (bits)")
        label_rows(ax, cuts)
        ax.set_ylabel("cut")
    ax.set(xlabel=time_label(model), xlim=(0, result.evo_time))
    return figure


def density_matrix(
    source: Result | Experiment | qutip.Qobj,
    ax: Any = None,
    *,
    sites: Sequence[int] | None = None,
    part: str = "real",
) -> Any:
    """The state that a result prepares, that an experiment found, or any Qobj state.

    `sites` keeps only those; `part` is "real", "imag" or "abs". Past dimension 256, only the 16
    likeliest basis states are shown.
    """
    checks.choice("part", part, ("real", "imag", "abs"))
    factor, dims = _factor(source, sites)
    shown = np.arange(len(factor))
    if len(factor) > _MAX_SHOWN:
        shown = np.sort(np.argsort(np.linalg.norm(factor, axis=1))[-16:])
    values = getattr(np, part)(factor[shown] @ factor[shown].conj().T)
    figure, ax = axes(ax, height=5.0)
    peak = abs(values).max() or 1.0
    image = ax.imshow(values, cmap="RdBu_r", vmin=-peak, vmax=peak)
    figure.colorbar(image, ax=ax, label=f"{part} part of the density matrix")
    ticks = np.unique(np.linspace(0, len(shown) - 1, 16).round().astype(int))
    digits = np.transpose(np.unravel_index(shown[ticks], dims))
    names = [("," if max(dims) > 10 else "").join(map(str, levels)) for levels in digits]
    ax.set_xticks(ticks, names, rotation=90, family="monospace")
    ax.set_yticks(ticks, names, family="monospace")
    ax.set(xlabel="basis state", ylabel="basis state")
    return figure


def _factor(source: Any, sites: Sequence[int] | None) -> tuple[np.ndarray, list[int]]:
    """A matrix M with ``rho = M @ M.conj().T``, and the dims of its rows."""
    source = source.pure_part if isinstance(source, Experiment) else source
    if isinstance(source, Result):
        dims = list(source._model.dims)
    elif isinstance(source, qutip.Qobj) and (source.isket or source.isoper):
        dims = source.dims[0]
    else:
        raise TypeError(
            f"source must be a result, an experiment or a state, but got {checks.brief(source)}."
        )
    kept = tuple(
        sorted(checks.sites("sites", range(len(dims)) if sites is None else sites, len(dims)))
    )
    if isinstance(source, Result):
        memory.fits(
            f"the state of {len(kept)} sites",
            64 * source._model.dim(kept),
            "Pick a few neighbours with sites=[...].",
        )
        register = Register(source._model, source._workable(source._initial), source.dt)
        factor = register.play_all(source._pulse).matrix(kept)
    elif source.isket and len(kept) == len(dims):
        factor = source.full()
    else:
        weights, vectors = np.linalg.eigh(source.ptrace(kept).full())
        factor = vectors * np.sqrt(np.maximum(weights, 0))
    return factor, [dims[site] for site in kept]


def robustness(
    result: Result,
    ax: Any = None,
    *,
    amp_scales: Sequence[float] | None = None,
    freq_offsets: Sequence[float] | None = None,
    label: str | None = None,
) -> Any:
    """The exact fidelity against the drive's scale (by default 0.9 to 1.1) or the detuning.

    Dots mark the members for which the pulse was made.
    """
    members, unit = result_of(result).member_fidelities, result._model.device.time_unit
    if amp_scales is not None and freq_offsets is not None:
        raise ValueError("give amp_scales or freq_offsets, not both: the plot has one x axis.")
    if freq_offsets is None:
        scales = np.linspace(0.9, 1.1, 41) if amp_scales is None else amp_scales
        errors = checks.reals("amp_scales", scales)
        curve = [result.fidelity_at(amp_scale=scale) for scale in errors.ravel()]
        dots = [(scale, value) for (scale, offset), value in members.items() if offset == 0]
        name = "amplitude scale (1 is nominal)"
    else:
        errors = checks.reals("freq_offsets", freq_offsets)
        curve = [result.fidelity_at(freq_offset=offset) for offset in errors.ravel()]
        dots = [(f, value) for (s, f), value in members.items() if s == 1 and isinstance(f, float)]
        name = f"frequency offset ({ {'s': 'Hz', 'ns': 'GHz'}.get(unit, 'cycles per unit time') })"
    figure, ax = axes(ax)
    (line,) = ax.plot(errors.ravel(), curve, label=label)
    ax.plot([x for x, _ in dots], [y for _, y in dots], "o", color=line.get_color())
    ax.set(xlabel=name, ylabel="fidelity")
    if label:
        ax.legend(frameon=False)
    return figure


def spectrum(experiment: Experiment, isotope: str, ax: Any = None) -> Any:
    """The absorption spectrum of one isotope, after a 90 degree read-out pulse."""
    if not isinstance(experiment, Experiment):
        raise TypeError(f"experiment must come from simulate, but got {type(experiment).__name__}.")
    frequencies, signal = experiment.spectrum(isotope)
    figure, ax = axes(ax, height=3.0)
    ax.plot(frequencies, signal.real, linewidth=0.9)
    ax.set_xlabel(f"{isotope} frequency (Hz)", parse_math=False)
    ax.set(ylabel="absorption (1/Hz)", xlim=(frequencies[-1], frequencies[0]))
    return figure
