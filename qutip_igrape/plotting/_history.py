"""The state while the pulse plays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import qutip
from scipy.special import entr

from .._inputs.convert import read_state
from .._model.ensemble import Ensemble
from .._model.pulse import Pulse
from .._replay.ket_check import states_along
from .._results.result import Result, result_of
from .._runtime import checks
from .._runtime.workers import one_blas_thread
from .._states.network import State
from .._states.states import MPS, Density, Ket
from ._axes import axes, basis_names, label_rows, legend, site_name, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES = 4
_MAX_STATES = 8
#: Of a large register, on which each sample is a contraction.
_MAX_CONTRACTIONS = 16


def _slots(result: Result, samples: int) -> np.ndarray:
    """Steps of the signal that arrives."""
    count = checks.integer("samples", samples, 2)
    return np.unique(np.linspace(0, result._replay.arriving.num_tslots, count).astype(int))


def _densities(result: Result, start: np.ndarray, slots: np.ndarray) -> Iterator[np.ndarray]:
    """Under the master equation, from the state `start` of the sites that take part."""
    replay = result._replay
    ends = replay.ends
    whole = replay.arriving
    for first, stop in pairwise([0, *slots.tolist()]):
        pieces = tuple(replace(p, start=p.start - first) for p in whole.between(first, stop))
        if stop > first:
            part = Pulse(whole.dt, stop - first, pieces)
            (start,) = replay.finals(ends, Ensemble((ends.model,)), pulse=part, start=start)
        yield start.reshape(ends.model.dim(ends.sites), -1)


def _one_ket(result: Result, ket: int) -> Ket:
    ends = replace(result._replay.ends, is_open=False)
    if not ends.batch:
        return Ket(ends.start, ends.sites)
    if checks.integer("ket", ket, 0) >= ends.batch:
        raise ValueError(f"ket must be below {ends.batch}, the number of the gate's kets.")
    return Ket(ends.start[..., ket] / np.linalg.norm(ends.start[..., ket]), ends.sites)


def _as_judged(result: Result, state: State) -> np.ndarray:
    """The state that is this one once it is read out, so that a target ends at the fidelity."""
    ends = replace(result._replay.ends, is_open=False)
    ket = state.as_ket().tensor
    if len(ket.shape) < len(ends.shape):
        ket = ket[..., None]
    return ends.readout.back(ket[None], result.phases[list(ends.free)])[0]


def _curves(result: Result, ket: int, bras: np.ndarray | None, slots: np.ndarray) -> np.ndarray:
    """[sample, state]; of every basis state if there are no `bras`."""
    start = _one_ket(result, ket)
    ends = result._replay.ends
    if not ends.is_open:
        kets = (now.as_ket().tensor.ravel() for now in states_along(result._replay, start, slots))
        return np.array(
            [abs(k.astype(np.complex64) if bras is None else bras @ k) ** 2 for k in kets]
        )
    densities = _densities(
        result, Density.of(start.tensor, ends.sites).tensor if ends.batch else ends.start, slots
    )
    return np.real(
        [
            rho.diagonal() if bras is None else (bras @ rho * bras.conj()).sum(axis=1)
            for rho in densities
        ]
    )


def populations(
    result: Result,
    states: Sequence[qutip.Qobj] | Mapping[str, qutip.Qobj] | None = None,
    ax: "Axes | None" = None,
    *,
    ket: int = 0,
    samples: int = 200,
) -> "Figure":
    """The population of each of `states` over time: a list of kets, or a dict of them by name.

    By default, the basis states that get the most; on a large register, the initial state and the
    target. For a gate, `ket` says from which of its initial kets to start. Where the whole ket is
    held, `states` are taken as the target is: in the result's basis, and with its free phases.
    """
    model = result_of(result)._model
    replay = result._replay
    dims = [replay.ends.model.dims[site] for site in replay.ends.sites]
    if states is not None and not isinstance(states, Mapping):
        listed = states if isinstance(states, list | tuple) else [states]
        states = {f"state {index}": state for index, state in enumerate(listed)}
    named: Any = {str(n): read_state(f"states[{n!r}]", s, dims) for n, s in (states or {}).items()}
    slots = _slots(result, min(samples, _MAX_CONTRACTIONS) if replay.is_large else samples)
    with one_blas_thread():
        if replay.is_large:
            named = named or dict(zip(("initial", "target"), replay.networks))
            slots, curves = replay.checker.overlaps([*named.values()], slots)
        elif named:
            bras = np.array([_as_judged(result, state).ravel().conj() for state in named.values()])
            curves = _curves(result, ket, bras, slots)
        else:
            curves = _curves(result, ket, None, slots)
            peaks = curves.max(axis=0) + curves[-1]
            shown = sorted(k for k in np.argsort(-peaks)[:_MAX_STATES] if peaks[k] > 1e-3)
            curves = curves[:, shown]
            named = dict.fromkeys(f"|{name}\u27e9" for name in basis_names(shown, dims))
    figure, ax = axes(ax)
    lines = ax.plot(
        times := slots * replay.arriving.dt, curves, marker=("." if replay.is_large else "")
    )
    legend(ax, lines, list(named))
    ax.set(xlabel=time_label(model), ylabel="population")
    ax.set(xlim=(0, times[-1]), ylim=(-0.02, 1.02))
    return figure


def entanglement(result: Result, ax: "Axes | None" = None, *, samples: int = 100) -> "Figure":
    """The entropy across each cut between neighbouring sites, while the pulse plays.

    On a large register that is no chain, it is each site's entropy after each stage.
    """
    model = result_of(result)._model
    replay = result._replay
    sites = result._order or replay.ends.sites
    if replay.ends.is_open:
        raise ValueError(
            "result is of a mixed state, whose entropy is no entanglement. Use populations."
        )
    if len(sites) < 2:
        raise ValueError("result has one site, so there is no cut to show.")
    with one_blas_thread():
        if replay.is_large and not result._order:
            slots, weights = _site_spectra(result)
            times = slots * result.dt
            rows = [site_name(model, site) for site in sites]
            kind = "site"
        else:
            slots = _slots(result, samples)
            start: Any = (
                replay.initial
                if replay.is_large
                else Ket(_one_ket(result, 0).tensor, replay.ends.sites)
            )
            start = start.as_mps(sites) if result._order else start
            times = slots * replay.arriving.dt
            path = cast(Iterator[Ket | MPS], states_along(replay, start, slots))
            weights = [[s**2 for s in now.spectra()] for now in path]
            rows = [f"{site_name(model, a)} | {site_name(model, b)}" for a, b in pairwise(sites)]
            kind = "cut"
    entropies = [[entr(abs(w)).sum() / np.log(2) for w in now] for now in weights]

    figure, ax = axes(ax)
    if len(rows) <= _MAX_LINES:
        legend(ax, ax.plot(times, entropies), [f"cut {row}" for row in rows])
        ax.set_ylabel("entropy (bits)")
    else:
        mesh = ax.pcolormesh(
            times, range(len(rows)), np.transpose(entropies), vmin=0, rasterized=True
        )
        figure.colorbar(mesh, ax=ax, label="entropy (bits)")
        label_rows(ax, rows)
        ax.set_ylabel(kind)
    ax.set(xlabel=time_label(model), xlim=(0, times[-1]))
    return figure


def _site_spectra(result: Result) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """From the state that each step recorded. Between its steps, a site's spectrum stays."""
    initial, target = result._replay.networks
    slots = np.unique([0, *(step.start + step.num_tslots for step in result.steps)])
    # A step records the end of its leg that is nearer home, so each leg is read from its far end.
    spectra: dict[int, list[np.ndarray]] = {}
    for backwards, state, order in ((False, initial, slots), (True, target, slots[::-1])):
        own = [step for step in result.steps if step._backwards == backwards]
        now = [_spectrum(state.matrix((site,))) for site in result._model.sites]
        for slot in order:
            for step in (s for s in own if slot == s.start + (0 if backwards else s.num_tslots)):
                for place, site in enumerate(step.sites):
                    now[site] = _spectrum(Ket(np.asarray(step._final)).matrix((place,)))
            if not backwards or slot >= min((step.start for step in own), default=0):
                spectra[slot] = list(now)
    return slots, [spectra[slot] for slot in slots]


def _spectrum(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(matrix @ matrix.conj().T)
