"""The frequencies at which a line meets a transition, for the tones of a probe."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._model.channels import Channel
from .._model.model import Model, norm
from .._model.terms import is_diagonal
from .patch import Setup

#: A lower and an upper level of one site.
Transition = tuple[int, int]
#: Probes aim at so many of the lowest transitions of a line, and at so many levels of a neighbour.
_TRANSITIONS = 2
_NEIGHBOUR_LEVELS = 3


@dataclass(frozen=True)
class Tones:
    """Angular frequencies of ``x + 1j * y``."""

    first: float  #: of the lowest transition that the line drives
    second: float | None  #: of the next, if it drives one
    own: list[float]  #: those of all its sites; the lowest twice, so that it is drawn more often
    #: Those that show a coupling: a neighbour's own, and its sites' beside an excited neighbour.
    coupled: list[float]


def tones_of(setup: Setup, channel: Channel) -> Tones:
    model = setup.model
    if is_diagonal(model.controls[channel.controls[0]]):
        return Tones(0.0, None, [0.0], [])
    sites = sorted(setup.aimed_at[channel.controls[0]])
    sign = _sign(model, channel, sites[0])
    own = []
    shifted = []
    for site in sites:
        transitions = _transitions(model, channel, site)
        for transition in (transitions[0], *transitions):
            own.append(sign * _gap(model, site, transition, {}))
        for transition in transitions:
            shifted += [sign * gap for gap in _shifted_gaps(model, site, transition)]
    coupled = [sign * _gap(model, site, (0, 1), {}) for site in setup.neighbours(sites)]
    has_second = len(_transitions(model, channel, sites[0])) > 1
    return Tones(own[0], own[2] if has_second else None, own, coupled + shifted)


def _transitions(model: Model, channel: Channel, site: int) -> list[Transition]:
    matrix = model.controls[channel.controls[0]].get((site,))
    driven = [] if matrix is None else np.argwhere(np.triu(matrix.toarray(), 1)).tolist()
    ladder = [(level, level + 1) for level in range(model.dims[site] - 1)]
    return ([(lower, upper) for lower, upper in driven] or ladder)[:_TRANSITIONS]


def _sign(model: Model, channel: Channel, site: int) -> int:
    """-1 if ``x + 1j * y`` multiplies the operator that raises the site."""
    lower, upper = _transitions(model, channel, site)[0]
    operators = [model.controls[control] for control in channel.controls]
    raising = [own[site,].toarray()[upper, lower] for own in operators if (site,) in own]
    return -1 if len(raising) == 2 and (raising[1] * np.conj(raising[0])).imag > 0 else 1


def _gap(model: Model, site: int, transition: Transition, levels: Mapping[int, int]) -> float:
    """With some other sites in these `levels`, and the rest in level 0."""
    lower, upper = transition
    gap = 0.0
    for sites, matrix in model.idle_on([site]).items():
        energies = matrix.diagonal().real.reshape([model.dims[own] for own in sites])
        along = energies[*(slice(None) if own == site else levels.get(own, 0) for own in sites)]
        gap += along[upper] - along[lower]
    return float(gap)


def _shifted_gaps(model: Model, site: int, transition: Transition) -> Iterator[float]:
    """Where a blockade, a dispersive shift or a spin's splitting moves this transition."""
    alone = _gap(model, site, transition, {})
    rounding = 1e-9 * norm(model.idle_on([site]))
    for neighbour in model.neighbours([site]):
        for level in range(1, min(model.dims[neighbour], _NEIGHBOUR_LEVELS)):
            gap = _gap(model, site, transition, {neighbour: level})
            if abs(gap - alone) > rounding:
                yield gap
