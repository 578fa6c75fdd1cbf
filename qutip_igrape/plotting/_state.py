"""Pictures of what the pulse does to the state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import qutip

from .._inputs.convert import as_qobj
from .._inputs.register_states import read_state_or_deviation
from .._inputs.system import ControlSystem, model_of
from .._model.ensemble import Ensemble
from .._results.experiment import Experiment
from .._results.result import Result, result_of
from .._results.spectrum import spectrum_of
from .._runtime import checks, memory
from .._runtime.workers import one_blas_thread
from .._states.states import Ket
from ..devices._isotopes import RATIO
from ._axes import axes, basis_names, frequency_unit, legend, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

_MAX_SHOWN = 256
_MAX_LABELLED = 8


def density_matrix(
    source: Result | Experiment | qutip.Qobj,
    ax: "Axes | None" = None,
    *,
    sites: Sequence[int] | None = None,
    part: str = "real",
) -> "Figure":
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
    names = basis_names(shown[ticks], dims)
    ax.set_xticks(ticks, names, rotation=90, family="monospace")
    ax.set_yticks(ticks, names, family="monospace")
    ax.set(xlabel="basis state", ylabel="basis state")
    return figure


def _factor(
    source: Result | Experiment | qutip.Qobj, sites: Sequence[int] | None
) -> tuple[np.ndarray, list[int]]:
    """A matrix M with ``rho = M @ M.conj().T``, and the dims of its rows."""
    source = source.pure_part if isinstance(source, Experiment) else source
    if isinstance(source, Result):
        _require_state(source)
        dims = list(source._model.dims)
    elif isinstance(source, qutip.Qobj) and (source.isket or source.isoper):
        dims = source.dims[0]
    else:
        raise TypeError(
            f"source must be a result, an experiment or a state, but got {checks.brief(source)}."
        )
    present = getattr(getattr(source, "_initial", None), "sites", None) or range(len(dims))
    kept = tuple(sorted(checks.sites("sites", present if sites is None else sites, len(dims))))
    if not set(kept).issubset(present):
        raise ValueError(f"sites must be among {list(present)}, the only ones that take part.")
    if isinstance(source, Result):
        memory.fits(
            f"the state of {len(kept)} sites",
            64
            * source._model.dim(kept)
            ** (2 if source._replay.is_large and len(kept) < len(dims) else 1),
            "Pick a few neighbours with sites=[...].",
        )
        with one_blas_thread():
            factor = source._replay.checker.factor(kept)
    elif source.isket and len(kept) == len(dims):
        factor = source.full()
    else:
        weights, vectors = np.linalg.eigh(source.ptrace(kept).full())
        factor = vectors * np.sqrt(np.maximum(weights, 0))
    return factor, [dims[site] for site in kept]


def _require_state(result: Result) -> None:
    if getattr(result._nominal_target, "is_gate", False):
        raise ValueError("source is a gate's result, which has no one state. Use gate_matrix.")


def _phase_shades() -> "Colormap":
    """Muted hues of one lightness, which end where they begin."""
    from matplotlib.colors import LinearSegmentedColormap

    hues = ["#d98a6c", "#b58ac4", "#6a9fd4", "#7fb58a", "#d98a6c"]
    return LinearSegmentedColormap.from_list("phase", hues)


def gate_matrix(result: Result, ax: "Axes | None" = None) -> "Figure":
    """The gate that the pulse makes: hue is the phase, and strength the magnitude.

    Rows are the initial kets if the targets lie in their span, and else the targets. The global
    phase is taken out, and so are the free ones. Losses are left out.
    """
    from matplotlib import cm, colors

    initial = result_of(result)._initial
    target = result._nominal_target
    if not (isinstance(initial, Ket) and isinstance(target, Ket) and target.is_gate):
        raise ValueError("result is for a state, not from optimize_gate. Use density_matrix.")
    ends = replace(result._replay.ends.nearest(1.0, 0.0), is_open=False)
    if ends.mixed_kets > 1:
        raise ValueError("result has a mixed environment, so its gate is a map with no one matrix.")
    finals = result._replay.finals(ends, Ensemble((ends.model,)))
    (final,) = ends.readout(finals, result.phases[list(ends.free)])
    count = ends.batch
    aim = ends._with(target, ends._watching | ends._environment)
    kets = ends.bare_start, aim, final
    before, after, made = (ket.reshape(-1, count) * np.sqrt(count) for ket in kets)
    in_span = np.linalg.norm(before.conj().T @ after) ** 2 > count - 1e-6
    matrix = (before if in_span else after).conj().T @ made
    matrix *= np.exp(-1j * np.angle(np.vdot(after, made)))
    shades = cm.ScalarMappable(colors.Normalize(-1, 1), _phase_shades())
    picture = shades.to_rgba(np.angle(matrix) / np.pi)
    picture[..., 3] = np.clip(abs(matrix) / (abs(matrix).max() or 1), 0, 1) * 0.8
    figure, ax = axes(ax, height=5.0)
    ax.imshow(picture)
    figure.colorbar(shades, ax=ax, label="phase / \u03c0", alpha=0.8)
    for (row, column), size in np.ndenumerate(abs(matrix)) if count <= _MAX_LABELLED else ():
        ax.text(column, row, (f"{size:.2f}" if size >= 0.005 else ""), ha="center", va="center")
    ticks = np.unique(np.linspace(0, count - 1, 16).round().astype(int))
    names = numbers = [f"ket {k}" for k in ticks]
    if (abs(before).max(axis=0) > 1 - 1e-9).all():
        names = basis_names(abs(before).argmax(axis=0)[ticks], ends.shape[:-1])
    ax.set_xticks(ticks, names, rotation=90 * (count > _MAX_LABELLED), family="monospace")
    ax.set_yticks(ticks, names if in_span else numbers, family="monospace")
    ax.set(xlabel="from", ylabel="to" if in_span else "to the target of")
    return figure


def robustness(
    result: Result,
    ax: "Axes | None" = None,
    *,
    amp_scales: Sequence[float] | None = None,
    freq_offsets: Sequence[float] | None = None,
    label: str | None = None,
) -> "Figure":
    """The exact fidelity against the drive's scale (by default 0.9 to 1.1) or the detuning.

    By default it is the detuning, if the pulse was made for several. Dots mark the members.
    """
    members = {
        key[:2]: value
        for key, value in result_of(result).member_fidelities.items()
        if not (any(key[2:]) or isinstance(key[0], tuple))
    }
    if amp_scales is not None and freq_offsets is not None:
        raise ValueError("give amp_scales or freq_offsets, not both: the plot has one x axis.")
    offsets = [own for own in result._options.freq_offsets if isinstance(own, float)]
    if amp_scales is None and freq_offsets is None and len(set(offsets)) > 1:
        beyond = 0.25 * np.ptp(offsets)
        count = min(max(8 * len(offsets), 80), 240) + 1
        freq_offsets = np.linspace(min(offsets) - beyond, max(offsets) + beyond, count).tolist()
    if freq_offsets is None:
        scales = np.linspace(0.9, 1.1, 41) if amp_scales is None else amp_scales
        errors = checks.reals("amp_scales", scales)
        curve = [result._quality_at(amp_scale=scale) for scale in errors.ravel()]
        dots = [(scale, value) for (scale, offset), value in members.items() if offset == 0]
        name = "amplitude scale (1 is nominal)"
    else:
        errors = checks.reals("freq_offsets", freq_offsets)
        curve = [result._quality_at(freq_offset=offset) for offset in errors.ravel()]
        dots = [(f, value) for (s, f), value in members.items() if s == 1 and isinstance(f, float)]
        name = with_unit("frequency offset", frequency_unit(result._model))
    figure, ax = axes(ax)
    (line,) = ax.plot(errors.ravel(), curve, label=label)
    ax.plot([x for x, _ in dots], [y for _, y in dots], "o", color=line.get_color())
    ax.set(xlabel=name, ylabel=result._replay.ends.figure)
    if label:
        named = [own for own in ax.get_lines() if not str(own.get_label()).startswith("_child")]
        legend(ax, named, [str(own.get_label()) for own in named])
    return figure


def spectrum(
    source: Experiment | qutip.Qobj,
    isotope: str,
    ax: "Axes | None" = None,
    system: ControlSystem | None = None,
    spectrometer_mhz: float | None = None,
) -> "Figure":
    """The absorption spectrum of one isotope, after a 90 degree read-out pulse.

    `source` is an experiment; or a ket, a density matrix or a deviation matrix of a `system`. With
    `spectrometer_mhz`, the protons' frequency, the axis is in ppm.
    """
    if isinstance(source, Experiment) == (system is not None):
        raise TypeError("source must come from simulate, with no system; or be a state, with one.")
    if isinstance(source, Experiment):
        frequencies, signal = source.spectrum(isotope)
    else:
        model = model_of(system)
        state = as_qobj(read_state_or_deviation("source", source, model))
        frequencies, signal = spectrum_of(state.proj() if state.isket else state, model, isotope)
    label = f"{isotope} frequency (Hz)"
    if spectrometer_mhz is not None:
        if checks.positive("spectrometer_mhz", spectrometer_mhz) > 1e4 or isotope not in RATIO:
            raise ValueError(
                "spectrometer_mhz needs the protons' frequency in MHz, such as 400, and an isotope "
                "that is named like '13C'."
            )
        frequencies = frequencies / (spectrometer_mhz * abs(RATIO[isotope]))
        label = f"{isotope} chemical shift (ppm)"
    figure, ax = axes(ax, height=3.0)
    ax.plot(frequencies, signal.real, linewidth=0.9)
    ax.set_xlabel(label, parse_math=False)
    ax.set(ylabel="absorption (1/Hz)", xlim=(frequencies[-1], frequencies[0]))
    return figure
