"""The loop of a calibration: design probes, measure them, and fit again."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._runtime import memory
from .._runtime.display import Display
from .fit import Fit
from .fitting import Fitting
from .instrument import Probes
from .patch import Setup
from .probes import ROUND_SHARES, Designer
from .readings import BYTES_PER_READING, checked_readings
from .record import Record

#: From a list of pulses and the shots for each, to the readings.
Instrument = Callable[[list[np.ndarray], int], Sequence[ArrayLike | Mapping[str, int]]]
#: Probes in a round: on a register that is simulated whole, and for each group of a chip's edges.
_PROBES_WHOLE = 16
_PROBES_PER_GROUP = 8
_FEWEST_SHOTS = 10  # of one probe
_USER = 4  # the stack level of the user's own line


class _InstrumentFailed(Exception):
    """The user's `measure` raised, after some rounds that went well."""


def _fewest_shots(designer: Designer) -> int:
    return math.ceil(_FEWEST_SHOTS * len(designer.groups) / min(ROUND_SHARES))


def require_shots_fit(setup: Setup, shots: int) -> None:
    if shots < (fewest := _fewest_shots(Designer(setup, 1))):
        raise ValueError(f"shots is {shots}, and this system needs at least {fewest}. Give more.")
    memory.fits(f"shots={shots}", BYTES_PER_READING * shots * len(setup.model.dims), "Give fewer.")


class Rounds:
    def __init__(
        self, setup: Setup, measure: Instrument, shots: int, cores: int, knows_clock: bool
    ) -> None:
        self._knows_clock = knows_clock  # whether the instrument does, without asking
        self._measure = measure
        self._shots = shots
        self._fitting = Fitting(setup, cores)
        self._designer = Designer(setup, cores)
        usual = _PROBES_WHOLE if setup.is_whole else _PROBES_PER_GROUP
        self._per_group = min(usual, shots // _fewest_shots(self._designer))

    def fit(self, record: Record, display: Display) -> Fit:
        """Whatever goes wrong, the caller gets the readings: in a fit, or in the error's."""
        fitting = self._fitting
        try:
            try:
                self._measure_all(record, display)
                recalled = sum(len(probes) for probes, _ in record.earlier)
                return replace(fitting.fit(), _recalled=recalled)
            except (KeyboardInterrupt, _InstrumentFailed) as error:
                if not fitting.pulses:
                    raise
                warnings.warn(
                    f"the calibration ended early ({str(error) or 'Ctrl-C'}). The fit holds the "
                    f"{len(fitting.pulses)} probes that were measured; fit_deviations takes them, "
                    "with any more that you measure.",
                    stacklevel=_USER,
                )
                return fitting.fit()
        except BaseException as error:
            vars(error)["fit"] = fitting.unjudged_fit()
            if fitting.pulses:
                error.add_note("The probes and readings so far are in this error's `fit`.")
            raise
        finally:
            display.close(f"{len(fitting.pulses)} probes were measured")

    def _measure_all(self, record: Record, display: Display) -> None:
        fitting = self._fitting
        began = time.monotonic()
        total = len(ROUND_SHARES)
        for number in range(total):
            first = len(fitting.pulses)
            if number < len(record.earlier):
                fitting.add(*record.earlier[number])
            else:
                self._measure_round(number, record)
            fitting.take_in(range(first, len(fitting.pulses)))
            place = f"round {number + 1}/{total}"
            shots = sum(map(len, fitting.readings))
            display.show(time.monotonic() - began, number + 1, total, place, f"{shots} shots")

    def _measure_round(self, number: int, record: Record) -> None:
        fitting = self._fitting
        count = len(self._designer.groups) * self._per_group
        shots = int(self._shots * ROUND_SHARES[number] / count)
        rng = np.random.default_rng([record.seed, number])
        design = (number, self._per_group, shots, fitting.known, rng, fitting.rivals)
        probes = self._designer.round(*design)
        sent = Probes((amps.copy() for amps in probes), fitting.setup.dt)
        try:
            given = self._measure(sent, shots)
        except Exception as error:  # the user's own code
            if not fitting.pulses:
                raise
            raise _InstrumentFailed(f"measure raised {error!r}") from error
        try:
            model = fitting.setup.model
            readings = checked_readings("what measure returns", given, count, model, shots)
            self._knows_clock |= sent.is_clock_read
            if not self._knows_clock:
                raise ValueError(
                    f"dt is needed: the probes have slots of {fitting.setup.dt:g}, and measure did "
                    "not read that from pulses.dt. Give the instrument's clock as dt."
                )
            fitting.add(probes, readings)
        except BaseException as error:
            vars(error).update(pulses=probes, readings=given)
            raise
        record.keep(number, (probes, readings))
