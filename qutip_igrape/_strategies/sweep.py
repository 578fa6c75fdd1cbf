"""Our strategy: hold the state as a tensor network along the couplings, and remove its bonds.

A window sees the rest of the register only as one index, of the size of the Schmidt rank.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._model.dressing import DressedEnergies, detuned_exchange_time
from .._model.model import Model, components, norm
from .._model.terms import Sites
from .._states.gauge import along
from .._states.neighbours import coupling_on
from .._states.network import Bond, Network, bond_of
from . import trees
from .layout import Layout, Unsuitable
from .plan import Leg, Request, Stage, TooEntangled, Window
from .schedule import MAX_WINDOW, Rules, Schedule

#: Always-on couplings this much weaker than those that do the work are a small correction.
_RESIDUAL = 0.02
#: An edge that mixes this share of a state, inverted, counts as twice as slow.
_COLLISION = 50
#: A tree on which the state's rank passes this is given up early; a path is the last resort.
_MAX_TREE_RANK = 32
_MAX_PATH_RANK = 512
_MAX_BUFFERED = 2**15


def plan(request: Request) -> Leg:
    model = request.layout.model
    refusals = list[Unsuitable]()
    at_rest = all(abs(ket).max() > 1 - 1e-12 for ket in request.home)
    if request.energies and not at_rest:
        raise Unsuitable("under always-on couplings, each site must start in one of its levels.")
    are_diagonal = model.without_diagonal_couplings is not model
    layouts = []
    if request.energies or (are_diagonal and at_rest):
        layouts.append(Layout(model.uncoupled))
    if not request.energies:
        layouts.append(request.layout)
    for layout in layouts:
        try:
            return _Sweep(request, layout).shallowest()
        except Unsuitable as error:
            refusals.append(error)
    raise refusals[0]


class _Sweep:
    def __init__(self, request: Request, layout: Layout) -> None:
        self._request = request
        self._layout = layout
        self._model = request.layout.model
        self._splits_islands = layout is not request.layout
        self._links = trees.links_of(layout, self._model if self._splits_islands else None)
        self._cluster_of = {
            site: index for index, cluster in enumerate(layout.clusters) for site in cluster
        }
        if self._model.dim(largest := max(layout.clusters, key=self._model.dim)) > MAX_WINDOW:
            raise TooEntangled(_why_too_large(layout.model, largest))

    def shallowest(self) -> Leg:
        legs = list[Leg]()
        refusals = []
        wanted = self._request.num_stages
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
        request = self._request
        links = self._links
        clusters = range(len(self._links))
        if request.partition is not None:
            yield self._path(trees.given_path(self._layout, links, request.partition))
            return
        if request.bonds is not None:
            yield request.bonds, _order_of(request.bonds, self._model.sites)
            return
        if request.energies:
            tree = self._bonds(trees.quickest_tree(self._edge_times(request.energies)))
        else:
            tree = self._bonds(trees.shallow_tree(links))
        if isinstance(request.state, Network) and self._follow_links(request.state):
            yield tuple(sorted({*request.state.weights, *tree})), None
            return
        if _order_of(tree, self._model.sites) is None or not trees.is_path(links, clusters):
            yield tree, _order_of(tree, self._model.sites)
        if trees.is_path(links, clusters):
            yield self._path(list(clusters))

    def _edge_times(self, energies: DressedEnergies) -> trees.Links:
        """Roughly, how long a window on each link takes; far longer near a collision."""
        model = self._model
        cluster_of = self._cluster_of
        times = [{b: 1 / strength for b, strength in near.items()} for near in self._links]
        reach = np.maximum(model.upper, -model.lower) * model.control_norms
        for pair in model.couplings_on(model.sites):
            a, b = map(cluster_of.__getitem__, pair)
            drive = reach[list(model.control_index.touching(pair))].max(initial=0)
            if b in times[a] and not model.coupler_index.within(pair):
                time = detuned_exchange_time(model, pair, drive) or times[a][b]
                times[a][b] = times[b][a] = time * (1 + _COLLISION * energies.mixing(pair))
        return times

    def _path(self, clusters: list[int]) -> tuple[tuple[Bond, ...], Sites]:
        order = tuple(site for cluster in clusters for site in self._layout.clusters[cluster])
        return tuple(bond_of(a, b) for a, b in pairwise(order)), order

    def _bonds(self, edges: list[trees.Edge]) -> tuple[Bond, ...]:
        """A tree on the sites. Parts that nothing couples get bonds that must stay empty."""
        clusters = self._layout.clusters
        firsts = [part[0] for part in components(range(len(clusters)), edges)]
        pairs = [(clusters[min(e)][-1], clusters[max(e)][0]) for e in (*edges, *pairwise(firsts))]
        return tuple(
            bond_of(*pair) for pair in (*pairs, *(p for a in clusters for p in pairwise(a)))
        )

    def _stray(self, state: Network) -> Iterator[Bond]:
        for bond in state.weights:
            a, b = map(self._cluster_of.__getitem__, bond)
            if a != b and b not in self._links[a]:
                yield bond

    def _follow_links(self, state: Network) -> bool:
        return next(self._stray(state), None) is None

    def _leg(self, bonds: tuple[Bond, ...], order: Sites | None) -> Leg:
        request = self._request
        layout = self._layout
        try:
            state = along(request.state, bonds, _MAX_PATH_RANK if order else _MAX_TREE_RANK)
        except ValueError as error:
            raise TooEntangled(str(error)) from None
        for a, b in self._stray(state):
            raise Unsuitable(
                f"the state entangles site {a}, or sites near it, with site {b}, but no couplers "
                "lead from one to the other. Add a coupling, or choose another state."
            )
        is_buffered = request.energies is not None
        may_cut = not is_buffered and self._is_residual(state)
        rules = Rules(
            may_cut,
            splits_islands=self._splits_islands,
            may_fan=request.may_fan and not is_buffered,
        )
        stages = Schedule(request, layout, state, rules).stages(request.finished)
        if request.num_stages not in (None, len(stages)):
            plain = replace(rules, may_cut=False, plain=True)
            other = Schedule(request, layout, state, plain).stages(request.finished)
            rules, stages = (plain, other) if len(other) == request.num_stages else (rules, stages)

        order = None if self._splits_islands or isinstance(request.state, Network) else order
        widen: Any = partial(_widened, request, layout, state, rules)
        if request.energies:
            buffered = partial(self._buffered, request.energies)
            widen = None
            stages = [tuple(map(buffered, stage)) for stage in stages]
        return Leg(state, stages, widen, True, bonds, order, self._splits_islands, request.energies)

    def _buffered(self, energies: DressedEnergies, window: Window) -> Window:
        buffer = energies.buffer(window.sites)
        if (size := self._model.dim((*window.sites, *buffer)) * window.rank) > _MAX_BUFFERED:
            raise TooEntangled(
                f"the window on sites {list(window.sites)} would have {size} amplitudes with its "
                f"{len(buffer)} neighbours, and the limit is {_MAX_BUFFERED}. Leave out the "
                "faintest couplings, or take a state of lower Schmidt rank."
            )
        return replace(window, buffer=buffer)

    def _is_residual(self, state: Network) -> bool:
        """Are the always-on couplings weak? Strong ones must leave the bonds as they are."""
        model = self._model
        couplings = model.couplings_on(model.sites) if self._splits_islands else {}
        if not couplings or norm(couplings) <= _RESIDUAL * trees.bottleneck(self._links):
            return True
        for pair, matrix in couplings.items():
            missed = max(coupling_on(state.nodes[site], state, model, pair).missed for site in pair)
            if missed > 1e-4 * np.abs(matrix.data).max() ** 2:
                raise TooEntangled(
                    f"the always-on coupling of sites {pair[0]} and {pair[1]} would entangle this "
                    "state further while it waits. Under strong diagonal couplings a sweep takes "
                    "states whose bonds tell each site's level, as those of GHZ do."
                )
        return False


def _widened(
    request: Request, layout: Layout, state: Network, rules: Rules, done: Sequence[Stage]
) -> list[Stage] | None:
    with suppress(TooEntangled):
        return Schedule(request, layout, state, rules).stages(done, 1)[len(done) :]
    return None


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


def _why_too_large(model: Model, cluster: Sites) -> str:
    moving = (s for s, m in model.idle_on(cluster).items() if (m.row != m.col).any())
    if len(model.island_of[cluster[0]]) > 1 and (sites := max(moving, key=len, default=None)):
        return (
            f"always-on couplings tie {len(cluster)} sites together, too many for one window. They "
            "can wait only if they join pairs and are diagonal, or weak beside the sites' "
            f"detunings, and the drift's term on sites {list(sites)} is neither. Give switchable "
            "couplings as couplers, and fields as controls."
        )
    return (
        f"{len(cluster)} sites that a shared drive, a missing drive or an always-on coupling ties "
        "together are too large for one window."
    )
