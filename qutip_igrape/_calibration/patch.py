"""The sites that a probe reaches, and their Hamiltonian."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._inputs.noise import Noise
from .._inputs.rates import least_change, losses_of
from .._model import terms as _terms
from .._model.clock import SLOT_ANGLE, fastest_rate
from .._model.dressing import eigenbasis
from .._model.limits import require_block_fits
from .._model.lindblad import dissipator
from .._model.mixing import unmixed
from .._model.model import Block, Model, components
from .._model.modulation import DRIFT, resolving_steps
from .._model.oscillators import oscillators_of, taller_terms
from .._model.pulse import Pulse, change_points
from .._model.terms import Sites, Terms
from .._replay.playback import followed, noise_on_controls, seen_pulse, with_couplers_as_controls
from .simulator import Derivative, LossySimulator, Signal, Simulator

#: Up to this dimension, every probe is simulated on the whole register.
_MAX_WHOLE = 32
#: The most levels that an oscillator gains, and how far one more may still move a reading's chance.
_MAX_EXTRA = 8
_CONVERGED = 5e-4
#: A coupling that mixes a state by more than this does not just shift it.
_WEAK_MIXING = 0.1
#: Operators that vary are followed in steps so many times shorter than those that resolve them.
_FINENESS = 2
#: The share of T1 and T2 in which they hardly show.
_LIFETIME_SHARE = 0.02
_FEWER_SITES = (
    "A system with losses, nonlinear terms or functions of time is simulated whole. Give a system "
    "of fewer sites."
)


def _tied_by(
    noises: Sequence[Noise], model: Model, aimed_at: Sequence[frozenset[int]]
) -> Iterator[Sites]:
    """By a coupling that the model lacks, or by a line that leaks onto another site."""
    for noise in noises:
        for owner, terms in noise.parts.items():
            line = aimed_at[owner] if 0 <= owner < len(model.controls) else frozenset()
            yield from (tuple(sorted(line.union(sites))) for sites in terms)


class Setup:
    """A system and its deviations. Couplers are on while a probe plays."""

    def __init__(self, model: Model, noises: Sequence[Noise], dt: float) -> None:
        self.model = model
        self.noises = noises
        self.dt = dt
        self.constant = with_couplers_as_controls(model)
        self.oscillators = oscillators_of(model)
        # With any of these, a site far from the drives need not stay in level 0.
        is_restless = bool(model.modulations or model.nonlinear or model.jumps)
        self.is_whole = is_restless or model.dim(model.sites) <= _MAX_WHOLE
        joining = (*model.idle, *(tuple(sorted(sites)) for sites in model.coupler_index.supports))
        self.edges = sorted({sites for sites in joining if len(sites) > 1})
        #: For each control, its sites, without those onto which it only leaks.
        self.aimed_at = unmixed(model).control_index.supports
        #: The same, and the sites that only a deviation ties together.
        self._ties = sorted({*self.edges, *_tied_by(noises, model, self.aimed_at)})
        self._patches: dict[tuple[Sites, int, bool], Patch] = {}
        self.losses = losses_of(model)
        self.has_unknown_losses = any(noise.jumps for noise in noises)
        #: For each deviation, in standard deviations: below this, a rate would be negative.
        self.lowest = np.full(len(noises), -np.inf)
        for index, noise in enumerate(noises):
            if noise.jumps and noise.sigma:
                self.lowest[index] = least_change(self.losses, noise.jumps) / noise.sigma

    @property
    def lossless_time(self) -> float:
        """Up to which a probe is simulated without the device's T1 and T2."""
        device = self.model.device
        return _LIFETIME_SHARE * min((*device.t1, *device.t2), default=np.inf)

    def slots_for(self, duration: float) -> int:
        """Of a probe that works for this long, by the device's rules."""
        device = self.model.device
        quantum = device.electronics.granularity if device.electronics else 1
        fewest, most = device.slot_range
        slots = max(duration / self.dt + 2 * device.margin, fewest, 8)
        slots = quantum * math.ceil(slots / quantum)
        return slots if most is None else min(slots, most // quantum * quantum)

    def decays_in(self, slots: int) -> bool:
        """Does a probe of this length need the master equation?"""
        is_long = self.losses and slots > self.slots_for(min(self.lossless_time, slots * self.dt))
        return bool(self.model.jumps or self.has_unknown_losses or is_long)

    def arriving(self, amps: np.ndarray) -> Pulse:
        """A probe as the coefficients of the `constant` model's controls."""
        model = self.model
        controls = tuple(range(len(model.controls)))
        all_on = np.ones((len(amps), len(model.couplers)))
        pulse = Pulse.from_arrays(self.dt, controls, amps - model.rest, all_on)
        seen = seen_pulse(pulse, model, model.device.electronics)
        if not model.modulations:
            return seen
        functions = [part.function for part in model.varying if part.function]
        for_functions = resolving_steps(functions, seen.num_tslots, seen.dt)
        for_turns = fastest_rate(model) * seen.dt / SLOT_ANGLE
        return followed(seen, model, math.ceil(_FINENESS * max(for_functions, for_turns)))

    def recorded_model(self, probes: Sequence[np.ndarray]) -> Model:
        """For a file, which holds no code: each function keeps its values on these probes."""
        model = self.model
        probes = probes or [model.rest[None]]
        if model.modulations:
            longest = self.arriving(max(probes, key=len))
            steps = longest.num_tslots // 2
            parts = (part.recorded(steps, 2 * longest.dt) for part in model.modulations)
            return replace(model, modulations=tuple(parts))
        if model.nonlinear:
            controls = range(len(model.controls))
            seen = np.vstack([self.arriving(amps).amps(controls) for amps in probes])
            return replace(model, nonlinear=tuple(part.recorded(seen) for part in model.nonlinear))
        return model

    def controls_on(self, sites: Sites) -> list[int]:
        return [control for control, own in enumerate(self.aimed_at) if own <= set(sites)]

    def neighbours(self, sites: Sequence[int]) -> Sites:
        near = {site for edge in self._ties if not set(edge).isdisjoint(sites) for site in edge}
        return tuple(sorted(near.difference(sites)))

    def driven_by(self, amps: np.ndarray) -> list[Sites]:
        """The groups of sites that a probe drives, and that are too near to be simulated apart."""
        model = self.model
        if self.is_whole:
            return [model.sites]
        used = np.flatnonzero((amps != model.rest).any(axis=0))
        driven = {site for control in used for site in self.aimed_at[control]}
        if not driven:
            return list(zip(model.sites))
        reaches = [(site, *self.neighbours([site])) for site in driven]
        groups = components({site for reach in reaches for site in reach}, reaches)
        return [tuple(site for site in group if site in driven) for group in groups]

    def patch(self, driven: Sites, extra: int, slots: int = 0) -> "Patch":
        """For probes of up to so many slots."""
        key = (driven, extra, self.decays_in(slots))
        if key not in self._patches:
            self._patches[key] = Patch(self, *key)
        return self._patches[key]

    def converged_patch(
        self, driven: Sites, probes: Sequence[np.ndarray], values: np.ndarray
    ) -> "Patch":
        """With the fewest levels on its oscillators that these probes need."""
        slots = max(map(len, probes))
        if set(driven).isdisjoint(self.oscillators):
            return self.patch(driven, 0, slots)
        last = None
        for extra in range(_MAX_EXTRA + 1):
            patch = self.patch(driven, extra, slots)
            chances = patch.at(values, False).chances([patch.signal(amps) for amps in probes])
            if last is not None and abs(chances - last).max() < _CONVERGED:
                return self.patch(driven, extra - 1, slots)
            last = chances
        return patch


class Patch:
    """The `driven` sites, and their neighbours on two levels. All others stay in level 0."""

    def __init__(self, setup: Setup, driven: Sites, extra: int, decays: bool) -> None:
        self._setup = setup
        model = setup.constant
        self.driven = driven
        self.sites = tuple(sorted((*driven, *setup.neighbours(driven))))
        self._tall_dims = [
            levels + extra if site in driven and site in setup.oscillators else levels
            for site, levels in enumerate(model.dims)
        ]
        self.dims = tuple(self._tall_dims[site] if site in driven else 2 for site in self.sites)
        controls = setup.controls_on(driven)
        count = len(setup.model.unrolled.controls)
        couplers = [count + k for k in setup.model.coupler_index.within(self.sites)]
        self._generators = [*controls, *setup.model.following(controls), *couplers]
        self._jumps = self._felt(setup.losses) if decays else None
        self._drift = self._on_patch(_terms.add([model.idle_on(self.sites), *self._repelled()]))
        self._controls = [self._on_patch(model.controls[owner]) for owner in self._generators]
        felt = {index: self._derivative(noise) for index, noise in enumerate(setup.noises)}
        #: The deviations that it feels. They are counted in standard deviations of their priors.
        self.felt = np.array([index for index, own in felt.items() if own.parts or own.jumps], int)
        self._derivatives = [felt[index] for index in self.felt]
        require_block_fits(
            replace(model, dims=self.dims),
            tuple(range(len(self.dims))),
            kets=(1 + len(self.felt)) * (math.prod(self.dims) if decays else 1),
            remedy=_FEWER_SITES if setup.is_whole else "Drive fewer neighbouring sites in a probe.",
        )

    def _repelled(self) -> Iterator[Terms]:
        """How weak couplings to the sites outside shift the levels of those at the rim."""
        model = self._setup.constant
        for pair in model.couplings_on(self.sites):
            if len(pair) > 2 or set(pair) <= set(self.sites):
                continue
            own = {key: m for key, m in model.idle_on(pair).items() if set(key) <= set(pair)}
            matrix = _terms.on_support(own, model.dims, pair).toarray()
            energies, vectors = eigenbasis(matrix)
            is_weak = abs(vectors.diagonal()) ** 2 > 1 - _WEAK_MIXING
            shifts = np.where(is_weak, energies - matrix.diagonal().real, 0.0)
            outside = int(pair[0] in self.sites)
            shifts = shifts.reshape([model.dims[site] for site in pair]).take(0, axis=outside)
            yield {(pair[1 - outside],): sparse.coo_array(np.diag(shifts - shifts.mean() + 0j))}

    def _on_patch(self, terms: Terms) -> Terms:
        dims = self._setup.model.dims
        outside = _terms.support(terms).difference(self.sites)
        inside, _ = _terms.project(terms, dims, {site: np.eye(dims[site])[0] for site in outside})
        taller = taller_terms(inside, dims, self._tall_dims)
        axes = {site: axis for axis, site in enumerate(self.sites)}
        return _terms.rearranged(taller, self._tall_dims, axes, self.dims)

    def _felt(self, jumps: Sequence[Terms]) -> list[Terms]:
        return [self._on_patch(jump) for jump in jumps if _terms.support(jump) <= set(self.sites)]

    def _derivative(self, noise: Noise) -> Derivative:
        size = math.sqrt(noise.sigma or 0.0)
        jumps = [_terms.scaled(jump, size) for jump in self._felt(noise.jumps) if size]
        return Derivative(self._parts(noise), jumps)

    def _parts(self, noise: Noise) -> dict[int, Terms]:
        if noise.sites.isdisjoint(self.sites):
            return {}
        rest = self._setup.constant.rest
        parts: dict[int, list[Terms]] = {}
        for owner, terms in noise_on_controls(noise, self._setup.model).parts.items():
            if owner == DRIFT or owner in self._generators:
                own = _terms.scaled(self._on_patch(terms), noise.sigma or 0.0)
                column = DRIFT if owner == DRIFT else self._generators.index(owner)
                parts.setdefault(column, []).append(own)
                if owner != DRIFT and rest[owner]:
                    parts.setdefault(DRIFT, []).append(_terms.scaled(own, rest[owner]))
        summed = {column: _terms.add(own) for column, own in parts.items()}
        return {column: terms for column, terms in summed.items() if _terms.support(terms)}

    def signal(self, amps: np.ndarray) -> Signal:
        arriving = self._setup.arriving(amps)
        rows = arriving.amps(self._generators)
        edges = change_points(rows)
        return Signal(rows[edges[:-1]], np.diff(edges) * arriving.dt)

    def at(self, values: np.ndarray, with_slopes: bool = True) -> Simulator:
        """For these `values` of all the deviations."""
        operators = [*self._controls, self._drift]
        values = np.maximum(values, self._setup.lowest)[self.felt]
        for value, own in zip(values, self._derivatives):
            for column, terms in own.parts.items():
                operators[column] = _terms.add([operators[column], _terms.scaled(terms, value)])
        block = Block(self.dims, operators[DRIFT], tuple(operators[:DRIFT]))
        is_dressed = self._setup.model.device.basis == "dressed"
        derivatives = self._derivatives if with_slopes else []
        if self._jumps is None:
            return Simulator(block, derivatives, is_dressed)
        losses = [dissipator(self._jumps, self.dims)]
        for value, own in zip(values, self._derivatives):
            losses.append(_terms.scaled(dissipator(own.jumps, self.dims), value))
        return LossySimulator(block, derivatives, is_dressed, _terms.add(losses))
