"""Stages of windows that remove a network's bonds, as many at once as do not touch."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._model import terms as _terms
from .._model.terms import Sites
from .._states.network import Bond, Network
from .._states.states import product_ket
from .layout import Layout, joined
from .moves import measured, play_ideally
from .plan import Move, Request, Stage, TooEntangled, Window
from .trees import FAN_OUT

#: The largest window, as its dimension times its Schmidt rank: six qubits of rank 16.
MAX_WINDOW = 1024
_MAX_FANNED = 128  # the same, for a window that takes several leaves
#: The shares of the error budget for Schmidt vectors that no window carries, and for wide cuts.
TRUNCATION_SHARE = 0.3
_CUT_SHARE = 0.36
#: A cut with so many clusters on each side lasts about as long as this many stages of peeling.
_CUT_STAGES = {1: 1, 2: 3, 3: 10}
_SPACING = 5  # between inexact cuts, in such sides: nearer ones gain too little for their error


@dataclass(frozen=True)
class Rules:
    may_cut: bool = True
    plain: bool = False  # one leaf a window, and sites that are entangled with nothing go last
    splits_islands: bool = False  # always-on couplings join the clusters, so windows keep apart
    may_fan: bool = True  # a window may send several leaves home


class Schedule:
    """Plays ideal pulses on a copy of the state, to see what each stage leaves for the next."""

    def __init__(self, request: Request, layout: Layout, state: Network, rules: Rules) -> None:
        self._request = request
        self._model = layout.model
        self._rules = rules
        self._state = state.copy()
        self._stages = list[Stage]()
        self._cluster_of = layout.cluster_of
        self._allowance = TRUNCATION_SHARE * request.fid_err_targ / len(layout.clusters)
        self._near: dict[Sites, set[Sites]] = {cluster: set() for cluster in layout.clusters}
        for a, b in (map(self._cluster_of.__getitem__, bond) for bond in state.weights):
            self._near[a] |= {b} - {a}
            self._near[b] |= {a} - {b}
        self._ends = {cluster for cluster, near in self._near.items() if len(near) < 2}
        self._untested = set(state.weights) if rules.may_cut else set()
        self._cuts: dict[Bond, Window] = {}
        self._restless = {cluster for cluster in layout.clusters if self._leaves_home(cluster)}
        self._urgency = self._depths()

    def stages(self, finished: Sequence[Stage] = (), extra: int = 0) -> list[Stage]:
        """After the `finished` ones; the first new windows get `extra` clusters to spare."""
        at_home = [
            cluster for cluster, near in self._near.items() if not near and self._is_home(cluster)
        ]
        for cluster in at_home if len(at_home) < len(self._near) and not self._rules.plain else ():
            self._remove(cluster)
        for windows in finished:
            self._play(
                [self._measured(window.sites, window.subsystem, window.move) for window in windows]
            )
        while any(self._near.values()):
            self._play(self._apart(self._candidates(extra)))
            extra = 0
        last = {self._cluster_of[s] for w in (self._stages or [()])[-1] for s in w.subsystem}
        if self._near or self._restless - last:
            waiting = sorted({*self._near, *self._restless})
            while waiting := [a for a in waiting if a in self._near or a in self._restless]:
                self._play(stage := self._apart(Window(cluster, cluster) for cluster in waiting))
                self._restless -= {window.sites for window in stage}
        return self._stages

    def _candidates(self, extra: int) -> list[Window]:
        for bond in sorted(b for b in self._untested if b in self._state.nodes[b[0]].bonds):
            self._cuts.pop(bond, None)
            if (
                cut := self._cut([self._cluster_of[site] for site in bond])
            ) and cut.floor <= self._allowance:
                self._cuts[bond] = cut
        self._untested.clear()
        ends = {bond: [len(self._near[self._cluster_of[s]]) for s in bond] for bond in self._cuts}
        inner = sorted((b for b in ends if min(ends[b]) > 1), key=lambda b: (-sum(ends[b]), b))
        windows = [self._cuts[bond] for bond in inner]
        if self._rules.may_cut and not self._stages:
            windows = [*self._wide_cuts(), *windows]
        leaves: dict[Sites, list[Sites]] = {}
        for cluster in sorted(self._ends, key=lambda cluster: (-self._urgency[cluster], cluster)):
            for parent in self._near[cluster]:
                leaves.setdefault(parent, []).append(cluster)
        refusal = None
        for parent, own in leaves.items():
            try:
                windows.append(self._peel(parent, own, extra))
            except TooEntangled as error:
                refusal = error
        if not windows:
            raise refusal or TooEntangled(
                "the bonds of this tensor network form loops, and none of them can be cut on its "
                "two sites, as those of a graph state can. Give it as a matrix product state."
            )
        lone = [] if self._rules.plain else sorted(self._ends - self._restless)
        return [
            *windows,
            *(Window(cluster, cluster) for cluster in lone if not self._near[cluster]),
        ]

    def _apart(self, windows: Iterable[Window]) -> list[Window]:
        stage = []
        taken = set[int]()
        request = self._request
        near = request.energies.buffer if request.energies else request.layout.model.neighbours
        for window in windows:
            if taken.isdisjoint(window.sites):
                stage.append(window)
                taken.update(window.sites)
                if self._rules.splits_islands:
                    taken.update(near(window.sites))
        return stage

    def _play(self, stage: list[Window]) -> None:
        for window in stage:
            inside = self._clusters(window.sites)
            side = self._clusters(window.subsystem)
            play_ideally(self._state, window, side)
            for cluster in inside:
                if cluster in self._near:
                    self._near[cluster] -= set(inside) - set(side) if cluster in side else set(side)
                    self._ends |= {cluster} if len(self._near[cluster]) < 2 else set()
            for cluster in side if window.move is not Move.FREE else ():
                self._remove(cluster)
            for bond in [b for b in self._cuts if not set(b).isdisjoint(window.sites)]:
                del self._cuts[bond]
            if self._rules.may_cut:
                self._untested |= {b for n in self._state.distinct(window.sites) for b in n.bonds}
        self._stages.append(tuple(stage))

    def _remove(self, cluster: Sites) -> None:
        self._near.pop(cluster, None)
        self._ends.discard(cluster)

    def _clusters(self, sites: Iterable[int]) -> list[Sites]:
        return sorted({self._cluster_of[site] for site in sites})

    def _held_with(self, clusters: Collection[Sites]) -> Sites:
        """These clusters, and those that earlier windows have fused with them."""
        return joined(node.sites for node in self._state.distinct(joined(clusters)))

    def _measured(self, sites: Sites, subsystem: Sites, move: Move = Move.HOME) -> Window:
        return measured(self._state, sites, subsystem, move, self._allowance)

    def _size(self, window: Window) -> int:
        return self._model.dim(window.sites) * window.rank

    def _peel(self, parent: Sites, leaves: list[Sites], extra: int) -> Window:
        """The smallest window in which other clusters can take over all that the leaves hold."""
        if len(leaves) > 1 and self._rules.may_fan and not (extra or self._rules.plain):
            fan = leaves[:FAN_OUT]
            if self._model.dim(sites := self._held_with([parent, *fan])) <= _MAX_FANNED:
                window = self._sending(sites, joined(fan))
                if self._has_room(window) and self._size(window) <= _MAX_FANNED:
                    return window
        options = [self._held_with([parent, leaves[0]])]
        while fitting := [sites for sites in options if self._model.dim(sites) <= MAX_WINDOW]:
            window = min(
                (self._sending(sites, leaves[0]) for sites in fitting),
                key=lambda one: (not self._has_room(one), self._size(one)),
            )
            if self._size(window) > MAX_WINDOW:
                break
            if window.subsystem == window.sites or (self._has_room(window) and not extra):
                return window
            extra -= self._has_room(window)
            inside = self._clusters(window.sites)
            beside = sorted(set().union(*(self._near[cluster] for cluster in inside)) - set(inside))
            options = [self._held_with([*inside, cluster]) for cluster in beside]
        raise TooEntangled(self._too_entangled(options[0]))

    def _sending(self, sites: Sites, leaves: Sites) -> Window:
        inside = self._clusters(sites)
        if all(self._near[cluster].issubset(inside) for cluster in inside):
            return Window(sites, sites)
        return self._measured(sites, leaves)

    def _has_room(self, window: Window) -> bool:
        return window.rank * self._model.dim(window.subsystem) <= self._model.dim(window.sites)

    def _too_entangled(self, sites: Sites) -> str:
        weights = {b: self._state.weights[b] for n in self._state.distinct(sites) for b in n.bonds}
        ranks = {b: (np.cumsum(w[::-1] ** 2) > self._allowance).sum() for b, w in weights.items()}
        if max(ranks.values(), default=0) <= 2:
            return f"sites {list(sites)} are too large for one window."
        a, b = max(ranks, key=ranks.__getitem__)
        return (
            f"the state has Schmidt rank {ranks[a, b]} at the cut between sites {a} and {b}, and a "
            f"window's dimension times its rank may not pass {MAX_WINDOW}. Compress the state to "
            "a smaller bond dimension, or raise fid_err_targ."
        )

    def _cut(self, row: Sequence[Sites]) -> Window | None:
        """Through the middle of a row of clusters."""
        sites = self._held_with(row)
        side = self._held_with(row[: len(row) // 2])
        if sites == side or self._model.dim(sites) > MAX_WINDOW // 4:
            return None
        window = self._measured(sites, side, Move.FREE)
        is_inner = 1 < window.side_rank < window.rank  # else it is a leaf, and cheaper to peel
        return window if is_inner and self._size(window) <= MAX_WINDOW else None

    def _wide_cuts(self) -> list[Window]:
        """On a path: the evenly spaced cuts that shorten it most, within their share of error."""
        path = self._path()
        best = list[Window]()
        fewest = len(path) / 2 / 1.3
        if len(self._cuts) >= len(path) / _SPACING:
            return best
        for width, stages in _CUT_STAGES.items():
            known: dict[int, Window | None] = {}
            for count in range(len(path) // (_SPACING * width), 1, -1):
                if (depth := stages + len(path) / count / 2) >= fewest:
                    break
                cuts = []
                error = _CUT_SHARE * self._request.fid_err_targ
                for middle in (len(path) * k // count for k in range(1, count)):
                    for place in {middle, middle + 1} - known.keys():
                        known[place] = self._cut(path[place - width : place + width])
                    found = [cut for place in (middle, middle + 1) if (cut := known[place])]
                    cuts.append(min(found, key=self._cut_badness, default=Window((), (), floor=1)))
                    if (error := error - cuts[-1].floor) < 0:
                        break
                else:
                    best = cuts
                    fewest = depth
                    break
        return best

    def _cut_badness(self, cut: Window) -> tuple[float, int]:
        return round(np.log(cut.floor + self._allowance)), cut.rank

    def _path(self) -> list[Sites]:
        """The entangled clusters in a row, if that is how their bonds join them."""
        path = sorted(cluster for cluster in self._ends if self._near[cluster])
        if len(path) != 2 or max(map(len, self._near.values())) > 2:
            return []
        del path[1]
        while following := self._near[path[-1]].difference(path[-2:]):
            path += following
        return path

    def _depths(self) -> dict[Sites, int]:
        """How far each cluster is from the centre, which is the last to be peeled."""
        degree = {cluster: len(near) for cluster, near in self._near.items()}
        order = sorted(self._ends)
        for cluster in order:
            for other in sorted(self._near[cluster]):
                degree[other] -= 1
                order += [other] if degree[other] == 1 else []
        depth: dict[Sites, int] = dict.fromkeys(self._near, 0)
        for cluster in reversed(order):
            depth[cluster] = 1 + max((depth[other] for other in self._near[cluster]), default=0)
        return depth

    def _is_home(self, cluster: Sites) -> bool:
        ket = product_ket([self._request.home[site] for site in cluster]).ravel()
        overlap = np.linalg.norm(ket.conj() @ self._state.matrix(cluster))
        return bool(overlap > 1 - 1e-14) and cluster not in self._restless

    def _leaves_home(self, cluster: Sites) -> bool:
        kets = {site: self._request.home[site] for site in cluster}
        idle = self._model.idle_on(cluster)
        is_diagonal = all((matrix.row == matrix.col).all() for matrix in idle.values())
        if is_diagonal and all(np.count_nonzero(ket) == 1 for ket in kets.values()):
            return False
        return bool(_terms.project(idle, self._model.dims, kets)[1])
