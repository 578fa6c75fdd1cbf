"""The check of a circuit on a register whose unitary is too large to form.

Each block is played exactly on its own sites. Under always-on couplings, so is each pair of
neighbouring blocks, less its two parts. An `ErrorSum` adds up what they all miss.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar, schur

from .._engine.parallel import side_by_side
from .._model import terms as _terms
from .._model.ensemble import Ensemble
from .._model.gates import Gate, is_diagonal, joined, product, with_empty
from .._model.model import Block, Model
from .._model.part import Parts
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
#: A combination of phases that a state feels less than this, against the most, is left as it is.
_FLAT = 1e-4
_NO_STATES = "this circuit's register is too large for its states to be formed."


class _Miss(NamedTuple):
    """What some blocks get wrong. What reaches a qubit that should stay empty counts as leakage."""

    sites: Sites
    qubits: Sites  # those of them that are not empty
    generator: np.ndarray  # h, where these qubits undergo ``G exp(-1j h)``
    leakage: float


class _Layer(NamedTuple):
    blocks: list[Placed]  # which play together
    misses: list[_Miss]
    empty: frozenset[int]  # the qubits that are in level 0 as it begins


def _generator(error: np.ndarray) -> np.ndarray:
    unitary = polar(error)[0]
    triangle, vectors = schur(unitary * np.exp(-1j * np.angle(unitary.trace())), "complex")
    return vectors * -np.angle(triangle.diagonal()) @ vectors.conj().T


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
        self._known: dict[tuple[Sites, Sites, tuple[int, ...], bytes], np.ndarray] = {}

    def miss(self, blocks: Sequence[Placed], empty: Collection[int]) -> _Miss:
        gate = joined([Gate(block.matrix, block.sites) for block in blocks])
        part = self.parts.of(gate.sites)
        qubits = tuple(site for site in gate.sites if site not in empty)
        inputs = with_empty(gate.sites, empty)
        first, stop = (round(time / self._pulse.dt) for time in (blocks[0].start, blocks[0].stop))
        amps = self._pulse.amps(part.controls, first, stop)
        key = (part.sites, qubits, amps.shape, amps.tobytes())
        if key not in self._known:
            model = part.model
            states = part.qubit_states(self._basis)[:, inputs]
            block = Block(model.dims, model.idle, model.controls)
            self._known[key] = states.conj().T @ evolve(block, amps, self._pulse.dt, states)
        error = gate.matrix[np.ix_(inputs, inputs)].conj().T @ self._known[key]
        leakage = max(1 - np.vdot(error, error).real / len(error), 0.0)
        return _Miss(gate.sites, qubits, _generator(error), leakage)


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
        each = [self._layers(member, circuit, cores) for member in members]
        if phases is None:
            phases = circuit.phases.copy()
            if circuit.state:
                qubits = self.played.model.qubits
                phases[list(qubits)] += np.mean([_best_turns(own, qubits) for own in each], axis=0)
        errors, doubts = np.transpose([self._figures(own, circuit, phases) for own in each])
        return Check(errors, phases, float(doubts.max()))

    def _layers(self, member: Model, circuit: Circuit, cores: int) -> list[_Layer]:
        played = self.played
        pulse = played.arriving_on(member)
        model = playback.with_couplers_as_controls(member)
        basis = played.options.basis
        player = lower = _Player(model, pulse, basis)
        if played.resting_dims:
            lower = _Player(_with_levels(model, played.resting_dims), pulse, basis)
        layers = []
        empty = frozenset(model.qubits if circuit.state else ())
        for _, group in groupby(circuit.placed, lambda block: (block.start, block.stop)):
            blocks = list(group)
            turned = [own.sites for own in blocks if not is_diagonal(own.matrix)]
            staying = empty.difference(*turned, *(own.sites for own in blocks if own.sites[1:]))
            misses = [player.miss([block], staying) for block in blocks]
            pairs = player.parts.neighbouring([block.sites for block in blocks])
            calls = [
                partial(_joint_miss, player, lower, (blocks[a], blocks[b]), staying)
                for a, b in pairs
            ]
            layers.append(_Layer(blocks, misses + side_by_side(calls, cores), empty))
            empty = empty.difference(*turned)
        return layers

    def _figures(
        self, layers: Sequence[_Layer], circuit: Circuit, phases: np.ndarray
    ) -> tuple[float, float]:
        """The error, and its uncertainty."""
        angles = phases - circuit.phases
        turns = {
            site: math.remainder(angles[site], 2 * np.pi)
            for site in np.flatnonzero(angles).tolist()
        }
        add_up = _at_the_start if circuit.state else _at_the_end
        errors = add_up([*layers, _turning(turns)], self.played.model.qubits)
        leakage = sum(max(miss.leakage, 0.0) for layer in layers for miss in layer.misses)
        has_triples = any(len(layer.misses) > len(layer.blocks) + 1 for layer in layers)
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
    for miss in (own for layer in layers for own in layer.misses):
        amplitudes.setdefault(miss.sites, []).append(math.sqrt(max(miss.leakage, 0.0)))
    apart = (sum(np.square(own)) for own in amplitudes.values())
    return sum(min(sum(own) ** 2 - rest, rest) for own, rest in zip(amplitudes.values(), apart))


def _at_the_end(layers: Sequence[_Layer], qubits: Sites) -> ErrorSum:
    errors = ErrorSum(len(qubits))
    for layer in layers:
        for miss in layer.misses:
            errors.add(miss.generator, miss.qubits)
        for block in layer.blocks:
            errors.move_through(block.matrix, block.sites)
    return errors


def _at_the_start(layers: Sequence[_Layer], qubits: Sites) -> ErrorSum:
    """Where all qubits are in level 0. Each stays there until its first gate that turns it."""
    errors = ErrorSum(len(qubits))
    for layer in reversed(layers):
        for block in layer.blocks:
            errors.move_through(block.matrix.conj().T, block.sites)
        for miss in layer.misses:
            errors.add(miss.generator, miss.qubits)
        for site in sorted(layer.empty):
            errors.act_on_level_zero(site)
    return errors


def _turning(angles: Mapping[int, float]) -> _Layer:
    """Virtual Z rotations that the circuit does not have."""
    misses = [_Miss((site,), (site,), np.diag([0, angle]), 0.0) for site, angle in angles.items()]
    return _Layer([], misses, frozenset())


def _best_turns(layers: Sequence[_Layer], qubits: Sites) -> np.ndarray:
    """The Z rotation of each qubit at the end that leaves a state the least error."""
    errors = _at_the_start(layers, qubits)
    ideal = [layer._replace(misses=[]) for layer in layers]
    units = [_at_the_start([*ideal, _turning({site: 1.0})], qubits) for site in qubits]
    curvature = np.array([[one.overlap(other) for other in units] for one in units])
    curvature += np.diag([one.unfollowed for one in units])
    return -np.linalg.lstsq(curvature, [errors.overlap(one) for one in units], _FLAT)[0]


def _joint_miss(
    player: _Player, lower: _Player, pair: Sequence[Placed], empty: Collection[int]
) -> _Miss:
    """What two neighbouring blocks miss together, beyond what each does alone."""
    part = player.parts.of([site for block in pair for site in block.sites])
    if part.whole.dim(part.sites) * 2 ** len(part.qubits) > MAX_PAIR:
        player = lower
    sites, qubits, generator, leakage = player.miss(pair, empty)
    for own in (player.miss([block], empty) for block in pair):
        if own.qubits:
            generator = generator - product([Gate(own.generator, own.qubits)], qubits)
        leakage -= own.leakage
    return _Miss(sites, qubits, generator, leakage)
