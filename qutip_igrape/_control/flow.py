"""All of a problem's trajectories under one pulse, forwards and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._engine.dissipative import DissipativePropagator
from .._engine.exact import EXACT, HISTORY_BYTES, ExactPropagator
from .._engine.parallel import TimeHalves, side_by_side
from .._model import terms as _terms
from .._model.ensemble import Trajectory


def exact_propagator(
    trajectory: Trajectory,
    tolerance: float = EXACT,
    pause: Callable[[], None] = lambda: None,
    history_bytes: int = HISTORY_BYTES,
    sign: int = 1,
) -> ExactPropagator:
    """`sign` is that of time. An absorbing level loses population either way."""
    block = trajectory.block
    parts = (trajectory.ket.shape, block.drift, block.controls)
    if block.dissipator is None and not block.absorption:
        return ExactPropagator(*parts, tolerance, pause, history_bytes)
    absorbing = {sites: (-0.5j * sign * m).tocoo() for sites, m in block.absorption.items()}
    losses = _terms.add([block.dissipator or {}, absorbing])
    return DissipativePropagator(*parts, losses, tolerance, pause, history_bytes)


def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``<first|second>`` of each member, broadcastable to them."""
    return (first.conj() * second).sum(axis=tuple(range(1, first.ndim)), keepdims=True)


class Defect:
    """What a cheap propagator misses on one pulse. On others, it follows the global phase.

    It keeps the ratio of the norms too, or a search would gain fidelity by gaining norm.
    """

    def __init__(self, rough: np.ndarray, true: np.ndarray, is_density: bool = False) -> None:
        self._rough = rough
        self._missed = true * np.exp(-1j * np.angle(inner(rough, true))) - rough
        self._gain = None if is_density else _norm(true) / _norm(rough)

    def added_to(self, finals: np.ndarray) -> np.ndarray:
        self._overlaps = inner(self._rough, finals)
        self._added = self._missed * np.exp(1j * np.angle(self._overlaps))
        self._finals = finals
        self._sums = finals + self._added
        if self._gain is None:
            return self._sums
        self._scale = self._gain * _norm(finals) / _norm(self._sums)
        return self._scale * self._sums

    def pull_back(self, costates: np.ndarray) -> np.ndarray:
        costates = self._scale * costates
        along = inner(self._sums, costates).real
        by_sums = costates - along * self._sums / _norm(self._sums) ** 2
        by_phase = inner(self._added, by_sums).imag
        by_norm = along * self._finals / _norm(self._finals) ** 2
        return by_sums + by_norm + 1j * by_phase / self._overlaps.conj() * self._rough


def _norm(kets: np.ndarray) -> np.ndarray:
    return np.sqrt(inner(kets, kets).real) + 1e-150


@dataclass(eq=False)
class Flow:
    trajectories: Sequence[Trajectory]
    propagators: Sequence[Any]
    cores: int = 1
    defect: Defect | None = None
    samples: int = 0  # how often in each segment the path is recorded
    finals: np.ndarray = field(init=False)  # [member, ...], of the last propagation

    @property
    def is_partial(self) -> bool:
        """Are the final states right only in their overlap with the aim?"""
        return isinstance(self.propagators[0], TimeHalves)

    def propagate(
        self, amps: np.ndarray, taus: np.ndarray, for_gradient: bool = False
    ) -> np.ndarray:
        if self.samples:
            amps = amps.repeat(self.samples, axis=0)
            taus = taus.repeat(self.samples) / self.samples
        calls = []
        for propagator, one in zip(self.propagators, self.trajectories):
            options = {"for_gradient": for_gradient}
            if self.samples and one.given_shape is None:
                options["with_path"] = True
            calls.append(partial(propagator.propagate, one.ket, amps, taus, **options))
        parts = list(map(Trajectory.by_member, self.trajectories, side_by_side(calls, self.cores)))
        finals = np.concatenate(parts) if parts[1:] else parts[0]
        finals = self.defect.added_to(finals) if self.defect else finals
        # A truncated series loses a little norm, which a cost near zero would take for error.
        # What a twin loses to its extra levels is error.
        given = finals[: self.members]
        normalised = (given.T * (1 / self._norms(given))).T
        has_twins = len(finals) > self.members
        self.finals = (
            np.concatenate([normalised, finals[self.members :]]) if has_twins else normalised
        )
        self._taus = abs(taus)
        return self.finals

    @cached_property
    def members(self) -> int:
        """Without the twins, which follow them."""
        return sum(len(one.starts) for one in self.trajectories if one.given_shape is None)

    @cached_property
    def _is_traceless(self) -> bool:
        start = self.trajectories[0].starts[0]
        return abs(start.reshape(round(start.size**0.5), -1).trace()) < 0.5

    def _norms(self, finals: np.ndarray) -> np.ndarray | float:
        if self.trajectories[0].block.dissipator is not None:
            if self._is_traceless:
                return 1.0
            size = round(finals[0].size ** 0.5)
            return finals.reshape(-1, size, size).trace(axis1=1, axis2=2).real
        if len(finals) == 1:
            return np.vdot(finals, finals).real ** 0.5
        return inner(finals, finals).real.ravel() ** 0.5

    def path(self) -> tuple[np.ndarray, np.ndarray]:
        """The states [sample, amplitude, member], and the time before each."""
        size = self.finals[0].size
        pairs = zip(self.propagators, self.trajectories)
        recording = [propagator for propagator, one in pairs if one.given_shape is None]
        paths = [propagator.path().reshape(len(self._taus), size, -1) for propagator in recording]
        return np.concatenate(paths, axis=2), self._taus

    def pull_back(self, costates: np.ndarray, sources: np.ndarray | None = None) -> np.ndarray:
        """[segment, generator]: the gradient, from the derivatives by the conjugate states."""
        if self.defect and self.trajectories[0].block.dissipator is None:
            costates = self.defect.pull_back(costates)
        calls = []
        first = 0
        for propagator, one in zip(self.propagators, self.trajectories):
            own = slice(first, first := first + len(one.starts))
            derivatives = [one.from_members(costates[own])]
            if sources is not None and one.given_shape is None:
                derivatives.append(sources[..., own].reshape(len(sources), -1))
            calls.append(partial(propagator.gradient, *derivatives))
        first_part, *rest = side_by_side(calls, self.cores)
        gradient = sum(rest, first_part)
        if self.samples:
            return gradient.reshape(-1, self.samples, gradient.shape[1]).sum(axis=1)
        return gradient
