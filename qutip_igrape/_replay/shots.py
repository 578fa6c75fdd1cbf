"""A pulse's mean error under Gaussian deviations, by playing it for many values of them."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._engine.parallel import side_by_side
from .._inputs.noise import Noise, deviated
from .._model.ensemble import Ensemble
from .._model.limits import require_block_fits
from .._model.model import components
from .._model.modulation import DRIFT
from .._model.pulse import Piece, Pulse
from .._model.terms import Sites, Terms, support
from .._targets.choice import AnyEnds
from . import extended
from .network_checks import EvolutionCheck
from .playback import noise_on_controls, with_couplers_as_controls
from .quadrature import FEWEST_DRAWS, gaussian_mean
from .relaxed import Relaxation
from .replay import Replay
from .windowed import WindowedSweep

#: The most work for one mean.
_WORK = 4e9
#: A fluctuating x is held for at most this many cycles of its highest frequency.
_STEP_CYCLES = 0.125
#: The share of its variance that may be left out with its faintest modes.
_FAINT = 1e-7
#: Past so many modes the noise is broad, and few of them are faint.
_MAX_REDUCED = 500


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
        model = replace(model, device=replace(model.device, electronics=None), richer=None)
        lone = {"amp_scales": (1.0,), "freq_offsets": (0.0,), "ensemble": (), "weights": None}
        options = replace(replay.options, electronics=None, noise=tuple(noises), **lone)  # type: ignore[arg-type]
        target = replay.ends.nearest(1.0, 0.0).target
        self._replay = replace(
            replay, model=model, pulse=pulse, target=target, options=options, known_ends=None
        )
        if bystanders := _reached(self._replay.ends, self._noises):
            ends = replace(self._replay.ends, bystanders=bystanders)
            remedy = (
                "The noise ties that many to the pulse's own. Give only the deviations near it."
            )
            require_block_fits(model, ends.sites, kets=ends.batch or 1, remedy=remedy)
            self._replay = replace(self._replay, known_ends=ends)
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
            affordable = min(affordable // len(self._modes), FEWEST_DRAWS)
        cores = self._cores if self._work > _WORK / 1e3 else 1
        ends = self._replay.ends

        def values_at(points: np.ndarray) -> np.ndarray:
            normals = np.zeros((len(points), len(owners)))
            normals[:, chosen] = points
            errors = side_by_side([partial(self._error, row, c_ops) for row in normals], cores)
            return np.array(
                [*map(ends.value_of, errors)]
            )  # a user's cost is not linear in its error

        value, doubt, is_estimate = gaussian_mean(values_at, len(chosen), affordable)
        uncertainty = abs(ends.error_of(value + doubt) - ends.error_of(value))
        return Mean(ends.error_of(value), is_estimate or bool(self._sweep), uncertainty)

    def undisturbed(self) -> float:
        return self._error(np.zeros(sum(modes.shape[1] for modes in self._modes)))


def _reached(ends: AnyEnds, noises: Sequence[Noise]) -> Sites:
    """The sites that take no part, but that a deviation ties to those that do."""
    model = ends.given
    if ends.options.spectators is not None or ends.sites == model.sites:
        return ()
    links: list[Collection[int]] = [ends.sites, *model.idle]
    for owner, terms in (part for noise in noises for part in noise.parts.items()):
        if owner == DRIFT:
            links += terms
        elif (line := model.control_index.supports[owner]) <= set(ends.sites):
            links.append(line | support(terms))
    (tied,) = (group for group in components(model.sites, links) if ends.sites[0] in group)
    return tuple(site for site in tied if site not in ends.sites)


def _leading_modes(noise: Noise, pulse: Pulse) -> np.ndarray:
    """[step, mode] for a spectrum; one number, for an x that is constant."""
    if noise.spectrum is None:
        return np.array([[noise.sigma]])
    times = pulse.dt * (np.arange(pulse.num_tslots) + 0.5)
    modes = noise.modes(times, pulse.dt * len(times))
    if min(modes.shape) > _MAX_REDUCED:
        return modes
    vectors, sizes, _ = np.linalg.svd(modes, False)
    left_out = np.cumsum(sizes[::-1] ** 2)[::-1]
    count = max((left_out > _FAINT * left_out[0]).sum(), 1)
    return vectors[:, :count] * sizes[:count]


def _finer(pulse: Pulse, parts: int) -> Pulse:
    pieces = (replace(p, start=parts * p.start, amps=p.amps.repeat(parts, 0)) for p in pulse.pieces)
    return Pulse(pulse.dt / parts, parts * pulse.num_tslots, tuple(pieces))
