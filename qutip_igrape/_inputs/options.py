"""The options of a run, once they are checked."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._model.electronics import Electronics
from .._model.ensemble import Ensemble, Offset, Scale
from .._model.model import Model
from .._model.terms import Sites, Terms
from .noise import Noise
from .shape import Shape
from .user_class import UserClass

#: Two controls and the bound on their magnitude.
Pair = tuple[int, int, float]
#: A site, or a group of such.
Partition: TypeAlias = int | tuple["Partition", ...]


@dataclass(frozen=True, eq=False)
class Options:
    """Everything that decides the pulse, bar the system, the states and a starting guess."""

    strategy: str
    partition: Partition | None
    dt: float | None
    num_tslots: int | tuple[int, ...] | None
    fid_err_targ: float
    seed: int | None
    guide: bool
    polish: bool
    bandwidth: float | tuple[float, ...] | None
    max_magnitude: tuple[Pair, ...]
    amp_scales: tuple[Scale, ...]
    freq_offsets: tuple[Offset, ...]
    evo_time: float | str | None = None
    c_ops: tuple[Terms, ...] = ()
    penalties: tuple[Terms, ...] = ()
    power_penalty: float = 0.0
    subsystem: Sites | None = None
    electronics: Electronics | None = None  # if not the device's own
    shape: Shape | None = None
    free_phases: bool = False
    basis: str = "bare"
    spectators: Sites | str | None = None
    ensemble: tuple[Model, ...] = ()
    weights: tuple[float, ...] | str | None = None
    master_equation: bool = False
    extra_levels: int | None = None
    noise: tuple[Noise, ...] = ()
    max_bond: int | None = None
    #: Sites that a gate traces out, each with the columns of a square root of its state.
    environment: tuple[tuple[int, np.ndarray], ...] = ()
    purity_computer: UserClass | None = None
    overlap_computer: UserClass | None = None
    optimizer: UserClass | None = None
    max_iter: int | None = None
    #: Sites with their own number of extra levels. `extra_levels` is then the largest of those.
    levels_by_site: tuple[tuple[int, int], ...] = ()

    @property
    def wants_shortest(self) -> bool:
        return self.evo_time == "shortest"

    @property
    def has_losses(self) -> bool:
        return bool(self.c_ops or self.noise or self.penalties or self.power_penalty)

    def members(self, model: Model) -> Ensemble:
        """All that the pulse must serve."""
        return Ensemble((model, *self.ensemble), self.amp_scales, self.freq_offsets)

    def lines(self, model: Model) -> Electronics | None:
        """The user's electronics do not take away the device's granularity or its modulator."""
        if self.electronics and model.device.electronics:
            return self.electronics._before(model.device.electronics)
        return self.electronics or model.device.electronics

    def shares(self, count: int) -> np.ndarray | None:
        """Each member's part in the mean, or None if the goal is for each of them."""
        if self.weights is None:
            return None
        weights = np.ones(count) if isinstance(self.weights, str) else np.array(self.weights)
        return weights / weights.sum()

    def pairs(self, model: Model) -> tuple[Pair, ...]:
        """The bounds on magnitudes: the user's and the device's, whichever is lower."""
        limits: dict[tuple[int, int], float] = {}
        for x, y, limit in (*model.device.max_magnitude, *self.max_magnitude):
            pair = (y, x) if (y, x) in limits else (x, y)
            limits[pair] = min(limit, limits.get(pair, limit))
        return tuple((x, y, limit) for (x, y), limit in limits.items())

    def max_amps(self, model: Model) -> np.ndarray:
        """How far each control can move from its rest."""
        reach = np.maximum(model.upper - model.rest, model.rest - model.lower)
        for x, y, limit in self.pairs(model):
            reach[[x, y]] = np.minimum(reach[[x, y]], limit)
        return reach
