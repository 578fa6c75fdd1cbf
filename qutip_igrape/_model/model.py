"""A control system as arrays, and the blocks of it that single steps see."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
import qutip
from scipy import sparse

from .._engine.chebyshev import spectral_range
from . import terms as _terms
from .electronics import Electronics
from .modulation import DRIFT, Modulation
from .nonlinear import Function, Nonlinear
from .terms import Sites, Terms

#: Sites that always-on couplings join into an island of at most this dimension stay together.
_MAX_ISLAND = 32


@dataclass(frozen=True, eq=False)
class Device:
    """What is known of the hardware beyond its Hamiltonian. Empty tuples mean unknown."""

    dt: float | None = None
    time_unit: str = ""
    amp_unit: str = ""
    site_names: tuple[str, ...] = ()
    isotopes: tuple[str, ...] = ()
    channel_names: tuple[str, ...] = ()  # one for each x/y pair of controls
    carriers: tuple[float, ...] = ()  # per channel, in Hz; for NMR, on the shifts' own scale
    t1: tuple[float, ...] = ()
    t2: tuple[float, ...] = ()
    control_names: tuple[str, ...] = ()
    electronics: Electronics | None = None
    basis: str = "bare"  # in which its states are prepared and read
    slot_range: tuple[int, int | None] = (1, None)  # the fewest and the most in a pulse
    margin: int = 0  # slots at each end of a pulse that must be empty
    pulser: tuple[str, ...] = ()  # an empty sequence on its register, as JSON, and the channel
    #: For one site that is a space with restricted excitations: its modes' dims, and the limit.
    restricted: tuple[tuple[int, ...], int] | None = None
    #: If its Liouvillian holds only without coherence between some sectors: each level's.
    sectors: tuple[int, ...] = ()
    probe_dt: float | None = None  # with no `dt`: the clock of the system that this deviates from
    least_mean: float = 0.0  # of the first control, over a pulse
    #: Pairs of controls, each with the most that its line can take of ``hypot(x, y)``.
    max_magnitude: tuple[tuple[int, int, float], ...] = ()
    unknown_losses: str = ""  # why `t1` and `t2` are not all that the device loses

    @property
    def is_transmon(self) -> bool:
        """Is it one of our own transmon devices? Besides them, only molecules have carriers."""
        return bool(self.carriers) and not self.isotopes

    @property
    def has_losses(self) -> bool:
        return bool(self.t1 or self.t2 or self.unknown_losses)

    @property
    def is_calibrated_chip(self) -> bool:
        """One that is read from its maker's file, which says nothing of its lines."""
        has_lines = self.electronics and self.electronics._filters
        return self.is_transmon and self.basis == "dressed" and not has_lines


@dataclass(frozen=True, eq=False)
class Block:
    """The Hamiltonian of some sites, renumbered from 0."""

    dims: tuple[int, ...]
    drift: Terms
    controls: tuple[Terms, ...]
    #: If the ket is a density matrix: the part that is not Hermitian.
    dissipator: Terms | None = None
    #: Diagonal terms: the rates at which the top levels of oscillators lose their population.
    absorption: Terms = field(default_factory=dict)


def norm(terms: Terms) -> float:
    """The strength of the strongest term."""
    ranges = [spectral_range(matrix) for sites, matrix in terms.items() if sites]
    return max((high - low for low, high in ranges), default=0.0) / 2


def _is_ladder(matrix: sparse.coo_array) -> bool:
    """Does it lead from no level back to itself, in one move or two?"""
    return abs(matrix * matrix.T).sum() <= 1e-9 * np.vdot(matrix.data, matrix.data).real


def components(sites: Iterable[int], links: Iterable[Collection[int]]) -> list[Sites]:
    """The groups into which `links` join the sites."""
    group = {site: [site] for site in sites}
    for link in links:
        members = iter(link)
        home = group.get(next(members, -1))
        for site in members:
            if home is not None and (other := group[site]) is not home:
                home, other = (home, other) if len(home) >= len(other) else (other, home)
                home.extend(other)
                group.update(dict.fromkeys(other, home))
    return sorted(tuple(sorted(members)) for members in {id(g): g for g in group.values()}.values())


class BySite:
    """Finds the operators on a few sites without looking at the whole register."""

    def __init__(self, supports: Iterable[Collection[int]]) -> None:
        self.supports = [frozenset(support) for support in supports]
        self._at: dict[int, list[int]] = {}
        for index, support in enumerate(self.supports):
            for site in support:
                self._at.setdefault(site, []).append(index)

    def touching(self, sites: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted({index for site in sites for index in self._at.get(site, ())}))

    def within(self, sites: Iterable[int]) -> tuple[int, ...]:
        inside = set(sites)
        return tuple(index for index in self.touching(inside) if self.supports[index] <= inside)


@dataclass(frozen=True, eq=False)
class Model:
    """Local terms and bounds.

    Inside the package an amplitude is counted from the control's `rest`, its allowed value nearest
    to zero. So "no drive" is always allowed, and `idle` is the Hamiltonian with no drive.
    """

    dims: tuple[int, ...]
    drift: Terms
    controls: tuple[Terms, ...]
    couplers: tuple[Terms, ...]
    lower: np.ndarray
    upper: np.ndarray
    device: Device = field(default_factory=Device)
    jumps: tuple[Terms, ...] = ()  # the collapse operators of a drift that came as a Liouvillian
    #: All parts of each operator that depends on time. `drift` and `controls` then hold only a
    #: typical value of it, from which the run is planned.
    modulations: tuple[Modulation, ...] = ()
    #: Of a member whose device has a T1 or T2 of its own: in place of the run's `c_ops`.
    c_ops: tuple[Terms, ...] | None = None
    #: Their tangents are part of `drift` and `controls`.
    nonlinear: tuple[Nonlinear, ...] = ()
    ancillas: Sites = ()  # the sites that hold no qubit: they start in level 0, and end there
    richer: "Model | None" = None  # a truer model of the same sites and controls

    @property
    def sites(self) -> Sites:
        return tuple(range(len(self.dims)))

    @cached_property
    def qubits(self) -> Sites:
        """The sites of which states, gates and readings speak."""
        return tuple(sorted(set(self.sites).difference(self.ancillas)))

    def dim(self, sites: Iterable[int]) -> int:
        return prod(self.dims[site] for site in sites)

    @cached_property
    def rest(self) -> np.ndarray:
        return np.clip(0.0, self.lower, self.upper)

    @cached_property
    def idle(self) -> Terms:
        return _terms.add([self.drift, *map(_terms.scaled, self.controls, self.rest)])

    @cached_property
    def control_index(self) -> BySite:
        return BySite(map(_terms.support, self.controls))

    @cached_property
    def coupler_index(self) -> BySite:
        return BySite(map(_terms.support, self.couplers))

    @cached_property
    def _idle_index(self) -> tuple[BySite, list[Sites]]:
        return BySite(self.idle), list(self.idle)

    def idle_on(self, sites: Iterable[int]) -> Terms:
        index, keys = self._idle_index
        return {keys[term]: self.idle[keys[term]] for term in index.touching(sites)}

    @cached_property
    def island_of(self) -> dict[int, Sites]:
        """For each site, all those to which couplings that never go off tie it."""
        return {site: island for island in components(self.sites, self.idle) for site in island}

    def touched_by(self, controls: Sequence[int], couplers: Sequence[int]) -> Sites:
        """The sites of all islands on which these act."""
        supports = [self.control_index.supports[control] for control in controls]
        supports += [self.coupler_index.supports[coupler] for coupler in couplers]
        islands = {self.island_of[site] for support in supports for site in support}
        return tuple(sorted(site for island in islands for site in island))

    @cached_property
    def uncoupled(self) -> "Model":
        """Without its always-on couplings."""
        return replace(self, drift={s: m for s, m in self.drift.items() if len(s) < 2})

    @cached_property
    def may_split_islands(self) -> bool:
        """Do always-on couplings of pairs tie more sites together than one window should hold?"""
        islands = (island for island in set(self.island_of.values()) if len(island) > 2)
        is_large = max(map(self.dim, islands), default=0) > _MAX_ISLAND
        return is_large and not self.rest.any() and all(len(sites) <= 2 for sites in self.idle)

    @cached_property
    def without_diagonal_couplings(self) -> "Model":
        """Without its always-on couplings, if they commute with all else that is always on.

        They then need not tie sites together, since between undriven sites they can wait.
        """
        return self.uncoupled if self.may_split_islands and _terms.is_diagonal(self.idle) else self

    def couplings_on(self, sites: Iterable[int]) -> Terms:
        """The always-on terms that join these sites to each other or to others."""
        return {key: matrix for key, matrix in self.idle_on(sites).items() if len(key) > 1}

    def neighbours(self, sites: Collection[int]) -> Sites:
        return tuple(sorted(_terms.support(self.couplings_on(sites)).difference(sites)))

    def within(self, sites: Sites) -> "Model":
        """With all other sites left out: they count as staying in level 0."""
        ground = {site: np.eye(self.dims[site])[0] for site in self.neighbours(sites)}
        if not ground:
            return self
        # The resting amplitudes of the controls inside stay theirs. All others join the drift.
        is_inside = np.isin(np.arange(len(self.controls)), self.control_index.within(sites))
        moved = np.where(is_inside, 0.0, self.rest)
        whole = _terms.add([self.drift, *map(_terms.scaled, self.controls, moved)])
        touching = {key: matrix for key, matrix in whole.items() if not set(key).isdisjoint(sites)}
        drift = _terms.project(touching, self.dims, ground)[0]
        return replace(self, drift=drift, lower=self.lower - moved, upper=self.upper - moved)

    def levels(self, site: int) -> np.ndarray:
        """[mode, basis state]: the excitations of a site, which is one mode unless restricted."""
        if not self.device.restricted:
            return np.arange(self.dims[site])[None]
        modes, most = self.device.restricted
        return np.transpose(list(qutip.state_number_enumerate(list(modes), most)))

    def is_varying(self, control: int) -> bool:
        return any(part.owner == control for part in self.modulations)

    @cached_property
    def varying(self) -> list[Modulation]:
        """The parts that have a function: those of controls, and then those of the drift."""
        parts = (part for part in self.modulations if part.function)
        return sorted(parts, key=lambda part: part.owner == DRIFT)

    @cached_property
    def unrolled(self) -> "Model":
        """A constant model, in which each of `varying`, or of `nonlinear`, is one more control."""
        if self.nonlinear and not self.modulations:
            return replace(self, nonlinear=()).with_controls([p.terms for p in self.nonlinear])
        if not self.modulations:
            return self
        operators = [*self.controls, self.drift]
        for owner in {part.owner for part in self.modulations}:
            own = (p.terms for p in self.modulations if p.owner == owner and not p.function)
            operators[owner] = _terms.add(own)
        *controls, drift = operators
        return replace(self, drift=drift, controls=tuple(controls), modulations=()).with_controls(
            [part.terms for part in self.varying]
        )

    def holding(self, is_held: np.ndarray) -> "Model":
        """The same system, with these of its controls held at rest."""
        if not is_held.any():
            return self
        lower, upper = (np.where(is_held, self.rest, own) for own in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def nonlinear_of(self, controls: Sequence[int]) -> tuple[Nonlinear, ...]:
        return tuple(part for part in self.nonlinear if part.reads(controls))

    def following(self, controls: Sequence[int]) -> list[int]:
        """The further controls of `unrolled` that move with these."""
        count = len(self.controls)
        if self.modulations:
            return list(range(count, len(self.unrolled.controls)))
        return [count + k for k, part in enumerate(self.nonlinear) if part.reads(controls)]

    def with_functions(self, functions: Sequence[Function | None]) -> "Model":
        parts = (replace(part, function=own) for part, own in zip(self.nonlinear, functions))
        richer = self.richer and self.richer.with_functions(functions)
        return replace(self, nonlinear=tuple(parts), richer=richer)

    def without_functions(self) -> "Model":
        """For a checkpoint's hash."""
        modulations = tuple(replace(part, function=None) for part in self.modulations)
        nonlinear = tuple(replace(part, function=None) for part in self.nonlinear)
        richer = self.richer and self.richer.without_functions()
        return replace(self, modulations=modulations, nonlinear=nonlinear, richer=richer)

    def with_tangents(self, sign: int) -> "Model":
        """With the tangents of the nonlinear terms added, or taken out again."""
        drift = [self.drift]
        controls = [[terms] for terms in self.controls]
        for part in self.nonlinear:
            drift.append(
                _terms.scaled(part.terms, sign * (part.at_rest - part.tangent @ self.rest))
            )
            for control in np.flatnonzero(part.tangent):
                controls[control].append(_terms.scaled(part.terms, sign * part.tangent[control]))
        return replace(self, drift=_terms.add(drift), controls=tuple(map(_terms.add, controls)))

    def with_controls(self, more: Sequence[Terms]) -> "Model":
        free = np.full(len(more), np.inf)
        lower = np.append(self.lower, -free)
        upper = np.append(self.upper, free)
        return replace(self, controls=(*self.controls, *more), lower=lower, upper=upper)

    @cached_property
    def control_norms(self) -> np.ndarray:
        return np.array([norm(control) for control in self.controls])

    @cached_property
    def quadratures(self) -> tuple[tuple[int, int], ...]:
        """The x/y pairs: neighbours in the list of controls for which x + iy raises or lowers."""
        pairs: list[tuple[int, int]] = []
        for index, (x, y) in enumerate(zip(self.controls, self.controls[1:])):
            if (pairs and pairs[-1][1] == index) or not x or x.keys() != y.keys():
                continue
            # An operator that varies has a typical size, which says nothing of its partner's.
            varies = self.is_varying(index) or self.is_varying(index + 1)
            ratio = norm(x) / (norm(y) or 1.0) if varies else 1.0
            if all(_is_ladder((x[sites] + 1j * ratio * y[sites]).tocsr()) for sites in x):
                pairs.append((index, index + 1))
        return tuple(pairs)

    def block(
        self,
        sites: Sites,
        controls: Sequence[int] = (),
        couplers: Sequence[int] = (),
        *,
        frozen: Mapping[int, np.ndarray] | None = None,
        switched: Sequence[int] = (),
    ) -> Block:
        """`sites` with `couplers` on. The `switched` couplers become further controls."""
        drift = _terms.add([self.idle_on(sites), *(self.couplers[c] for c in couplers)])
        if frozen:
            drift, _ = _terms.project(drift, self.dims, frozen)
        driven = [*(self.controls[a] for a in controls), *(self.couplers[c] for c in switched)]
        names = {site: place for place, site in enumerate(sites)}
        return Block(
            tuple(self.dims[site] for site in sites),
            _terms.renumber(drift, names),
            tuple(_terms.renumber(terms, names) for terms in driven),
        )

    def detuning(self, site: int) -> Terms:
        """What an offset of one cycle per unit time adds."""
        # Under pi * nu * sigma_z a spin's level 0 is the upper one, unlike an oscillator's.
        sign = -1 if self.device.isotopes else 1
        number = self.levels(site).sum(axis=0)
        return {(site,): sparse.coo_array(np.diag(sign * 2 * np.pi * (number - number.mean())))}

    def perturbed(
        self, amp_scale: float | np.ndarray, freq_offset: Sequence[float] | float
    ) -> "Model":
        """The same system with detuned sites, and a factor on all drives or on each control."""
        scales = np.broadcast_to(amp_scale, len(self.controls))
        is_scaled = (scales != 1).any()
        if not (is_scaled or np.any(freq_offset)):
            return self
        if is_scaled and self.nonlinear:
            linear = replace(self.with_tangents(-1), nonlinear=()).perturbed(scales, freq_offset)
            scaled = tuple(part.scaled(scales) for part in self.nonlinear)
            return replace(linear, nonlinear=scaled).with_tangents(1)
        offsets = np.broadcast_to(freq_offset, len(self.dims))
        shifts = _terms.add(map(_terms.scaled, map(self.detuning, self.sites), offsets))
        parts = [
            part
            if part.owner == DRIFT
            else replace(part, terms=_terms.scaled(part.terms, scales[part.owner]))
            for part in self.modulations
        ]
        if any(part.owner == DRIFT for part in parts):
            parts.append(Modulation(DRIFT, shifts, None))
        return replace(
            self,
            drift=_terms.add([self.drift, shifts]),
            controls=tuple(map(_terms.scaled, self.controls, scales)),
            modulations=tuple(parts),
        )


def frequency_of(model: Model, site: int) -> float:
    """Of its lowest transition, in radians per unit time."""
    energies = model.idle[site,].diagonal().real if (site,) in model.idle else np.zeros(2)
    return float(energies[1] - energies[0])
