"""A virtual experiment: replay a pulse with relaxation, and read the state out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from .._model import terms as _terms
from .._model.channels import channels_of
from .._model.convert import as_qobj
from .._model.model import Model
from .._model.operators import read_collapse, relaxation
from .._model.pulse import change_points
from .._model.system import ControlSystem
from .._runtime import checks
from .result import Result, result_of

#: The largest Hilbert space whose master equation is solved.
MAX_DIM = 256
_DEFAULT_LINEWIDTH = 1.0
#: Transitions with a smaller matrix element are left out of a spectrum.
_FAINT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """What `simulate` finds. From a pseudo-pure state, the figures are those of its pure part."""

    state: qutip.Qobj  #: the final density matrix
    pure_part: qutip.Qobj  #: what became of the pure part of the initial state
    fidelity: float  #: ``<target|pure_part|target>``
    leakage: float  #: the probability that some site is above level 1
    _model: Model

    def spectrum(
        self, isotope: str, *, readout_angle: float = np.pi / 2, linewidth: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies in Hz and the complex signal, after a y rotation of one isotope's spins.

        The real part is the absorption spectrum, on the scale of the shifts that were given. A
        fully polarised spin has area 1. Lines have the full width ``1 / (pi * T2)``, or
        `linewidth` in Hz; 1 Hz if neither is known.
        """
        model, device = self._model, self._model.device
        if not device.isotopes:
            raise ValueError(
                "a spectrum needs a system from nmr_sample, nmr_system or a spin table."
            )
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
        return f"Experiment(fidelity={self.fidelity:.6f}, leakage={self.leakage:.2e})"


@checks.spelling
def simulate(
    result: Result, c_ops: Sequence[qutip.Qobj] | None = None, *, polarization: float = 1.0
) -> Experiment:
    """Replay a result under a master equation, with QuTiP's solver, to dimension 256.

    Parameters
    ----------
    c_ops : list of Qobj, optional
        Collapse operators. By default they follow from the device's T1 and T2; ``[]`` means none.
    polarization : float
        Start from ``(1 - polarization) * identity / dim + polarization * |initial><initial|``.
    """
    model = result_of(result)._model
    dims, size = list(model.dims), model.dim(model.sites)
    if size > MAX_DIM:
        raise ValueError(
            f"result is for {len(dims)} sites, and simulate takes dimensions up to {MAX_DIM}. "
            "Use qutip.mcsolve on result.hamiltonian() instead."
        )
    if (polarization := checks.positive("polarization", polarization)) > 1:
        raise ValueError(f"polarization must be at most 1, but got {polarization}.")
    c_ops = _full_space(
        model,
        result._options.c_ops or relaxation(model)
        if c_ops is None
        else read_collapse("c_ops", c_ops, model),
    )

    solver = qutip.MESolver(result.hamiltonian(), c_ops, options={
        "method": "dop853", "atol": 1e-11, "rtol": 1e-9, "nsteps": 10**8, "normalize_output": False,
    })  # fmt: skip
    # Stopping at every jump of the amplitudes keeps the solver from stepping over one.
    jumps = result.time[change_points(np.hstack([result.final_amps, result.coupler_amps]))]

    def evolved(density: qutip.Qobj) -> qutip.Qobj:
        solver.start(density, 0.0)
        for time in jumps[1:]:
            density = solver.step(time)
        return density

    state = pure = evolved(as_qobj(result._initial).proj())
    if polarization < 1:
        state = polarization * pure + (1 - polarization) * evolved(qutip.qeye(dims) / size)
    inside = pure.diag().real.reshape(dims)[(slice(2),) * len(dims)].sum()
    fidelity = qutip.expect(pure, as_qobj(result._target)).real
    return Experiment(state, pure, float(fidelity), max(float(pure.tr().real - inside), 0.0), model)


def _full_space(model: Model, c_ops: Any) -> list[Any]:
    """As Qobjs. Superoperators and time-dependent operators can only be given so."""
    dims, listed = list(model.dims), []
    for index, entry in enumerate(c_ops):
        if isinstance(entry, dict):
            entry = qutip.Qobj(sparse.csr_matrix(_terms.embed(entry, dims)), dims=[dims, dims])
        elif entry.dims not in ([dims, dims], [[dims, dims]] * 2):
            raise ValueError(
                f"c_ops[{index}] has dims {entry.dims}, but the system's sites are {dims}. "
                "Lift it with qutip.expand_operator."
            )
        listed.append(entry)
    return listed


def noisy_fidelity(result: Result, hurried: bool) -> float | None:
    return simulate(result).fidelity
