"""Deviations as local terms, and the model that has them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import qutip

from .._model import terms as _terms
from .._model.model import Model
from .._model.modulation import DRIFT, Modulation
from .._model.oscillators import taller_terms
from .._model.terms import Sites, Terms
from .._runtime import checks
from .deviation import Deviation
from .operators import Term, as_user_terms, read_collapse, read_list
from .rates import with_rate_changed

#: A spectrum is summed over frequencies at most this many cycles a pulse apart.
_FREQUENCY_STEP = 0.25


@dataclass(frozen=True, eq=False)
class Noise:
    """A checked `Deviation`."""

    name: str
    #: What x multiplies, by what else does: nothing (`DRIFT`), a control, or a coupler after those.
    parts: dict[int, Terms]
    sigma: float | None
    spectrum: tuple[np.ndarray, np.ndarray] | None
    jumps: tuple[Terms, ...] = ()  # if x is a change in the rate of these collapse operators

    @property
    def sites(self) -> frozenset[int]:
        return frozenset().union(*map(_terms.support, (*self.parts.values(), *self.jumps)))

    @property
    def highest_frequency(self) -> float:
        if self.spectrum is None or not self.spectrum[1].any():
            return 0.0
        frequencies, density = self.spectrum
        return float(frequencies[min(np.flatnonzero(density)[-1] + 1, len(density) - 1)])

    def tones(self, duration: float) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies and variances of independent tones, which add up to x over this duration."""
        if self.spectrum is None:
            return np.zeros(1), np.array([(self.sigma or 0.0) ** 2])
        given, density = self.spectrum
        is_filled = (density[1:] > 0) | (density[:-1] > 0)
        counts = np.ceil(np.diff(given) * duration / _FREQUENCY_STEP * is_filled).astype(int)
        between = map(np.linspace, given[:-1], given[1:], np.maximum(counts, 1) + 1)
        frequencies = np.unique(np.concatenate([*between]))
        gaps = np.diff(frequencies)
        widths = (np.append(gaps, 0) + np.append(0, gaps)) / 2
        return frequencies, np.interp(frequencies, given, density) * widths

    def modes(self, times: np.ndarray, duration: float) -> np.ndarray:
        """[time, mode]: x is their sum, each times an independent standard normal number."""
        frequencies, variances = self.tones(duration)
        angles = 2 * np.pi * np.outer(times, frequencies)
        waves = [np.cos(angles)] if self.spectrum is None else [np.cos(angles), np.sin(angles)]
        return np.hstack([wave * np.sqrt(variances) for wave in waves])

    def steady_sigma(self, duration: float) -> float:
        """The standard deviation of the mean of x over this duration."""
        frequencies, variances = self.tones(duration)
        return math.sqrt(variances @ np.sinc(frequencies * duration) ** 2)

    def taller(self, dims: Sites, new_dims: Sites) -> "Noise":
        """The same deviation, on sites with more levels."""
        parts = {owner: taller_terms(own, dims, new_dims) for owner, own in self.parts.items()}
        jumps = tuple(taller_terms(jump, dims, new_dims) for jump in self.jumps)
        return replace(self, parts=parts, jumps=jumps)

    def as_given(self, model: Model) -> Deviation:
        if self.jumps:
            terms = [_dissipator(jump, model) for jump in self.jumps]
            return Deviation(terms, self.sigma, name=self.name)
        parts = {owner: as_user_terms(terms, model) for owner, terms in self.parts.items()}
        return Deviation(parts.get(DRIFT, parts), self.sigma, self.spectrum, self.name)


def _dissipator(jump: Terms, model: Model) -> Term:
    sites = sorted(_terms.support(jump))
    matrix = _terms.on_support(jump, model.dims, sites).toarray()
    dims = [model.dims[site] for site in sites]
    return qutip.lindblad_dissipator(qutip.Qobj(matrix, dims=[dims, dims])), sites


def read_noise(name: str, given: object, model: Model) -> tuple[Noise, ...]:
    """Deviations of the Hamiltonian, for the mean over them."""
    noises = read_deviations(name, given, model)
    for noise in (noise for noise in noises if noise.jumps):
        raise ValueError(
            f"{name} holds {noise.name!r}, which is a rate of loss. That is for a fit; give the "
            "loss itself as c_ops."
        )
    return noises


def read_deviations(name: str, given: object, model: Model) -> tuple[Noise, ...]:
    listed = [given] if isinstance(given, Deviation) else given
    if not checks.is_sequence(listed) or not all(isinstance(own, Deviation) for own in listed):
        raise TypeError(f"{name} must be a list of ig.Deviation, but got {checks.brief(given)}.")
    noises = tuple(_read(f"{name}[{index}]", own, model) for index, own in enumerate(listed))
    names = [noise.name for noise in noises]
    if len(set(names)) < len(names):
        twice = next(own for own in names if names.count(own) > 1)
        raise ValueError(f"{name} has two deviations named {twice!r}. Give each a name of its own.")
    return noises


def _read(name: str, deviation: Deviation, model: Model) -> Noise:
    if _is_dissipator(deviation.operator):
        jumps = tuple(jump for jump in read_collapse(name, deviation.operator, model) if any(jump))
        if not jumps or deviation.spectrum is not None:
            raise ValueError(f"{name} must have a dissipator that is not zero, and a sigma.")
        return Noise(
            name if deviation.name is None else deviation.name, {}, deviation.sigma, None, jumps
        )
    operators = {DRIFT: deviation.operator}
    if isinstance(deviation.operator, Mapping):
        operators = {}
        for key, operator in deviation.operator.items():
            owner = checks.integer(f"each control in {name}", key, 0)
            if owner >= len(model.controls) + len(model.couplers):
                raise ValueError(
                    f"{name} names control {owner}, but the system has {len(model.controls)} "
                    "controls. Number them from 0."
                )
            operators[owner] = operator
    parts = {}
    for owner, operator in operators.items():
        parts[owner] = terms = _terms.add(read_list(name, operator, model))
        peak = max((abs(matrix).max() for matrix in terms.values()), default=0)
        if any(abs(matrix - matrix.conj().T).max() > 1e-12 * peak for matrix in terms.values()):
            raise ValueError(f"{name} is not Hermitian. Give op + op.dag(); a loss is a c_op.")
    spectrum = deviation.spectrum
    arrays = None if spectrum is None else (np.asarray(spectrum[0]), np.asarray(spectrum[1]))
    if arrays:
        _require_fine_grid(name, *arrays)
    return Noise(name if deviation.name is None else deviation.name, parts, deviation.sigma, arrays)


def _is_dissipator(operator: object) -> bool:
    while checks.is_sequence(operator) and len(operator):
        operator = operator[0]
    return isinstance(operator, qutip.Qobj) and operator.issuper


def _require_fine_grid(name: str, frequencies: np.ndarray, density: np.ndarray) -> None:
    """A straight line across decades of a power law, such as 1/f, has far too much area."""
    is_wide = (frequencies[:-1] > 0) & (frequencies[1:] > 10 * frequencies[:-1])
    is_steep = (density[1:] > 0) & (density[:-1] > 10 * density[1:])
    for gap in np.flatnonzero(is_wide & is_steep):
        raise ValueError(
            f"the spectrum of {name} falls steeply from the frequency {frequencies[gap]:g} to "
            f"{frequencies[gap + 1]:g}, with no point between, and is taken as a straight line "
            "there. Give it on a grid from numpy.geomspace."
        )


def deviated(model: Model, noises: Sequence[Noise], values: Sequence[float] | np.ndarray) -> Model:
    added: dict[int, list[Terms]] = {}
    for noise, value in zip(noises, values, strict=True):
        if noise.jumps:
            model = with_rate_changed(model, noise.name, noise.jumps, value)
        for owner, terms in noise.parts.items():
            added.setdefault(owner, []).append(_terms.scaled(terms, value))
    operators = [*model.controls, *model.couplers, model.drift]
    modulations = list(model.modulations)
    for owner, parts in added.items():
        operators[owner] = _terms.add([operators[owner], *parts])
        if model.is_varying(owner):
            modulations.append(Modulation(owner, _terms.add(parts), None))
    count = len(model.controls)
    richer = model.richer
    if richer:
        richer = deviated(richer, [own.taller(model.dims, richer.dims) for own in noises], values)
    return replace(
        model,
        richer=richer,
        controls=tuple(operators[:count]),
        couplers=tuple(operators[count:-1]),
        drift=operators[DRIFT],
        modulations=tuple(modulations),
    )


def require_resolved(noises: Sequence[Noise], dt: float) -> None:
    for noise in noises:
        if noise.highest_frequency * dt > 0.5 * (1 + 1e-9):
            raise ValueError(
                f"the spectrum of {noise.name} reaches {noise.highest_frequency:g} cycles per unit "
                f"time, but slots of {dt:g} resolve only {0.5 / dt:g}. Give a smaller dt, or end "
                "the spectrum there; faster noise acts as a collapse operator."
            )
