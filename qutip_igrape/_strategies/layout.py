"""Where a register can be cut."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from .._model.model import Model, components
from .._model.terms import Sites

#: Larger sites are mostly truncated oscillators, whose Lie algebra is costly and misleading.
_MAX_LEVELS_CHECKED = 5


class Unsuitable(ValueError):
    """This strategy cannot serve this problem, though another may."""


def joined(groups: Iterable[Collection[int]]) -> Sites:
    return tuple(sorted(site for group in groups for site in group))


class Layout:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._steerable_by_content: dict[bytes, bool] = {}

    def controls(self, sites: Sites) -> tuple[int, ...]:
        """The controls that act on `sites` alone and can be varied."""
        model = self.model
        return tuple(
            a for a in model.control_index.within(sites) if model.lower[a] < model.upper[a]
        )

    def couplers(self, sites: Sites) -> tuple[int, ...]:
        return self.model.coupler_index.within(sites)

    def links(self, sites: Sites) -> list[Sites]:
        """The couplings that can act within `sites` while all others are left alone."""
        model = self.model
        inside = set(sites)
        operators = [model.idle_on(sites), *(model.couplers[c] for c in self.couplers(sites))]
        operators += [model.controls[a] for a in self.controls(sites)]
        return [s for terms in operators for s in terms if len(s) > 1 and inside.issuperset(s)]

    def count_parts(self, sites: Sites) -> int:
        return len(components(sites, self.links(sites)))

    @cached_property
    def steerable(self) -> list[bool]:
        """Per site: can its own controls, with its own drift, take it to any state?"""
        return [self._steerable(site) for site in self.model.sites]

    def _steerable(self, site: int) -> bool:
        model = self.model
        drives = [model.controls[a][site,] for a in self.controls((site,))]
        if not drives:
            return False
        own = [model.idle[site,]] if (site,) in model.idle else []
        generators = np.array([matrix.toarray() for matrix in drives + own])
        if model.dims[site] > _MAX_LEVELS_CHECKED:
            # Up to three drives on evenly spaced levels are taken for displacements or rotations.
            gaps = np.diff(np.linalg.eigvalsh(generators[-1])) if own else np.zeros(1)
            return len(drives) > 3 or bool(np.ptp(gaps) > 1e-9 * gaps.max())
        key = generators.tobytes() + bytes([model.dims[site]])
        if key not in self._steerable_by_content:
            self._steerable_by_content[key] = _generate_everything(generators)
        return self._steerable_by_content[key]

    @cached_property
    def channels(self) -> list[Sites]:
        """Groups of sites that depend on a shared drive, and so cannot be driven apart."""
        supports = self.model.control_index.supports
        shared = (s for s in supports if not all(self.steerable[site] for site in s))
        return components(self.model.sites, shared)

    @cached_property
    def clusters(self) -> list[Sites]:
        """The smallest groups that can be cut off from the rest and still be brought home."""
        model = self.model
        ties: list[Collection[int]] = [*self.channels, *set(model.island_of.values())]
        while True:
            clusters = components(model.sites, ties)
            helpless = [cluster for cluster in clusters if not self.self_reliant(cluster)]
            rescues = [tie for cluster in helpless if (tie := self._tie_to_neighbour(cluster))]
            if not rescues:
                return clusters
            ties += rescues

    @cached_property
    def cluster_of(self) -> dict[int, Sites]:
        return {site: cluster for cluster in self.clusters for site in cluster}

    def self_reliant(self, sites: Sites) -> bool:
        """Is there a drive on these sites with which they might be brought home on their own?"""
        shared = any(len(self.model.control_index.supports[a]) > 1 for a in self.controls(sites))
        return shared or any(self.steerable[site] for site in sites)

    def _tie_to_neighbour(self, cluster: Sites) -> frozenset[int] | None:
        index = self.model.coupler_index
        supports = (index.supports[coupler] for coupler in index.touching(cluster))
        outward = [support for support in supports if not support.issubset(cluster)]
        return max(outward, key=lambda s: any(self.steerable[site] for site in s), default=None)

    def hull(self, sites: Sites, links: Iterable[Sites] | None = None) -> Sites:
        """These sites, what is tied to them, and the shortest ways by `links` that couple them."""
        cluster_of = self.cluster_of
        neighbours = defaultdict[Sites, set[Sites]](set)
        for link in self.links(self.model.sites) if links is None else links:
            for site in link:
                neighbours[cluster_of[site]] |= {cluster_of[other] for other in link}
        came_from = {cluster_of[sites[0]]: cluster_of[sites[0]]}
        waiting = deque([cluster_of[sites[0]]])
        while waiting:
            for other in sorted(neighbours[cluster := waiting.popleft()] - came_from.keys()):
                came_from[other] = cluster
                waiting.append(other)
        taken = set()
        for cluster in map(cluster_of.__getitem__, sites):
            while cluster not in taken:
                taken.add(cluster)
                cluster = came_from.get(cluster, cluster)
        return joined(taken)

    def require_clusters_whole(self, group: Collection[int]) -> None:
        for cluster in self.clusters:
            if not set(cluster).isdisjoint(group) and not set(cluster).issubset(group):
                raise Unsuitable(
                    f"partition cuts through sites {list(cluster)}, which an always-on coupling, a "
                    "shared drive or a missing drive holds together. Keep them in one group."
                )


def _generate_everything(generators: np.ndarray) -> bool:
    """Do these traceless Hermitian matrices generate all of su(d)?"""
    basis: list[np.ndarray] = []
    generators = generators / np.linalg.norm(generators, axis=(1, 2), keepdims=True)
    waiting = list(generators)
    while waiting:
        new = waiting.pop(0)
        for known in basis:
            new = new - np.vdot(known, new).real * known
        if (size := np.linalg.norm(new)) > 1e-7:
            basis.append(new / size)
            waiting += [1j * (g @ basis[-1] - basis[-1] @ g) for g in generators]
    return len(basis) >= generators[0].size - 1
