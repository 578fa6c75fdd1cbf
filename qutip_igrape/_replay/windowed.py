"""A sweep's fidelity under deviations, window by window: an estimate for a chip of any size.

Each window is played exactly, with its buffer. What it misses is lost, and the phases that it
leaves go on through the ledger into the later windows, where they add up as they do on the chip.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._model.model import Model
from .._model.network import Network
from .._model.oscillators import Taller
from .._model.pulse import Piece
from .._strategies.plan import Window
from .ledger import Ledger


@dataclass(frozen=True, eq=False)
class WindowedSweep:
    target: Network
    home: Sequence[np.ndarray]
    windows: Sequence[tuple[Window, Piece]]  # in the order of optimisation, and run backwards
    dt: float
    goal: float
    taller: Taller | None  # for all oscillators

    def fidelity(self, model: Model) -> float:
        ledger = Ledger(model, self.target, self.home, -self.dt, self.goal)
        kept = 1.0
        for window, piece in self.windows:
            window = replace(window, rank=ledger.rank(window.sites, self.goal))
            ledger.pose(window, piece)
            kept *= ledger.advance(window, piece, self.taller)
        return kept
