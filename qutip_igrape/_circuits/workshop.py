"""What the design of every block shares: the system's parts, the clock, and the blocks so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from .._inputs.noise import Noise
from .._inputs.options import Options
from .._model.channels import Channel, channels_of
from .._model.gates import Gate, on_each
from .._model.model import Model
from .._model.part import Part, Parts
from .._model.sectors import conserves_quanta
from .._model.terms import Sites
from .._problem.problem import Problem
from .._problem.task import Task
from .._problem.timing import Timing
from .._results import archive
from .._results.result import RECORDS
from .._runtime.workers import Workers
from .._targets.gate import gate_kets
from .library import Designed, Library


def is_always_on(model: Model) -> bool:
    return any(len(sites) > 1 for sites in model.idle)


@dataclass(frozen=True, eq=False)
class Order:
    """A block that is wanted. Its gate is on ascending sites."""

    gate: Gate
    goal: float
    #: The same gate without the phases that it takes over from earlier ones. It names its family.
    nominal: np.ndarray | None = None
    has_free_phases: bool = True  # if it is in a layer
    is_empty: bool = False  # a qubit that waits, and is known to be in level 0


@dataclass(frozen=True, eq=False)
class Workshop:
    parts: Parts
    options: Options
    timing: Timing
    workers: Workers
    seed: int
    libraries: Sequence[Library]
    resting: frozenset[int] = frozenset()  # the controls that these blocks leave at rest
    pair_levels: int = 0  # the extra levels on which pairs of blocks are followed too
    _designed: dict[str, tuple[tuple[Designed, ...], float]] = field(default_factory=dict)
    _by_family: dict[str, tuple[Designed, ...]] = field(default_factory=dict)

    @property
    def is_stopped(self) -> bool:
        return bool(self.workers.monitor.stop_reason)

    @cached_property
    def is_always_on(self) -> bool:
        return is_always_on(self.parts.whole)

    @cached_property
    def pad(self) -> int:
        """The slots after a block, in which its lines ring down."""
        return self.timing.rounded(self.timing.lines._pad) if self.timing.lines else 0

    @cached_property
    def tail(self) -> float:
        """The time after its last slot at which a pulse is judged."""
        lines = self.timing.lines
        return lines._tail * self.timing.dt / lines._fine if lines else 0.0

    @cached_property
    def _drives(self) -> frozenset[int]:
        """The controls that change the number of quanta."""
        model = self.parts.whole
        pairs = enumerate(model.controls)
        return frozenset(a for a, terms in pairs if not conserves_quanta(terms, model.dims))

    @cached_property
    def has_flux_gates(self) -> bool:
        """Are its couplers ancillas that are tuned, with no change in the number of quanta?"""
        model = self.parts.whole
        tuned = (set(model.control_index.touching([s])) - self._drives for s in model.ancillas)
        return bool(model.ancillas) and all(tuned) and conserves_quanta(model.idle, model.dims)

    @cached_property
    def has_detunings(self) -> bool:
        """Can it also turn each qubit about z, with no drive?"""
        model = self.parts.whole
        own = (set(model.control_index.within([site])) - self._drives for site in model.qubits)
        return self.has_flux_gates and all(own)

    def needs_no_drive(self, gate: Gate) -> bool:
        """Flux makes a gate that conserves the quanta, on a small part of the space."""
        quanta = np.array([index.bit_count() for index in range(len(gate.matrix))])
        is_conserving = abs(gate.matrix[quanta[:, None] != quanta]).max() < 1e-9
        can_turn = self.has_detunings or self.options.free_phases
        return bool(self.has_flux_gates and can_turn and is_conserving)

    def without_drives(self) -> "Workshop":
        """Nothing then climbs the ladders, so the blocks need no extra levels."""
        return replace(self, resting=self._drives, options=replace(self.options, extra_levels=0))

    def waited(self, site: int, time: float) -> np.ndarray:
        return self.parts.of([site]).waited(time, self.options.basis)

    def task(self, order: Order, slots: int | None, empty: Sites = (), **changes: Any) -> Task:
        """For a block that makes its gate by the end of its pad, if its `empty` qubits are so."""
        part = self.parts.of(order.gate.sites)
        matrix = order.gate.matrix
        if left := self.pad * self.timing.dt - self.tail:
            matrix = on_each([self.waited(site, -left) for site in part.qubits]) @ matrix
        own: dict[str, Any] = {"fid_err_targ": order.goal, "num_tslots": slots} | changes
        options = replace(self._options_of(part), **own)
        model = part.model.holding(np.isin(part.controls, list(self.resting)))
        return Task(model, options, *gate_kets(matrix, model, tuple(map(part.sites.index, empty))))

    def _options_of(self, part: Part) -> Options:
        options = self.options
        noises: list[Noise] = []
        count = len(part.whole.controls)
        owners = [*part.controls, *(count + coupler for coupler in part.couplers)]
        names = {-1: -1} | {owner: place for place, owner in enumerate(owners)}
        for noise in options.noise:
            felt = {names[k]: part.renumbered(t) for k, t in noise.parts.items() if k in names}
            if felt := {owner: terms for owner, terms in felt.items() if any(terms)}:
                noises.append(replace(noise, name=str(len(noises)), parts=felt))
        offsets = (
            tuple(own[site] for site in part.sites) if isinstance(own, tuple) else own
            for own in options.freq_offsets
        )
        channels = [own.controls[0] in part.controls for own in self._channels]
        scales = (
            tuple(compress(own, channels)) if isinstance(own, tuple) else own
            for own in options.amp_scales
        )
        bandwidth = options.bandwidth
        if isinstance(bandwidth, tuple):
            bandwidth = tuple(bandwidth[control] for control in part.controls)
        levels = ((part.sites.index(s), n) for s, n in options.levels_by_site if s in part.sites)
        return replace(
            options,
            amp_scales=tuple(scales) if options.weights else tuple(dict.fromkeys(scales)),
            bandwidth=bandwidth,
            levels_by_site=tuple(levels),
            strategy="auto",
            seed=None,
            dt=self.timing.dt,
            evo_time=None,
            free_phases=False,
            electronics=part.lines(options.electronics),
            max_magnitude=part.pairs(options.max_magnitude),
            freq_offsets=tuple(offsets),
            ensemble=tuple(own.of(part.qubits).model for own in self._members),
            c_ops=part.operators(options.c_ops),
            penalties=part.operators(options.penalties),
            noise=tuple(noises),
            extra_levels=options.extra_levels if max(part.model.dims) > 2 else None,
        )

    @cached_property
    def _channels(self) -> list[Channel]:
        return channels_of(self.parts.whole)

    @cached_property
    def _members(self) -> list[Parts]:
        return list(map(Parts, self.options.ensemble))

    def first_slots(self, order: Order) -> int:
        """With which the search for this block's duration would begin."""
        problem = Problem(self.task(order, None))
        (window,) = problem.plan.stages[0]
        working = problem.working_slots(window, problem.extra_levels.count > 0)
        return self.timing.rounded(working + problem.timing.overhead(padded=False))

    def key_of(self, tasks: Sequence[Task]) -> str:
        facts: list[object] = []
        for task in tasks:
            options = replace(task.options, fid_err_targ=0.0, ensemble=())
            for model in (task.model, *task.options.ensemble):
                facts += [
                    model.without_functions(),
                    *(f.values(f.probes()) for f in model.nonlinear),
                ]
            facts += [options, _rounded(task.target.tensor)]  # type: ignore[union-attr]
        return archive.fingerprint(tuple(facts), RECORDS)

    def family_of(self, orders: Sequence[Order], kind: str) -> str:
        facts: list[object] = [kind, self.timing.dt]
        for order in orders:
            matrix = order.gate.matrix if order.nominal is None else order.nominal
            facts += [order.gate.sites, self.parts.of(order.gate.sites).controls, _rounded(matrix)]
        return archive.fingerprint(tuple(facts), RECORDS)

    def seed_for(self, key: str) -> int:
        """A block's own, so that it does not depend on when or where it is designed."""
        return (self.seed + int(key[:15], 16)) % 2**63

    def known(self, key: str, goal: float) -> tuple[Designed, ...] | None:
        """Blocks that meet the goal; or those that missed it, if it has been tried in this run."""
        own, tried = self._designed.get(key, (None, np.inf))
        if own and min(sum(block.error for block in own), tried) <= goal:
            return own
        return next(filter(None, (library.designed(key, goal) for library in self.libraries)), None)

    def similar(self, family: str) -> tuple[Designed, ...] | None:
        """From an earlier round of this run, or from a library."""
        found = (library.similar(family) for library in self.libraries)
        return self._by_family.get(family) or next(filter(None, found), None)

    def keep(self, key: str, family: str, blocks: Sequence[Designed], goal: float) -> None:
        if not self.is_stopped:
            self._designed[key] = tuple(blocks), goal
            self._by_family[family] = tuple(blocks)
            for library in self.libraries:
                library.add(key, family, blocks)

    def nothing(self, order: Order, slots: int | None) -> Designed:
        """What stands for a block once the run is stopped."""
        part = self.parts.of(order.gate.sites)
        amps = np.zeros((slots or self.timing.quantum, len(part.controls)))
        return Designed(amps, np.zeros(len(part.qubits)), 1.0)


def _rounded(array: np.ndarray) -> np.ndarray:
    """Without its global phase and its last bits."""
    sizes = abs(array).round(6)
    first = array.flat[np.argmax(sizes)]
    return (array * abs(first) / first).round(9) + 0.0
