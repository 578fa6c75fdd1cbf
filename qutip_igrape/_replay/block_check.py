"""The check of a circuit on a register whose unitary is too large to form.

Each block is played exactly on its own sites. Under always-on couplings, so is each pair of
neighbouring blocks, less its two parts. An `ErrorSum` adds up what they all miss.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar, schur

from .._engine.parallel import side_by_side
from .._model import terms as _terms
from .._model.ensemble import Ensemble
from .._model.gates import Gate, is_diagonal, joined, product
from .._model.model import Block, Model
from .._model.part import Part, Parts
from .._model.pulse import Pulse
from .._model.terms import Sites
from .._runtime.log import log
from .._states.network import State
from .._states.register import evolve
from .._targets.circuit import Circuit, Placed
from . import playback
from .error_sum import ErrorSum
from .played import Check, PlayedPulse

#: Past so many amplitudes, a pair of blocks is played on the levels of the system as given.
MAX_PAIR = 30_000
#: What three or more blocks add, as a share of the error: an estimate from above, found by tests.
_BEYOND_PAIRS = 0.3
_NO_STATES = "this circuit's register is too large for its states to be formed."


class _Miss(NamedTuple):
    generator: np.ndarray  # h, where the qubits undergo ``G exp(-1j h)``
    leakage: float


#: Blocks that play together, and what they miss on which sites.
_Layer = tuple[list[Placed], list[tuple[Sites, _Miss]]]


def _miss(evolution: np.ndarray, gate: np.ndarray) -> _Miss:
    error = gate.conj().T @ evolution
    unitary = polar(error)[0]
    triangle, vectors = schur(unitary * np.exp(-1j * np.angle(unitary.trace())), "complex")
    generator = vectors * -np.angle(triangle.diagonal()) @ vectors.conj().T
    return _Miss(generator, max(1 - np.vdot(error, error).real / len(error), 0.0))


def _with_levels(model: Model, dims: Sites) -> Model:
    def cut(terms: _terms.Terms) -> _terms.Terms:
        return _terms.rearranged(terms, model.dims, dict(enumerate(model.sites)), dims)

    return replace(
        model, dims=dims, drift=cut(model.drift), controls=tuple(map(cut, model.controls))
    )


class _Player:
    """Plays stretches of a pulse on parts of a register. Those that recur are played once."""

    def __init__(self, model: Model, pulse: Pulse, basis: str) -> None:
        self.parts = Parts(model)
        self._pulse = pulse
        self._basis = basis
        self._known: dict[tuple[Sites, tuple[int, ...], bytes], np.ndarray] = {}

    def miss(self, blocks: Sequence[Placed]) -> _Miss:
        gate = joined([Gate(block.matrix, block.sites) for block in blocks])
        part = self.parts.of(gate.sites)
        first, stop = (round(time / self._pulse.dt) for time in (blocks[0].start, blocks[0].stop))
        amps = self._pulse.amps(part.controls, first, stop)
        key = (part.sites, amps.shape, amps.tobytes())
        if key not in self._known:
            self._known[key] = self._evolution(part, amps)
        return _miss(self._known[key], gate.matrix)

    def _evolution(self, part: Part, amps: np.ndarray) -> np.ndarray:
        model = part.model
        states = part.qubit_states(self._basis)
        block = Block(model.dims, model.idle, model.controls)
        return states.conj().T @ evolve(block, amps, self._pulse.dt, states)


@dataclass(frozen=True)
class BlockCheck:
    played: PlayedPulse

    def require_affordable(self) -> None:
        """The search has played each block and each pair already."""

    def check(
        self, members: Ensemble, phases: np.ndarray | None, hint: np.ndarray | None, cores: int
    ) -> Check:
        circuit = self.played.target
        assert isinstance(circuit, Circuit)
        phases = circuit.phases if phases is None else phases
        found = [self._of_member(member, circuit, phases, cores) for member in members]
        errors, doubts = np.transpose(found)
        return Check(errors, phases, float(doubts.max()))

    def _of_member(
        self, member: Model, circuit: Circuit, phases: np.ndarray, cores: int
    ) -> tuple[float, float]:
        """The error, and its uncertainty."""
        played = self.played
        pulse = played.arriving_on(member)
        model = playback.with_couplers_as_controls(member)
        basis = played.options.basis
        player = lower = _Player(model, pulse, basis)
        if played.resting_dims:
            lower = _Player(_with_levels(model, played.resting_dims), pulse, basis)
        layers = []
        leakage = 0.0
        has_triples = False
        for _, group in groupby(circuit.placed, lambda block: (block.start, block.stop)):
            blocks = list(group)
            misses = [(block.sites, player.miss([block])) for block in blocks]
            pairs = player.parts.neighbouring([block.sites for block in blocks])
            calls = [partial(_joint_miss, player, lower, blocks[a], blocks[b]) for a, b in pairs]
            misses += side_by_side(calls, cores) if calls else []
            leakage += sum(max(miss.leakage, 0.0) for _, miss in misses)
            has_triples = has_triples or len(pairs) > 1
            layers.append((blocks, misses))
        turned: list[tuple[Sites, _Miss]] = []
        for site in np.flatnonzero(phases != circuit.phases).tolist():
            angle = math.remainder(phases[site] - circuit.phases[site], 2 * np.pi)
            turned.append(((site,), _Miss(np.diag([0, angle]), 0.0)))
        layers.append(([], turned))
        errors = (_at_the_start if circuit.state else _at_the_end)(layers, model.qubits)
        total = errors.total + leakage
        doubt = (
            errors.unfollowed
            + _interference(layers)
            + total**2
            + has_triples * _BEYOND_PAIRS * total
        )
        log.info(
            "check: the blocks leak %.2g, and %.2g of their error was not followed",
            leakage,
            errors.unfollowed,
        )
        return -math.expm1(-total), min(doubt, 1.0)

    def factor(self, sites: Sites) -> np.ndarray:
        raise ValueError(_NO_STATES)

    def overlaps(self, states: Sequence[State], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise ValueError(_NO_STATES)


def _interference(layers: Sequence[_Layer]) -> float:
    """What the amplitudes that leak from the same sites, time after time, may add to their sum."""
    amplitudes: dict[Sites, list[float]] = {}
    for _, misses in layers:
        for sites, miss in misses:
            amplitudes.setdefault(sites, []).append(math.sqrt(max(miss.leakage, 0.0)))
    apart = (sum(np.square(own)) for own in amplitudes.values())
    return sum(min(sum(own) ** 2 - rest, rest) for own, rest in zip(amplitudes.values(), apart))


def _at_the_end(layers: Sequence[_Layer], qubits: Sites) -> ErrorSum:
    errors = ErrorSum(len(qubits))
    for blocks, misses in layers:
        for sites, miss in misses:
            errors.add(miss.generator, sites)
        for block in blocks:
            errors.move_through(block.matrix, block.sites)
    return errors


def _at_the_start(layers: Sequence[_Layer], qubits: Sites) -> ErrorSum:
    """Where all qubits are in level 0. Each stays there until its first gate that turns it."""
    first_turn: dict[int, int] = {}
    for number, (blocks, _) in enumerate(layers):
        for block in (own for own in blocks if not is_diagonal(own.matrix)):
            first_turn = dict.fromkeys(block.sites, number) | first_turn
    errors = ErrorSum(len(qubits))
    for number, (blocks, misses) in reversed(list(enumerate(layers))):
        for block in blocks:
            errors.move_through(block.matrix.conj().T, block.sites)
        for sites, miss in misses:
            errors.add(miss.generator, sites)
        for site in qubits:
            if number <= first_turn.get(site, number):
                errors.act_on_level_zero(site)
    return errors


def _joint_miss(
    player: _Player, lower: _Player, first: Placed, second: Placed
) -> tuple[Sites, _Miss]:
    """What two neighbouring blocks miss together, beyond what each does alone."""
    sites = tuple(sorted(first.sites + second.sites))
    part = player.parts.of(sites)
    if part.whole.dim(part.sites) * 2 ** len(sites) > MAX_PAIR:
        player = lower
    generator, leakage = player.miss([first, second])
    for block in (first, second):
        own = player.miss([block])
        generator = generator - product([Gate(own.generator, block.sites)], sites)
        leakage -= own.leakage
    return sites, _Miss(generator, leakage)
