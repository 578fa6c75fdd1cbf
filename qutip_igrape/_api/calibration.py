"""The entry points for learning a system from its counts."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from qutip.settings import available_cpu_count

from .._calibration.fit import Fit
from .._calibration.fitting import Fitting
from .._calibration.instrument import NEEDS_DT, VirtualInstrument, checked_pulses
from .._calibration.patch import Setup
from .._calibration.readings import checked_readings
from .._calibration.record import Record
from .._calibration.rounds import Instrument, Rounds, require_shots_fit
from .._inputs.deviation import Deviation
from .._inputs.noise import read_deviations
from .._inputs.system import ControlSystem, model_of
from .._model.clock import clock_of
from .._model.model import Model
from .._runtime import checks, files
from .._runtime.display import Display, checked_progress_bar
from .._runtime.workers import one_blas_thread

#: In a fit to the user's own pulses, each lot is up to so many times as long as the last.
_LONGER = 2.0


def _clock(model: Model, dt: float | None) -> float | None:
    """The user's or the device's, if either gives one."""
    if dt is None:
        return model.device.dt
    dt = checks.positive("dt", dt)
    if model.device.electronics and not np.isclose(dt, model.device.dt or dt, 1e-9, 0):
        raise ValueError(f"dt is {dt}, but the device's clock is {model.device.dt}. Leave dt out.")
    return dt


def _setup(system: ControlSystem, deviations: Sequence[Deviation], dt: float | None) -> Setup:
    model = model_of(system)
    noises = read_deviations("deviations", deviations, model)
    if not noises:
        raise ValueError(
            "deviations is empty, so there is nothing to learn. See devices.deviations."
        )
    for noise in noises:
        if noise.spectrum is not None:
            raise ValueError(f"{noise.name} fluctuates, so it has no one value. Give it a sigma.")
    return Setup(model, noises, _clock(model, dt) or clock_of(model))


@checks.spelling
def fit_deviations(
    system: ControlSystem,
    deviations: Sequence[Deviation],
    pulses: Sequence[ArrayLike],
    readings: Sequence[ArrayLike | Mapping[str, int]],
    *,
    dt: float | None = None,
) -> Fit:
    """The most likely deviations and readout errors, with each `sigma` as a prior.

    Parameters
    ----------
    pulses : list of arrays
        Each [slot, control], sent from the ground state with any couplers on.
    readings : list of arrays or counts
        For each pulse, an array [shot, site] with 0 for level 0, and 1 for any other. Masked shots
        are left out, and a site that is masked in all was not read. Or counts, such as
        ``{"010": 412, "1-0": 7}``: site 0 comes first, "-" was not read, and "2" counts as "1".
        Qiskit's ``Counts`` and ``BitArray`` are read in Qiskit's order.
    dt : float, optional
        The slots' length. It is needed if the system has no clock of its own.
    """
    setup = _setup(system, deviations, dt)
    if _clock(setup.model, dt) is None:
        raise ValueError(NEEDS_DT)
    sent = checked_pulses("pulses", pulses, setup)
    read = checked_readings("readings", readings, len(sent), setup.model, None)
    fitting = Fitting(setup, available_cpu_count())
    fitting.add(sent, read)
    lengths = np.array([len(amps) for amps in sent])
    lots = np.floor(np.log(lengths / lengths.min()) / np.log(_LONGER) + 0.25)
    with one_blas_thread():
        for lot in np.unique(lots):
            fitting.take_in(np.flatnonzero(lots == lot).tolist())
        return fitting.fit()


@checks.spelling
def calibrate(
    system: ControlSystem,
    deviations: Sequence[Deviation],
    measure: Instrument,
    shots: int = 100_000,
    seed: int | None = None,
    checkpoint: files.PathLike | None = None,
    progress_bar: bool | str = False,
    *,
    dt: float | None = None,
) -> Fit:
    """Design probes in a few rounds of growing length, measure them, and fit the deviations.

    If the instrument raises, or at Ctrl-C, the fit has what was measured until then, and a warning
    says so. Any other error has the same in its attribute ``fit``. One about the readings also has
    that round's ``pulses`` and ``readings``.

    Parameters
    ----------
    measure : callable
        ``measure(pulses, shots)`` sends each array [slot, control] from the ground state, and
        returns the readings of each, in any form that `fit_deviations` takes.
    shots : int
        The most for all pulses together.
    checkpoint : path, optional
        Each round's readings go there before they are used. The same call again goes on from them.
    progress_bar : bool or str
        As for `optimize_state_igrape`.
    dt : float, optional
        The slots' length, for a system with no clock of its own. Without it we choose one, and
        `measure` must then read it from ``pulses.dt``.
    """
    setup = _setup(system, deviations, dt)
    if not callable(measure):
        raise TypeError(f"measure must be a function of (pulses, shots), but got {measure!r}.")
    shots = checks.integer("shots", shots)
    seed = None if seed is None else checks.integer("seed", seed, 0)
    kind = checked_progress_bar(progress_bar)
    require_shots_fit(setup, shots)  # before any file is made
    record = Record(checkpoint, setup, dt, shots, seed)
    setup = Setup(setup.model, setup.noises, record.dt)
    knows_clock = _clock(setup.model, dt) is not None
    rounds = Rounds(setup, measure, shots, available_cpu_count(), knows_clock)
    with one_blas_thread():
        return rounds.fit(record, Display(kind, "round"))


@checks.spelling
def virtual_instrument(
    system: ControlSystem,
    readout: ArrayLike | None = None,
    seed: int | None = None,
    *,
    dt: float | None = None,
) -> Instrument:
    """A `measure` for `calibrate` that simulates `system`, with the levels that each pulse needs.

    Parameters
    ----------
    readout : array, optional
        The chance of a wrong reading: one number; those from level 0 and from level 1; a matrix
        [reading, level] whose columns add up to 1; or a pair or a matrix for each site.
    dt : float, optional
        The slots' length, for a system with no clock of its own. `calibrate` brings its own.
    """
    model = model_of(system)
    count = len(model.qubits)
    given = checks.reals("readout", 0 if readout is None else readout)
    is_matrix = given.shape[-2:] == (2, 2) and np.allclose(given.sum(axis=-2), 1)
    errors = 1 - given.diagonal(axis1=-2, axis2=-1) if is_matrix else given
    if errors.shape not in ((), (2,), (count, 2)) or (errors < 0).any() or (errors > 1).any():
        raise ValueError(
            "readout must hold chances from 0 to 1: one, a pair for levels 0 and 1, or a pair for "
            f"each of the {count} sites."
        )
    seed = None if seed is None else checks.integer("seed", seed, 0)
    by_site = np.zeros((len(model.dims), 2))
    by_site[list(model.qubits)] = errors
    return VirtualInstrument(model, _clock(model, dt), by_site, seed)
