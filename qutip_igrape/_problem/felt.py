"""Which deviations a window feels, and how they act on its ket."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from .._control.noise import FeltNoise, WindowNoise
from .._engine.filtering import ALWAYS
from .._model import terms as _terms
from .._model.ensemble import Trajectory
from .._model.model import Block
from .._model.modulation import DRIFT
from .._model.oscillators import taller_terms
from .._model.terms import Sites, Terms
from .._states.states import svd
from .._strategies.plan import Window

if TYPE_CHECKING:
    from .problem import Problem


def on_window(terms: Terms, problem: Problem, window: Window, sites: Sites, dims: Sites) -> Terms:
    """An operator's terms within `sites`, where the frozen ones count as at home."""
    parked = problem.home_of(window.frozen)
    axes = {site: axis for axis, site in enumerate(sites)}
    seen = {key: m for key, m in terms.items() if all(s in axes or s in parked for s in key)}
    seen, _ = _terms.project(seen, problem.model.dims, parked)
    return _terms.rearranged(seen, problem.model.dims, axes, dims)


def noise_of(
    problem: Problem,
    window: Window,
    nominal: Trajectory,
    generators: Sequence[int | None],
    waits: Mapping[int, float],
) -> WindowNoise | None:
    """`generators` are those of the trajectory, each as the owner that a deviation would name.

    The window's couplers that are not among them are on throughout. Its sites have gathered
    phases for their `waits`.
    """
    model = problem.model
    sites = (*window.sites, *window.buffer)
    dims = nominal.given_shape or nominal.ket.shape
    always = {DRIFT, *(len(model.controls) + coupler for coupler in problem.driven(window)[1])}
    felt = []
    for index in problem.noise_index.touching(window.sites):
        noise = problem.options.noise[index]
        parts: dict[int, list[Terms]] = {}
        for owner, terms in noise.parts.items():
            own = on_window(terms, problem, window, sites, dims)
            own = taller_terms(own, dims, nominal.ket.shape)
            if owner in generators:
                parts.setdefault(generators.index(owner), []).append(own)
            elif owner in always:
                parts.setdefault(ALWAYS, []).append(own)
            if 0 <= owner < len(model.controls) and model.rest[owner]:
                parts.setdefault(ALWAYS, []).append(_terms.scaled(own, model.rest[owner]))
        summed = {owner: _terms.add(own) for owner, own in parts.items()}
        if any(map(_terms.support, summed.values())):
            is_shift = noise.parts.keys() == {DRIFT} and _terms.is_diagonal(noise.parts[DRIFT])
            is_steady_shift = is_shift and noise.spectrum is None and len(noise.sites) == 1
            waited = waits.get(min(noise.sites), 0.0) if is_steady_shift else 0.0
            felt.append(FeltNoise(noise, summed, waited))
    closed = replace(nominal, block=replace(nominal.block, absorption={}))
    if window.buffer and not any(_needs_buffer(one, len(window.sites)) for one in felt):
        closed = _without_buffer(closed, window)
        felt = [_within(one, len(window.sites)) for one in felt]
        felt = [one for one in felt if one.parts]
    return WindowNoise(closed, tuple(felt)) if felt else None


def _needs_buffer(felt: FeltNoise, count: int) -> bool:
    """Does it drive the buffer, whose axes follow the first `count`, or make it shift the window?

    A slightly wrong exchange with the buffer does neither: it is far off resonance, and the pulse
    already cancels what it does.
    """
    for owner, terms in felt.parts.items():
        for axes, matrix in terms.items():
            if not axes or axes[-1] < count:
                continue
            shifts_the_window = axes[0] < count and matrix.diagonal().any()
            if owner != ALWAYS or shifts_the_window:
                return True
    return False


def _on_first(terms: Terms, count: int) -> Terms:
    return {axes: matrix for axes, matrix in terms.items() if all(axis < count for axis in axes)}


def _within(felt: FeltNoise, count: int) -> FeltNoise:
    parts = {owner: _on_first(terms, count) for owner, terms in felt.parts.items()}
    return replace(felt, parts={owner: own for owner, own in parts.items() if _terms.support(own)})


def _without_buffer(trajectory: Trajectory, window: Window) -> Trajectory:
    """It loses the same to a few percent, and has a tenth of the amplitudes."""
    count = len(window.sites)
    dims = trajectory.ket.shape[:count]
    vectors, values, _ = svd(trajectory.ket.reshape(prod(dims), -1))
    ket = (vectors * values)[:, : window.rank]
    block = Block(dims, _on_first(trajectory.block.drift, count), trajectory.block.controls)
    return Trajectory(block, ket.reshape(*dims, -1) / np.linalg.norm(ket))
