"""Spanning trees of the couplings between clusters: a shallow one, or a path."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._model import terms as _terms
from .._model.model import Model, components, norm
from .._model.terms import Sites
from .layout import Layout, Unsuitable

#: For each cluster, the strength of its link to each neighbour.
Links = list[dict[int, float]]
Edge = tuple[int, int]

_MAX_PATH_MOVES = 200_000
#: A tree avoids links that are this much weaker than the weakest that it cannot do without.
_WEAK = 0.7
_ROOTS_TRIED = 4
#: The most leaves that one window sends home; two take hardly longer than one.
FAN_OUT = 2


def links_of(layout: Layout, whole: Model | None = None) -> Links:
    """The couplings of just two clusters; with those that are always on in the `whole` model."""
    model = layout.model
    clusters = layout.clusters
    cluster_of = {site: index for index, cluster in enumerate(clusters) for site in cluster}
    reach = np.minimum(np.maximum(model.upper, -model.lower), 1e12)
    operators = [(terms, 1.0) for terms in model.couplers]
    operators += [(model.controls[a], reach[a]) for a in layout.controls(model.sites)]
    operators += (
        [({s: m}, 1.0) for s, m in whole.couplings_on(model.sites).items()] if whole else []
    )
    links: Links = [{} for _ in clusters]
    for terms, amp in operators:
        touched = {cluster_of[site] for site in _terms.support(terms)}
        across = {
            sites: m for sites, m in terms.items() if len({cluster_of[s] for s in sites}) == 2
        }
        if len(touched) == 2 and across:
            a, b = touched
            links[a][b] = links[b][a] = links[a].get(b, 0) + amp * norm(across)
    return links


def _graph(links: Links, least: float = 0.0) -> sparse.csr_matrix:
    found = [(a, b, s) for a, near in enumerate(links) for b, s in near.items() if s >= least]
    rows, columns, strengths = np.reshape(found, (-1, 3)).T
    return sparse.csr_matrix(
        (strengths, (rows.astype(int), columns.astype(int))), (len(links),) * 2
    )


def bottleneck(links: Links) -> float:
    """The weakest link that a spanning tree needs."""
    graph = _graph(links)
    peak = graph.max() or 1.0
    return float(-csgraph.minimum_spanning_tree(-graph / peak).data.max(initial=-np.inf) * peak)


def shallow_tree(links: Links) -> list[Edge]:
    """In each connected part, the quickest fan-out from a site near its centre."""
    graph = _graph(links, _WEAK * bottleneck(links))
    edges = list[Edge]()
    near = [row.tolist() for row in np.split(graph.indices, graph.indptr[1:-1])]

    def distances(cluster: int) -> np.ndarray:
        return csgraph.shortest_path(graph, unweighted=True, indices=cluster)

    for part in components(range(len(links)), ((a, *others) for a, others in enumerate(near))):
        clusters = np.array(part)
        radii = np.zeros(len(part))
        for _ in range(6 if len(part) > 2 else 0):  # the farthest sites found bound every radius
            far = clusters[np.argmax(distances(clusters[np.argmin(radii)])[clusters])]
            radii = np.maximum(radii, distances(far)[clusters])
        roots = clusters[np.argsort(radii, kind="stable")[:_ROOTS_TRIED]].tolist()
        rounds = min((_fan_out(near, part, root, distances(root)) for root in roots), key=len)
        edges += [edge for edges_now in rounds for edge in edges_now]
    return edges


def quickest_tree(times: Links) -> list[Edge]:
    """In each connected part, the shortest paths from the site that reaches all others soonest."""
    graph = _graph(times)
    distances, before = csgraph.dijkstra(graph / (graph.max() or 1.0), return_predecessors=True)
    edges = []
    for part in components(range(len(times)), ((a, *near) for a, near in enumerate(times))):
        root = min(part, key=lambda site: distances[site, list(part)].max())
        edges += [(int(before[root, site]), site) for site in part if site != root]
    return edges


def _fan_out(near: list[list[int]], part: Sites, root: int, depth: np.ndarray) -> list[list[Edge]]:
    """Round by round, each cluster reached takes on the neighbours with the longest way beyond."""
    beyond: dict[int, int] = {}
    for cluster in sorted(part, key=lambda a: -depth[a]):
        beyond[cluster] = max(
            (beyond[b] + 1 for b in near[cluster] if depth[b] > depth[cluster]), default=0
        )
    reached = {root}
    busy = [root]
    rounds = list[list[Edge]]()
    while len(reached) < len(part):
        offers = [(a, b) for a in busy for b in near[a] if b not in reached]
        taken = dict.fromkeys(busy, 0)
        rounds.append([])
        for a, b in sorted(offers, key=lambda edge: -beyond[edge[1]]):
            if b not in reached and taken[a] < FAN_OUT:
                taken[a] += 1
                reached.add(b)
                rounds[-1].append((a, b))
        busy = [
            *dict.fromkeys(a for a, b in offers if b not in reached),
            *(b for _, b in rounds[-1]),
        ]
    return rounds


def is_path(links: Links, order: Sequence[int]) -> bool:
    return all(b in links[a] for a, b in pairwise(order))


def find_path(links: Links) -> list[int]:
    """A path through all clusters: their own order if possible, else by a bounded search."""
    clusters = list(range(len(links)))
    neighbours = [set(near) for near in links]
    if is_path(links, clusters):
        return clusters
    path: dict[int, None] = {}

    def untried(options: set[int]) -> list[int]:
        # Tight corners first, then the nearest number: on a grid that makes a snake.
        here = next(reversed(path), 0)
        free = {a: sum(b not in path for b in neighbours[a]) for a in options if a not in path}
        return sorted(
            free, key=lambda a: (min(free[a], 2 - bool(path)), abs(a - here)), reverse=True
        )

    stack = [untried(set(range(len(clusters))))]
    for _ in range(_MAX_PATH_MOVES if sum(len(n) < 2 for n in neighbours) <= 2 else 0):
        if stack[-1]:
            path[cluster := stack[-1].pop()] = None
            if len(path) == len(clusters):
                return list(path)
            stack.append(untried(neighbours[cluster]))
        elif path:
            path.popitem()
            stack.pop()
        else:
            break
    raise Unsuitable(
        "no path of switchable couplers through all sites was found. "
        "If there is one, give its sites in order as partition."
    )


def given_path(layout: Layout, links: Links, partition: object) -> list[int]:
    count = len(layout.model.dims)
    order = partition if isinstance(partition, tuple) else ()
    if len(order) != count or set(order) != set(range(count)):
        raise ValueError(f"partition must be a flat list of all {count} sites, along the path.")
    cluster_of = {site: index for index, cluster in enumerate(layout.clusters) for site in cluster}
    path = list(dict.fromkeys(cluster_of[site] for site in order))
    for a, b in pairwise(path):
        if b not in links[a]:
            raise Unsuitable(
                f"partition puts sites {list(layout.clusters[b])} after "
                f"{list(layout.clusters[a])}, but no coupler joins them. List the sites along a "
                "path of couplers."
            )
    return path
