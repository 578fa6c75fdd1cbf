"""Fidelity computers for costs of the final ket, on stock and on matrix-free dynamics."""

from collections.abc import Sequence
from math import prod

import numpy as np
import qutip
from qutip_qtrl.dynamics import Dynamics, DynamicsUnitary
from qutip_qtrl.fidcomp import FidelityComputer

from .._control.total import TotalCost
from .._engine import costs
from .._inputs.convert import read_state
from .._runtime import checks
from .dynamics import DynamicsMatrixFree


class FidCompKet(FidelityComputer):
    """Base for any cost of the final ket: subclass it and write `cost`.

    Parameters
    ----------
    dynamics : qutip_qtrl.dynamics.Dynamics
        Stock ``DynamicsUnitary`` that starts from a ket, or that of `create_pulse_optimizer`.
    """

    def cost(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost of `ket`, which has one axis a site, and its derivative by ``conj(ket)``."""
        raise NotImplementedError(f"{type(self).__name__} must define cost(self, ket).")

    def _site_dims(self) -> list[int]:
        initial = self.parent.initial
        if not (isinstance(initial, qutip.Qobj) and initial.isket):
            raise ValueError(f"{type(self).__name__} needs dynamics.initial to be a Qobj ket.")
        return initial.dims[0]

    def _require_forwards_and_unitary(self) -> None:
        name = type(self).__name__
        if not isinstance(self.parent, DynamicsUnitary):
            raise ValueError(f"{name} needs unitary dynamics. Give qtrl dyn_type='UNIT'.")
        if self.parent.dyn_gen_phase != -1j:
            raise ValueError(
                f"{name} needs dyn_gen_phase = -1j on qtrl's own dynamics, whose propagators "
                "ignore any other. To run time backwards, negate the Hamiltonians."
            )

    def get_fid_err(self) -> float:
        if not self.fidelity_current:  # type: ignore[has-type]
            dynamics = self.parent
            dynamics.compute_evolution()
            if isinstance(dynamics, DynamicsMatrixFree):
                ket = dynamics.flow.finals[0]
            else:
                self._require_forwards_and_unitary()
                ket = _array(dynamics._get_full_evo()).reshape(self._site_dims())
            value, self._costate = self.cost(ket)
            self.fid_err = float(value)
            self.fidelity = 1 - self.fid_err
            self.fidelity_current = True
        return self.fid_err

    def get_fidelity(self) -> float:
        return 1 - self.get_fid_err()

    def get_fid_err_gradient(self) -> np.ndarray:
        if not self.fid_err_grad_current:  # type: ignore[has-type]
            self.get_fid_err()
            if isinstance(self.parent, DynamicsMatrixFree):
                self.fid_err_grad = self.parent.flow.pull_back(self._costate[None])
            else:
                self.fid_err_grad = _stock_gradient(self.parent, self._costate)
            self.grad_norm = float(np.linalg.norm(self.fid_err_grad))
            self.fid_err_grad_current = True
        return self.fid_err_grad


def _array(operator: qutip.Qobj | np.ndarray) -> np.ndarray:
    return operator.full() if isinstance(operator, qutip.Qobj) else operator


def _stock_gradient(dynamics: Dynamics, costate: np.ndarray) -> np.ndarray:
    if not dynamics.prop_computer.grad_exact:
        raise ValueError("this cost needs exact propagator gradients: use prop_type='DIAG'.")
    gradient = np.empty((dynamics.num_tslots, dynamics.num_ctrls))
    bra = costate.conj().ravel()
    for slot in reversed(range(dynamics.num_tslots)):
        ket = _array(dynamics._fwd_evo[slot]).ravel()
        for control in range(dynamics.num_ctrls):
            derivative = _array(dynamics._get_prop_grad(slot, control))
            gradient[slot, control] = 2 * (bra @ derivative @ ket).real
        bra = bra @ _array(dynamics._prop[slot])
    return gradient


class FidCompSubsystem(FidCompKet):
    """A cost that is built once the dynamics know their dims, which may be after construction."""

    state: qutip.Qobj | None = None

    def __init__(self, dynamics: Dynamics, subsystem: Sequence[int]) -> None:
        super().__init__(dynamics)
        self.subsystem = subsystem
        if dynamics.initial is not None:
            self.init_comp()

    def init_comp(self) -> None:
        dims = self._site_dims()
        self._cost = self._build(dims, checks.sites("subsystem", self.subsystem, len(dims)))

    def _build(self, dims: list[int], subsystem: Sequence[int]) -> costs.Cost:
        raise NotImplementedError

    def cost(self, ket: np.ndarray) -> tuple[float, np.ndarray]:
        return self._cost(ket)


class FidCompPurity(FidCompSubsystem):
    """``fid_err = 1 - tr(rho_A^2)``: zero once the sites `subsystem` are free of the others.

    It judges each step of iGRAPE that frees a subsystem. For another measure of entanglement,
    subclass it, write `cost`, and give the class as `fid_computer`.
    """

    def _build(self, dims: list[int], subsystem: Sequence[int]) -> costs.Cost:
        if len(subsystem) == len(dims):
            raise ValueError("subsystem holds every site, so it is always pure; leave some out.")
        return costs.Impurity(dims, subsystem)


class FidCompPartialOverlap(FidCompSubsystem):
    """``fid_err = 1 - <state|rho_A|state>`` for the sites `subsystem`.

    `state` is a ket of those sites, in the order listed. By default all are in level 0.
    It judges each step of iGRAPE that brings a subsystem home, and a subclass may be given as
    `fid_computer`.
    """

    def __init__(
        self, dynamics: Dynamics, subsystem: Sequence[int], state: qutip.Qobj | None = None
    ) -> None:
        self.state = state
        super().__init__(dynamics, subsystem)

    def _build(self, dims: list[int], subsystem: Sequence[int]) -> costs.Cost:
        own_dims = [dims[site] for site in subsystem]
        if self.state is None:
            vector = np.eye(1, prod(own_dims))[0]
        else:
            vector = read_state("state", self.state, own_dims).as_ket().tensor.ravel()
        return costs.MissedOverlap(dims, subsystem, vector)


class FidCompObjective(FidelityComputer):
    """A control problem's `total` cost, as qtrl's fidelity error."""

    def __init__(self, dynamics: DynamicsMatrixFree, total: TotalCost) -> None:
        super().__init__(dynamics)
        self.total = total

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the variables: those of the waveform, and then the free phases, which have none."""
        lower, upper = self.total.parameters.waveform.bounds()
        free = np.full(self.total.num_phases, np.inf)
        return np.append(lower, -free), np.append(upper, free)

    def amps(self, variables: np.ndarray) -> np.ndarray:
        """Move to these variables, and give the generators' coefficients there."""
        self.flag_system_changed()
        return self.total.move_to(variables)

    def get_fid_err(self) -> float:
        if not self.fidelity_current:  # type: ignore[has-type]
            self.parent.compute_evolution()
            self.fid_err = self.total.evaluate()
            self.fidelity_current = True
        return self.fid_err

    def get_fid_err_gradient(self) -> np.ndarray:
        """By the variables, which are what an optimiser of this cost moves."""
        self.get_fid_err()
        return self.total.gradient()
