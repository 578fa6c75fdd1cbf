"""What a result loses to collapse operators and to noise: in all, and to each of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from .._inputs.noise import Noise
from .._inputs.operators import relaxation_by_name
from .._model.dressing import DressedEnergies
from .._model.oscillators import Taller, oscillators_of
from .._model.pulse import Piece
from .._model.terms import Terms, are_equal
from .._replay import extended
from .._replay.network_checks import EvolutionCheck
from .._replay.relaxed import Relaxation
from .._replay.shots import Mean, Shots
from .._replay.windowed import WindowedSweep
from .._states.network import product_factors
from .._strategies.plan import Move, Window
from .._targets.circuit import CircuitEnds
from .result import Result

#: Up to this dimension, each shot of the noise follows the master equation.
_MAX_JOINT = 16
#: The error by windows may differ from the checked one by that itself, and by this.
_NEAR = 0.01
PULSE = "pulse"
IN_THE_DRIFT = "losses in the drift"


@dataclass(frozen=True, eq=False)
class Losses:
    result: Result
    c_ops: Sequence[Terms]
    noises: Sequence[Noise]
    pause: Callable[[], None] = lambda: None
    cores: int = 1

    @cached_property
    def _extra_levels(self) -> int:
        """A pulse that was made to hold on more levels meets its noise on those."""
        extension = self.result._extension
        if extension is None or extension.fidelity is None or self.result._model.richer:
            return 0
        asked = self.result._options.extra_levels
        return asked or (min(extension.extra_levels, 2) if extension.is_required else 0)

    @cached_property
    def own_error(self) -> float:
        result = self.result
        if (
            self._extra_levels
            and result._replay.ends.figure == "fidelity"
            and result.extended_fidelity
        ):
            return 1 - result.extended_fidelity
        return result._replay.ends.error_of(result._value)

    @cached_property
    def _shots(self) -> Shots:
        replay = self.result._replay
        if replay.ends.is_open:  # each shot follows the master equation, under these c_ops
            options = replace(replay.options, c_ops=tuple(self.c_ops))
            replay = replace(replay, options=options, known_ends=None)
        noises = list(self.noises)
        if self._extra_levels and replay.ends.figure == "fidelity":
            given = replay.model.dims
            dims = extended.taller_dims(replay, oscillators_of(replay.model), self._extra_levels)
            replay = extended.taller_replay(replay, dims)
            noises = [noise.taller(given, dims) for noise in noises]
        rest = (self.result.phases, self.pause, self.cores)
        if isinstance(replay.checker, EvolutionCheck) and (sweep := self._windowed()):
            return Shots(self.result._replay, self.noises, *rest, sweep)
        return Shots(replay, noises, *rest)

    def _windowed(self) -> WindowedSweep | None:
        """Where that can take the noise, and gives the pulse's own fidelity with none."""
        result = self.result
        replay = result._replay
        model = result._model
        lines = result._options.lines(model)
        initial, target = replay.networks
        home = product_factors(initial, len(model.dims))
        is_plain = not (model.couplers or model.nonlinear or (lines and lines._filters))
        is_plain = is_plain and not any(noise.spectrum for noise in self.noises)
        is_swept = all(step._backwards and step.cost_name != "purity" for step in result.steps)
        if home is None or not (is_plain and is_swept and model.may_split_islands):
            return None
        goal = result._options.fid_err_targ
        energies = DressedEnergies(model, goal)
        windows = []
        for step in result.steps:
            buffer = energies.buffer(step.sites)
            start = result.num_tslots - step.start - step.num_tslots
            amps = (step.amps - model.rest[list(step.controls)])[::-1]
            window = Window(step.sites, step.subsystem, Move(step.cost_name), buffer=buffer)
            windows.append((window, Piece(start, step.controls, (), amps)))
        taller = None
        if self._extra_levels:
            taller = Taller(self._extra_levels, dict.fromkeys(oscillators_of(model), 0.0))
        sweep = WindowedSweep(target, home, windows, result.dt, goal, taller)
        is_near = abs(1 - sweep.fidelity(model) - self.own_error) <= self.own_error + _NEAR
        return sweep if is_near else None

    @cached_property
    def _undisturbed(self) -> float:
        return self._shots.undisturbed()

    @cached_property
    def _noisy(self) -> Mean:
        return self._shots.mean()

    def mean(self, relaxed: Mean) -> Mean:
        """Under both, from the error under the collapse operators alone."""
        if not self.noises:
            return relaxed
        ends = self.result._replay.ends
        if ends.is_open:
            return self._noisy
        is_small = ends.size <= _MAX_JOINT and not self._extra_levels
        if self.c_ops and is_small and not isinstance(ends, CircuitEnds):
            return self._shots.mean(c_ops=self.c_ops)
        noisy = self._noisy
        error = self.own_error + noisy.error - self._undisturbed
        if not self.c_ops:
            return replace(noisy, error=error)
        if ends.figure != "fidelity":
            total = ends.value_of(relaxed.error) + ends.value_of(error) - self.result._value
            return Mean(ends.error_of(total), True, noisy.uncertainty)
        kept = (1 - relaxed.error) / (1 - ends.error_of(self.result._value))
        return Mean(1 - kept * (1 - error), True, noisy.uncertainty)

    def budget(self) -> dict[str, float]:
        """Each line is for that cause alone, so they add up only while they are small."""
        result = self.result
        replay = result._replay
        ends = replay.ends
        in_the_drift = replay.model.jumps
        lines = {PULSE: self.own_error}
        if self.c_ops or ends.is_open:
            # Each loss is switched on alone, so the drift must be without its own.
            lossless = replace(replay.model, jumps=())
            options = replace(replay.options, c_ops=(*replay.options.c_ops, *in_the_drift))
            own_ends = replace(ends, given=lossless, options=options)
            replay = replace(replay, model=lossless, known_ends=own_ends)
            closed = 1 - ends.error_of(result._value)

            def kept(c_ops: Sequence[Terms]) -> float:
                return Relaxation(replay, c_ops, self.pause).figures(result.phases, closed).fidelity

            if ends.is_open:
                closed = kept(())
                lines[PULSE] = 1 - closed
            if in_the_drift:
                lines[IN_THE_DRIFT] = closed - kept(in_the_drift)
            losses = Relaxation(replay, self.c_ops, self.pause).each_loss(result.phases, closed)
            lines |= dict(zip(self._jump_names(), losses))
        for index, noise in enumerate(self.noises):
            name = f"deviation {noise.name}" if noise.name in lines else noise.name
            lines[name] = self._shots.mean(index).error - self._undisturbed
        if ends.figure == "fidelity":
            return {name: float(loss) for name, loss in lines.items()}
        # In the value's own units. It has no ideal, and so no line for the pulse.
        own = lines.pop(PULSE)
        sign = math.copysign(1, ends.value_of(2 * own + 1) - ends.value_of(own))
        return {
            name: sign * (ends.value_of(own + e) - ends.value_of(own)) for name, e in lines.items()
        }

    def _jump_names(self) -> list[str]:
        device = self.result._model.device
        own = (
            relaxation_by_name(self.result._model)
            if device.has_losses and not device.unknown_losses
            else {}
        )
        is_device = len(own) == len(self.c_ops) and all(map(are_equal, own.values(), self.c_ops))
        return list(own) if is_device else [f"c_ops[{k}]" for k in range(len(self.c_ops))]
