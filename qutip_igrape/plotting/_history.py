"""The state while the pulse plays."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import entr

from .._model.convert import read_state
from .._model.network import State
from .._model.pulse import Pulse
from .._model.register import Register
from .._model.replay import Replay
from .._model.states import Ket
from .._results.result import Result, result_of
from .._runtime import checks
from .._runtime.workers import one_blas_thread
from ._axes import axes, basis_names, label_rows, legend, site_name, time_label

_MAX_LINES, _MAX_STATES = 4, 8
#: Of a large register, on which each sample is a contraction.
_MAX_CONTRACTIONS = 16


def _slots(result: Result, samples: int) -> np.ndarray:
    count = checks.integer("samples", samples, 2)
    return np.unique(np.linspace(0, result.num_tslots, count).astype(int))


def _states(result: Result, start: State, slots: np.ndarray) -> Iterator[Any]:
    register = Register(result._model, start, result.dt)
    sites = getattr(start, "sites", None) or result._model.sites
    for first, stop in pairwise([0, *slots.tolist()]):
        for piece in result._pulse.between(first, stop):
            register.play(piece)
        register.wait(sites, stop)
        yield register.state


def _until(result: Result, slot: int) -> Pulse:
    return Pulse(result.dt, slot, tuple(result._pulse.between(0, slot)))


def _one_ket(result: Result, ket: int) -> State:
    initial = result._initial
    if not (isinstance(initial, Ket) and initial.is_gate):
        return initial
    if checks.integer("ket", ket, 0) >= initial.batch:
        raise ValueError(f"ket must be below {initial.batch}, the number of the gate's kets.")
    return Ket(initial.tensor[..., ket] * np.sqrt(initial.batch), initial.sites)


def populations(
    result: Result, states: Any = None, ax: Any = None, *, ket: int = 0, samples: int = 200
) -> Any:
    """The population of each of `states` over time: a list of kets, or a dict of them by name.

    By default, the basis states that get the most; on a large register, the initial state and the
    target. For a gate, `ket` says from which of its initial kets to start.
    """
    model, replay = result_of(result)._model, result._replay
    start = _one_ket(result, ket)
    dims = [model.dims[site] for site in getattr(start, "sites", None) or model.sites]
    if states is not None and not isinstance(states, Mapping):
        listed = states if isinstance(states, list | tuple) else [states]
        states = {f"state {index}": state for index, state in enumerate(listed)}
    named = {str(n): read_state(f"states[{n!r}]", s, dims) for n, s in (states or {}).items()}
    slots = _slots(result, min(samples, _MAX_CONTRACTIONS) if replay.is_circuit else samples)
    with one_blas_thread():
        if replay.is_circuit:
            named = named or dict(zip(("initial", "target"), replay.networks))
            aims = [replace(replay, target=state).networks for state in named.values()]
            pulses = [_until(result, slot) for slot in slots]
            curves = np.transpose(
                [
                    [Replay(model, pulse, *ends, replay.bonds).fidelity() for pulse in pulses]
                    for ends in aims
                ]
            )
        elif named:
            bras = np.array([state.as_ket().tensor.ravel().conj() for state in named.values()])
            kets = _states(result, start.as_ket(), slots)
            curves = np.array([abs(bras @ now.tensor.ravel()) ** 2 for now in kets])
        else:
            kets = _states(result, start.as_ket(), slots)
            curves = np.array([abs(now.tensor.ravel().astype(np.complex64)) ** 2 for now in kets])
            peaks = curves.max(axis=0) + curves[-1]
            shown = sorted(k for k in np.argsort(-peaks)[:_MAX_STATES] if peaks[k] > 1e-3)
            curves = curves[:, shown]
            named = dict.fromkeys((f"|{name}\u27e9" for name in basis_names(shown, dims)), start)
    figure, ax = axes(ax)
    lines = ax.plot(slots * result.dt, curves, marker="." if replay.is_circuit else "")
    legend(ax, lines, list(named))
    ax.set(xlabel=time_label(model), ylabel="population")
    ax.set(xlim=(0, result.evo_time), ylim=(-0.02, 1.02))
    return figure


def entanglement(result: Result, ax: Any = None, *, samples: int = 100) -> Any:
    """The entropy across each cut between neighbouring sites, while the pulse plays.

    On a large register that is no chain, it is each site's entropy after each stage.
    """
    model, start = result_of(result)._model, _one_ket(result, 0)
    sites = result._order or getattr(start, "sites", None) or model.sites
    if len(sites) < 2:
        raise ValueError("result has one site, so there is no cut to show.")
    with one_blas_thread():
        if result._replay.is_circuit and not result._order:
            slots, weights = _site_spectra(result)
            rows, kind = [site_name(model, site) for site in sites], "site"
        else:
            slots = _slots(result, samples)
            start = start.as_train(sites) if result._order else start.as_ket()
            weights = [[s**2 for s in now.spectra()] for now in _states(result, start, slots)]
            rows = [f"{site_name(model, a)} | {site_name(model, b)}" for a, b in pairwise(sites)]
            kind = "cut"
    entropies = [[entr(abs(w)).sum() / np.log(2) for w in now] for now in weights]

    figure, ax = axes(ax)
    if len(rows) <= _MAX_LINES:
        legend(ax, ax.plot(slots * result.dt, entropies), [f"cut {row}" for row in rows])
        ax.set_ylabel("entropy (bits)")
    else:
        mesh = ax.pcolormesh(
            slots * result.dt, range(len(rows)), np.transpose(entropies), vmin=0, rasterized=True
        )
        figure.colorbar(mesh, ax=ax, label="entropy (bits)")
        label_rows(ax, rows)
        ax.set_ylabel(kind)
    ax.set(xlabel=time_label(model), xlim=(0, result.evo_time))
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
            for step in (s for s in own if slot == s.start + s.num_tslots * (not backwards)):
                for place, site in enumerate(step.sites):
                    now[site] = _spectrum(Ket(step._final).matrix((place,)))
            if not backwards or slot >= min((step.start for step in own), default=0):
                spectra[slot] = list(now)
    return slots, [spectra[slot] for slot in slots]


def _spectrum(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(matrix @ matrix.conj().T)
