"""The NMR spectrum of a state."""

import numpy as np
import qutip

from .._inputs.system import ControlSystem
from .._model.channels import channels_of
from .._model.model import Model
from .._replay.relaxed import MAX_DIM
from .._runtime import checks

_DEFAULT_LINEWIDTH = 1.0
#: Transitions with a smaller matrix element are left out of a spectrum.
_FAINT = 1e-3


def whole_state(purpose: str, state: qutip.Qobj | None, model: Model) -> qutip.Qobj:
    if not model.device.isotopes:
        raise ValueError(f"{purpose} needs a system from nmr_sample, nmr_system or a spin table.")
    if state is None or state.dims[0] != list(model.dims) or state.shape[0] > MAX_DIM:
        raise ValueError(f"{purpose} needs the whole state, to dimension {MAX_DIM}.")
    return state


def spectrum_of(
    state: qutip.Qobj | None,
    model: Model,
    isotope: str,
    readout_angle: float = np.pi / 2,
    linewidth: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """As `Experiment.spectrum`, for a density matrix or a deviation matrix."""
    whole = whole_state("a spectrum", state, model)
    device = model.device
    checks.choice("isotope", isotope, dict.fromkeys(device.isotopes))
    angle = float(checks.reals("readout_angle", readout_angle))
    spins = [spin for spin in model.sites if device.isotopes[spin] == isotope]
    turn = (-0.5j * angle * qutip.sigmay()).expm()
    readout = qutip.tensor([turn if s in spins else qutip.qeye(2) for s in model.sites])
    density = (readout * whole * readout.dag()).full()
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
