"""The strategy "native": a CZ on each edge and a quarter turn of each qubit make any circuit.

Shifting the phase of a qubit's line by t makes ``Z(t) R Z(-t)`` of its quarter turn R, where Z is a
rotation about z. Two such turns make any gate of one qubit but for a last Z, with no new search.
That Z is virtual: it commutes with a CZ, and only shifts the phases of later turns. Four turns make
the gate exactly.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from qutip import gates

from .._model.gates import Barrier, Gate, are_alike, is_diagonal, joined, virtual_z
from .._model.model import Model, frequency_of
from .alone import each_alone, equally_long
from .blocks import WEIGHTS, play_layer, weight_of
from .extras import qiskit_for
from .layers import among_waiting
from .library import Designed
from .merging import Block, are_crowded, in_layers, merged
from .reading import from_qiskit
from .timeline import Scheduled, Timeline
from .workshop import Order, Workshop

_IDENTITY = np.eye(2, dtype=complex)
_QUARTER = gates.rx(np.pi / 2).full()
_HADAMARD = gates.snot().full()
_CZ = np.diag([1, 1, 1, -1 + 0j])
_CNOT = gates.cnot().full()
_EXACT_TURNS = 4
#: A turn must be so many times slower than the beat with any neighbour, which it would disturb.
_SLOWER = 5.0
#: And it gets so many times its least duration.
_TURN_ROOM = 1.4
#: A quarter turn is played very often, so its own goal is this share of that of a CZ.
_TURN_WEIGHT = 0.01


def is_turnable(model: Model) -> bool:
    return all(_line_of(model, site) for site in model.qubits)


def require_turnable(model: Model) -> None:
    for site in model.qubits:
        if _line_of(model, site) is None:
            raise ValueError(
                f"strategy 'native' turns each qubit by the phase of its line, but site {site} has "
                "no x/y pair of its own on a diagonal drift. Give strategy='blocks'."
            )


def _line_of(model: Model, site: int) -> tuple[int, int] | None:
    own = model.control_index.within([site])
    pair = next((pair for pair in model.quadratures if pair[0] in own), None)
    drift = model.idle.get((site,))
    return pair if drift is None or (drift.row == drift.col).all() else None


def _decomposed(block: Block) -> Iterator[Gate]:
    """As gates of one qubit, and the fewest CZs."""
    pairs = [gate for gate in block.parts if len(gate.sites) == 2]
    is_plain = all(are_alike(own.matrix, _CZ) or are_alike(own.matrix, _CNOT) for own in pairs)
    if not (is_plain and len(pairs) <= 2):
        qiskit_for("strategy 'native', on gates other than CNOT and CZ,")
        from qiskit.circuit.library import CZGate
        from qiskit.synthesis import TwoQubitBasisDecomposer

        circuit = TwoQubitBasisDecomposer(CZGate())(block.gate.matrix, approximate=False)
        for gate in from_qiskit(circuit, 2):
            assert isinstance(gate, Gate)
            yield joined([Gate(gate.matrix, tuple(block.sites[1 - k] for k in gate.sites))])
        return
    for gate in block.parts:
        around = (
            [Gate(_HADAMARD, gate.sites[1:])]
            if gate in pairs and not is_diagonal(gate.matrix)
            else []
        )
        yield from (*around, Gate(_CZ, block.sites) if gate in pairs else gate, *around)


def _turn(angle: float) -> np.ndarray:
    return virtual_z([-angle]) @ _QUARTER @ virtual_z([angle])


def _angles(matrix: np.ndarray, is_exact: bool) -> list[float]:
    """The phases of the fewest quarter turns that make ``Z(last) Y(tilt) Z(-first)``, in order."""
    special = matrix / np.sqrt(np.linalg.det(matrix) + 0j)
    tilt = 2 * np.arctan2(abs(special[1, 0]), abs(special[1, 1]))
    last = np.angle(special[1, 1]) + np.angle(special[1, 0])
    first = np.angle(special[1, 0]) - np.angle(special[1, 1])
    if is_exact:
        middle = (first + last - tilt) / 2
        return [first, middle, middle, last]
    if tilt < 1e-9:
        return []
    if abs(tilt - np.pi / 2) < 1e-9:
        return [first + np.pi / 2]
    return [first + np.pi, first + tilt]


class _Turner:
    """Gives qubits what they are owed."""

    def __init__(self, timeline: Timeline, unit: float) -> None:
        """`unit` is the goal of a CZ."""
        self._timeline = timeline
        self._goal = WEIGHTS[1] * unit
        shop = timeline.shop
        self._model = model = shop.parts.whole
        self._lines = {site: _line_of(model, site) or (0, 0) for site in model.qubits}
        # On a disc, the turned pulse keeps the bounds too.
        peaks = {site: self._peak(site) for site in model.qubits}
        discs = [(*self._lines[site], peak) for site, peak in peaks.items()]
        limits = (*shop.options.max_magnitude, *discs)
        # Only the lines follow a shift of phase. Any other control would move the couplings.
        others = frozenset(range(len(model.controls))).difference(*self._lines.values())
        options = replace(shop.options, max_magnitude=limits)
        round_shop = replace(shop, options=options, resting=others)
        least = max(np.pi / 4 / peak / abs(self._elements(site)[0]) for site, peak in peaks.items())
        working = max(math.ceil(_TURN_ROOM * least / shop.timing.dt), 4)
        slots = shop.timing.rounded(working + shop.timing.overhead(padded=False))
        orders = [Order(Gate(_QUARTER, (site,)), _TURN_WEIGHT * unit) for site in model.qubits]
        quarters = equally_long(round_shop, orders, slots, free_phases=True)
        self._quarters = {
            site: among_waiting(round_shop, replace(order, goal=self._goal), alone)
            for site, order, alone in zip(model.qubits, orders, quarters)
        }
        self._slots = len(quarters[0].amps) + shop.pad

    def _elements(self, site: int) -> np.ndarray:
        """``<1|H|0>`` of its two controls."""
        return np.array([self._model.controls[a][site,].toarray()[1, 0] for a in self._lines[site]])

    def _peak(self, site: int) -> float:
        shop = self._timeline.shop
        model = self._model
        line = list(self._lines[site])
        reach = np.minimum(np.minimum(model.upper, -model.lower), shop.timing.scales.amps)[line]
        own = frequency_of(model, site)
        beats = (abs(frequency_of(model, other) - own) for other in shop.parts.coupled_to([site]))
        is_exchanged = shop.timing.scales.needs_carriers((site,)) or model.ancillas
        slowest = min(beats, default=np.inf) if is_exchanged else np.inf
        return float(min(*reach, slowest / _SLOWER / abs(2 * self._elements(site)[0])))

    def _play(self, site: int, angle: float) -> None:
        """Its quarter turn, with the phase of its line shifted by this angle."""
        timeline = self._timeline
        part = timeline.shop.parts.of([site])
        quarter = self._quarters[site]
        columns = [part.controls.index(control) for control in self._lines[site]]
        elements = self._elements(site)
        amps = quarter.amps.copy()
        field = amps[:, columns] @ elements * np.exp(1j * angle)
        amps[:, columns] = np.linalg.solve(
            [elements.real, elements.imag], [field.real, field.imag]
        ).T
        gate = virtual_z(-quarter.phases) @ _turn(angle)
        timeline.play(
            Order(Gate(gate, (site,)), self._goal), Designed(amps, np.zeros(1), quarter.error)
        )
        timeline.owed[site] = timeline.owed[site] @ gate.conj().T

    def settle(self, sites: Sequence[int], is_exact: bool = False) -> None:
        """These qubits end together, owed only a Z; or, if `is_exact`, nothing at the pulse's
        end."""
        timeline = self._timeline
        shop = timeline.shop
        clock = timeline.clock
        counts = {site: len(_angles(timeline.owed[site], is_exact)) for site in sites}
        stop = max(clock[site] + counts[site] * self._slots for site in sites)
        for site in sites:
            # It waits one turn at a time, as the check of coupled qubits needs.
            for left in range(max(counts.values()), counts[site] - 1, -1):
                timeline.wait(site, stop - left * self._slots)
            (lag,) = self._quarters[site].phases  # a Z that follows each of its turns
            later = shop.waited(site, shop.tail) @ virtual_z([-_EXACT_TURNS * lag])
            wanted = later.conj().T @ timeline.owed[site] if is_exact else timeline.owed[site]
            for number, angle in enumerate(_angles(wanted, is_exact)):
                self._play(site, angle + number * lag)


def from_native_gates(
    shop: Workshop,
    operations: Sequence[Gate | Barrier],
    goal: float,
    in_step: bool,
    first_phases: np.ndarray | None = None,
) -> Scheduled:
    """With `in_step`, all qubits move from layer to layer together, as always-on couplings need.

    `first_phases` are given if all qubits start in level 0. They are virtual Z rotations before the
    circuit, which then do nothing but shift the phases at its end.
    """
    qubits = shop.parts.whole.qubits
    before: dict[Block, dict[int, np.ndarray]] = {}  # each CZ, with the gates that precede it
    turns = dict.fromkeys(qubits, _IDENTITY)
    for gate in (own for block in merged(operations, 2) for own in _decomposed(block)):
        if len(gate.sites) == 1:
            turns[gate.sites[0]] = gate.matrix @ turns[gate.sites[0]]
        else:
            before[Block([gate], gate.sites)] = {site: turns[site] for site in gate.sites}
            turns |= dict.fromkeys(gate.sites, _IDENTITY)
    clash = partial(are_crowded, near=shop.parts.coupled_to) if shop.has_flux_gates else None
    layers = in_layers(list(before), clash)
    weights = (
        weight_of(shop, [cz.sites for cz in layer]) if in_step else len(layer) for layer in layers
    )
    last_turns = len(qubits) if first_phases is None else 1
    unit = goal / (sum(weights) + WEIGHTS[1] * (2 * len(before) + last_turns))
    timeline = Timeline(shop)
    owed = timeline.owed
    after: dict[Block, dict[int, np.ndarray]] = {cz: {} for cz in before}
    if first_phases is None:
        unit = _on_a_ladder(unit)
    else:
        owed |= {site: virtual_z([first_phases[site]]) for site in qubits}
        timeline.empty.update(qubits if shop.has_flux_gates else ())
        _bring_forward(before, after, turns)
    turner = _Turner(timeline, unit)
    least = 0
    for layer in layers:
        orders = [Order(Gate(_CZ, cz.sites), unit) for cz in layer]
        for cz in layer:
            owed |= {site: gate @ owed[site] for site, gate in before[cz].items()}
        for sites in [qubits] if in_step else [cz.sites for cz in layer]:
            turner.settle(sites)
        if in_step:
            slots = play_layer(timeline, orders, unit, None, least)
            least = slots if shop.has_flux_gates else 0  # such layers are much alike
        else:
            for order, block in zip(orders, each_alone(shop, orders)):
                timeline.play(order, block)
        for cz in layer:
            owed |= {site: gate @ owed[site] for site, gate in after[cz].items()}
    owed |= {site: turns[site] @ owed[site] for site in qubits}
    timeline.wait_all(max(timeline.end, shop.timing.rounded(shop.timing.slot_range[0])))
    turner.settle(qubits, is_exact=not (shop.options.free_phases or shop.has_detunings))
    return timeline.finished(unit)


def _bring_forward(
    before: dict[Block, dict[int, np.ndarray]],
    after: dict[Block, dict[int, np.ndarray]],
    last_turns: dict[int, np.ndarray],
) -> None:
    """Each gate of one qubit moves up to the CZ that precedes it. A qubit then waits in the basis
    of the state that is being made, where the ZZ of its neighbours often does no harm."""
    following = dict.fromkeys(last_turns, last_turns)  # where each qubit's next gate stands
    for cz in reversed(before):
        for site in cz.sites:
            after[cz][site] = following[site][site]
            following[site][site] = _IDENTITY
            following[site] = before[cz]


def _on_a_ladder(goal: float) -> float:
    """The next lower power of two, so that circuits of like size can share their gates."""
    return float(2 ** np.floor(np.log2(goal)))
