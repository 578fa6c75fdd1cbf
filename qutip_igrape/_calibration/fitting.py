"""From pulses and their readings to a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._model.terms import Sites
from .._runtime.tables import site_ranges
from .fit import Fit
from .likelihood import Counts, Likelihood, Misfit, Posterior, prior_of
from .patch import Patch, Setup
from .readings import UNREAD, on_all_sites
from .rivals import peaks

#: The probes of a patch are simulated in lots of so many, which may run side by side.
_LOT = 8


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
        by_patch: dict[tuple[Sites, bool], list[int]] = {}
        for probe in probes:
            amps = self.pulses[probe]
            for driven in setup.driven_by(amps):
                by_patch.setdefault((driven, setup.decays_in(len(amps))), []).append(probe)
        values = self.known.parameters[: len(setup.noises)]
        data: list[Counts] = []
        for (driven, _), own in by_patch.items():
            data += self._counts(
                setup.converged_patch(driven, [self.pulses[k] for k in own], values), own
            )
        if not data:
            return
        whole = Likelihood(setup, self._data + data, prior_of(setup), self._cores)
        newest = Likelihood(setup, data, self.known, self._cores)
        self.known, *self.rivals = peaks(whole, newest, len(values), self.rivals)
        self._data += data

    def _counts(self, patch: Patch, probes: Sequence[int]) -> Iterator[Counts]:
        """In lots, of which each has the same sites read."""
        bits = 2 ** np.arange(len(patch.sites))[::-1]
        by_sites: dict[int, dict[int, np.ndarray]] = {}
        for probe in probes:
            levels = on_all_sites(self.readings[probe], self.setup.model)[:, patch.sites]
            masks = (levels != UNREAD) @ bits
            outcomes = (levels > 0) @ bits
            for mask in np.unique(masks[masks > 0]).tolist():
                counts = np.bincount(outcomes[masks == mask], minlength=2 * bits[0])
                by_sites.setdefault(mask, {})[probe] = counts
        for mask, rows in by_sites.items():
            unread = tuple(np.flatnonzero(mask & bits == 0).tolist())
            for lot in (list(rows)[first : first + _LOT] for first in range(0, len(rows), _LOT)):
                signals = [patch.signal(self.pulses[probe]) for probe in lot]
                yield Counts(patch, lot, signals, np.array([rows[probe] for probe in lot]), unread)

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
            parameters[count:].reshape(-1, 2)[list(setup.model.qubits)],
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
            "their sigmas. If the signal decays, add deviations for relaxation and dephasing."
        )
