"""The usual deviations of a device: one for each site, edge or line."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._inputs.deviation import Deviation
from .._inputs.noise import Noise
from .._inputs.operators import Converter, decay_operators, dephasing_operators
from .._inputs.system import ControlSystem, model_of
from .._model import terms as _terms
from .._model.channels import Channel, channels_of
from .._model.model import Model
from .._model.modulation import DRIFT
from .._model.terms import Sites, Terms
from .._runtime import checks

_WORKING_POINT = 0.85  # of a nonlinear control's range

#: The name of a site, an edge or a line, and the parts of its deviation or its collapse operators.
_Part = tuple[str, dict[int, Terms] | tuple[Terms, ...]]


@checks.spelling
def deviations(
    system: ControlSystem,
    frequency: ArrayLike = 0,
    anharmonicity: ArrayLike = 0,
    coupling: ArrayLike = 0,
    gain: ArrayLike = 0,
    phase: ArrayLike = 0,
    crosstalk: ArrayLike = 0,
    relaxation: ArrayLike = 0,
    dephasing: ArrayLike = 0,
) -> list[Deviation]:
    """Each argument is a standard deviation: one number, or one for each site, edge or line.

    Parameters
    ----------
    frequency, anharmonicity
        In cycles per unit time. The second is for the sites of three or more levels.
    coupling
        A share of each always-on coupling, and then of each coupler.
    gain
        A share of each line, which is an x/y pair of controls or a lone one. A coupler's flux acts
        by its slope at 85% of its range, near where gates dwell.
    phase
        In radians and to first order, for each x/y pair.
    crosstalk
        For each x/y pair, the share that it sees of each coupled neighbour's, in each quadrature.
    relaxation, dephasing
        For a fit: in each site's 1/T1, and in its rate of pure dephasing ``1/T2 - 1/(2 T1)``.
    """
    model = model_of(system)
    is_read = (part.reads(own.controls) for part in model.nonlinear for own in _pairs(model))
    is_linear = not any(is_read) and bool(model.ancillas or not model.nonlinear)
    if not is_linear and any(np.any(sigma) for sigma in (gain, phase, crosstalk)):
        raise ValueError(
            "gain, phase and crosstalk are not linear on a system with nonlinear terms. Write a "
            "Deviation of the operator that they move."
        )
    kinds: dict[str, tuple[ArrayLike, Callable[[Model], Iterator[_Part]]]] = {
        "frequency": (frequency, _frequencies),
        "anharmonicity": (anharmonicity, _anharmonicities),
        "coupling": (coupling, _couplings),
        "gain": (gain, _gains),
        "phase": (phase, _phases),
        "crosstalk": (crosstalk, _crosstalk),
        "relaxation": (relaxation, partial(_rates, decay_operators)),
        "dephasing": (dephasing, partial(_rates, dephasing_operators)),
    }
    found = []
    for kind, (given, parts_of) in kinds.items():
        sigmas = checks.reals(kind, given)
        if (sigmas < 0).any():
            raise ValueError(f"{kind} is a standard deviation, so it cannot be negative.")
        if not sigmas.any():
            continue
        parts = list(parts_of(model))
        if not parts:
            raise ValueError(f"system has nothing whose {kind} could deviate. Leave {kind} out.")
        if sigmas.shape not in ((), (len(parts),)):
            names = checks.brief([name for name, _ in parts])
            raise ValueError(
                f"{kind} must be one number, or one for each of {len(parts)}: {names}."
            )
        for (name, terms), sigma in zip(parts, np.broadcast_to(sigmas, len(parts)).tolist()):
            if sigma:
                own, jumps = (terms, ()) if isinstance(terms, dict) else ({}, terms)
                found.append(Noise(f"{kind} {name}", own, sigma, None, jumps).as_given(model))
    return found


def _named(model: Model, sites: Sites) -> str:
    names = model.device.site_names
    return "-".join(names[site] if names else str(site) for site in sites)


def _frequencies(model: Model) -> Iterator[_Part]:
    for site in model.sites:
        number = model.levels(site).sum(axis=0)
        terms = model.detuning(site) if model.device.isotopes else _on_site(model, site, number)
        yield _named(model, (site,)), {DRIFT: terms}


def _anharmonicities(model: Model) -> Iterator[_Part]:
    for site in model.sites:
        levels = model.levels(site)
        if levels.max() > 1:
            pairs = (levels * (levels - 1) / 2).sum(axis=0)
            yield _named(model, (site,)), {DRIFT: _on_site(model, site, pairs)}


def _rates(jumps_of: Callable[[Model, int], tuple[Terms, ...]], model: Model) -> Iterator[_Part]:
    for site in model.qubits:
        yield _named(model, (site,)), jumps_of(model, site)


def _on_site(model: Model, site: int, cycles: np.ndarray) -> Terms:
    return Converter(model.dims).term("operator", (qutip.Qobj(np.diag(2 * np.pi * cycles)), site))


def _couplings(model: Model) -> Iterator[_Part]:
    always_on = [sites for sites in model.drift if len(sites) > 1]
    for sites in always_on:
        yield _named(model, sites), {DRIFT: _whole_coupling(model, sites)}
    supports = [tuple(sorted(sites)) for sites in model.coupler_index.supports]
    for index, (sites, terms) in enumerate(zip(supports, model.couplers)):
        is_shared = sites in always_on or supports.count(sites) > 1
        name = _named(model, sites) + (f", coupler {index}" if is_shared else "")
        yield name, {len(model.controls) + index: terms}


def _whole_coupling(model: Model, sites: Sites) -> Terms:
    """Between atoms and between transmons a diagonal coupling is ``n n``, which leaves level 0
    alone. Between spins it is ``Z Z``, which is the traceless part that the model holds."""
    terms = {sites: model.drift[sites]}
    device = model.device
    if len(sites) > 2 or not (device.pulser or device.is_transmon) or not _terms.is_diagonal(terms):
        return terms
    shape = [model.dims[site] for site in sites]
    energies = model.drift[sites].diagonal().reshape(shape)
    energies = energies - energies[:1] - energies[:, :1] + energies[0, 0]
    operator = qutip.Qobj(np.diag(energies.ravel()), [shape, shape])
    return Converter(model.dims).term("operator", (operator, sites))


def _gains(model: Model) -> Iterator[_Part]:
    for channel in channels_of(model):
        for control in filter(model.is_varying, channel.controls):
            raise ValueError(f"gain needs constant controls, and {control} is not. Use amp_scales.")
        yield channel.name, {control: _slope(model, control) for control in channel.controls}


def _slope(model: Model, control: int) -> Terms:
    """The Hamiltonian's derivative by this control."""
    parts = [model.controls[control]]
    for term in model.nonlinear_of([control]):
        reach = max(term.upper[control], term.lower[control], key=abs) - term.rest[control]
        slopes = term.remainder_slopes([control], np.array([[_WORKING_POINT * reach]]))
        parts.append(_terms.scaled(term.terms, slopes.item()))
    return _terms.add(parts)


def _pairs(model: Model) -> list[Channel]:
    return [channel for channel in channels_of(model) if len(channel.controls) == 2]


def _leak(model: Model, sent: Channel, seen: Channel, is_turned: bool) -> dict[int, Terms]:
    """What `seen` drives if it gets the ``x + 1j * y`` of `sent`; or 1j times that."""
    x, y = (model.controls[control] for control in seen.controls)
    return dict(zip(sent.controls, (y, _terms.scaled(x, -1)) if is_turned else (x, y)))


def _phases(model: Model) -> Iterator[_Part]:
    for channel in _pairs(model):
        yield channel.name, _leak(model, channel, channel, is_turned=True)


def _crosstalk(model: Model) -> Iterator[_Part]:
    supports = model.control_index.supports
    lines = _pairs(model)
    edges = [*map(set, model.drift), *model.coupler_index.supports]
    for seen in lines:
        near = {site for edge in edges if edge & supports[seen.controls[0]] for site in edge}
        for sent in lines:
            if sent is not seen and near & supports[sent.controls[0]]:
                name = f"{sent.name} to {seen.name}"
                yield f"{name}, in phase", _leak(model, sent, seen, is_turned=False)
                yield f"{name}, in quadrature", _leak(model, sent, seen, is_turned=True)
