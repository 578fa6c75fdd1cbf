"""A layer's blocks, improved together so that their always-on couplings do no harm.

The cost is a sum over *clusters*: each pair of neighbouring blocks, and blocks alone. It grows
only in proportion to the register.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
from scipy.optimize import Bounds

from .._control.evolution import SearchDynamics
from .._control.parameters import ParameterMap
from .._control.partitioned import PartitionedBFGS
from .._control.total import TotalCost
from .._control.waveforms import Basis, Held, Waveform
from .._engine.parallel import side_by_side
from .._model.part import Part
from .._problem.goal import Goal
from .._runtime.monitor import Monitor, Progress, Stopped

#: The cheap models are corrected so many times, and aim at this share of the goal.
_ROUNDS = 4
_AIM = 0.9
#: It has stalled when, at the rate of so many iterations, it would need more than so many.
_WINDOW = 30
_PATIENCE = 600
#: A block stays as it is if all its clusters begin within this share of their goals.
_GOOD = 0.5


class Cluster:
    """The error of a gate on one part of the register, as a function of the samples that are
    sent."""

    def __init__(self, part: Part, goal: Goal, slots: int, monitor: Monitor) -> None:
        self.part = part
        #: Those of the whole system that it varies.
        self.controls = [part.controls[control] for control in goal.drive.sent]
        self.phases = np.zeros(len(goal.objective.readout.numbers))
        self.error = math.inf
        self.goal = goal.wanted
        self._monitor = monitor
        drive = replace(goal.drive, ramp=0, margin=0)
        self._samples = Held(Basis(tuple(range(slots + 1)), slots), drive.limits, drive.dt)
        problem = replace(goal.problem(slots), parameters=ParameterMap(drive, self._samples))
        self._objective = goal.objective
        self.has_twins = goal.objective.twins is not None
        self._dynamics = SearchDynamics(problem, self._pause, 1)

    def _pause(self) -> None:
        if self._monitor.stop_reason:
            raise Stopped

    def _variables(self, amps: np.ndarray) -> np.ndarray:
        return (amps[:, self.controls] / self._samples.unit).ravel()

    def correct(self, amps: np.ndarray, tolerance: float) -> None:
        """Make its cheap model right on this pulse, and find its true error and phases there."""
        dynamics = self._dynamics
        variables = self._variables(amps)
        if self.error == math.inf:
            dynamics.calibrate(variables, tolerance)
        finals = dynamics.correct(variables) if dynamics.is_rough else dynamics.finals(variables)
        self.phases = self._objective.best_phases(finals, self.phases)
        self.error = self._objective(finals, self.phases).error

    def cost(self, amps: np.ndarray, phases: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """With its slopes by its own samples [slot, control], and by its `phases`."""
        flow = self._dynamics.flow()
        parameters = self._dynamics.parameters
        total = TotalCost(flow, parameters, self._objective)
        coefficients = total.move_to(np.append(self._variables(amps), phases))
        flow.propagate(coefficients, parameters.taus, for_gradient=True)
        value = total.evaluate()
        self.error = total.error
        slopes, by_phases = np.split(total.gradient(), [len(amps) * len(self.controls)])
        return value, slopes.reshape(len(amps), -1) / self._samples.unit, by_phases


@dataclass
class Joint:
    """The first clusters are the blocks, each with its waveform. Those of the `pairs` follow.

    A pair names only one block if the other is a qubit that gets no pulse.
    """

    waveforms: Sequence[Waveform]
    variables: list[np.ndarray]  # of each waveform
    clusters: Sequence[Cluster]
    pairs: Sequence[tuple[int, ...]]
    monitor: Monitor
    cores: int

    @cached_property
    def _blocks(self) -> list[tuple[int, ...]]:
        """Of each cluster."""
        return [*((block,) for block in range(len(self.waveforms))), *self.pairs]

    @cached_property
    def _moving(self) -> set[int]:
        poor = (own.error > _GOOD * own.goal for own in self.clusters)
        return set().union(*compress(self._blocks, poor))

    @cached_property
    def _changing(self) -> list[int]:
        """The clusters with a block that moves."""
        return [k for k, own in enumerate(self._blocks) if self._moving.intersection(own)]

    @cached_property
    def _followed(self) -> list[int]:
        """The clusters whose errors are lowered. A pair knows all that its blocks do alone, and
        more of their neighbours; but only a block has twins."""
        paired = {block for pair in self.pairs for block in pair}
        return [k for k in self._changing if k not in paired or self.clusters[k].has_twins]

    @property
    def errors(self) -> np.ndarray:
        """Each block's own, and its share of what each of its pairs has beyond its two parts."""
        count = len(self.waveforms)
        alone = np.array([cluster.error for cluster in self.clusters[:count]])
        for pair, cluster in zip(self.pairs, self.clusters[count:]):
            for block in set(pair).difference(self._followed):
                alone[block] = min(alone[block], cluster.error / 2)
        errors = alone.copy()
        for pair, cluster in zip(self.pairs, self.clusters[count:]):
            errors[list(pair)] += max(cluster.error - alone[list(pair)].sum(), 0.0) / len(pair)
        return errors

    def phases(self, block: int) -> np.ndarray:
        """Of a block's qubits: its own, and what each neighbour adds."""

        def seen_by(cluster: Cluster) -> np.ndarray:
            return cluster.phases[[cluster.part.qubits.index(site) for site in qubits]]

        qubits = self.clusters[block].part.qubits
        if not len(self.clusters[block].phases):
            return np.zeros(len(qubits))
        alone = seen_by(self.clusters[block])
        total = alone.copy()
        for pair, cluster in zip(self.pairs, self.clusters[len(self.waveforms) :]):
            if block in pair:
                total += np.angle(np.exp(1j * (seen_by(cluster) - alone)))
        return total

    def sent(self, block: int) -> np.ndarray:
        """[slot, control of the block's part]."""
        return self._amps(self.variables)[:, self.clusters[block].part.controls]

    def _amps(self, variables: Sequence[np.ndarray]) -> np.ndarray:
        """[slot, control of the whole system]."""
        whole = self.clusters[0].part.whole
        amps = np.zeros((self.waveforms[0].basis.slots, len(whole.controls)))
        for waveform, own, cluster in zip(self.waveforms, variables, self.clusters):
            amps[:, cluster.controls] = waveform.basis.spread(waveform.values(own))
        return amps

    def _split(self, point: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        sizes = [*map(len, self.variables), *(len(cluster.phases) for cluster in self.clusters)]
        parts = np.split(point, np.cumsum(sizes)[:-1])
        return parts[: len(self.variables)], parts[len(self.variables) :]

    @property
    def _point(self) -> np.ndarray:
        return np.concatenate([*self.variables, *(own.phases for own in self.clusters)])

    def _movers(self, cluster: int) -> list[int]:
        return [block for block in self._blocks[cluster] if block in self._moving]

    @cached_property
    def _optimiser(self) -> PartitionedBFGS:
        variables, phases = self._split(np.arange(len(self._point)))
        reads = [
            np.concatenate([*(variables[block] for block in self._movers(k)), phases[k]])
            for k in self._followed
        ]
        lower, upper = map(np.concatenate, zip(*(own.bounds() for own in self.waveforms)))
        free = np.full(sum(map(len, phases)), np.inf)
        return PartitionedBFGS(reads, Bounds(np.append(lower, -free), np.append(upper, free)))

    def _cost(self, point: np.ndarray) -> tuple[float, Sequence[np.ndarray]]:
        """With each followed cluster's slopes by the variables of its blocks, and by its phases."""
        variables, phases = self._split(point)
        amps = self._amps(variables)

        def term(number: int) -> tuple[float, np.ndarray]:
            cluster = self.clusters[number]
            value, by_amps, by_phases = cluster.cost(amps, phases[number])
            slopes = []
            for block in self._movers(number):
                waveform = self.waveforms[block]
                columns = list(map(cluster.controls.index, self.clusters[block].controls))
                by_values = waveform.basis.matrix.T @ by_amps[:, columns]
                slopes.append(waveform.pull_back(variables[block], by_values[..., None])[:, 0])
            return value, np.concatenate([*slopes, by_phases])

        values, slopes = zip(*side_by_side([partial(term, k) for k in self._followed], self.cores))
        return sum(values), slopes

    def improve(self, goal: float) -> None:
        """Until the layer's error meets the goal, or stalls."""
        with suppress(Stopped):
            self._correct(goal, range(len(self.clusters)))
            for _ in range(_ROUNDS):
                if self.errors.sum() <= goal or not self._moving:
                    return
                has_stalled = self._descend(_AIM * goal)
                self._correct(goal, self._changing)
                if has_stalled:
                    return

    def _correct(self, goal: float, numbers: Sequence[int]) -> None:
        amps = self._amps(self.variables)
        side_by_side([partial(self.clusters[k].correct, amps, goal) for k in numbers], self.cores)

    def _descend(self, aim: float) -> bool:
        """Did it stall?"""
        history: list[float] = []
        sites = tuple(sorted({site for own in self.clusters for site in own.part.qubits}))

        def is_done(point: np.ndarray) -> bool:
            self.variables, phases = self._split(point.copy())
            for cluster, own in zip(self.clusters, phases):
                cluster.phases = own
            history.append(error := float(self.errors.sum()))
            is_stopped = self.monitor.report(
                Progress(0, 1, sites, "cost", len(history), error, aim, 0)
            )
            gain = math.log(history[-_WINDOW:][0] / error) / _WINDOW
            is_slow = len(history) > _WINDOW and gain * _PATIENCE < math.log(error / aim)
            return bool(is_stopped or is_slow or error <= aim)

        self._optimiser.descend(self._cost, self._point, is_done)
        return not history or history[-1] > aim
