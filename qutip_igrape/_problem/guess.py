"""The user's starting pulse: an array, or an earlier result."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._model.model import Model
from .._model.pulse import Pulse
from .._model.terms import Sites
from .._results.result import Result
from .._results.step import Step
from .._runtime import checks


@dataclass(frozen=True, eq=False)
class Guess:
    """Only an earlier result knows more than the amplitudes; an array's `dt` is 0."""

    pulse: Pulse
    strategy: str | None = None
    order: Sites | None = None
    stage_slots: tuple[int, ...] = ()
    bandwidth: float | tuple[float, ...] | None = None
    steps: tuple[Step, ...] = ()
    error: float = np.nan  # on its own problem

    def resampled(self, dt: float, slots: int, keeps_carriers: bool) -> "Guess":
        """On another clock or duration: stretched, with its area; or else cut or padded."""
        old = self.pulse
        stretch = 1.0 if keeps_carriers else slots * dt / (old.num_tslots * old.dt)
        new_per_old = stretch * old.dt / dt
        pieces = []
        for piece in old.pieces:
            start, stop = (
                min(round(edge * new_per_old), slots) for edge in (piece.start, piece.stop)
            )
            areas = np.vstack([0 * piece.amps[:1], np.cumsum(piece.amps, axis=0)]) * old.dt
            edges = np.arange(start, stop + 1) / new_per_old - piece.start
            amps = np.zeros((stop - start, len(piece.controls)))
            for column, area in enumerate(areas.T):
                amps[:, column] = np.diff(np.interp(edges, np.arange(len(area)), area)) / dt
            pieces += [replace(piece, start=start, amps=amps)] if stop > start else []
        return Guess(Pulse(dt, slots, tuple(pieces)), self.strategy, self.order)


@dataclass(frozen=True)
class Waveforms:
    """The coefficients of a time-dependent Hamiltonian: a guess for any duration."""

    functions: tuple[Callable[[np.ndarray], np.ndarray], ...]  # of the slots' middles
    may_be_merged: bool = False  # a QobjEvo makes one term of those that share a coefficient

    def sampled(self, model: Model, stage_slots: tuple[int, ...], dt: float) -> Guess:
        times = dt * (np.arange(sum(stage_slots)) + 0.5)
        guess = read_guess(model, np.transpose([function(times) for function in self.functions]))
        return replace(guess, stage_slots=stage_slots)


def read_guess(model: Model, given: object, name: str = "init_amps") -> Guess:
    if isinstance(given, Result):
        if _form(given._model) != _form(model):
            raise ValueError(
                f"{name} is a result for {given.system!r}, whose sites, couplings or controls "
                "are laid out differently from this system's. Pass its final_amps instead."
            )
        bandwidth = given._options.bandwidth
        steps = tuple(given.steps)
        pulse = given._pulse
        if not np.array_equal(given._model.rest, model.rest):
            controls = tuple(range(len(model.controls)))
            amps = given.final_amps - model.rest
            pulse = Pulse.from_arrays(given.dt, controls, amps, given.coupler_amps)
        plan = (given.strategy, given._order, given._stage_slots)
        return Guess(pulse, *plan, bandwidth, steps, given._error)
    amps = checks.reals(name, given)
    count = len(model.controls)
    if amps.ndim != 2 or amps.shape[1] != count or not len(amps):
        raise ValueError(
            f"{name} must have one row a slot and {count} columns, one a control, but its "
            f"shape is {amps.shape}."
        )
    all_on = np.ones((len(amps), len(model.couplers)))
    return Guess(Pulse.from_arrays(0.0, tuple(range(count)), amps - model.rest, all_on))


def _form(model: Model) -> tuple[object, ...]:
    return (
        len(model.dims),
        model.island_of,
        model.control_index.supports,
        model.coupler_index.supports,
    )
