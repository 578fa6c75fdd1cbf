"""From pulses and their readings to a fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model.terms import Sites
from .._runtime import checks
from .._runtime.tables import site_ranges
from .fit import Fit
from .likelihood import Counts, Likelihood, Misfit, Posterior, prior_of
from .patch import Setup
from .rivals import peaks

#: The probes of a patch are simulated in lots of so many, which may run side by side.
_LOT = 8


def checked_readings(
    name: str, given: object, pulses: int, sites: int, shots: int | None
) -> list[np.ndarray]:
    if not checks.is_sequence(given) or len(given) != pulses:
        found = f"{len(given)} entries" if checks.is_sequence(given) else checks.brief(given)
        raise ValueError(
            f"{name} must have one array for each of {pulses} pulses, but has {found}."
        )
    readings = []
    for index, own in enumerate(given):
        try:
            array = np.ma.asarray(own)
        except ValueError:
            raise ValueError(
                f"{name}, entry {index}, has rows of unequal length. It must be [shot, site]."
            ) from None
        if array.ndim != 2 or array.shape[1] != sites or len(array) != (shots or len(array) or 1):
            raise ValueError(
                f"{name}, entry {index}, has shape {array.shape}. It must be [shot, site], with "
                f"{shots or 'some'} shots and {sites} sites."
            )
        kept = array.data[~np.ma.getmaskarray(array).any(axis=1)]  # as after post-selection
        if not len(kept):
            raise ValueError(
                f"{name}, entry {index}, has no shot that is not masked. Leave it out."
            )
        if kept.dtype.kind not in "biuf" or not np.isin(kept, (0, 1)).all():
            raise ValueError(
                f"{name}, entry {index}, holds values other than 0 and 1. Give 0 for level 0, and "
                "1 for any other."
            )
        readings.append(kept.astype(np.int8))
    return readings


class Fitting:
    """All that was measured, and the best parameters so far."""

    def __init__(self, setup: Setup, cores: int) -> None:
        self.setup = setup
        self.pulses: list[np.ndarray] = []
        self.readings: list[np.ndarray] = []
        self.known: Posterior = prior_of(setup)
        self.rivals: list[Posterior] = []  # other peaks, which the data do not rule out yet
        self._cores = cores
        self._data: list[Counts] = []

    def add(self, pulses: Sequence[np.ndarray], readings: Sequence[np.ndarray]) -> None:
        """They count once `take_in` names them."""
        self.readings += readings
        self.pulses += pulses

    def take_in(self, probes: Sequence[int]) -> None:
        """Fit again, with these probes too. Short ones must come first, or long ones mislead."""
        setup = self.setup
        by_patch: dict[Sites, list[int]] = {}
        for probe in probes:
            for driven in setup.driven_by(self.pulses[probe]):
                by_patch.setdefault(driven, []).append(probe)
        values = self.known.parameters[: len(setup.noises)]
        data = []
        for driven, own in by_patch.items():
            patch = setup.converged_patch(driven, [self.pulses[k] for k in own], values)
            bits = 2 ** np.arange(len(patch.sites))[::-1]
            for lot in (own[first : first + _LOT] for first in range(0, len(own), _LOT)):
                outcomes = (self.readings[k][:, patch.sites] @ bits for k in lot)
                counts = np.array([np.bincount(row, minlength=2 * bits[0]) for row in outcomes])
                data.append(Counts(patch, lot, [patch.signal(self.pulses[k]) for k in lot], counts))
        whole = Likelihood(setup, self._data + data, prior_of(setup), self._cores)
        newest = Likelihood(setup, data, self.known, self._cores)
        self.known, *self.rivals = peaks(whole, newest, len(values), self.rivals)
        self._data += data

    def unjudged_fit(self) -> Fit:
        """With no chi-squared. It simulates nothing, so it can be had after any error."""
        setup = self.setup
        count = len(setup.noises)
        parameters = self.known.parameters
        return Fit(
            list(self.pulses),
            list(self.readings),
            setup.dt,
            np.nan,
            parameters[count:].reshape(-1, 2),
            setup.model,
            tuple(setup.noises),
            parameters[:count],
            np.linalg.inv(self.known.information)[:count, :count],
            "an error ended it before it was judged. Give its pulses and readings to "
            "fit_deviations.",
        )

    def fit(self) -> Fit:
        fit = self.unjudged_fit()
        if not self._data:
            return fit
        setup = self.setup
        count = len(setup.noises)
        likelihood = Likelihood(setup, self._data, prior_of(setup), self._cores)
        misfit = likelihood.misfit(self.known)
        information = self.known.information
        if misfit.is_poor:
            # The data count for less by that factor, and the priors for as much as before.
            prior = likelihood.prior.information
            information = prior + (information - prior) / misfit.reduced
        bends = likelihood.bends(self.known)[:, :count]
        bent = 3 * bends.T @ bends  # the mean of t^4 is 3
        covariance = np.linalg.inv(information)[:count, :count] + bent
        rivals = tuple(rival.parameters[:count] for rival in self.rivals)
        for away in (rival - fit._values for rival in rivals):
            covariance = covariance + np.outer(away, away)
        return replace(
            fit,
            reduced_chi_squared=misfit.reduced,
            _covariance=covariance,
            _misfit=self._where_it_fails(misfit) if misfit.is_poor else "",
            _rivals=rivals,
        )

    def _where_it_fails(self, misfit: Misfit) -> str:
        rows = [(own, k) for own in self._data for k in range(len(own.probes))]
        worst = int(np.argmax(misfit.excess))
        own, place = rows[worst]
        sites = own.patch.sites
        missed = own.counts[place] / own.counts[place].sum() - misfit.chances[worst]
        missed = missed.reshape([2] * len(sites))
        by_site = [abs(missed.take(1, axis).sum()) for axis in range(len(sites))]
        probe = own.probes[place]
        return (
            "the model does not explain the readings: the reduced chi-squared is "
            f"{misfit.reduced:.3g}, and the errors are widened by that. It fails most on probe "
            f"{probe}, which lasts {len(self.pulses[probe]) * self.setup.dt:.4g} and drives sites "
            f"{site_ranges(own.patch.driven)}: the readings of site {sites[np.argmax(by_site)]} "
            f"are off by {max(by_site):.2g}. Add the deviations that are missing there, or widen "
            "their sigmas. If the signal decays, put that loss into the drift, as a Liouvillian."
        )
