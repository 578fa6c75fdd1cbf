"""Probe pulses: random tones at the sites' transitions, of which the most telling are kept."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._engine.parallel import side_by_side
from .._model.channels import Channel, channels_of
from .._model.clock import fastest_rate
from .._model.terms import Sites, is_diagonal, scaled
from .._problem.scales import Scales
from .likelihood import Posterior, columns_of, information_of, predicted
from .patch import Setup
from .tones import tones_of

#: The share of the shots for each round. The long probes of the last rounds tell the most.
ROUND_SHARES = (0.08, 0.1, 0.12, 0.15, 0.2, 0.35)
#: The first round lasts so many half turns of the strongest drives. The last lasts so many of a
#: typical coupling, within these multiples of the first.
_FIRST_TURNS = 1.5
_LAST_TURNS = 4.5
_LAST_OVER_FIRST = (30.0, 100.0)
_LEAST_GROWTH = 4.0  # from the first round to the last, however fast the losses
#: To learn a rate of loss, the last probes wait for up to so many radians of the fastest site.
_MAX_WAIT = 2e4
#: Rival fits are told apart once they differ by this in chi-squared.
_TOLD_APART = 100.0
#: Candidates for each probe that is kept.
_CANDIDATES = 3
#: Where what is still unknown would turn the state by over some 0.7 radians, a fit may find a false
#: minimum. Such probes come last. This is four times that angle squared.
_MAX_SPREAD = 2.0
#: So do those whose readings move by this much with a second extra level: no model is sure of that.
_MAX_HIGH_LEVELS = 2e-3
#: Of the long candidates for coupled sites, this share holds one tone between two turns.
_HELD_SHARE = 0.75
_COUPLED_WEIGHT = 5  # how much likelier that tone is one that shows a coupling
#: This share of all long candidates waits in a superposition of levels 1 and 2, if there are such.
_RAMSEY_SHARE = 0.2
#: In half the time of a half turn of the first transition, this size turns the second by a quarter.
_SECOND_SIZE = 0.7
#: Where rates of loss are unknown, probes of more than so many turns only wait between two.
_WAITING_TURNS = 8
_AMPLITUDE = 0.95  # of the bounds


def _ramps(slots: int, rise: float) -> np.ndarray:
    """From zero to one in `rise` slots, and back at the end."""
    from_the_ends = np.minimum(np.arange(slots), np.arange(slots)[::-1])
    return np.sin(np.pi / 2 * np.minimum(from_the_ends / rise, 1)) ** 2


class Designer:
    def __init__(self, setup: Setup, cores: int) -> None:
        self._setup = setup
        self._cores = cores
        model = setup.model
        self._reach = np.maximum(model.upper - model.rest, model.rest - model.lower)
        self._reach = Scales(model, self._reach).amps
        self._tones = {channel: tones_of(setup, channel) for channel in channels_of(model)}
        self.groups = self._groups()

    def _groups(self) -> list[list[Sites]]:
        """The sites that probes drive together, in groups far enough apart to share shots."""
        setup = self._setup
        model = setup.model
        supports = setup.aimed_at
        if setup.is_whole or max(map(len, supports)) > 1:
            return [[model.sites]]
        driven = {site for sites in supports for site in sites}
        windows = [tuple(site for site in edge if site in driven) for edge in setup.edges]
        windows += zip(sorted(driven.difference(*windows)))
        groups: list[list[Sites]] = []
        taken: list[set[int]] = []
        for window in dict.fromkeys(filter(None, windows)):
            reach = {*window, *setup.neighbours(window)}
            place = next((k for k, own in enumerate(taken) if own.isdisjoint(reach)), len(groups))
            if place == len(groups):
                groups.append([])
                taken.append(set())
            groups[place].append(window)
            taken[place] |= reach
        return groups

    def slots(self, number: int) -> int:
        """Of each probe in this round."""
        model = self._setup.model
        dt = self._setup.dt
        moving = [not is_diagonal(terms) for terms in model.controls]
        strongest = (self._reach * model.control_norms)[moving].max(initial=0) or 1 / dt
        first = _FIRST_TURNS * np.pi / (2 * strongest)
        last = _LAST_TURNS * np.pi / (2 * self._typical_coupling(strongest))
        growth = np.clip(last / first, *_LAST_OVER_FIRST)
        if self._setup.has_unknown_losses:
            longest = min(self._lifetime(), _MAX_WAIT / fastest_rate(model))
            growth = max(longest / first, _LEAST_GROWTH)
        elif model.jumps:
            growth = np.clip(self._lifetime() / first, _LEAST_GROWTH, growth)
        duration = first * growth ** (number / (len(ROUND_SHARES) - 1))
        if not self._setup.has_unknown_losses:
            duration = min(duration, self._setup.lossless_time)
        return self._setup.slots_for(duration)

    def _lifetime(self) -> float:
        """Under the fastest loss that there may be. Far longer probes forget what they saw."""
        setup = self._setup
        jumps = list(setup.losses)
        for noise in setup.noises:
            jumps += [scaled(jump, math.sqrt(noise.sigma or 0.0)) for jump in noise.jumps]
        sizes = [sum(abs(matrix.data).max(initial=0) for matrix in jump.values()) for jump in jumps]
        return 1 / max(*sizes, 1e-100) ** 2

    def _typical_coupling(self, default: float) -> float:
        """The median over the couplings of their smallest element, which the lowest levels feel."""
        model = self._setup.model
        sums = (model.idle, *model.couplers)
        joining = [matrix for terms in sums for sites, matrix in terms.items() if len(sites) > 1]
        sizes = [abs(matrix.data[matrix.data != 0]).min(initial=default) for matrix in joining]
        return float(np.median(sizes)) if sizes else default

    def round(
        self,
        number: int,
        count: int,
        shots: int,
        known: Posterior,
        rng: np.random.Generator,
        rivals: Sequence[Posterior] = (),
    ) -> list[np.ndarray]:
        """`count` probes for each group. `rivals` are other fits that the data allow."""
        slots = self.slots(number)
        windows = [window for group in self.groups for window in group]
        covariance = np.linalg.inv(known.information)
        calls = []
        for window in windows:
            candidates = [self._random(window, slots, rng) for _ in range(_CANDIDATES * count)]
            beliefs = (known, covariance, rivals)
            calls.append(partial(self._best, window, candidates, count, shots, *beliefs))
        best = dict(zip(windows, side_by_side(calls, self._cores)))
        rest = self._setup.model.rest
        return [
            rest + sum(best[window][index] - rest for window in group)
            for group in self.groups
            for index in range(count)
        ]

    def _best(
        self,
        window: Sites,
        candidates: Sequence[np.ndarray],
        count: int,
        shots: int,
        known: Posterior,
        covariance: np.ndarray,
        rivals: Sequence[Posterior],
    ) -> list[np.ndarray]:
        """Each in turn is the one that lowers the deviations' variances the most.

        Each is counted against its prior, so the shots go to what is least known. But the first
        ones tell the best fit from its `rivals`.
        """
        setup = self._setup
        has_oscillators = not set(window).isdisjoint(setup.oscillators)
        patch = setup.patch(window, int(has_oscillators))
        signals = [patch.signal(amps) for amps in candidates]
        chances, slopes = predicted(setup, patch, signals, known.parameters, True)
        each = information_of(chances, slopes)
        columns = columns_of(setup, patch)
        root = np.linalg.cholesky(covariance[np.ix_(columns, columns)])
        felt = len(patch.felt)
        spreads = np.einsum("kpq,pq->k", each[:, :felt, :felt], (root @ root.T)[:felt, :felt])
        risks = spreads / _MAX_SPREAD
        if has_oscillators:
            values = known.parameters[: len(setup.noises)]
            lower = patch.at(values, False).chances(signals)
            higher = setup.patch(window, 2).at(values, False).chances(signals)
            risks = np.maximum(risks, abs(higher - lower).max(axis=(1, 2)) / _MAX_HIGH_LEVELS)
        each = shots * root.T @ each @ root
        total = np.eye(len(columns))
        left = list(range(len(candidates)))
        chosen: list[int] = []
        for rival in rivals:
            other = predicted(setup, patch, signals, rival.parameters, False)[0]
            apart = shots * (2 * (other - chances) ** 2 / (other + chances)).sum(axis=1)
            while apart[chosen].sum() < _TOLD_APART and len(chosen) < count // 2:
                if apart[left].max() < 1:
                    break
                chosen.append(left.pop(int(np.argmax(apart[left]))))
                total = total + each[chosen[-1]]
        while len(chosen) < count:
            after = root[:felt] @ np.linalg.solve(
                total + each[left], root[None, :felt].swapaxes(1, 2)
            )
            variances = after.trace(axis1=1, axis2=2)
            scores = np.where(risks[left] > 1, felt + risks[left], variances)
            chosen.append(left.pop(int(np.argmin(scores))))
            total = total + each[chosen[-1]]
        return [candidates[index] for index in chosen]

    def _random(self, window: Sites, slots: int, rng: np.random.Generator) -> np.ndarray:
        model = self._setup.model
        margin = model.device.margin
        amps = np.zeros((slots, len(model.controls)))
        inside = set(self._setup.controls_on(window))
        channels = [own for own in self._tones if inside.issuperset(own.controls)]
        length = slots - 2 * margin
        turn = self.slots(0) - 2 * margin
        has_level_two = any(model.dims[site] > 2 for site in window)
        if self._setup.has_unknown_losses and length >= _WAITING_TURNS * turn:
            waves = [self._waiting(own, length, turn, rng) for own in channels]
        elif has_level_two and length >= 3 * turn and rng.random() < _RAMSEY_SHARE:
            waves = [self._ramsey(own, length, turn, rng) for own in channels]
        elif len(window) > 1 and length >= 3 * turn and rng.random() < _HELD_SHARE:
            waves = self._held(channels, length, turn, rng)
        else:
            waves = [self._wave(own, length, rng) for own in channels]
        for channel, wave in zip(channels, waves):
            columns = np.transpose([wave.real, wave.imag])[:, : len(channel.controls)]
            amps[margin : slots - margin, channel.controls] = columns
        # A control that goes only one way gets the size of its wave.
        amps = np.where(model.lower == model.rest, abs(amps), amps)
        amps = np.where(model.upper == model.rest, -abs(amps), amps)
        amps *= _AMPLITUDE * self._reach
        missing = model.device.least_mean / _AMPLITUDE - amps[:, 0].mean()
        if model.device.least_mean and missing > 0:
            plateau = _ramps(length, max(length / 4, 1))
            amps[margin : slots - margin, 0] += missing * slots * plateau / plateau.sum()
        return np.clip(model.rest + amps, model.lower, model.upper)

    def _held(
        self, channels: Sequence[Channel], slots: int, turn: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Each site is turned, one line holds a tone, and each site is turned again.

        What that tone does adds up all the while, as a coupling's effect must to be seen.
        """
        waves = []
        holder = rng.integers(len(channels) or 1)
        for index, channel in enumerate(channels):
            tones = self._tones[channel]
            sizes = [rng.random(), rng.uniform(0.2, 1), rng.random()]
            if index != holder:
                sizes[1] = 0.0
            held = rng.choice([*tones.own, *tones.coupled * _COUPLED_WEIGHT])
            lengths = (turn, slots - 2 * turn, turn)
            parts = []
            for length, size, tone in zip(lengths, sizes, (tones.first, held, tones.first)):
                phases = tone * self._setup.dt * np.arange(length) + 2 * np.pi * rng.random()
                parts.append(size * np.exp(1j * phases) * _ramps(length, turn / 2))
            waves.append(np.concatenate(parts))
        return waves

    def _waiting(
        self, channel: Channel, slots: int, turn: int, rng: np.random.Generator
    ) -> np.ndarray:
        """A turn, a wait, and perhaps another turn: the experiments for T1 and for T2."""
        tone = self._tones[channel].first * self._setup.dt * np.arange(turn)
        first, last = (
            size * np.exp(1j * (tone + 2 * np.pi * rng.random())) * _ramps(turn, turn / 2)
            for size in (rng.uniform(0.3, 1), rng.random() * (rng.random() < 0.7))
        )
        wait = np.zeros(round(rng.uniform(0.3, 1) * (slots - 2 * turn)))
        wave = np.concatenate([first, wait, last])
        return np.pad(wave, (slots - len(wave), 0))

    def _ramsey(
        self, channel: Channel, slots: int, turn: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Ramsey's experiment on a site's second transition, which shows its anharmonicity.

        Levels 1 and 2 read alike, so a last turn brings level 1 back to level 0.
        """
        first = self._tones[channel].first
        second = self._tones[channel].second
        if second is None:
            return self._wave(channel, slots, rng)
        short = turn // 2
        wait = round(rng.uniform(0.2, 1) * (slots - 2 * turn - 2 * short))
        parts = []
        for length, size, tone in (
            (turn, 1, first),
            (short, _SECOND_SIZE, second),
            (wait, 0, 0),
            (short, _SECOND_SIZE, second),
            (turn, 1, first),
        ):
            phases = tone * self._setup.dt * np.arange(length) + 2 * np.pi * rng.random()
            parts.append(size * np.exp(1j * phases) * _ramps(length, max(length / 2, 1)))
        wave = np.concatenate(parts)
        return np.pad(wave, (0, slots - len(wave)))

    def _wave(self, channel: Channel, slots: int, rng: np.random.Generator) -> np.ndarray:
        """One or two tones under random envelopes, of size 1 at most and zero at the ends."""
        places = np.linspace(0, 1, slots)
        wave = np.zeros(slots, complex)
        tones = self._tones[channel]
        for frequency in rng.choice([*tones.own, *tones.coupled], rng.integers(1, 3)):
            knots = rng.integers(2, 7)
            heights = rng.random(knots) * np.exp(2j * np.pi * rng.random(knots))
            heights[1:-1] *= rng.random() > 0.3  # some are Ramsey's: two pulses and a wait
            envelope = np.interp(places, np.linspace(0, 1, knots), heights)
            wave += envelope * np.exp(1j * frequency * self._setup.dt * np.arange(slots))
        size = rng.uniform(0.4, 1) / abs(wave).max()
        return size * wave * _ramps(slots, min(slots / 4, 16))
