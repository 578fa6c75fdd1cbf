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
from .._model.channels import channels_of
from .._model.model import Model
from .._replay.general import solved_by_qutip
from .._replay.relaxed import MAX_DIM, Relaxation
from .._replay.shots import Mean
from .._runtime import checks
from .._runtime.workers import one_blas_thread
from .._states.states import Density
from .losses import Losses
from .result import Result, result_of

_DEFAULT_LINEWIDTH = 1.0
#: Transitions with a smaller matrix element are left out of a spectrum.
_FAINT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """What `simulate` finds. From a pseudo-pure state, the figures are those of its pure part."""

    state: qutip.Qobj | None  #: the final density matrix; None on a large register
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
        model = self._model
        device = self._model.device
        if not device.isotopes:
            raise ValueError(
                "a spectrum needs a system from nmr_sample, nmr_system or a spin table."
            )
        if self.state is None or self.state.dims[0] != list(model.dims):
            raise ValueError(f"a spectrum needs the whole state, to dimension {MAX_DIM}.")
        checks.choice("isotope", isotope, dict.fromkeys(device.isotopes))
        angle = float(checks.reals("readout_angle", readout_angle))
        spins = [spin for spin in model.sites if device.isotopes[spin] == isotope]
        turn = (-0.5j * angle * qutip.sigmay()).expm()
        readout = qutip.tensor([turn if s in spins else qutip.qeye(2) for s in model.sites])
        density = (readout * self.pure_part * readout.dag()).full()
        energies, vectors = np.linalg.eigh(ControlSystem._of(model).drift.full())
        density = vectors.conj().T @ density @ vectors
        supports = model.control_index.supports
        carrier = next(c.carrier for c in channels_of(model) if spins[0] in supports[c.controls[0]])

        lines = []
        for spin in spins:
            raising = qutip.expand_operator(qutip.sigmap(), list(model.dims), spin).full()
            raising = vectors.conj().T @ raising @ vectors
            upper, lower = np.nonzero(abs(raising) > _FAINT)
            width = 1 / (np.pi * device.t2[spin]) if device.t2 else _DEFAULT_LINEWIDTH
            width = width if linewidth is None else checks.positive("linewidth", linewidth)
            centres = carrier + (energies[upper] - energies[lower]) / (2 * np.pi)
            areas = 2 * raising[upper, lower] * density[lower, upper]
            lines += [(centre, width, area) for centre, area in zip(centres, areas)]
        centres, widths, _ = np.array(lines).real.T
        # Lines are far narrower than their spread, so the grid is dense near each.
        margin = 0.1 * np.ptp(centres) + 50 * widths.max()
        near = centres[:, None] + widths[:, None] * np.sinh(np.linspace(-5, 5, 61)) / 2
        grid = np.union1d(np.linspace(centres.min() - margin, centres.max() + margin, 2001), near)
        signal = np.zeros(len(grid), complex)
        for centre, width, area in lines:
            signal += area / np.pi / (width / 2 + 1j * (grid - centre))
        return grid, signal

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
    """
    model = result_of(result)._model
    if (polarization := checks.positive("polarization", polarization)) > 1:
        raise ValueError(f"polarization must be at most 1, but got {polarization}.")
    noises = result._options.noise if noise is None else read_noise("noise", noise, model)
    require_resolved(noises, result.dt)
    general: list[Any] = []
    if c_ops is None:
        is_open = result._replay.ends.is_open
        needs_none = model.jumps or ((is_open or noises) and not model.device.has_losses)
        local = result._options.c_ops or (() if needs_none else relaxation(model))
    else:
        if checks.is_sequence(c_ops) and any(map(_is_general, c_ops)):
            general = list(filter(_is_general, c_ops))
            c_ops = [c for c in c_ops if not _is_general(c)]
        local = read_collapse("c_ops", c_ops, model)
    losses = Losses(result, local, noises, cores=available_cpu_count())
    if noises and general:
        raise ValueError("noise needs constant c_ops of Lindblad's form. Simulate the two apart.")
    if noises and not local and result._replay.ends.size > MAX_DIM:
        with one_blas_thread():
            mean = losses.mean(Mean(0.0, False))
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
            mixed = as_qobj(Density(final(even), way.ends.sites), model)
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
