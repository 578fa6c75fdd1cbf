"""A virtual experiment: replay a pulse with relaxation, and read the state out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from .._model import terms as _terms
from .._model.channels import channels_of
from .._model.circuit import Circuit
from .._model.convert import as_qobj
from .._model.model import Model
from .._model.operators import read_collapse, relaxation
from .._model.pulse import change_points
from .._model.replay import MAX_DIM
from .._model.system import ControlSystem
from .._model.terms import Terms
from .._runtime import checks
from .._runtime.workers import one_blas_thread
from .result import Result, result_of

_DEFAULT_LINEWIDTH = 1.0
#: Transitions with a smaller matrix element are left out of a spectrum.
_FAINT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """What `simulate` finds. From a pseudo-pure state, the figures are those of its pure part."""

    state: Any  #: the final density matrix; None on a large register
    pure_part: Any  #: what became of the pure part of the initial state; the same
    fidelity: float  #: ``<target|pure_part|target>``; for a gate, its process fidelity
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
        return f"Experiment(fidelity={self.fidelity:.6f}, leakage={self.leakage:.2e})"


@checks.spelling
def simulate(result: Result, c_ops: Any = None, *, polarization: float = 1.0) -> Experiment:
    """Replay a result under a master equation.

    To dimension 256 that is QuTiP's solver. A sweep on a larger register is contracted as a circuit
    of channels, exactly, which needs each collapse operator on one site and gives no `state`.

    Parameters
    ----------
    c_ops : list or "device", optional
        Collapse operators, each a Qobj or a term ``(Qobj, sites)``; ``[]`` means none. By default
        the result's own, or else the device's T1 and T2.
    polarization : float
        Start from ``(1 - polarization) * identity / dim + polarization * |initial><initial|``.
    """
    model = result_of(result)._model
    if (polarization := checks.positive("polarization", polarization)) > 1:
        raise ValueError(f"polarization must be at most 1, but got {polarization}.")
    general = []
    if c_ops is None:
        local = result._options.c_ops or relaxation(model)
    else:
        if checks.is_sequence(c_ops) and any(map(_is_general, c_ops)):
            general, c_ops = (
                list(filter(_is_general, c_ops)),
                [c for c in c_ops if not _is_general(c)],
            )
        local = read_collapse("c_ops", c_ops, model)
    replay = result._replay
    if (obstacle := replay.why_not_open(local)) or (general and replay.size > MAX_DIM):
        why = obstacle or "superoperators and time-dependent operators need the full space."
        raise ValueError(f"result cannot be simulated with these c_ops: {why}")
    with one_blas_thread():
        if replay.size <= MAX_DIM:
            return _solved(result, local, general, polarization)
        circuit = Circuit(model, result._pulse, replay.networks[0], local)
        inside = circuit.density((), levels=2).real.item()
        fidelity = circuit.fidelity(replay.networks[1])
    return Experiment(None, None, fidelity, max(1 - inside, 0.0), model)


def _is_general(entry: Any) -> bool:
    return isinstance(entry, qutip.QobjEvo) or getattr(entry, "issuper", False)


def _solved(
    result: Result, local: Sequence[Terms], general: list[Any], polarization: float
) -> Experiment:
    """On the sites that take part. A gate's batch of kets is entangled with one more, idle site."""
    model, initial, target = result._model, result._initial.as_ket(), result._target.as_ket()
    sites, dims = initial.sites or model.sites, list(initial.tensor.shape)
    controls, couplers = model.control_index.within(sites), model.coupler_index.within(sites)
    block, place = (
        model.block(sites, controls, switched=couplers),
        {s: k for k, s in enumerate(sites)},
    )

    def lifted(terms: Terms) -> qutip.Qobj:
        return qutip.Qobj(sparse.csr_matrix(_terms.embed(terms, dims)), dims=[dims, dims])

    for entry in general:
        if entry.dims not in ([dims, dims], [[dims, dims]] * 2):
            raise ValueError(
                f"one of c_ops has dims {entry.dims}, but the system's sites are {dims}. "
                "Lift it with qutip.expand_operator."
            )
    inner = (terms for terms in local if _terms.support(terms) <= place.keys())
    c_ops = [*(lifted(_terms.renumber(terms, place)) for terms in inner), *general]
    amps = np.hstack([result._pulse.amps(controls), result._pulse.switches(model)[:, couplers]])
    steps = (
        qutip.coefficient(u, tlist=result.time, order=0) for u in np.vstack([amps, amps[-1]]).T
    )
    hamiltonian = qutip.QobjEvo(
        [lifted(block.drift), *map(list, zip(map(lifted, block.controls), steps))]
    )
    solver = qutip.MESolver(hamiltonian, c_ops, options={
        "method": "dop853", "atol": 1e-11, "rtol": 1e-9, "nsteps": 10**8, "normalize_output": False,
    })  # fmt: skip

    def evolved(density: qutip.Qobj) -> qutip.Qobj:
        solver.start(density, 0.0)
        # Stopping at every jump of the amplitudes keeps the solver from stepping over one.
        for time in result.time[change_points(amps)[1:]]:
            density = solver.step(time)
        return density

    state = pure = evolved(as_qobj(initial).proj())
    if polarization < 1:
        mixed = evolved(qutip.qeye(dims) / initial.tensor.size)
        state = polarization * pure + (1 - polarization) * mixed
    inside = pure.diag().real.reshape(dims)[(slice(2),) * len(sites)].sum()
    judged = (
        pure.ptrace([place[s] for s in target.sites])
        if target.sites and not target.is_gate
        else pure
    )
    fidelity = np.vdot(aim := target.tensor.ravel(), judged.full() @ aim).real
    return Experiment(state, pure, float(fidelity), max(float(pure.tr().real - inside), 0.0), model)
