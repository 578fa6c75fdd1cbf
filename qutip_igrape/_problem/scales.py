"""How fast a system moves: the source of every default slot length and duration."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import floyd_warshall

from .._model.clock import SLOT_ANGLE, round_down
from .._model.dressing import conditional_shift_time, detuned_exchange_time
from .._model.model import Model, frequency_of, norm
from .._model.terms import Sites, Terms

#: A drive whose matrix element is under this share of its site's frequency is weak.
_WEAK_DRIVE = 0.15


class Scales:
    def __init__(self, model: Model, max_amps: np.ndarray) -> None:
        self._model = model
        self._norms: dict[bytes, float] = {}
        self._shift_times: dict[Sites, float] = {}
        self._own, self._coupled = np.zeros((2, len(model.dims)))
        for terms in (model.idle, *model.couplers):
            for sites, strength in self._strengths(terms).items():
                self._own[list(sites)] += strength
                self._coupled[list(sites)] += strength * (len(sites) > 1)
        # A drive without a bound is taken to be a little stronger than all that it must overcome.
        ample = 2 * self._own.max() or 1.0
        norms = np.where(model.control_norms > 0, model.control_norms, 1.0)
        self.amps = np.where(np.isfinite(max_amps), max_amps, ample / norms)
        self._drive = np.zeros(len(model.dims))
        self._rate = self._own.copy()
        for terms, amp in zip(model.controls, self.amps):
            for sites, strength in self._strengths(terms).items():
                self._rate[list(sites)] += amp * strength
                self._drive[list(sites)] = np.maximum(self._drive[list(sites)], amp * strength)

    def _strengths(self, terms: Terms) -> dict[Sites, float]:
        strengths = {}
        for sites, matrix in terms.items():
            if not sites:
                continue
            # Long registers repeat a few matrices many times.
            key = b"".join(part.tobytes() for part in (matrix.row, matrix.col, matrix.data))
            if key not in self._norms:
                self._norms[key] = norm({sites: matrix})
            strengths[sites] = self._norms[key]
        return strengths

    def resolving_dt(self) -> float:
        return round_down(SLOT_ANGLE / (self._rate.max() or 1.0))

    def rate(self, sites: Sites) -> float:
        """At most how fast any of these sites turns."""
        return float(self._rate[list(sites)].max())

    def drive_over_coupling(self, sites: Sites) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float((self._drive / self._coupled)[list(sites)].max())

    def _exchange_time(self, pair: Sites) -> float | None:
        if self._model.ancillas:  # they bridge the detunings, and not the drives
            return None
        return detuned_exchange_time(self._model, pair, self._drive[list(pair)].max())

    def needs_carriers(self, sites: Sites) -> bool:
        """Must the drives bridge a detuning, for a weak always-on exchange to act?"""
        return any(map(self._exchange_time, self._model.couplings_on(sites)))

    def _shift_time(self, pair: Sites) -> float:
        if pair not in self._shift_times:
            self._shift_times[pair] = conditional_shift_time(self._model, pair)
        return self._shift_times[pair]

    def is_cross_resonant(self, sites: Sites) -> bool:
        """Is a drive at a neighbour's frequency their quickest way to entangle?"""
        times = {pair: self._exchange_time(pair) for pair in self._model.couplings_on(sites)}
        return any(time and time < self._shift_time(pair) for pair, time in times.items())

    def period(self, site: int) -> float:
        return np.pi / self._own[site] if self._own[site] else 0.0

    def _time_to_tell_apart(self, controls: Sequence[int]) -> float:
        """Sites that share a drive turn apart only by their frequencies: one beat of the
        nearest."""
        model = self._model
        longest = 0.0
        for sites in {model.control_index.supports[control] for control in controls}:
            beats = np.diff(np.sort([frequency_of(model, site) for site in sites]))
            slowest = beats.min(initial=np.inf)
            longest = max(longest, 2 * np.pi / slowest if slowest else np.inf)
        return longest

    def weak_drive_period(self, sites: Sites) -> float:
        """The shortest period of a site that its drives can turn only by resonance, or infinity."""
        model = self._model
        fastest = 0.0
        for site in sites:
            own = (a for a in model.control_index.touching([site]) if (site,) in model.controls[a])
            matrices = {a: model.controls[a][site,] for a in own}
            drives = [
                self.amps[a] * abs(m.data[(m.row == 1) & (m.col == 0)].sum())
                for a, m in matrices.items()
            ]
            frequency = abs(frequency_of(model, site))
            if 0 < max(drives, default=0) < _WEAK_DRIVE * frequency:
                fastest = max(fastest, frequency)
        return 2 * np.pi / fastest if fastest else np.inf

    def duration(
        self,
        sites: Sites,
        subsystem: Sites,
        controls: Sequence[int],
        couplers: Sequence[int],
        is_local: bool = False,
    ) -> float:
        """A first guess: time to undo the subsystem's couplings, and to turn the sites a little.

        A goal that `is_local` needs no coupling, as long as each site has a drive.
        """
        model = self._model
        place = {site: index for index, site in enumerate(sites)}
        links = [(model.idle_on(sites), 1.0), *((model.couplers[c], 1.0) for c in couplers)]
        links += [(model.controls[a], self.amps[a]) for a in controls]
        strengths = np.zeros((len(sites), len(sites)))
        for number, (terms, amp) in enumerate(links):
            for support, strength in self._strengths(terms).items():
                if len(support) > 1 and all(site in place for site in support):
                    if not number and (time := self._exchange_time(support)):
                        time = min(time, self._shift_time(support))
                        strength = np.pi / 4 / time * (0.7 if subsystem == sites else 1.3)
                    ends = [place[site] for site in support]
                    strengths[np.ix_(ends, ends)] += amp * strength
        crossing = 0.0
        if strengths.any():
            times = np.divide(
                np.pi / 4, strengths, out=np.zeros_like(strengths), where=strengths > 0
            )
            unit = times.max()  # SciPy takes tiny entries for missing edges
            distances = floyd_warshall(times / unit) * unit
            inside = np.isin(sites, subsystem)
            # Each site that is split off must reach one that stays. If none stays, they all meet.
            ways = distances if inside.all() else distances[inside][:, ~inside].min(axis=1)
            crossing = ways[np.isfinite(ways)].max(initial=0) * (0.7 if inside.all() else 1.3)
        drives = self._drive[list(sites)]
        if is_local and drives.all():
            crossing = min(crossing, self._time_to_tell_apart(controls))
        flip = np.pi / 2 / drives[drives > 0].min() if drives.any() else 0.0
        return float(crossing + (2 + len(sites) // 2 + 2 * (len(sites) > 1)) * flip)
