"""Stock qtrl GRAPE as a contender, with the slots and the start that suit it best."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import qutip

from .._model.pulse import Pulse
from .._problem.scales import Scales
from .._qtrl.stock import require_stock_fits, run_stock
from .._results.result import Result
from .._runtime.workers import one_blas_thread
from .._states.states import Density
from .forms import StateLike

#: Its time grows with the slots, and too few cannot reach the goal. So it tries them from the first
#: number up, by the factor, until so many in a row are slower than its best.
_FEWEST_SLOTS = 4
_MORE_SLOTS = 1.5
_IN_VAIN = 2
#: The sizes of its random start, as shares of the bounds.
_SIZES = (1.0, 0.3, 0.1)
#: A setting is tried on seeds that the race does not use, and all trials take so many time limits.
_TRIAL_SEEDS = (1000, 1001, 1002)
_TRIAL_LIMITS = 3.0


class Run(NamedTuple):
    seconds: float
    fidelity: float
    iterations: int
    history: Sequence[float]  # the cost after each iteration


@dataclass(frozen=True)
class StockPeer:
    """On the problem that `like` solved, in this duration."""

    like: Result
    duration: float
    slots: int
    size: float = 1.0

    def run(self, seed: int, limit: float) -> Run:
        like = self.like
        model = like._model
        options = like._options
        system = like.system
        dt = self.duration / self.slots
        reach = Scales(model, options.max_amps(model)).amps
        noise = np.random.default_rng(seed).uniform(-1, 1, (self.slots, len(reach)))
        start = np.clip(model.rest + self.size * reach * noise, model.lower, model.upper)
        is_open = like._replay.ends.is_open
        c_ops = system._full_space([*model.jumps, *options.c_ops]) if is_open else None
        with one_blas_thread():
            began = time.perf_counter()
            amps, history = run_stock(
                system, _for_stock(like), start, dt, options.fid_err_targ, limit, c_ops
            )
            seconds = time.perf_counter() - began
            all_on = np.ones((self.slots, len(model.couplers)))
            pulse = Pulse.from_arrays(dt, tuple(range(len(reach))), amps - model.rest, all_on)
            fidelity = replace(like._replay, pulse=pulse, bonds=None).value()
            return Run(seconds, fidelity, len(history), history)

    def trial_time(self, limit: float) -> float:
        """Of all the trial seeds together; infinite if one fails, or if they pass `limit`."""
        total = 0.0
        for seed in _TRIAL_SEEDS:
            run = self.run(seed, max(limit - total, 1e-9))
            total += run.seconds
            if total > limit or 1 - run.fidelity > self.like._options.fid_err_targ:
                return math.inf
        return total


def best_stock_peer(like: Result, most_slots: int, limit: float) -> StockPeer:
    """It raises if stock qtrl cannot take the problem. If no trial succeeds, it gets all slots."""
    _require_stock_takes(like, min(_FEWEST_SLOTS, most_slots))
    counts: list[int] = []
    with suppress(ValueError):  # from here on they do not fit in memory
        count = _FEWEST_SLOTS
        while not counts or counts[-1] < most_slots:
            _require_stock_takes(like, min(count, most_slots))
            counts.append(min(count, most_slots))
            count = round(_MORE_SLOTS * count)

    best = StockPeer(like, most_slots * like.dt, counts[-1])
    fastest = math.inf
    deadline = time.perf_counter() + _TRIAL_LIMITS * limit

    def is_faster(peer: StockPeer) -> bool:
        nonlocal best, fastest
        left = deadline - time.perf_counter()
        if left <= 0 or (seconds := peer.trial_time(min(fastest, left))) >= fastest:
            return False
        best = peer
        fastest = seconds
        return True

    in_vain = 0
    for count in counts:
        in_vain = 0 if is_faster(replace(best, slots=count)) else in_vain + (fastest < math.inf)
        if in_vain == _IN_VAIN:
            break
    for size in _SIZES[1:]:
        is_faster(replace(best, size=size))
    return best


def _require_stock_takes(like: Result, slots: int) -> None:
    model = like._model
    ends = like._replay.ends
    require_stock_fits(model, slots, ends.is_open)
    lines = like._options.lines(model)
    if ends.sites != model.sites:
        raise ValueError("it cannot leave out the sites that take no part")
    if ends.judged != model.sites:
        raise ValueError("it needs a target for every site")
    if model.nonlinear or not ends.has_one_goal:
        raise ValueError("it needs linear controls and one target")
    if model.modulations or (lines and lines._filters):
        raise ValueError("it cannot follow an operator within a slot, or a line that filters")


def _for_stock(like: Result) -> list[qutip.Qobj]:
    """Both ends. A gate's kets are the columns of a matrix, and a density matrix is stacked."""
    ends = like._replay.ends
    levels = like._model.dim(like._model.sites)
    target: StateLike = ends.target.tensor if isinstance(ends.target, Density) else ends.aim
    states = (ends.start, ends.dressed(target, ends.aim is None))
    kets = ends.batch or 1
    if not ends.is_open:
        return [qutip.Qobj(state.reshape(levels, -1) * kets**0.5) for state in states]
    mixed = (s if s.size > ends.size else Density.of(s, ends.sites).tensor for s in states)
    stacked = (state.reshape(levels, kets, levels, kets).transpose(2, 0, 3, 1) for state in mixed)
    return [qutip.Qobj(state.reshape(levels**2, -1) * kets) for state in stacked]
