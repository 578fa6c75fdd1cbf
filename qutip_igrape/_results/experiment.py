"""A virtual experiment: replay a pulse with relaxation, and read the state out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from qutip.settings import available_cpu_count

from .._inputs.convert import as_qobj
from .._inputs.deviation import Deviation
from .._inputs.noise import read_noise, require_resolved
from .._inputs.operators import is_varying, read_collapse, relaxation
from .._inputs.system import ControlSystem
from .._model.model import Model
from .._replay.general import solved_by_qutip
from .._replay.relaxed import MAX_DIM, Relaxation
from .._replay.shots import Mean
from .._runtime import checks
from .._runtime.workers import one_blas_thread
from .._targets.unaimed import UnaimedEnds
from .losses import Losses
from .result import Result, result_of
from .spectrum import spectrum_of, whole_state
from .variants import from_initial, on_system


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """What `simulate` finds. From a pseudo-pure state, the figures are those of its pure part."""

    state: (
        qutip.Qobj | None
    )  #: in the basis of the target, after the phases; None on a large register
    pure_part: qutip.Qobj | None  #: what became of the pure part of the initial state; the same
    fidelity: float  #: ``<target|pure_part|target>``; for a gate, its process fidelity
    leakage: float  #: the chance of a level above 1 that neither end has; NaN if unknown
    _losses: Losses
    is_estimate: bool = False  #: whether the fidelity is from low orders, or from few draws
    expectation: float | None = None  #: for a result of `optimize_expectation`
    cost: float | None = None  #: for a result of `optimize_cost`
    fidelity_uncertainty: float = 0.0  #: from the points at which the mean over noise was taken

    @property
    def _model(self) -> Model:
        return self._losses.result._model

    @cached_property
    def budget(self) -> dict[str, float]:
        """The loss of fidelity to the pulse's own error, each deviation and each collapse operator.

        It is worked out on first use, with two replays or more for each line. For a cost or an
        expectation, each line says how much worse that gets.
        """
        if isinstance(self._losses.result._replay.ends, UnaimedEnds):
            raise ValueError("this experiment has no target, so it has no fidelity to lose.")
        with one_blas_thread():
            return self._losses.budget()

    def spectrum(
        self, isotope: str, *, readout_angle: float = np.pi / 2, linewidth: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies in Hz and the complex signal, after a y rotation of one isotope's spins.

        The real part is the absorption spectrum, on the scale of the shifts that were given. A
        fully polarised spin has area 1. Lines have the full width ``1 / (pi * T2)``, or
        `linewidth` in Hz; 1 Hz if neither is known.
        """
        return spectrum_of(self.pure_part, self._model, isotope, readout_angle, linewidth)

    def crushed(self) -> qutip.Qobj:
        """The `state` after a field gradient: only what commutes with each isotope's total Z."""
        model = self._model
        state = whole_state("a gradient", self.state, model)
        levels = np.indices(model.dims).reshape(len(model.dims), -1)
        isotopes = np.array(model.device.isotopes)
        totals = [levels[isotopes == isotope].sum(axis=0) for isotope in set(isotopes)]
        is_kept = np.all([np.equal.outer(total, total) for total in totals], axis=0)
        return qutip.Qobj(state.full() * is_kept, dims=state.dims)

    def __repr__(self) -> str:
        name = self._losses.result._replay.ends.figure
        figure = f"{name}={getattr(self, name):{'.6f' if name == 'fidelity' else '.6g'}}"
        caveat = ", an estimate" if self.is_estimate else ""
        doubt = self.fidelity_uncertainty
        figure += f" +- {doubt:.1e}" if doubt > 5e-7 else ""
        leakage = "" if math.isnan(self.leakage) else f", leakage={self.leakage:.2e}"
        return f"Experiment({figure}{leakage}{caveat})"


@checks.spelling
def simulate(
    result: Result,
    c_ops: Any = None,
    noise: Sequence[Deviation] | None = None,
    *,
    polarization: float = 1.0,
    initial: Any = None,
    system: ControlSystem | None = None,
) -> Experiment:
    """Replay a result under a master equation, and under noise.

    Past dimension 256 it takes a sweep, needs each collapse operator on one site, and gives no
    `state`. That is exact with switched couplers, and an estimate under always-on couplings.

    Parameters
    ----------
    c_ops : list or "device", optional
        Collapse operators, each a Qobj or a term ``(Qobj, sites)``; ``[]`` means none. By default
        the result's own, or else the device's T1 and T2. A Liouvillian drift keeps its losses.
    noise : list of Deviation, optional
        The fidelity is the mean over these; by default the result's own. The `state` and the
        `leakage` are those with no noise.
    polarization : float
        Start from ``(1 - polarization) * identity / dim + polarization * |initial><initial|``.
    initial : Qobj, optional
        A ket, a density matrix or a deviation matrix to start from, in place of the result's own.
        The fidelity is then to the result's target, or to what its gate makes of a ket; and NaN
        if there is no such state.
    system : ControlSystem, optional
        Play the same samples, with the same phases, on this one. It may have more levels.
    """
    result = result_of(result)
    with one_blas_thread():
        result = result if system is None else on_system(result, system)
    result = result if initial is None else from_initial(result, initial)
    model = result._model
    if (polarization := checks.positive("polarization", polarization)) > 1:
        raise ValueError(f"polarization must be at most 1, but got {polarization}.")
    noises = result._options.noise if noise is None else read_noise("noise", noise, model)
    require_resolved(noises, result.dt)
    general: list[Any] = []
    if c_ops is None:
        is_open = result._replay.ends.is_open
        has_a_purpose = is_open or noises or system is not None
        needs_none = model.jumps or (has_a_purpose and not model.device.has_losses)
        local = result._options.c_ops or (() if needs_none else relaxation(model))
    else:
        if checks.is_sequence(c_ops) and any(map(_is_general, c_ops)):
            general = list(filter(_is_general, c_ops))
            c_ops = [c for c in c_ops if not _is_general(c)]
        local = read_collapse("c_ops", c_ops, model)
    losses = Losses(result, local, noises, cores=available_cpu_count())
    if noises and general:
        raise ValueError("noise needs constant c_ops of Lindblad's form. Simulate the two apart.")
    is_closed = not (local or general or result._replay.ends.is_open)
    if (noises or system is not None) and is_closed and result._replay.ends.size > MAX_DIM:
        with one_blas_thread():
            mean = losses.mean(Mean(result._error, False))
        return _experiment(None, None, math.nan, mean, losses)
    with one_blas_thread():
        try:
            way = Relaxation(result._replay, local, lambda: None, whole=bool(general))
        except ValueError as error:
            raise ValueError(f"result cannot be simulated with these c_ops: {error}") from None

        def final(start: np.ndarray) -> np.ndarray:
            return (
                solved_by_qutip(result._replay, way.ends, local, general, start)
                if general
                else way.final(start)
            )

        figures = way.figures(
            result.phases, result.fidelity, final(way.ends.start) if way.is_whole else None
        )
        pure: Any = figures.state and as_qobj(figures.state, model)
        state = pure
        if figures.state and polarization < 1:
            even = (
                np.eye(way.ends.size, dtype=complex).reshape(way.ends.start.shape) / way.ends.size
            )
            mixed = as_qobj(way.read_out(final(even), result.phases), model)
            state = polarization * pure + (1 - polarization) * mixed
        mean = losses.mean(Mean(1 - figures.fidelity, figures.is_estimate))
    return _experiment(state, pure, figures.leakage, mean, losses)


def _experiment(
    state: qutip.Qobj | None, pure: qutip.Qobj | None, leakage: float, mean: Mean, losses: Losses
) -> Experiment:
    report = losses.result._replay.ends.report(mean.error)
    model = losses.result._model
    if model.device.is_transmon and max(model.dims) == 2:
        leakage = math.nan  # a transmon does leak, but this model has no level to show it
    return Experiment(
        state,
        pure,
        report.fidelity,
        leakage,
        losses,
        mean.is_estimate,
        report.expectation,
        report.cost,
        0.0 if math.isnan(report.fidelity) else mean.uncertainty,
    )


def own_losses(result: Result, pause: Callable[[], None], cores: int) -> tuple[Mean, float]:
    """Under the `c_ops` and the `noise` that it was designed for: the mean error of the unperturbed
    system, and how much they add to the error that is held against the goal."""
    options = result._options
    losses = Losses(result, options.c_ops, options.noise, pause, cores)
    relaxed = Mean(0.0, False)
    on_other_members = 0.0
    if options.c_ops:
        way = Relaxation(result._replay, options.c_ops, pause)
        figures = way.figures(result.phases, result.fidelity)
        relaxed = Mean(1 - figures.fidelity, figures.is_estimate)
        if len(way.ends.members) > 1 and way.is_whole:
            on_members = way.members_error(result.phases, cores) - result._error
            on_other_members = on_members - (relaxed.error - result.fid_err)
    mean = losses.mean(relaxed)
    without = losses.own_error if options.noise else result.fid_err
    return mean, max(mean.error + mean.uncertainty - without + on_other_members, 0.0)


def _is_general(entry: object) -> bool:
    """Such an entry need not be of Lindblad's form, so it is left to QuTiP's solver."""
    return is_varying(entry) or getattr(entry, "issuper", False)
