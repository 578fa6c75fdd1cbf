"""A circuit's pulse as it grows, with what each qubit is still owed."""

import math
from dataclasses import dataclass, field

import numpy as np

from .._model.gates import Gate, are_alike, is_diagonal, on_each, virtual_z
from .._model.pulse import Piece, Pulse
from .._results.step import Step
from .._targets.circuit import Circuit, Placed
from .alone import equally_long, turn_slots
from .layers import layer_of
from .library import Designed
from .workshop import Order, Workshop

_IDENTITY = np.eye(2, dtype=complex)


@dataclass(frozen=True, eq=False)
class Scheduled:
    pulse: Pulse
    steps: tuple[Step, ...]
    circuit: Circuit


@dataclass
class Timeline:
    """At all times, the circuit so far is the pulse so far, and then each qubit's `owed` gate.

    A qubit comes to be owed a gate by waiting under its drift, or by a block with free phases.
    """

    shop: Workshop
    empty: set[int] = field(default_factory=set)  # the qubits that are known to be in level 0
    owed: dict[int, np.ndarray] = field(init=False)
    clock: dict[int, int] = field(init=False)  # the slot from which each qubit is free
    _pieces: list[Piece] = field(default_factory=list)
    _steps: list[Step] = field(default_factory=list)
    _placed: list[Placed] = field(default_factory=list)

    def __post_init__(self) -> None:
        qubits = self.shop.parts.whole.qubits
        self.owed = dict.fromkeys(qubits, _IDENTITY)
        self.clock = dict.fromkeys(qubits, 0)

    @property
    def end(self) -> int:
        return max(self.clock.values())

    def wait(self, site: int, until: int) -> None:
        if until > self.clock[site]:
            dt = self.shop.timing.dt
            self._drift(site, self.clock[site] * dt, until * dt)
            self.clock[site] = until

    def wait_all(self, until: int) -> None:
        for site in self.clock:
            self.wait(site, until)

    def _drift(self, site: int, start: float, stop: float) -> None:
        turn = self.shop.waited(site, stop - start)
        self._placed.append(Placed((site,), turn, start, stop))
        self.owed[site] = self.owed[site] @ turn.conj().T

    def order(self, gate: Gate, goal: float) -> Order:
        """For a gate that first gives its qubits what they are owed. They wait for each other."""
        start = max(self.clock[site] for site in gate.sites)
        for site in gate.sites:
            self.wait(site, start)
        owed = on_each([self.owed[site] for site in gate.sites])
        self.owed |= dict.fromkeys(gate.sites, _IDENTITY)
        return Order(Gate(gate.matrix @ owed, gate.sites), goal, gate.matrix)

    def play(self, order: Order, block: Designed) -> None:
        """Its qubits must be free from one slot. What they are owed must commute with it."""
        shop = self.shop
        sites = order.gate.sites
        part = shop.parts.of(sites)
        start = self.clock[sites[0]]
        stop = start + len(block.amps) + shop.pad
        dt = shop.timing.dt
        played = virtual_z(-block.phases) @ order.gate.matrix
        self._placed.append(Placed(sites, played, start * dt, stop * dt))
        if not is_diagonal(played):
            self.empty.difference_update(sites)
        piece = Piece(start, part.controls, part.couplers, block.amps)
        self._pieces.append(piece)
        self._steps.append(self._step(order, block, piece))
        for site, phase in zip(sites, block.phases):
            self.owed[site] = self.owed[site] @ virtual_z([phase])
            self.clock[site] = stop

    def _step(self, order: Order, block: Designed, piece: Piece) -> Step:
        sites = order.gate.sites
        earlier = (step for step in reversed(self._steps) if not set(step.sites).isdisjoint(sites))
        return Step(
            stage=next((step.stage + 1 for step in earlier), 0),
            sites=sites,
            subsystem=sites,
            cost_name="block",
            start=piece.start,
            controls=piece.controls,
            couplers=piece.couplers,
            amps=piece.amps + self.shop.parts.whole.rest[list(piece.controls)],
            cost=block.error,
            goal=order.goal,
            converged=block.error <= order.goal,
            cost_history=np.array([block.error]),
            guide_iterations=0,
            _dt=self.shop.timing.dt,
            _backwards=False,
            _final=np.zeros(0),
            _record={},
        )

    def _is_settled(self, matrix: np.ndarray) -> bool:
        """Can a qubit be left with this owed to it?"""
        is_free = self.shop.options.free_phases
        return is_diagonal(matrix) if is_free else are_alike(matrix, _IDENTITY)

    def finished(self, goal: float) -> Scheduled:
        """A last layer gives each qubit what it is owed, within this `goal`, if any needs that."""
        shop = self.shop
        timing = shop.timing
        self.wait_all(max(self.end, timing.rounded(timing.slot_range[0])))
        # The pulse is judged once its lines have died out, so the qubits drift on until then.
        ahead = {site: shop.waited(site, -shop.tail) for site in self.owed}
        due = {site: ahead[site] @ owed for site, owed in self.owed.items()}
        if not all(map(self._is_settled, due.values())):
            is_spared = (are_alike(due[site], _IDENTITY) and self._is_still(site) for site in due)
            moved = (
                site for site, spared in zip(due, is_spared) if shop.is_always_on or not spared
            )
            orders = [Order(Gate(due[site], (site,)), goal, _IDENTITY, False) for site in moved]
            design = layer_of if shop.is_always_on else equally_long
            for order, block in zip(orders, design(shop, orders, turn_slots(shop, orders))):
                self.play(order, block)
                self.owed[order.gate.sites[0]] = ahead[order.gate.sites[0]].conj().T
        self.wait_all(timing.total or self.end)
        end = self.end
        for site in self.owed if shop.tail else ():
            self._drift(site, end * timing.dt, end * timing.dt + shop.tail)
        phases = np.zeros(len(shop.parts.whole.dims))
        for site, owed in self.owed.items() if shop.options.free_phases else ():
            phases[site] = math.remainder(np.angle(owed[0, 0] / owed[1, 1]), 2 * np.pi)
        pieces = tuple(sorted(self._pieces, key=lambda piece: piece.start))
        placed = tuple(sorted(self._placed, key=lambda block: (block.start, block.stop)))
        return Scheduled(Pulse(timing.dt, end, pieces), tuple(self._steps), Circuit(placed, phases))

    def _is_still(self, site: int) -> bool:
        """Does its drift leave its qubit as it is?"""
        return are_alike(self.shop.waited(site, 100 * self.shop.timing.dt), _IDENTITY)
