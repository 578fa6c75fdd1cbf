"""GRAPE on a matrix product state. The model is refined as the search converges.

The gradient leaves out the truncation, so a descent ends where that is as large as the slope. The
next one then has a larger bond, and more knots.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._control.flow import Flow
from .._control.interpolated import Interpolated
from .._control.total import TotalCost
from .._control.waveforms import Held
from .._engine.chain import ChainPropagator
from .._model.chain import MAX_NEGLECTED, bond_of_state
from .._problem.chain import ChainTrajectory
from .._problem.goal import Goal
from .._qtrl.dynamics import DynamicsMatrixFree
from .._qtrl.fidcomp import FidCompObjective
from .._qtrl.optimizer import Halt, StepOptimizer
from .._results.step import Solution
from .._runtime.log import log
from .._runtime.monitor import Monitor, Progress, Stopped

_FIRST_BOND = 4
_GROWTH = 1.4
#: Radians of the fastest site in a step: at first, and then for an error of 1%.
_FIRST_ANGLE = 2.4
_ANGLE = 1.2
#: A descent ends once so many iterations gain less than this share of the error.
_WINDOW = 10
_SLOW = 0.02
#: The bond grows while the weight that is dropped is over this share of the error.
_DROPPED_SHARE = 0.1
#: With so much dropped at the largest bond, the state means nothing.
OUTGROWN = 0.3
_MAX_ROUNDS = 10
#: Of the goal. It leaves room for the model's own error.
_AIM = 0.8


class ChainDescent:
    def __init__(
        self, goal: Goal, slots: int, guess: np.ndarray | None, seed: int, monitor: Monitor
    ) -> None:
        (trajectory,) = goal.trajectories
        assert isinstance(trajectory, ChainTrajectory)
        self._goal = goal
        self._trajectory = trajectory
        self._monitor = monitor
        self._parameters = goal.problem(slots, guess).parameters
        fine = self._parameters.waveform
        assert isinstance(fine, Held)
        has_room = guess is None and 2 * goal.policy.knots <= fine.basis.runs
        self._waveform = Interpolated(fine, goal.policy.knots) if has_room else fine
        ends = (trajectory.initial, trajectory.target)
        needed = max(bond_of_state(state, trajectory.line.model) for state in ends)
        self._bond = min(max(_FIRST_BOND, needed), trajectory.max_bond)
        self._angle = _FIRST_ANGLE
        self._neglected = MAX_NEGLECTED
        self._starts = [self._waveform.fit(amps) for amps in goal.passages(slots)]
        self._starts.append(self._waveform.random(np.random.default_rng(seed), 1.0))
        if guess is not None:
            self._starts = [self._waveform.fit(guess)]
        self._variables = self._starts[0]
        self._history: list[float] = []
        self._dropped = 0.0
        self._calls = 0

    def _pause(self) -> None:
        if self._monitor.stop_reason:
            raise Stopped

    def _computer(self) -> tuple[FidCompObjective, ChainPropagator]:
        own = self._trajectory
        line = own.line
        parameters = replace(self._parameters, waveform=self._waveform)
        steps = math.ceil(line.duration * parameters.drive.rate / self._angle)
        ends = (line.as_array(state, self._bond) for state in (own.initial, own.target))
        start, aim = ends
        chain = line.chain(line.width_for(self._neglected))
        propagator = ChainPropagator(chain, start, aim, steps, self._pause, self._monitor.cores)
        flow = Flow([own], [propagator])
        dynamics = DynamicsMatrixFree(flow, parameters.taus, len(own.block.controls))
        computer = FidCompObjective(dynamics, TotalCost(flow, parameters, self._goal.objective))
        dynamics.fid_computer = computer
        dynamics.initialize_controls(computer.amps(self._variables), False)
        return computer, propagator

    def _choose_start(self) -> None:
        computer, _ = self._computer()
        taus = computer.total.parameters.taus
        overlaps = [
            abs(computer.parent.flow.propagate(computer.amps(v), taus)[0, 0]) for v in self._starts
        ]
        self._variables = self._starts[int(np.argmax(overlaps))]

    def _descend(self) -> float:
        """Gives the error from which it started."""
        goal = self._goal
        computer, propagator = self._computer()
        first = computer.get_fid_err()
        self._history.append(first)
        self._dropped = propagator.dropped
        if self._dropped > OUTGROWN:
            return first

        def watch(costs: list[float]) -> None:
            self._variables = optimizer.variables
            self._history.append(costs[-1])
            now = Progress(
                0, 1, goal.window.sites, "cost", len(self._history), costs[-1], goal.wanted, 0
            )
            if self._monitor.report(now):
                raise Stopped
            earlier, last = -np.log1p(-np.minimum([costs[-_WINDOW:][0], costs[-1]], 1 - 1e-15))
            if len(costs) > _WINDOW and last > (1 - _SLOW) * earlier:
                raise Halt("Stalled")

        def is_met(now: FidCompObjective) -> bool:
            return now.total.error <= _AIM * goal.wanted

        optimizer = StepOptimizer(computer.parent, self._variables, is_met, watch)
        optimizer.takes_logarithm = True
        optimizer.method_options = {"maxls": 4}  # the truncation's noise would eat a long search
        optimizer.termination_conditions.max_iterations = goal.policy.max_iterations
        found = optimizer.run_optimization()
        self._variables = optimizer.variables
        self._history.append(found.fid_err)
        self._dropped = propagator.dropped
        self._calls += found.num_fid_func_calls
        return first

    def _refine(self, first: float) -> bool:
        """For the next descent. False if there is nothing to gain from one."""
        error = self._history[-1]
        most = self._trajectory.max_bond
        log.info(
            "chain: the error is %.3g at bond %d, with %.1e dropped",
            error,
            self._bond,
            self._dropped,
        )
        grows = self._dropped > _DROPPED_SHARE * error and self._bond < most
        if grows:
            self._bond = min(math.ceil(_GROWTH * self._bond), most)
        if self._dropped > OUTGROWN:
            return grows
        angle = min(_ANGLE * (error / 0.01) ** 0.25, self._angle)
        is_sharper = angle < 0.8 * self._angle
        if is_sharper:
            self._angle = angle
        neglected = min(math.sqrt(error) / 4, self._neglected)
        line = self._trajectory.line
        is_sharper |= line.width_for(neglected) > line.width_for(self._neglected)
        self._neglected = neglected
        if error <= _AIM * self._goal.wanted:
            return grows or is_sharper
        if isinstance(self._waveform, Interpolated) and not grows:
            amps = self._waveform.sent(self._variables)[0]
            self._waveform = self._waveform.finer()
            self._variables = self._waveform.fit(amps)
        return grows or is_sharper or error < (1 - 5 * _SLOW) * first

    def solution(self) -> Solution:
        """Its cost is infinite if the run was stopped before even one propagation."""
        began = self._monitor.elapsed
        with suppress(Stopped):
            self._choose_start()
            for _ in range(_MAX_ROUNDS):
                if not self._refine(self._descend()):
                    break
        history = np.array(self._history or [math.inf])
        cost = float(history[-1])
        record = {
            "num_iter": len(history) - 1,
            "num_fid_func_calls": self._calls,
            "wall_time": self._monitor.elapsed - began,
            "initial_fid_err": float(history[0]),
            "fid_err": cost,
            "fidelity": 1 - cost,
            "dropped_weight": self._dropped,
        }
        amps = self._waveform.sent(self._variables)[0]
        return Solution(amps, cost, history, 0, np.zeros(0), record)
