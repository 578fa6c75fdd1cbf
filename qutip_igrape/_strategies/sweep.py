"""Our strategy: take a state of small Schmidt rank apart a window at a time, from both ends.

A window holds the outermost unfinished atom and as many neighbours as can take over all of its
entanglement. The rest of the register enters only as one index, of the size of the Schmidt rank.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._model import terms as _terms
from .._model.terms import Sites
from .layout import joined
from .paths import find_path, given_path
from .plan import Leg, Request, Stage, TooEntangled, Window

#: The largest window, as its dimension times its Schmidt rank: six qubits of rank 16.
MAX_WINDOW = 1024
#: The share of the error budget that may go to Schmidt vectors that no window carries.
_TRUNCATION_SHARE = 0.3


@dataclass(frozen=True)
class _Front:
    """From one end of the path: how many atoms are finished, and how many have been touched."""

    done: int = 0
    touched: int = 0


def plan(request: Request) -> Leg:
    sweep = _Sweep(request)
    return Leg(sweep.train, sweep.stages(_Front(), _Front()), sweep.widen)


class _Sweep:
    def __init__(self, request: Request) -> None:
        self._request, self._model = request, request.layout.model
        layout = request.layout
        path = (
            find_path(layout)
            if request.partition is None
            else given_path(layout, request.partition)
        )
        try:
            self.train = request.state.as_train(tuple(site for atom in path for site in atom))
        except ValueError as error:
            raise TooEntangled(str(error)) from None
        # The weights at each bond between atoms; index k has k atoms before it.
        places = [0, *accumulate(map(len, path))]
        weights = [self.train.schmidt[place] ** 2 for place in places[:-1]] + [np.ones(1)]
        self._ends = (path, weights), (path[::-1], weights[::-1])
        self._allowance = _TRUNCATION_SHARE * request.fid_err_targ / len(path)
        self._history: list[tuple[_Front, _Front, list[Sites]]] = []
        self._left_over: list[Sites] = []

    def stages(self, left: _Front, right: _Front, extra: int = 0) -> list[Stage]:
        """Leg from these fronts on, the first windows `extra` atoms wider than they must be."""
        path, stages = self._ends[0][0], []
        while left.done + right.done < len(path):
            left, right = self._skip_lone(0, left, right), self._skip_lone(1, right, left)
            if left.done + right.done >= len(path):
                break
            self._history.append((left, right, list(self._left_over)))
            step, left = self._window(0, left, right, extra)
            stage = [step]
            if left.touched + right.touched < len(path):
                step, advanced = self._window(1, right, left, extra)
                if left.touched + advanced.touched <= len(path) and step.subsystem != step.sites:
                    stage, right = [*stage, step], advanced
            stages.append(tuple(stage))
            extra = 0
        finished_last = {site for step in (stages or [()])[-1] for site in step.sites}
        restless = [atom for atom in path if self._leaves_home(atom)]
        if self._left_over or any(atom[0] not in finished_last for atom in restless):
            stages.append(tuple(Window(a, a) for a in sorted({*self._left_over, *restless})))
        return stages

    def widen(self, index: int, limit: int | None) -> list[Stage] | None:
        if index >= len(self._history):
            return None
        before = self._history, self._left_over
        left, right, left_over = self._history[index]
        self._history, self._left_over = self._history[:index], list(left_over)
        with suppress(TooEntangled):
            stages = self.stages(left, right, extra=1)
            if len(stages) <= (limit or len(stages)):
                return stages
        self._history, self._left_over = before
        return None

    def _skip_lone(self, end: int, front: _Front, other: _Front) -> _Front:
        """Pass over atoms that are entangled with nothing; they all go home in one last stage."""
        path, weights = self._ends[end]
        while front.done == front.touched < len(path) - other.touched:
            if weights[front.done + 1][1:].sum() > 1e-14:
                break
            self._left_over.append(path[front.done])
            front = _Front(front.done + 1, front.done + 1)
        return front

    def _window(self, end: int, front: _Front, other: _Front, extra: int) -> tuple[Window, _Front]:
        path, weights = self._ends[end]
        last = len(path) - other.done
        for stop in range(min(max(front.done + 2, front.touched), last), last + 1):
            if len(path) - other.touched < stop < last:
                continue  # the other front has changed the rank at this bond
            sites = joined(path[front.done : stop])
            tails = np.cumsum(weights[stop][::-1])[::-1] if stop < last else np.ones(1)
            rank = max(1, int((tails > self._allowance).sum()))
            if self._model.dim(sites) * rank > MAX_WINDOW:
                raise TooEntangled(self._too_entangled(end, front, stop))
            if stop == last:
                return Window(sites, sites), _Front(last, last)
            if rank <= self._model.dim(joined(path[front.done + 1 : stop])):
                if not extra:
                    lost = float(tails[rank:][:1].sum())
                    step = Window(sites, path[front.done], rank=rank, truncation=lost)
                    return step, _Front(front.done + 1, stop)
                extra -= 1
        raise AssertionError("the last window takes every atom that is left")

    def _too_entangled(self, end: int, front: _Front, stop: int) -> str:
        path, weights = self._ends[end]
        bond = max(range(front.done + 1, stop + 1), key=lambda k: len(weights[k]))
        if len(weights[bond]) == 1 or bond == len(path):
            return f"sites {list(joined(path[front.done : stop]))} are too large for one window."
        rank = int((np.cumsum(weights[bond][::-1]) > self._allowance).sum())
        return (
            f"the state has Schmidt rank {rank} at the cut between sites {path[bond - 1][-1]} and "
            f"{path[bond][0]}, and a window's dimension times its rank may not pass {MAX_WINDOW}. "
            "Compress the state to a smaller bond dimension, or raise fid_err_targ."
        )

    def _leaves_home(self, atom: Sites) -> bool:
        kets = {site: self._request.home[site] for site in atom}
        return bool(_terms.project(self._model.idle_on(atom), self._model.dims, kets)[1])
