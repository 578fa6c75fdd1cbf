"""`Fit`: what the readings say of a system."""

from dataclasses import dataclass, replace

import numpy as np

from .._inputs.deviation import Deviation
from .._inputs.noise import Noise, deviated
from .._inputs.system import ControlSystem
from .._model.clock import clock_of
from .._model.model import Model
from .._results import archive
from .._results.result import RECORDS
from .._runtime import files
from .._runtime.tables import text_table
from .patch import Setup
from .readings import as_given

#: A combination that keeps this share of its prior variance has no effect on any reading.
_UNSEEN = 0.999


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    pulses: list[np.ndarray]  #: each [slot, control]
    _readings: list[np.ndarray]
    dt: float  #: the length of their slots
    reduced_chi_squared: float  #: near 1 if the model explains the data
    _readout: np.ndarray
    _model: Model
    _noises: tuple[Noise, ...]
    _values: np.ndarray  # in standard deviations of the priors
    _covariance: np.ndarray
    _misfit: str = ""  # why it is no calibration, if it is none
    _rivals: tuple[np.ndarray, ...] = ()  # other values, in the same units
    _recalled: int = 0  # the probes whose readings came from a checkpoint

    def _require_sound(self, name: str) -> None:
        if self._misfit:
            raise ValueError(f"this fit has no {name}, since {self._misfit}")

    @property
    def readings(self) -> list[np.ndarray | dict[str, int]]:
        """For each pulse, [shot, site]; or its counts, if some site was not read."""
        return list(map(as_given, self._readings))

    @property
    def readout(self) -> np.ndarray:
        """[site, level]: the chances of misreading a 0 and a 1."""
        self._require_sound("readout errors")
        return self._readout

    @property
    def alternatives(self) -> list[dict[str, float]]:
        """Other values that explain the readings about as well. The `errors` cover them."""
        return [self._by_name(values) for values in self._rivals]

    @property
    def _sigmas(self) -> np.ndarray:
        return np.array([noise.sigma for noise in self._noises])

    def _by_name(self, numbers: np.ndarray) -> dict[str, float]:
        return dict(zip((noise.name for noise in self._noises), (self._sigmas * numbers).tolist()))

    @property
    def values(self) -> dict[str, float]:
        """Each deviation's x."""
        return self._by_name(self._values)

    @property
    def errors(self) -> dict[str, float]:
        """One standard deviation of each. What cannot be learnt keeps its prior."""
        return self._by_name(np.sqrt(self._covariance.diagonal()))

    @property
    def system(self) -> ControlSystem:
        """The best model, ready for the optimiser. A fit that fails to explain its data has
        none."""
        self._require_sound("system")
        model = deviated(self._model, self._noises, self._sigmas * self._values)
        return ControlSystem._of(model, replace(model.device, probe_dt=clock_of(self._model)))

    @property
    def remaining(self) -> list[Deviation]:
        """What is still uncertain, for `noise`.

        Their sigmas are the `errors`, less any joint shift that no reading can see, such as a
        common phase of all lines. Rates of loss are left out, since `system` has them.
        """
        self._require_sound("remaining uncertainties")
        variances, directions = np.linalg.eigh(self._covariance)
        unseen = (directions**2)[:, variances > _UNSEEN].sum(axis=1)
        is_shared = unseen < 0.9
        left = self._covariance.diagonal() - np.where(is_shared, _UNSEEN * unseen, 0)
        sigmas = self._by_name(np.sqrt(np.maximum(left, 0))).values()
        pairs = ((noise, sigma) for noise, sigma in zip(self._noises, sigmas) if not noise.jumps)
        return [replace(noise, sigma=sigma).as_given(self._model) for noise, sigma in pairs]

    def save(self, path: files.PathLike) -> None:
        """Write one versioned file, atomically, for `load_fit`.

        A system's functions keep only their values on the probes.
        """
        model = Setup(self._model, self._noises, self.dt).recorded_model(self.pulses)
        with files.replacing(files.as_path("path", path), "fit") as stream:
            archive.write(stream, "fit", replace(self, _model=model), _RECORDS)

    def __repr__(self) -> str:
        shots = sum(map(len, self._readings))
        errors = self.errors
        rows = [["deviation", "value", "error", "prior"]]
        for (name, value), sigma in zip(self.values.items(), self._sigmas):
            rows.append([name, f"{value:.4g}", f"{errors[name]:.2g}", f"{sigma:.2g}"])
        heading = (
            f"A fit to {shots} shots of {len(self.pulses)} probes, with a reduced chi-squared of "
            f"{self.reduced_chi_squared:.3g}."
        )
        notes = [heading]
        if self._recalled:
            notes.append(
                f"{self._recalled} probes were not measured now, but read from a checkpoint."
            )
        if self._rivals:
            notes.append("Other values fit about as well: see its alternatives.")
        if self._misfit:
            notes.append(f"It is no calibration, since {self._misfit}")
        return "\n".join([*notes, "", text_table(rows)])


_RECORDS = RECORDS | {"Fit": Fit}


def load_fit(path: files.PathLike) -> Fit:
    """Read a file written by `Fit.save`."""
    with files.as_path("path", path).open("rb") as stream:
        return archive.read(stream, str(path), "fit", _RECORDS)
