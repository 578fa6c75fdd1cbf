"""The strategy "native": a CZ on each edge and a quarter turn of each qubit make any circuit.

Shifting the phase of a qubit's line by t makes ``Z(t) R Z(-t)`` of its quarter turn R, where Z is a
rotation about z. Four such turns make any gate of one qubit exactly, with no new search.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from qutip import gates

from .._model.gates import Barrier, Gate, are_alike, is_diagonal, joined, virtual_z
from .._model.model import Model
from .alone import each_alone, equally_long
from .blocks import WEIGHTS, play_layer, weight_of
from .extras import qiskit_for
from .library import Designed
from .merging import Block, in_layers, merged
from .reading import from_qiskit
from .timeline import Scheduled, Timeline
from .workshop import Order, Workshop

_IDENTITY = np.eye(2, dtype=complex)
_QUARTER = gates.rx(np.pi / 2).full()
_HADAMARD = gates.snot().full()
_CZ = np.diag([1, 1, 1, -1 + 0j])
_CNOT = gates.cnot().full()
_TURNS = 4
#: A quarter turn is played very often, so its goal is this share of that of a CZ.
_TURN_WEIGHT = 0.01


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


def _angles(matrix: np.ndarray) -> list[float]:
    """The phases of four quarter turns that make ``matrix = Z(a) Y(b) Z(c)``, in playing order."""
    special = matrix / np.sqrt(np.linalg.det(matrix) + 0j)
    tilt = 2 * np.arctan2(abs(special[1, 0]), abs(special[1, 1]))
    last = np.angle(special[1, 1]) + np.angle(special[1, 0])
    first = np.angle(special[1, 0]) - np.angle(special[1, 1])
    middle = (first + last - tilt) / 2
    return [first, middle, middle, last]


class _Turner:
    """Gives qubits what they are owed."""

    def __init__(self, timeline: Timeline, goal: float) -> None:
        self._timeline = timeline
        self._goal = goal
        shop = timeline.shop
        model = shop.parts.whole
        self._lines = {site: _line_of(model, site) or (0, 0) for site in model.qubits}
        # On a disc, the turned pulse keeps the bounds too.
        reach = np.minimum(model.upper, -model.lower)
        discs = [(x, y, float(min(reach[x], reach[y]))) for x, y in self._lines.values()]
        limits = (*shop.options.max_magnitude, *(own for own in discs if own[2] < np.inf))
        round_shop = replace(shop, options=replace(shop.options, max_magnitude=limits))
        orders = [Order(Gate(_QUARTER, (site,)), goal) for site in model.qubits]
        self._quarters = dict(zip(model.qubits, equally_long(round_shop, orders)))
        self._slots = len(self._quarters[model.qubits[0]].amps) + shop.pad

    def _shifted(self, site: int, angle: float) -> Designed:
        part = self._timeline.shop.parts.of([site])
        line = self._lines[site]
        columns = [part.controls.index(control) for control in line]
        elements = np.array([part.whole.controls[a][site,].toarray()[1, 0] for a in line])
        amps = self._quarters[site].amps.copy()
        field = amps[:, columns] @ elements * np.exp(1j * angle)
        amps[:, columns] = np.linalg.solve(
            [elements.real, elements.imag], [field.real, field.imag]
        ).T
        return replace(self._quarters[site], amps=amps)

    def settle(self, turned: Sequence[int], beside: Sequence[int], ahead: float = 0.0) -> None:
        """The `turned` qubits end together with those `beside` them, which only wait.

        They are then owed nothing, once they have drifted on for the time `ahead`.
        """
        timeline = self._timeline
        clock = timeline.clock
        length = _TURNS * self._slots
        stop = max(clock[site] + length * (site in turned) for site in (*turned, *beside))
        angles = {}
        for site in turned:
            timeline.wait(site, stop - length)
            drift = timeline.shop.waited(site, ahead)
            angles[site] = _angles(drift.conj().T @ timeline.owed[site])
            timeline.owed[site] = drift
        for turn in range(_TURNS if turned else 0):
            for site in turned:
                frame = virtual_z([-angles[site][turn]])
                gate = Gate(frame @ _QUARTER @ frame.conj().T, (site,))
                timeline.play(Order(gate, self._goal), self._shifted(site, angles[site][turn]))
            for site in set(beside).difference(turned):
                timeline.wait(site, max(stop - (_TURNS - 1 - turn) * self._slots, clock[site]))
        for site in beside:
            timeline.wait(site, stop)


def from_native_gates(
    shop: Workshop, operations: Sequence[Gate | Barrier], goal: float, in_step: bool
) -> Scheduled:
    """With `in_step`, all qubits move from layer to layer together, as always-on couplings need."""
    qubits = shop.parts.whole.qubits
    before: dict[Block, dict[int, np.ndarray]] = {}  # each CZ, with the gates that precede it
    turns = dict.fromkeys(qubits, _IDENTITY)
    for gate in (own for block in merged(operations, 2) for own in _decomposed(block)):
        if len(gate.sites) == 1:
            turns[gate.sites[0]] = gate.matrix @ turns[gate.sites[0]]
        else:
            before[Block([gate], gate.sites)] = {site: turns[site] for site in gate.sites}
            turns |= dict.fromkeys(gate.sites, _IDENTITY)
    layers = in_layers(list(before))
    weights = (
        weight_of([cz.sites for cz in layer], qubits) if in_step else len(layer) for layer in layers
    )
    unit = _on_a_ladder(goal / (sum(weights) + WEIGHTS[1] * (2 * len(before) + len(qubits))))
    timeline = Timeline(shop)
    turner = _Turner(timeline, _TURN_WEIGHT * unit)
    owed = timeline.owed
    for layer in layers:
        orders = [Order(Gate(_CZ, cz.sites), unit) for cz in layer]
        for cz in layer:
            owed |= {site: gate @ owed[site] for site, gate in before[cz].items()}
        groups = (
            [[site for cz in layer for site in cz.sites]]
            if in_step
            else [list(cz.sites) for cz in layer]
        )
        for sites in groups:  # what is diagonal commutes with a CZ, and stays owed
            turner.settle(
                [s for s in sites if not is_diagonal(owed[s])], qubits if in_step else sites
            )
        if in_step:
            play_layer(timeline, orders, unit, None)
        else:
            for order, block in zip(orders, each_alone(shop, orders)):
                timeline.play(order, block)
    owed |= {site: turns[site] @ owed[site] for site in qubits}
    timeline.wait_all(max(timeline.end, shop.timing.rounded(shop.timing.slot_range[0])))
    is_free = shop.options.free_phases
    turner.settle([s for s in qubits if not (is_free and is_diagonal(owed[s]))], qubits, shop.tail)
    return timeline.finished(unit)


def _on_a_ladder(goal: float) -> float:
    """The next lower power of two, so that circuits of like size can share their gates."""
    return float(2 ** np.floor(np.log2(goal)))
