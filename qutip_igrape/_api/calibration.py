"""The entry points for learning a system from its counts."""

import math
import secrets
import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from qutip.settings import available_cpu_count

from .._calibration.fit import Fit
from .._calibration.fitting import Fitting, checked_readings
from .._calibration.instrument import VirtualInstrument, checked_pulses
from .._calibration.patch import Setup
from .._calibration.probes import ROUND_SHARES, Designer
from .._model.clock import clock_of
from .._model.deviation import Deviation
from .._model.model import Model
from .._model.noise import read_noise
from .._model.system import ControlSystem, model_of
from .._results import archive
from .._results.journal import Journal
from .._results.result import RECORDS
from .._runtime import checks, files
from .._runtime.workers import one_blas_thread

#: From a list of pulses and the shots for each, to the readings.
Instrument = Callable[[list[np.ndarray], int], Sequence[ArrayLike]]
#: Probes in a round: on a register that is simulated whole, and for each group of a chip's edges.
_PROBES_WHOLE = 16
_PROBES_PER_GROUP = 8
_FEWEST_SHOTS = 10  # of one probe
#: In a fit to the user's own pulses, each lot is up to so many times as long as the last.
_LONGER = 2.0


def _clock(model: Model, dt: float | None) -> float:
    if dt is None:
        return clock_of(model)
    if model.device.electronics and not np.isclose(dt, model.device.dt or dt, 1e-9, 0):
        raise ValueError(f"dt is {dt}, but the device's clock is {model.device.dt}. Leave dt out.")
    return checks.positive("dt", dt)


def _setup(system: ControlSystem, deviations: Sequence[Deviation], dt: float | None) -> Setup:
    model = model_of(system)
    noises = read_noise("deviations", deviations, model)
    if not noises:
        raise ValueError(
            "deviations is empty, so there is nothing to learn. See devices.deviations."
        )
    for noise in noises:
        if noise.spectrum is not None:
            raise ValueError(f"{noise.name} fluctuates, so it has no one value. Give it a sigma.")
    return Setup(model, noises, _clock(model, dt))


@checks.spelling
def fit_deviations(
    system: ControlSystem,
    deviations: Sequence[Deviation],
    pulses: Sequence[ArrayLike],
    readings: Sequence[ArrayLike],
    *,
    dt: float | None = None,
) -> Fit:
    """The most likely deviations and readout errors, with each `sigma` as a prior.

    Parameters
    ----------
    pulses : list of arrays
        Each [slot, control], sent from the ground state with any couplers on.
    readings : list of arrays
        For each pulse, [shot, site]: 0 for level 0, and 1 for any other.
    dt : float, optional
        The slots' length, for a system with no clock of its own.
    """
    setup = _setup(system, deviations, dt)
    sent = checked_pulses("pulses", pulses, setup)
    read = checked_readings("readings", readings, len(sent), len(setup.model.dims), None)
    fitting = Fitting(setup, available_cpu_count(), pulses=sent, readings=read)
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
    says so. An error about its readings has the same in its attribute ``fit``.

    Parameters
    ----------
    measure : callable
        ``measure(pulses, shots)`` sends each array [slot, control] from the ground state, and
        returns for each the integers [shot, site]: 0 for level 0, and 1 for any other.
    shots : int
        The most for all pulses together.
    checkpoint : path, optional
        Each round's readings go there before they are used. The same call again goes on from them.
    dt : float, optional
        The slots' length, for a system with no clock of its own. By default, ``fit.dt``.
    """
    setup = _setup(system, deviations, dt)
    if not callable(measure):
        raise TypeError(f"measure must be a function of (pulses, shots), but got {measure!r}.")
    shots = checks.integer("shots", shots)
    seed = None if seed is None else checks.integer("seed", seed, 0)
    fitting = Fitting(setup, available_cpu_count())
    designer = Designer(setup, fitting.cores)
    groups = len(designer.groups)
    fewest = math.ceil(_FEWEST_SHOTS * groups / min(ROUND_SHARES))
    if shots < fewest:
        raise ValueError(f"shots is {shots}, and this system needs at least {fewest}. Give more.")
    count = min(_PROBES_WHOLE if setup.is_whole else _PROBES_PER_GROUP, shots // fewest)
    record = _Record(checkpoint, setup, shots, seed)
    began = time.monotonic()
    with one_blas_thread():
        try:
            for number, share in enumerate(ROUND_SHARES):
                each = int(shots * share / (groups * count))
                if number == len(record.rounds):
                    rng = np.random.default_rng([record.seed, number])
                    probes = designer.round(number, count, each, fitting.known, rng)
                    readings = _measured(measure, probes, each, fitting)
                    if readings is None:
                        break
                    record.rounds.append((probes, readings))
                first = len(fitting.pulses)
                fitting.pulses += record.rounds[number][0]
                fitting.readings += [own.astype(np.int8) for own in record.rounds[number][1]]
                record.keep(number)
                fitting.take_in(range(first, len(fitting.pulses)))
                if progress_bar:
                    seconds = time.monotonic() - began
                    print(
                        f"{seconds:7.1f} s  round {number + 1}/{len(ROUND_SHARES)}",
                        flush=True,
                    )
        except KeyboardInterrupt:
            if not fitting.pulses:
                raise
            _warn_of_the_end("Ctrl-C", fitting)
        return fitting.fit()


def _measured(
    measure: Instrument, probes: list[np.ndarray], shots: int, fitting: Fitting
) -> list[np.ndarray] | None:
    try:
        given = measure([amps.copy() for amps in probes], shots)
    except Exception as error:  # the user's own code
        if not fitting.pulses:
            raise
        _warn_of_the_end(f"measure raised {error!r}", fitting)
        return None
    try:
        sites = len(fitting.setup.model.dims)
        return checked_readings("what measure returns", given, len(probes), sites, shots)
    except ValueError as error:
        vars(error).update(fit=fitting.fit(), pulses=probes, readings=given)
        raise


def _warn_of_the_end(cause: str, fitting: Fitting) -> None:
    warnings.warn(
        f"the calibration ended early ({cause}). The fit holds the {len(fitting.pulses)} probes "
        "that were measured; fit_deviations takes them, with any more that you measure.",
        stacklevel=4,
    )


class _Record:
    """The rounds that were measured, in a checkpoint if there is one."""

    def __init__(
        self, path: files.PathLike | None, setup: Setup, shots: int, seed: int | None
    ) -> None:
        self.seed = secrets.randbits(63) if seed is None else seed
        self.rounds: list[tuple[list[np.ndarray], list[np.ndarray]]] = []
        self._journal = None if path is None else Journal(files.as_path("checkpoint", path))
        self._kept = 0
        if self._journal is None:
            return
        identity = archive.fingerprint((setup.model, tuple(setup.noises), setup.dt, shots), RECORDS)
        headers = self._journal.read("journal")
        if not headers:
            self._journal.write("journal", 0, [(identity, self.seed)])
            return
        if headers[0][0] != identity or seed not in (None, headers[0][1]):
            raise ValueError(
                f"checkpoint {path} belongs to another run: its system, deviations, shots or seed "
                "differ. Give another path."
            )
        self.seed = headers[0][1]
        self.rounds = self._journal.read("stages")
        self._kept = len(self.rounds)

    def keep(self, number: int) -> None:
        if self._journal and number >= self._kept:
            self._journal.write("stages", number, [self.rounds[number]])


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
    """
    model = model_of(system)
    count = len(model.dims)
    given = checks.reals("readout", 0 if readout is None else readout)
    is_matrix = given.shape[-2:] == (2, 2) and np.allclose(given.sum(axis=-2), 1)
    errors = 1 - given.diagonal(axis1=-2, axis2=-1) if is_matrix else given
    if errors.shape not in ((), (2,), (count, 2)) or (errors < 0).any() or (errors > 1).any():
        raise ValueError(
            "readout must hold chances from 0 to 1: one, a pair for levels 0 and 1, or a pair for "
            f"each of the {count} sites."
        )
    seed = None if seed is None else checks.integer("seed", seed, 0)
    setup = Setup(model, (), _clock(model, dt))
    return VirtualInstrument(setup, np.broadcast_to(errors, (count, 2)), seed)
