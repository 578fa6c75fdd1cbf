"""Some sites of a register as a system of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from . import terms as _terms
from .dressing import DressedEnergies, dressing, eigenbasis, lone_frequencies
from .electronics import Electronics
from .model import Device, Model
from .nonlinear import Function, Nonlinear
from .terms import Sites, Terms


@dataclass(frozen=True, eq=False)
class _OfSomeControls:
    """A function of all controls, with the others at `rest`."""

    function: Function
    controls: Sites
    rest: np.ndarray

    def __call__(self, amps: np.ndarray) -> np.ndarray:
        whole = np.tile(self.rest, (len(amps), 1))
        whole[:, self.controls] = amps
        return self.function(whole)


@dataclass(frozen=True, eq=False)
class Part:
    """The ascending `sites` of a `whole` system, with the controls and couplers within them.

    An always-on coupling to a site outside becomes the mean shift that it gives the levels.
    """

    whole: Model
    sites: Sites
    energies: DressedEnergies

    @cached_property
    def controls(self) -> Sites:
        return self.whole.control_index.within(self.sites)

    @cached_property
    def couplers(self) -> Sites:
        return self.whole.coupler_index.within(self.sites)

    @cached_property
    def qubits(self) -> Sites:
        return tuple(site for site in self.sites if site not in self.whole.ancillas)

    @cached_property
    def _places(self) -> dict[int, int]:
        return {site: place for place, site in enumerate(self.sites)}

    def holds(self, terms: Terms) -> bool:
        support = _terms.support(terms)
        return bool(support) and support <= self._places.keys()

    def renumbered(self, terms: Terms) -> Terms:
        """Its terms within these sites."""
        inside = {key: m for key, m in terms.items() if self._places.keys() >= set(key)}
        return _terms.renumber(inside, self._places)

    def _shifts(self, levels: int = 2) -> list[Terms]:
        """An ancilla counts together with the qubits beyond it, since it cancels their coupling."""
        whole = self.whole
        shifts: list[Terms] = []
        for site in self.sites:
            outside = set(whole.neighbours([site])).difference(self.sites)
            groups = []
            for ancilla in sorted(outside.intersection(whole.ancillas)):
                groups.append((ancilla, *set(whole.neighbours([ancilla])).difference(self.sites)))
            groups += [(other,) for other in sorted(outside.difference(*groups))]
            for others in groups:
                energies = self.energies.shifts(site, others, levels)
                shifts.append({(site,): sparse.coo_array(np.diag(energies + 0j))})
        return shifts

    def _joint_shift(self, idle: Terms) -> Terms:
        """Ancillas shift a qubit by megahertz, and those shifts do not quite add up. What they miss
        is known from the whole register, with one quantum in it."""
        whole = self.whole
        is_all = self.sites == whole.sites
        if is_all or not whole.ancillas or (true := self.energies.frequencies) is None:
            return {}
        dims = tuple(whole.dims[site] for site in self.sites)
        drift = _terms.add([idle, *self._shifts(1)])
        shift: Terms = {}
        for _ in range(2):  # a dressed qubit takes only nearly all of a shift of its site
            found = lone_frequencies(self.renumbered(_terms.add([drift, shift])), dims)
            missed = {site: true[site] - found[self._places[site]] for site in self.qubits}
            more: Terms = {
                (site,): sparse.coo_array(np.diag(own * np.arange(whole.dims[site]) + 0j))
                for site, own in missed.items()
            }
            shift = _terms.add([shift, more])
        return shift

    @cached_property
    def model(self) -> Model:
        whole = self.whole
        own = list(self.controls)
        idle = whole.idle_on(self.sites)
        resting = (_terms.scaled(whole.controls[a], -whole.rest[a]) for a in own)
        drift = _terms.add([idle, *self._shifts(), self._joint_shift(idle), *resting])
        return Model(
            tuple(whole.dims[site] for site in self.sites),
            self.renumbered(drift),
            tuple(self.renumbered(whole.controls[a]) for a in own),
            tuple(self.renumbered(whole.couplers[c]) for c in self.couplers),
            whole.lower[own],
            whole.upper[own],
            self._device(),
            c_ops=whole.c_ops and self.operators(whole.c_ops),
            nonlinear=tuple(map(self._nonlinear, whole.nonlinear_of(own))),
            ancillas=tuple(self._places[s] for s in self.sites if s in whole.ancillas),
            richer=whole.richer and Parts(whole.richer).of(self.qubits).model,
        )

    def operators(self, operators: Sequence[Terms]) -> tuple[Terms, ...]:
        """Those that act on these sites alone."""
        return tuple(self.renumbered(terms) for terms in operators if self.holds(terms))

    def pairs(self, pairs: Sequence[tuple[int, int, float]]) -> tuple[tuple[int, int, float], ...]:
        """Those of these bounds on magnitudes that are for its controls."""
        own = self.controls
        return tuple((own.index(x), own.index(y), most) for x, y, most in pairs if x in own)

    def lines(self, lines: Electronics | None) -> Electronics | None:
        """Without crosstalk, which is cancelled once the whole pulse is known."""
        if lines is None or np.ndim(lines.response) < 2:
            return lines
        taps = lines.response.diagonal(axis1=1, axis2=2) if lines._has_crosstalk else lines.response
        return Electronics._restored(**vars(lines) | {"response": taps[:, self.controls]})

    def _device(self) -> Device:
        """With no names, so that like parts are equal."""
        device = self.whole.device
        return Device(
            dt=device.dt,
            isotopes=tuple(device.isotopes[site] for site in self.sites if device.isotopes),
            carriers=(0.0,) * bool(device.carriers),
            electronics=self.lines(device.electronics),
            basis=device.basis,
            max_magnitude=self.pairs(device.max_magnitude),
        )

    def _nonlinear(self, term: Nonlinear) -> Nonlinear:
        own = list(self.controls)
        assert term.function is not None
        function = _OfSomeControls(term.function, self.controls, term.rest)
        term = replace(term, name="nonlinear", terms=self.renumbered(term.terms), function=function)
        return replace(term, lower=term.lower[own], upper=term.upper[own], slopes=term.tangent[own])

    def qubit_states(self, basis: str) -> np.ndarray:
        """[level of all sites, bits of the qubits]: the states on which gates act."""
        model = self.model
        levels = [range(1 if site in model.ancillas else 2) for site in model.sites]
        places = np.ravel_multi_index(np.ix_(*levels), model.dims).ravel()
        states = np.zeros((model.dim(model.sites), len(places)), complex)
        states[places, range(len(places))] = 1
        if basis == "bare" or _terms.is_diagonal(model.idle):
            return states
        return dressing(model, model.sites, places, places[:0]) @ states

    def waited(self, time: float, basis: str) -> np.ndarray:
        """What its drift does to its qubits in this time."""
        energies, vectors = self._spectrum
        states = vectors.conj().T @ self.qubit_states(basis)
        return states.conj().T * np.exp(-1j * time * energies) @ states

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return eigenbasis(_terms.embed(self.model.idle, self.model.dims).toarray())


class Parts:
    """The parts of one system, each built once."""

    def __init__(self, whole: Model) -> None:
        self.whole = whole
        self._energies = DressedEnergies(whole, 0.0)
        self._built: dict[Sites, Part] = {}

    def of(self, qubits: Sequence[int]) -> Part:
        """These qubits, and the ancillas that touch no others."""
        whole = self.whole
        near = (site for site in whole.neighbours(qubits) if site in whole.ancillas)
        inner = (site for site in near if self._qubits_beside(site) <= set(qubits))
        sites = tuple(sorted((*qubits, *inner)))
        if sites not in self._built:
            self._built[sites] = Part(whole, sites, self._energies)
        return self._built[sites]

    def _qubits_beside(self, site: int) -> set[int]:
        return set(self.whole.neighbours([site])).difference(self.whole.ancillas)

    def coupled_to(self, qubits: Sequence[int]) -> set[int]:
        """The qubits that an always-on coupling joins to these, directly or by an ancilla."""
        near = set(self.whole.neighbours(qubits))
        beyond = (self._qubits_beside(site) for site in near.intersection(self.whole.ancillas))
        return near.union(*beyond).difference(self.whole.ancillas, qubits)

    def neighbouring(self, groups: Sequence[Sites]) -> list[tuple[int, int]]:
        """The places of each two of these groups of qubits that are so joined."""
        place = {site: index for index, group in enumerate(groups) for site in group}
        pairs = (
            (index, place[site])
            for index, group in enumerate(groups)
            for site in self.coupled_to(group)
            if place.get(site, -1) > index
        )
        return sorted(set(pairs))
