"""Our strategy: hold the state as a tensor network along the couplings, and remove its bonds.

A window sees the rest of the register only as one index, of the size of the Schmidt rank.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._model.gauge import along
from .._model.model import Model, components, norm
from .._model.network import Bond, Network, bond_of
from .._model.spectators import felt_by
from .._model.terms import Sites
from . import trees
from .layout import Layout, Unsuitable
from .plan import Leg, Request, Stage, TooEntangled
from .schedule import MAX_WINDOW, Rules, Schedule

#: Always-on couplings this much weaker than those that do the work are a small correction.
_RESIDUAL = 0.02
#: A tree on which the state's rank passes this is given up early; a path is the last resort.
_MAX_TREE_RANK, _MAX_PATH_RANK = 32, 512


def plan(request: Request) -> Leg:
    model, refusals = request.layout.model, list[Unsuitable]()
    at_rest = all(abs(ket).max() > 1 - 1e-12 for ket in request.home)
    layouts = [Layout(model.loosened)] * (model.loosened is not model and at_rest)
    for layout in (*layouts, request.layout):
        try:
            return _Sweep(request, layout).shallowest()
        except Unsuitable as error:
            refusals.append(error)
    raise refusals[0]


class _Sweep:
    def __init__(self, request: Request, layout: Layout) -> None:
        self._request, self._layout, self._model = request, layout, request.layout.model
        self._loose = layout is not request.layout
        self._links = trees.links_of(layout, self._model if self._loose else None)
        self._atom_of = {site: index for index, atom in enumerate(layout.atoms) for site in atom}
        if self._model.dim(largest := max(layout.atoms, key=self._model.dim)) > MAX_WINDOW:
            raise TooEntangled(_too_tied(layout.model, largest))

    def shallowest(self) -> Leg:
        legs, refusals, wanted = list[Leg](), [], self._request.num_stages
        for bonds, order in self._ways():
            try:
                legs.append(self._leg(bonds, order))
            except Unsuitable as error:
                refusals.append(error)
        if not any(wanted in (None, len(leg.stages)) for leg in legs) and self._is_free:
            with suppress(Unsuitable):
                return self._leg(*self._path(trees.find_path(self._links)))
        if not legs:
            raise refusals[-1]
        return min(legs, key=lambda leg: (wanted not in (None, len(leg.stages)), _length(leg)))

    @property
    def _is_free(self) -> bool:
        return self._request.partition is None and self._request.bonds is None

    def _ways(self) -> Iterator[tuple[tuple[Bond, ...], Sites | None]]:
        request, links, atoms = self._request, self._links, range(len(self._links))
        if request.partition is not None:
            yield self._path(trees.given_path(self._layout, links, request.partition))
            return
        if request.bonds is not None:
            yield request.bonds, _order_of(request.bonds, self._model.sites)
            return
        tree = self._bonds(trees.shallow_tree(links))
        if isinstance(request.state, Network) and self._follow_links(request.state):
            yield tuple(sorted({*request.state.weights, *tree})), None
            return
        if _order_of(tree, self._model.sites) is None or not trees.is_path(links, atoms):
            yield tree, _order_of(tree, self._model.sites)
        if trees.is_path(links, atoms):
            yield self._path(list(atoms))

    def _path(self, atoms: list[int]) -> tuple[tuple[Bond, ...], Sites]:
        order = tuple(site for atom in atoms for site in self._layout.atoms[atom])
        return tuple(bond_of(a, b) for a, b in pairwise(order)), order

    def _bonds(self, edges: list[trees.Edge]) -> tuple[Bond, ...]:
        """A tree on the sites. Parts that nothing couples get bonds that must stay empty."""
        atoms = self._layout.atoms
        firsts = [part[0] for part in components(range(len(atoms)), edges)]
        pairs = [(atoms[min(e)][-1], atoms[max(e)][0]) for e in (*edges, *pairwise(firsts))]
        return tuple(bond_of(*pair) for pair in (*pairs, *(p for a in atoms for p in pairwise(a))))

    def _stray(self, state: Network) -> Iterator[Bond]:
        for bond in state.weights:
            a, b = map(self._atom_of.__getitem__, bond)
            if a != b and b not in self._links[a]:
                yield bond

    def _follow_links(self, state: Network) -> bool:
        return next(self._stray(state), None) is None

    def _leg(self, bonds: tuple[Bond, ...], order: Sites | None) -> Leg:
        request, layout = self._request, self._layout
        try:
            state = along(request.state, bonds, _MAX_PATH_RANK if order else _MAX_TREE_RANK)
        except ValueError as error:
            raise TooEntangled(str(error)) from None
        for a, b in self._stray(state):
            raise Unsuitable(
                f"the state entangles site {a}, or sites near it, with site {b}, but no couplers "
                "lead from one to the other. Add a coupling, or choose another state."
            )
        rules = Rules(may_cut=self._is_residual(state), loose=self._loose)
        stages = Schedule(request, layout, state, rules).stages(request.finished)
        if request.num_stages not in (None, len(stages)):
            plain = replace(rules, may_cut=False, plain=True)
            other = Schedule(request, layout, state, plain).stages(request.finished)
            rules, stages = (plain, other) if len(other) == request.num_stages else (rules, stages)

        def widen(index: int, limit: int | None) -> list[Stage] | None:
            with suppress(TooEntangled):
                wider = Schedule(request, layout, state, rules).stages(stages[:index], 1)[index:]
                return wider if len(wider) <= (limit or len(wider)) else None
            return None

        order = None if self._loose or isinstance(request.state, Network) else order
        return Leg(state, stages, widen, bonds=bonds, order=order, loose=self._loose)

    def _is_residual(self, state: Network) -> bool:
        """Are the always-on couplings weak? Strong ones must leave the bonds as they are."""
        model = self._model
        couplings = model.loose_on(model.sites) if self._loose else {}
        if not couplings or norm(couplings) <= _RESIDUAL * trees.bottleneck(self._links):
            return True
        for pair, matrix in couplings.items():
            missed = max(felt_by(state.nodes[site], state, model, pair).missed for site in pair)
            if missed > 1e-4 * np.abs(matrix.data).max() ** 2:
                raise TooEntangled(
                    f"the always-on coupling of sites {pair[0]} and {pair[1]} would entangle this "
                    "state further while it waits. Under strong diagonal couplings a sweep takes "
                    "states whose bonds tell each site's level, as those of GHZ do."
                )
        return False


def _length(leg: Leg) -> float:
    """Roughly, the duration: it grows with the size of a stage's largest window."""
    return sum(max(len(w.sites) + w.rank for w in stage) ** 2 for stage in leg.stages)


def _order_of(bonds: tuple[Bond, ...], sites: Sites) -> Sites | None:
    """The sites in a row, if the bonds are a path."""
    near: dict[int, set[int]] = {site: set() for site in sites}
    for a, b in bonds:
        near[a].add(b)
        near[b].add(a)
    if len(bonds) != len(sites) - 1 or max(map(len, near.values())) > 2:
        return None
    order = [min(site for site in sites if len(near[site]) < 2)]
    while following := near[order[-1]].difference(order[-2:]):
        order += following
    return tuple(order)


def _too_tied(model: Model, atom: Sites) -> str:
    moving = (s for s, m in model.idle_on(atom).items() if (m.row != m.col).any())
    if len(model.island_of[atom[0]]) > 1 and (sites := max(moving, key=len, default=None)):
        return (
            f"always-on couplings tie {len(atom)} sites together, too many for one window. They "
            f"can wait only if the whole drift is diagonal, and its term on sites {list(sites)} is "
            "not. Give switchable couplings as couplers, and fields as controls."
        )
    return (
        f"{len(atom)} sites that a shared drive, a missing drive or an always-on coupling ties "
        "together are too large for one window."
    )
