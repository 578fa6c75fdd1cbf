"""One descent on one control problem, in qtrl. It depends on its fields alone."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from .._control.evolution import SearchDynamics
from .._control.interpolated import Interpolated
from .._control.problem import ControlProblem
from .._control.quasi_newton import long_memory_bfgs
from .._control.tones import Tones
from .._control.total import TotalCost
from .._problem.policy import Policy
from .._qtrl.borrowed import BorrowedOptimizer
from .._qtrl.damped import DampedOptimizer
from .._qtrl.dynamics import DynamicsMatrixFree
from .._qtrl.fidcomp import FidCompObjective
from .._qtrl.optimizer import Halt, StepOptimizer
from .._results.step import Solution
from .._runtime.monitor import Monitor, Progress, Stopped
from .._runtime.user_function import UserFunctionError
from .._states.states import Density
from .memory import offer
from .starts import Start


@dataclass(frozen=True, eq=False)
class Descent:
    problem: ControlProblem
    policy: Policy
    patience: float  # it stalls when, at its recent rate, it would need more iterations than this
    start: Start
    stage: tuple[int, int] = (0, 0)  # which, and of how many
    seed: tuple[int, ...] = ()
    refinable: float = 0.0  # the runs are halved after a miss by up to this factor
    regularise: int = 0  # iterations to spend on the running cost, or on the power if there is none
    least_gain: float = 0.0  # that cost has settled once a window of iterations gains less
    optimizer: type | None = None  # a subclass of qtrl's, in place of ours
    max_iter: float = math.inf  # of all its phases together

    @property
    def work(self) -> int:
        return self.problem.work

    def suffices(self, result: Solution) -> bool:
        return result.cost <= self.problem.objective.most

    def __call__(self, monitor: Monitor) -> Solution:
        run = None
        try:
            with suppress(Stopped), monitor.polled():
                run = _Run(self, monitor)
                run.reach()
                if self.regularise and run.is_good:
                    run.regularise()
        except UserFunctionError as error:
            if run is None:
                raise
            monitor.fail(error)
        return run.solution() if run else self._nothing()

    def _nothing(self) -> Solution:
        """What a descent gives that was stopped before it had a start."""
        parameters = self.problem.parameters
        amps = np.zeros((parameters.slots, len(parameters.drive.sent)))
        record = dict.fromkeys(("num_iter", "num_fid_func_calls", "wall_time"), 0)
        return Solution(amps, math.inf, np.array([math.inf]), 0, self.problem.starts[0], record)


class _Run:
    """A descent's state. Its variables are those of the waveform, and then the free phases."""

    def __init__(self, descent: Descent, monitor: Monitor) -> None:
        self._descent = descent
        self._monitor = monitor
        self._policy = descent.policy
        self._problem = descent.problem
        self._objective = descent.problem.objective
        self._evolution = SearchDynamics(descent.problem, self._pause, monitor.cores)
        self._history: list[float] = []
        self._results: list[Any] = []
        self._facts: dict[str, Any] = {}
        self._guided = 0
        self._initial_amps: np.ndarray | None = None
        self._iteration = 0
        self._window = self._policy.window
        self._tolerance = min(self._policy.accurate * self._objective.wanted, self._policy.rough)
        self._halted = False
        self._cost = math.inf
        self._finals = descent.problem.starts
        self._phases = np.zeros(len(self._objective.readout.numbers))
        if descent.start.amps is None:
            self._pulse = self._waveform.random(
                np.random.default_rng(descent.seed), descent.start.size
            )
            if descent.start.envelopes is not None:
                self._pulse += self._waveform.fit(None, descent.start.envelopes)
            if descent.start.echo is not None:
                echoed = self._pulse + self._waveform.fit(descent.start.echo)
                self._pulse = np.clip(echoed, *self._waveform.bounds())
        else:
            self._pulse = self._waveform.fit(descent.start.amps, descent.start.parameters)

    @property
    def _waveform(self) -> Any:
        return self._evolution.parameters.waveform

    @property
    def is_good(self) -> bool:
        return not self._halted and self._cost <= self._objective.most

    def _pause(self) -> None:
        if self._monitor.stop_reason:
            raise Stopped

    def _take(self, finals: np.ndarray) -> None:
        self._cost = self._objective(finals, self._phases).error
        self._finals = finals

    def _aligned(self, pulse: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        phases = self._objective.best_phases(finals := self._evolution.finals(pulse))
        return self._objective(finals, phases).error, pulse, phases

    def reach(self) -> None:
        """Optimise with the guide, then with the goal's own cost, then on finer runs if need be."""
        descent = self._descent
        policy = self._policy
        objective = self._objective
        guided = objective.guide is not None and descent.start.amps is None
        # Among few states, a start over the whole range has an overlap with any target.
        guided &= descent.start.size < math.inf or self._finals[0].size > 32
        random = self._pulse
        is_coarse = False
        if descent.start.hints or len(self._phases):
            starts = map(self._aligned, (random, *map(self._waveform.fit, descent.start.hints)))
            error, self._pulse, self._phases = min(starts, key=lambda start: start[0])
            if self._pulse is not random and error <= policy.on_plateau:
                guided = False
                is_coarse = 0 < 2 * descent.start.knots <= self._waveform.basis.runs
        self._initial_amps = self._waveform.sent(self._pulse)[0]
        self._evolution.calibrate(self._pulse, policy.rough if guided else self._tolerance)
        if guided:
            self._optimise("guide", max(objective.wanted, policy.guide_goal), self._guide_is_done)
            self._guided = len(self._history) - 1
            if self._cost > policy.on_plateau and objective.is_infidelity:
                return
            self._evolution.calibrate(self._pulse, self._tolerance)
        if is_coarse:
            self._on_knots()
        self._converge()
        self._refine()
        amps, parameters = self._waveform.sent(self._pulse)
        if parameters is not None and not self._halted:  # it may have been drawn within its limits
            self._pulse = self._waveform.fit(amps, parameters)
            self._take(self._evolution.correct(self._pulse))

    def _refine(self) -> None:
        """Halve the runs of a near miss: twice, and then for as long as that helps."""
        wanted = self._objective.wanted
        for halvings in count(1):
            before = self._cost
            is_near = wanted < before < self._descent.refinable * wanted
            if not is_near or self._halted or not (finer := self._waveform.finer()):
                return
            self._move_to(finer)
            self._converge()
            if halvings > 1 and self._cost > self._policy.helped * before:
                return

    def _on_knots(self) -> None:
        """A coarse grid before a fine one, and all on the cheap model."""
        fine = self._waveform
        policy = self._policy
        wanted = policy.corrected_aim * self._objective.wanted

        def slows(history: list[float], _: float) -> bool:
            gain = (
                math.log(history[-policy.damped_window :][0] / history[-1]) / policy.damped_window
            )
            is_slow = gain * policy.patience_knots < math.log(history[-1] / wanted)
            return is_slow and len(history) > policy.damped_window

        self._move_to(Interpolated(fine, self._descent.start.knots))
        while self._waveform is not fine:
            self._optimise("cost", wanted, slows)
            self._move_to(fine if self._cost <= wanted else self._waveform.finer())

    def _guide_is_done(self, history: list[float], wanted: float) -> bool:
        return self._cost <= self._objective.hand_over or self._stalls(history, wanted)

    def _stalls(self, history: list[float], wanted: float) -> bool:
        policy = self._policy
        window = self._window if history[-1] < policy.saddle else policy.window
        if len(history) <= window:
            return False
        first, middle, last = (
            math.log(max(history[-1 - k], 1e-300)) for k in (window, window // 2, 0)
        )
        if middle - last > max(first - middle, policy.leaving) and history[-1] > policy.off_plateau:
            return False  # it is gathering speed, as it does when it leaves a saddle
        to_go = last - math.log(max(wanted, 1e-300))
        return (first - last) / policy.window * self._descent.patience < to_go

    def _converge(self) -> None:
        """On the goal's own cost. A cheap model is corrected until the true cost is met."""
        goal = self._objective.wanted
        evolution = self._evolution
        aim = self._policy.corrected_aim
        if self._descent.start.amps is not None and evolution.is_rough:
            evolution.correct(self._pulse)
            wanted = aim * goal
        elif evolution.is_rough and self._descent.work > self._policy.costly_work:
            wanted = aim * goal  # a correction costs as much as many iterations
        else:  # there is no use in getting much nearer than the model is
            wanted = goal + self._tolerance / 2 if evolution.is_rough else goal
        for rounds in count():
            self._optimise("cost", wanted, self._stalls)
            if self._halted or not evolution.is_rough:
                return
            believed = self._cost
            self._take(evolution.correct(self._pulse))
            if believed > wanted or self._cost <= goal:
                return
            if (rounds > 1 and self._cost > 1.2 * believed) or rounds > 5:  # it does not settle
                evolution.refine(1.4)
                if evolution.is_rough:
                    evolution.correct(self._pulse)
            wanted = aim * goal

    def _move_to(self, waveform: Any) -> None:
        self._pulse = waveform.fit(self._waveform.sent(self._pulse)[0])
        self._evolution.parameters = replace(self._evolution.parameters, waveform=waveform)

    def regularise(self) -> None:
        """Among pulses that meet the goal, seek the least running cost, or else the least power."""
        objective = self._objective
        policy = self._policy
        drive = self._problem.parameters.drive
        before = self._pulse, self._phases, self._finals, len(self._history)
        if objective.running:
            _ = self._evolution.noise  # while the cheap model is still allowed
            self._evolution.keep_paths()
        power = np.full(len(drive.sent), objective.power)
        if not objective.has_losses:
            # The error at the optimum is about the square of the penalty.
            values = self._waveform.values(self._pulse)
            weights = drive.limits.norms**2
            energy = self._evolution.parameters.power(values, weights, held=True)[0]
            power = 0.5 * math.sqrt(objective.wanted) * weights / (energy or 1.0)

        def settled(history: list[float], _: float) -> bool:
            earlier = history[max(-1 - policy.window, -len(history))]
            least_gain = max(self._descent.least_gain, policy.settled * history[-1])
            is_flat = len(history) > policy.window and earlier - history[-1] < least_gain
            return is_flat or len(history) >= self._descent.regularise

        weight = 1.0
        most = max(objective.wanted, self._cost)
        for _ in range(4 if objective.has_losses else 1):
            self._optimise("loss", -math.inf, settled, power, weight)
            if self._cost <= most:
                break
            weight *= max(math.sqrt(self._cost / (0.8 * most)), 1.3)
        self._converge()
        if self._cost > (max(most, objective.most) if objective.noise else most):
            self._pulse, self._phases = before[:2]
            self._take(before[2])
            del self._history[before[3] :]
        if objective.has_losses:
            computer = self._computer("loss", power, 1.0)
            computer.get_fid_err()
            self._facts["running_cost"] = computer.total.loss

    @property
    def _is_open(self) -> bool:
        return self._objective.readout.is_open

    def _computer(
        self, phase: str, power: np.ndarray | None, weight: float, damped: bool = False
    ) -> FidCompObjective:
        parameters = self._evolution.parameters
        objective = self._objective
        flow = self._evolution.flow(
            phase == "loss" and bool(objective.running), damped, phase == "cost"
        )
        dynamics = DynamicsMatrixFree(
            flow, parameters.taus, len(flow.trajectories[0].block.controls)
        )
        noise = self._evolution.noise if phase == "loss" else None
        total = TotalCost(flow, parameters, objective, phase == "guide", power, weight, noise)
        computer = FidCompObjective(dynamics, total)
        dynamics.fid_computer = computer
        dynamics.initialize_controls(computer.amps(np.append(self._pulse, self._phases)), False)
        return computer

    def _optimise(
        self,
        phase: str,
        wanted: float,
        is_done: Callable[[list[float], float], bool],
        power: np.ndarray | None = None,
        weight: float = 1.0,
    ) -> None:
        if self._halted or self._iteration >= self._descent.max_iter:
            return
        descent = self._descent
        policy = self._policy
        evolution = self._evolution
        drive = evolution.parameters.drive
        # A given pulse that is far off may have no zero to head for, which least squares rely on.
        is_far = descent.start.amps is not None and self._cost > policy.off_plateau
        damped = phase == "cost" and evolution.has_jacobian and not (is_far or descent.optimizer)
        self._window = policy.damped_window if damped else policy.window
        computer = self._computer(phase, power, weight, damped)

        def adopt(variables: np.ndarray) -> None:
            self._pulse, self._phases = np.split(variables, [len(self._pulse)])
            self._finals = computer.parent.flow.finals
            self._cost = computer.total.error

        if not self._history:
            self._history.append(computer.get_fid_err())
            adopt(np.append(self._pulse, self._phases))

        def watch(history: list[float]) -> None:
            self._iteration += 1
            adopt(optimizer.variables)
            self._history.append(history[-1])
            sites = tuple(site for site in self._problem.sites if site not in self._problem.buffer)
            now = (
                *descent.stage,
                sites,
                phase,
                self._iteration,
                history[-1],
                self._objective.wanted,
                0,
            )
            if self._monitor.wants_draft:
                offer(self._monitor, self._problem.sites, self.solution(), self._objective.most)
            if reason := self._monitor.report(Progress(*now)):
                self._halted = True
                raise Halt(reason)
            # The smooth cost of an ensemble lies above its error, and so does its goal.
            if is_done(
                history,
                wanted * history[-1] / max(self._cost, 1e-300) if phase == "cost" else wanted,
            ):
                raise Halt("Stalled" if phase == "cost" else f"The {phase} phase is over")

        def is_met(now: FidCompObjective) -> bool:
            return (now.total.error if phase == "cost" else now.fid_err) <= wanted

        task = (computer.parent, np.append(self._pulse, self._phases), is_met, watch)
        optimizer: BorrowedOptimizer | StepOptimizer
        if descent.optimizer:
            optimizer = BorrowedOptimizer(descent.optimizer, *task)
        else:
            optimizer = (DampedOptimizer if damped else StepOptimizer)(*task)
            is_lone = phase == "cost" and computer.parent.flow.members == 1 and not drive.shape
            optimizer.takes_logarithm = is_lone and self._objective.is_infidelity and not damped
            if self._objective.twins:
                optimizer.method = long_memory_bfgs
        left = descent.max_iter - self._iteration
        optimizer.termination_conditions.max_iterations = (
            policy.max_iterations if left == math.inf else int(left)
        )
        self._results.append(result := optimizer.run_optimization())
        self._history += optimizer.costs[result.num_iter :]
        adopt(optimizer.variables)
        if computer.parent.flow.is_partial and not (self._halted or evolution.is_rough):
            self._take(evolution.finals(self._pulse))

    def solution(self) -> Solution:
        """Its cost is infinite if the run was stopped before even one propagation."""
        last = vars(self._results[-1]) if self._results else {}
        record = {name: value for name, value in last.items() if np.isscalar(value)}
        for total in ("num_iter", "num_fid_func_calls", "wall_time"):
            record[total] = sum(getattr(result, total) for result in self._results)
        history = np.array([*self._history[:-1], self._cost])
        cost = self._cost
        record |= {"initial_fid_err": history[0], "fid_err": cost, "fidelity": 1 - cost}
        amps, parameters = self._waveform.sent(self._pulse)
        final = Density(self._finals[0], self._problem.sites) if self._is_open else self._finals[0]
        if isinstance(self._waveform, Tones):
            self._facts["envelopes"] = self._waveform.envelopes(self._pulse)
        found = amps, cost, history, self._guided, final, record
        return Solution(
            *found, parameters, self._phases, initial_amps=self._initial_amps, **self._facts
        )
