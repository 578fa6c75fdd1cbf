"""GRAPE on a matrix product state. The model is refined as the search converges.

Once a descent slows, its pulse is played with a larger bond, and with finer steps. What makes a
difference goes into the next descent.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._control.flow import Flow
from .._control.interpolated import Interpolated
from .._control.total import TotalCost
from .._control.waveforms import Held
from .._engine.chain import ChainPropagator, ChainRun
from .._engine.mpo import TooManyLinks
from .._engine.parallel import side_by_side
from .._problem.chain import FIRST_ACCURACY, MAX_STEPS, ChainTrajectory
from .._problem.goal import Goal
from .._qtrl.dynamics import DynamicsMatrixFree
from .._qtrl.fidcomp import FidCompObjective
from .._qtrl.optimizer import Halt
from .._qtrl.slopes import SlopeOptimizer
from .._results.step import Solution
from .._runtime.log import log
from .._runtime.monitor import Monitor, Progress, Stopped
from .._states.chain import larger_bond
from .memory import offer
from .starts import passages, ramps

_FIRST_BOND = 8
#: The pace and the middle of the passages that are tried. A long chain must linger where its gap
#: is small.
_PASSAGES = ((1.0, 0.0), (0.3, 0.0), (0.3, 0.6), (0.15, 0.4), (0.15, 0.8))
#: The first descent is made from up to so many starts, whose costs are within this factor.
_MAX_STARTS = 3
_PROMISING = 2.0
#: From a start with less than this infidelity, no other is tried.
_GOOD_START = 0.8
#: A finer model has so many times the steps, and couplings so many times as accurate.
_FINER_STEPS = 1.6
_FINER_ACCURACY = 4.0
#: A descent ends once so many iterations gain less than this share of what is left to gain.
_WINDOW = 20
_SLOW = 0.02
#: The model is refined while a finer one differs by this share of that; or by this one, after a
#: descent that gained little.
_DOUBT_SHARE = 0.2
_DOUBT_SHARE_STALLED = 0.07
#: A change in a fidelity counts against that fidelity itself, down to this one.
_LOW_FIDELITY = 0.2
#: Nobody knows how low an observable can go. It is taken to this share of what it has gained.
_SETTLED = 0.02
#: If the final state is so far from that with a larger bond, it means nothing.
_OUTGROWN = 0.5
_MAX_ROUNDS = 16
#: The goal is passed by these shares, which leave room for the check's uncertainty: by a descent,
#: and on the finer models.
_AIM = 0.2
_MARGIN = 0.1


class _Review(NamedTuple):
    error: float  # on the finer models, with what they leave in doubt
    is_refined: bool
    has_meaning: bool  # whether the final state is at all like theirs


class ChainDescent:
    def __init__(
        self, goal: Goal, slots: int, guess: np.ndarray | None, seed: int, monitor: Monitor
    ) -> None:
        (trajectory,) = goal.trajectories
        assert isinstance(trajectory, ChainTrajectory)
        self._goal = goal
        self._trajectory = trajectory
        self._monitor = monitor
        self._parameters = goal.problem(slots, guess).parameters.refined(math.inf)
        # Lines ring on after the last sample.
        line = replace(trajectory.ends.line, duration=float(self._parameters.taus.sum()))
        self._ends = ends = replace(trajectory.ends, line=line)
        fine = self._parameters.waveform
        assert isinstance(fine, Held)
        has_room = guess is None and 2 * goal.policy.knots <= fine.basis.runs
        self._waveform = Interpolated(fine, goal.policy.knots) if has_room else fine
        self._bond = min(max(_FIRST_BOND, ends.needed_bond), trajectory.max_bond)
        self._steps = trajectory.first_steps
        self._accuracy = FIRST_ACCURACY
        pulses = [amps for shape in _PASSAGES for amps in passages(goal, slots, *shape)]
        self._starts = [self._waveform.fit(amps) for amps in (*pulses, *ramps(goal, slots))]
        self._starts.append(self._waveform.random(np.random.default_rng(seed), 1.0))
        if guess is not None:
            self._starts = [self._waveform.fit(guess)]
        self._variables = self._starts[0]
        self._history: list[float] = []
        self._worst = 0.0  # the error of the poorest start
        self._is_outgrown = False
        self._noise = 0.0  # of the cost, by the truncation
        self._bias = 0.0  # by which the model is known to flatter a pulse that meets its goal
        self._calls = 0
        self._initial_amps = guess

    def _pause(self) -> None:
        if self._monitor.stop_reason:
            raise Stopped

    def _error(self, cost: float) -> float:
        """The propagator gives a fidelity's share for each site."""
        sites = len(self._ends.line.model.dims)
        return 1 - (1 - cost) ** sites if self._ends.is_overlap else cost

    def _left_to_gain(self, error: float) -> float:
        if self._ends.is_overlap:
            return error * max(1 - error, _LOW_FIDELITY)
        return min(error, _SETTLED * max(self._worst - error, 0.0))

    def _is_met(self, error: float, margin: float) -> bool:
        return error + margin * self._left_to_gain(error) <= self._goal.wanted

    def _computer(self) -> FidCompObjective:
        own = self._trajectory
        parameters = replace(self._parameters, waveform=self._waveform)
        chain = self._ends.line.chain(self._steps, self._accuracy)
        start, aim = self._ends.packed(self._bond)
        flow = Flow([own], [ChainPropagator(chain, start, aim, self._pause, self._monitor.cores)])
        dynamics = DynamicsMatrixFree(flow, parameters.taus, len(own.block.controls))
        computer = FidCompObjective(dynamics, TotalCost(flow, parameters, self._goal.objective))
        dynamics.fid_computer = computer
        dynamics.initialize_controls(computer.amps(self._variables), False)
        return computer

    def _promising_starts(self) -> list[np.ndarray]:
        """The best one first, which it takes up."""
        computer = self._computer()
        flow = computer.parent.flow
        taus = computer.total.parameters.taus
        finals = (flow.propagate(computer.amps(start), taus) for start in self._starts)
        costs = np.array([abs(final[0, 1]) ** 2 for final in finals])
        order = np.argsort(costs)[:_MAX_STARTS]
        self._variables = self._starts[order[0]]
        self._initial_amps = self._waveform.sent(self._variables)[0]
        self._worst = self._error(costs.max())
        self._history.append(self._error(costs.min()))
        return [self._starts[k] for k in order if costs[k] <= _PROMISING * costs.min()]

    def _descend_from_each(self, starts: list[np.ndarray]) -> None:
        """The best is kept, also if the run is stopped."""
        tried: list[tuple[list[float], np.ndarray]] = []
        try:
            for start in starts:
                self._variables = start
                self._history = [] if tried else self._history
                self._descend()
                tried.append((self._history, self._variables))
                if self._is_met(self._history[-1], _AIM):
                    return
        finally:
            if tried:
                self._history, self._variables = min(tried, key=lambda one: one[0][-1])

    def _has_stalled(self, costs: list[float]) -> bool:
        if len(costs) <= _WINDOW:
            return False
        if self._ends.is_overlap:  # by its logarithm, which moves on where the error is stuck at 1
            return math.log1p(-costs[-1]) < (1 - _SLOW) * math.log1p(-costs[-1 - _WINDOW])
        return costs[-1 - _WINDOW] - costs[-1] <= _SLOW * self._left_to_gain(costs[-1])

    def _descend(self) -> bool:
        """Did it gain much?"""
        goal = self._goal
        computer = self._computer()
        first = computer.get_fid_err()

        def watch(costs: list[float]) -> None:
            self._variables = optimizer.variables
            self._history.append(error := self._error(costs[-1]))
            iteration = len(self._history)
            now = Progress(0, 1, goal.window.sites, "cost", iteration, error, goal.wanted, 0)
            if self._monitor.wants_draft:
                offer(self._monitor, goal.all_sites, self._so_far(0.0), goal.most)
            if self._monitor.report(now):
                raise Stopped
            if self._has_stalled(costs):
                raise Halt("Stalled")

        def is_met(now: FidCompObjective) -> bool:
            return self._is_met(self._error(now.total.error) + self._bias, _AIM)

        optimizer = SlopeOptimizer(computer.parent, self._variables, is_met, watch)
        optimizer.takes_logarithm = self._ends.is_overlap
        optimizer.noise = self._noise
        optimizer.method_options = {"maxls": 6}
        optimizer.termination_conditions.max_iterations = (
            goal.max_iter or goal.policy.max_iterations
        )
        found = optimizer.run_optimization()
        self._variables = optimizer.variables
        self._history.append(self._error(found.fid_err))
        self._calls += found.num_fid_func_calls
        scale = found.fid_err if self._ends.is_overlap else self._left_to_gain(found.fid_err)
        return first - found.fid_err > 3 * _SLOW * scale

    def _refine_model(self, has_gained: bool = True) -> _Review:
        """Where a finer one differs."""
        ends = self._ends
        most = self._trajectory.max_bond
        parameters = replace(self._parameters, waveform=self._waveform)
        amps = parameters.coefficients(self._waveform.values(self._variables))
        now = (self._steps, self._accuracy)
        finer = (math.ceil(_FINER_STEPS * self._steps), self._accuracy / _FINER_ACCURACY)
        try:
            ends.line.chain(*finer)
        except TooManyLinks:
            finer = (finer[0], self._accuracy)
        run, finer_run = (
            ChainRun(ends.line.chain(*own), amps, parameters.taus, self._pause)
            for own in (now, finer)
        )
        trials = ((run, larger_bond(self._bond)), (finer_run, self._bond), (run, self._bond))
        calls = [partial(ends.outcome, *trial) for trial in trials]
        larger, sharper, own = side_by_side(calls, self._monitor.cores)
        by_bond = ends.doubt(own, larger)
        # Two runs with one bond also differ by their truncation.
        by_step = max(ends.doubt(own, sharper) - by_bond, abs(own.error - sharper.error))
        log.info(
            "chain: the error is %.4g after %d iterations; bond %d leaves %.1e in doubt, and %d "
            "steps %.1e",
            *(own.error, len(self._history), self._bond, by_bond, self._steps, by_step),
        )
        self._noise = by_bond
        if ends.is_overlap:  # its cost is the logarithm of the fidelity, for each site
            self._noise = by_bond / max(1 - own.error, _LOW_FIDELITY) / len(own.final)
        left = self._left_to_gain(own.error)
        has_meaning = own.distance(larger) <= _OUTGROWN or (not ends.is_overlap and by_bond <= left)
        self._is_outgrown = self._bond == most and (by_bond > left / 2 or not has_meaning)
        allowed = left * (_DOUBT_SHARE if has_gained else _DOUBT_SHARE_STALLED)
        grows = (by_bond > allowed or not has_meaning) and self._bond < most
        sharpens = by_step > allowed / 2  # which costs far less than a larger bond
        sharpens = sharpens and finer[0] <= MAX_STEPS * self._trajectory.first_steps
        if grows:
            self._bond = min(larger_bond(self._bond), most)
        if sharpens:
            self._steps, self._accuracy = finer
        error = max(larger.error, sharper.error) + (by_bond + by_step) / 2
        return _Review(error, grows or sharpens, has_meaning)

    def _add_knots(self) -> bool:
        if not isinstance(self._waveform, Interpolated):
            return False
        amps = self._waveform.sent(self._variables)[0]
        self._waveform = self._waveform.finer()
        self._variables = self._waveform.fit(amps)
        return True

    def _search(self) -> None:
        starts = self._promising_starts()
        while not self._refine_model().has_meaning:
            if self._is_outgrown:
                return
        self._descend_from_each(
            starts[:1] if self._ends.is_overlap and self._history[-1] < _GOOD_START else starts
        )
        has_gained = True
        for _ in range(_MAX_ROUNDS):
            review = self._refine_model(has_gained)
            if self._is_met(review.error, _MARGIN) or (
                self._is_outgrown and not review.has_meaning
            ):
                return
            if self._is_met(self._history[-1] + self._bias, _AIM) and not review.is_refined:
                self._bias = max(review.error - self._history[-1], 0.0)
            if not (self._add_knots() or review.is_refined or has_gained):
                return
            has_gained = self._descend()

    def solution(self) -> Solution:
        """Its cost is infinite if the run was stopped before even one propagation."""
        began = self._monitor.elapsed
        with suppress(Stopped):
            self._search()
        found = self._so_far(self._monitor.elapsed - began)
        offer(self._monitor, self._goal.all_sites, found, self._goal.most)
        return found

    def _so_far(self, seconds: float) -> Solution:
        history = np.array(self._history or [math.inf])
        cost = float(history[-1])
        record = {
            "num_iter": len(history) - 1,
            "num_fid_func_calls": self._calls,
            "wall_time": seconds,
            "initial_fid_err": float(history[0]),
            "fid_err": cost,
            "fidelity": 1 - cost,
            "bond": self._bond,
            "is_outgrown": self._is_outgrown,
        }
        amps = self._waveform.sent(self._variables)[0]
        return Solution(
            amps, cost, history, 0, np.zeros(0), record, initial_amps=self._initial_amps
        )
