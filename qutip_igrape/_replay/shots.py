"""A pulse's mean error under Gaussian deviations, by playing it for many values of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import polar

from .._engine.parallel import side_by_side
from .._model.ensemble import Ensemble
from .._model.modulation import DRIFT
from .._model.noise import Noise, deviated
from .._model.pulse import Piece, Pulse
from .._model.terms import Terms
from . import extended
from .network_checks import EvolutionCheck
from .playback import noise_on_controls, with_couplers_as_controls
from .relaxed import Relaxation
from .replay import Replay
from .windowed import WindowedSweep

#: The draws where they are cheap, and at most; the least, where they are not; and the most work.
_AMPLE = 192
_FEWEST = 24
_MAX_DRAWS = 96
_WORK = 4e9
#: Up to so many modes, the mean is a quadrature with so many nodes for each.
_NODES = {1: 24, 2: 12}
#: A fluctuating x is held for at most this many cycles of its highest frequency.
_STEP_CYCLES = 0.125
#: The share of its variance that may be left out with its faintest modes.
_FAINT = 1e-7


@dataclass(frozen=True)
class Mean:
    error: float
    is_estimate: bool
    uncertainty: float = 0.0  # from the points at which the mean was taken


class Shots:
    """The pulse on the unperturbed system, with its `phases`: nobody knows a shot's x.

    If a `sweep` is given, that plays each shot.
    """

    def __init__(
        self,
        replay: Replay,
        noises: Sequence[Noise],
        phases: np.ndarray,
        pause: Callable[[], None] = lambda: None,
        cores: int = 1,
        sweep: WindowedSweep | None = None,
    ) -> None:
        self._sweep = sweep
        self._phases = phases
        self._pause = pause
        self._cores = cores
        given = replay.model
        model = with_couplers_as_controls(given)
        self._noises = [noise_on_controls(noise, given) for noise in noises]
        highest = max((noise.highest_frequency for noise in noises), default=0.0)
        pulse = _finer(replay.arriving, math.ceil(highest * replay.arriving.dt / _STEP_CYCLES) or 1)
        self._modes = [_leading_modes(noise, pulse) for noise in self._noises]
        # Each part of a noise that fluctuates becomes one more control.
        self._first_control = len(model.controls)
        model = model.with_controls(
            [t for n in self._noises if n.spectrum for t in n.parts.values()]
        )
        model = replace(model, device=replace(model.device, electronics=None))
        lone = {"amp_scales": (1.0,), "freq_offsets": (0.0,), "ensemble": (), "weights": None}
        options = replace(replay.options, electronics=None, **lone)  # type: ignore[arg-type]
        target = replay.ends.nearest(1.0, 0.0).target
        self._replay = replace(
            replay, model=model, pulse=pulse, target=target, options=options, known_ends=None
        )
        self._work = extended.work_of(self._replay, model.dims)

    def _error(self, normals: np.ndarray, c_ops: Sequence[Terms] = ()) -> float:
        """For one standard normal number for each mode."""
        self._pause()
        replay = self._replay
        model = replay.model
        pulse = replay.pulse
        edges = np.cumsum([modes.shape[1] for modes in self._modes])[:-1]
        values = [modes @ own for modes, own in zip(self._modes, np.split(normals, edges))]
        column = self._first_control
        for noise, value in zip(self._noises, values):
            for owner in noise.parts if noise.spectrum else ():
                scale = 1 if owner == DRIFT else pulse.amps([owner])[:, 0] + model.rest[owner]
                if value.any():
                    piece = Piece(0, (column,), (), (scale * value)[:, None])
                    pulse = replace(pulse, pieces=(piece, *pulse.pieces))
                column += 1
        steady = [(own, x[0]) for own, x in zip(self._noises, values) if not own.spectrum and x[0]]
        model = deviated(model, [own for own, _ in steady], [x for _, x in steady])
        if c_ops:
            way = Relaxation(replace(replay, model=model, pulse=pulse), c_ops, self._pause)
            return 1 - way.figures(self._phases, 1.0).fidelity
        if self._sweep:
            return 1 - self._sweep.fidelity(model)
        shot = replace(replay, pulse=pulse, known_ends=replay.ends)
        if isinstance(shot.checker, EvolutionCheck):
            return shot.checker.rough_error(model, self._phases)
        return float(shot.check(Ensemble((replay.ends.prepared(model),)), self._phases).errors[0])

    def mean(self, only: int | None = None, c_ops: Sequence[Terms] = ()) -> Mean:
        """Under all the deviations, or `only` one. With `c_ops`, by the master equation."""
        owners = np.repeat(np.arange(len(self._modes)), [own.shape[1] for own in self._modes])
        chosen = np.flatnonzero((owners == only) | (only is None))
        affordable = 0 if self._sweep else int(_WORK / self._work)
        if only is not None:  # the budget has many lines, which need not be so sharp
            affordable = min(affordable // len(self._modes), _FEWEST)
        points, weights, is_estimate = _design(len(chosen), affordable)
        normals = np.zeros((len(points), len(owners)))
        normals[:, chosen] = points
        cores = self._cores if self._work > _WORK / 1e3 else 1
        errors = side_by_side([partial(self._error, row, c_ops) for row in normals], cores)
        ends = self._replay.ends  # a user's cost is not linear in its error
        return Mean(
            ends.error_of(float(weights @ [*map(ends.value_of, errors)])),
            is_estimate or bool(self._sweep),
        )

    def undisturbed(self) -> float:
        return self._error(np.zeros(sum(modes.shape[1] for modes in self._modes)))


def _design(modes: int, affordable: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Points [draw, mode] and weights for a mean over standard normal numbers; and if it is rough.

    Random points are moved so that their mean and covariance are exact. Then so is the loss, to
    second order.
    """
    if modes in _NODES and (modes == 1 or affordable >= _NODES[modes] ** modes):
        count = max(min(_NODES[modes], affordable), 2)
        nodes, shares = np.polynomial.hermite_e.hermegauss(count)
        grid = np.indices((count,) * modes).reshape(modes, -1).T
        weights = shares[grid].prod(axis=1)
        return nodes[grid], weights / weights.sum(), count < _NODES[modes]
    count = max(min(max(_AMPLE, 2 * modes), affordable), min(modes + 1, _MAX_DRAWS), _FEWEST)
    points = np.random.default_rng(0).normal(size=(count, modes))
    points -= points.mean(axis=0)
    if count > modes:
        points = polar(points)[0] * count**0.5
    else:
        points /= points.std(axis=0)
    return points, np.full(count, 1 / count), count < max(_AMPLE, modes + 1)


def _leading_modes(noise: Noise, pulse: Pulse) -> np.ndarray:
    """[step, mode] for a spectrum; one number, for an x that is constant."""
    if noise.spectrum is None:
        return np.array([[noise.sigma]])
    times = pulse.dt * (np.arange(pulse.num_tslots) + 0.5)
    vectors, sizes, _ = np.linalg.svd(noise.modes(times, pulse.dt * len(times)), False)
    left_out = np.cumsum(sizes[::-1] ** 2)[::-1]
    count = max((left_out > _FAINT * left_out[0]).sum(), 1)
    return vectors[:, :count] * sizes[:count]


def _finer(pulse: Pulse, parts: int) -> Pulse:
    pieces = (replace(p, start=parts * p.start, amps=p.amps.repeat(parts, 0)) for p in pulse.pieces)
    return Pulse(pulse.dt / parts, parts * pulse.num_tslots, tuple(pieces))
