"""The paper's strategy for switchable couplers: cut each block in two, then bring the bits home."""

from collections import deque
from itertools import zip_longest
from typing import Any

from .._model.limits import require_block_fits
from .._model.terms import Sites
from .._runtime import checks
from .layout import Layout, Unsuitable, joined
from .plan import Leg, Move, Request, Window

#: A block's cuts level by level, and the blocks that are left at the end.
_Tree = tuple[list[list[Window]], list[Sites]]


def plan(request: Request) -> Leg:
    layout = request.layout
    model = request.layout.model
    require_block_fits(model, model.sites)
    groups = model.sites if request.partition is None else request.partition
    if joined([_sites_of(groups, len(model.dims))]) != model.sites:
        raise ValueError(
            f"partition must hold each of the sites 0 to {len(model.dims) - 1} once, as nested "
            f"lists such as [[0, 1], [2, 3]], but got {checks.brief(groups)}."
        )
    levels, leaves = _tree(layout, groups)
    last = tuple(Window(leaf, leaf) for leaf in sorted(leaves))
    return Leg(request.state.as_ket(), [*map(tuple, levels), last])


def _sites_of(groups: object, num_sites: int) -> list[int]:
    if not checks.is_sequence(groups) or not len(groups):
        return list(checks.sites("partition", groups, num_sites))
    return [site for group in groups for site in _sites_of(group, num_sites)]


def _tree(layout: Layout, groups: object) -> _Tree:
    count = len(layout.model.dims)
    sites = joined([_sites_of(groups, count)])
    halves: Any
    if checks.is_sequence(groups) and any(map(checks.is_sequence, groups)):
        if len(groups) == 1:
            return _tree(layout, groups[0])
        halves = groups[: len(groups) // 2], groups[len(groups) // 2 :]
        _check_cut(layout, sites, joined([_sites_of(halves[0], count)]))
    elif (halves := _best_cut(layout, sites)) is None:
        return [], [sites]
    (first, first_leaves), (second, second_leaves) = (_tree(layout, half) for half in halves)
    step = Window(sites, joined([_sites_of(halves[0], count)]), Move.FREE)
    below: Any = zip_longest(first, second, fillvalue=[])
    return [[step], *(a + b for a, b in below)], first_leaves + second_leaves


def _other(sites: Sites, half: Sites) -> Sites:
    return tuple(site for site in sites if site not in half)


def _leaves_halves_connected(layout: Layout, sites: Sites, half: Sites) -> bool:
    parts = layout.count_parts(half) + layout.count_parts(_other(sites, half))
    return parts == max(2, layout.count_parts(sites))


def _check_cut(layout: Layout, sites: Sites, half: Sites) -> None:
    layout.require_clusters_whole(half)
    if not _leaves_halves_connected(layout, sites, half):
        raise Unsuitable(
            f"partition cuts {list(half)} from {list(_other(sites, half))}, which leaves a group "
            "whose sites no coupler joins. Group sites that are neighbours."
        )


def _best_cut(layout: Layout, sites: Sites) -> tuple[Sites, Sites] | None:
    """The most even cut, through the fewest links, among those that grow outward from a cluster."""
    clusters = [cluster for cluster in layout.clusters if cluster[0] in sites]
    links = [set(link) for link in layout.links(sites)]
    neighbours = {
        cluster: [
            b for b in clusters if any(link & set(cluster) and link & set(b) for link in links)
        ]
        for cluster in clusters
    }
    halves = set()
    for seed in clusters:
        reached = []
        waiting = deque([seed])
        while waiting:
            if (cluster := waiting.popleft()) not in reached:
                reached.append(cluster)
                waiting.extend(neighbours[cluster])
                half = joined(reached)
                halves.add(half if sites[0] in half else _other(sites, half))

    def badness(half: Sites) -> tuple[int, int, Sites]:
        larger = max(layout.model.dim(half), layout.model.dim(_other(sites, half)))
        return larger, sum(0 < len(link.intersection(half)) < len(link) for link in links), half

    for half in sorted(halves - {sites}, key=badness):
        if _leaves_halves_connected(layout, sites, half):
            return half, _other(sites, half)
    return None
