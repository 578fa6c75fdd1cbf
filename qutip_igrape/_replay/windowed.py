"""A sweep's fidelity under deviations, window by window: an estimate for a chip of any size.

Each window is played exactly, with its buffer. What it misses is lost, and the phases that it
leaves go on through the ledger into the later windows, where they add up as they do on the chip.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._model.ensemble import Trajectory
from .._model.model import Model
from .._model.oscillators import Taller
from .._model.pulse import Piece
from .._model.terms import are_equal
from .._states.network import Network
from .._strategies.plan import Window
from .buffered import BufferedSweep, played


@dataclass(frozen=True, eq=False)
class WindowedSweep:
    target: Network
    home: Sequence[np.ndarray]
    windows: Sequence[tuple[Window, Piece]]  # in the order of optimisation, and run backwards
    dt: float
    goal: float
    taller: Taller | None  # for all oscillators

    #: Of the first model that was played: each window's start, and its final ket.
    _first: dict[int, tuple[Trajectory, np.ndarray]] = field(default_factory=dict, init=False)

    def fidelity(self, model: Model) -> float:
        sweep = BufferedSweep(model, self.target, self.home, -self.dt, self.goal)
        kept = 1.0
        for index, (window, piece) in enumerate(self.windows):
            window = replace(window, rank=sweep.rank(window.sites, self.goal))
            start = sweep.pose(window, piece).trajectory
            kept *= sweep.advance(window, piece, self._final(index, start))
        return kept

    def _final(self, index: int, start: Trajectory) -> np.ndarray:
        """One deviation leaves most windows as they were."""
        if index in self._first and _are_alike(start, self._first[index][0]):
            return self._first[index][1]
        window, piece = self.windows[index]
        twin = start.twin(self.taller, window.sites) if self.taller else start
        final = played(twin, piece, -self.dt)[*map(slice, start.ket.shape)]
        self._first.setdefault(index, (start, final))
        return final


def _are_alike(first: Trajectory, second: Trajectory) -> bool:
    operators = ((own.block.drift, *own.block.controls) for own in (first, second))
    return np.array_equal(first.ket, second.ket) and all(map(are_equal, *operators))
