"""A control problem's total cost, as a function of its variables, and the chain rule for it."""

from typing import cast

import numpy as np

from .._engine import costs
from .._engine.matrix import MatrixPropagator
from .flow import Flow
from .noise import CoefficientCost
from .objective import Objective
from .parameters import ParameterMap


class TotalCost:
    """``weight * cost + noise + running cost + integral(power * u**2 dt)``. Only with `power` are
    the last two counted.

    The variables are those of the waveform, and then the free phases. They give the waveform's
    values, those give the generators' coefficients, and those move the `flow`.
    """

    def __init__(
        self,
        flow: Flow,
        parameters: ParameterMap,
        objective: Objective,
        guided: bool = False,
        power: np.ndarray | None = None,
        weight: float = 1.0,
        noise: CoefficientCost | None = None,
    ) -> None:
        self.parameters = parameters
        self.num_phases = len(objective.readout.numbers)
        self.error = np.inf  # which must meet the goal
        self.loss = 0.0  # all but the first term
        self._flow = flow
        self._objective = objective
        self._guided = guided
        self._power = power
        self._weight = weight
        self._noise = noise

    def move_to(self, variables: np.ndarray) -> np.ndarray:
        """The coefficients [segment, generator] there, on which the flow must then be run."""
        count = len(variables) - self.num_phases
        self._variables = variables[:count]
        self._phases = variables[count:]
        self._values = self.parameters.waveform.values(self._variables)
        self._coefficients = self.parameters.coefficients(self._values)
        return self._coefficients

    def evaluate(self) -> float:
        flow = self._flow
        objective = self._objective
        self._final = objective(flow.finals, self._phases, self._guided)
        barrier, self._by_values = self.parameters.waveform.barrier(self._values)
        self.loss = 0.0
        self._sources = None
        if self._power is not None:
            held = not objective.has_losses
            self.loss, slope = self.parameters.power(self._values, self._power, held)
            self._by_values = slope if self._by_values is None else self._by_values + slope
            if objective.running:
                loss, sources = objective.running(*flow.path())
                self.loss += loss / flow.members
                self._sources = sources / flow.members
        self._by_coefficients: np.ndarray | float = 0.0
        if self._noise:
            loss, self._by_coefficients = self._noise(self._coefficients, self.parameters.taus)
            self.loss += loss
        self.error = self._final.error + barrier
        return self._weight * self._final.smooth + self.loss + barrier

    def gradient(self) -> np.ndarray:
        """By the variables, where it was last evaluated."""
        by_coefficients = self._flow.pull_back(self._weight * self._final.costates, self._sources)
        by_coefficients = by_coefficients + self._by_coefficients
        by_values = self.parameters.pull_back(self._values, by_coefficients[..., None])
        if self._by_values is not None:
            by_values = by_values + self._by_values[..., None]
        by_variables = self.parameters.waveform.pull_back(self._variables, by_values)[:, 0]
        if not len(self._phases):
            return by_variables
        return np.append(by_variables, self._weight * self._final.phase_slopes)

    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """The real residuals whose squares make the cost, and their slopes [variable, residual]."""
        readout = self._objective.readout
        (ket,) = readout(self._flow.finals, self._phases)
        bras = cast(costs.SumOfSquares, costs.plain(self._objective.cost)).missed(ket)
        before = bras
        if readout.numbers or readout.frames:
            before = readout.back(bras.conj().reshape(-1, *ket.shape), self._phases).conj()
        propagator = cast(MatrixPropagator, self._flow.propagators[0])
        by_coefficients = propagator.jacobian(before.reshape(bras.shape)).view(float)
        by_values = self.parameters.pull_back(self._values, by_coefficients)
        by_variables = self.parameters.waveform.pull_back(self._variables, by_values)
        by_phase = [(-1j * bras @ (number * ket).ravel()).view(float) for number in readout.numbers]
        return (bras @ ket.ravel()).view(float), np.vstack([by_variables, *by_phase])
