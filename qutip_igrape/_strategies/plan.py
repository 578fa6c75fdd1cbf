"""A plan is a schedule of windows: which sites are worked on, when, and to what end."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from .._model.dressing import DressedEnergies
from .._model.terms import Sites
from .._states.network import Bond, State
from .layout import Layout, Unsuitable


class Move(StrEnum):
    """What a step does. The values name its cost, as results and checkpoints store it."""

    FREE = "purity"  # it disentangles its subsystem from the other sites
    HOME = "overlap"  # it brings its subsystem to a given state
    ECHO = "echo"  # it flips a site that waits, and has no subsystem
    POLISH = "polish"  # it improves all of an assembled pulse

    @property
    def loss_per_cost(self) -> float:
        """The fidelity that is lost for each unit of its cost."""
        return 0.5 if self is Move.FREE else 1.0


class TooEntangled(Unsuitable):
    """The state, not the system, is what rules a sweep out."""


@dataclass(frozen=True)
class Window:
    """The `sites` that one step drives, and the `move` that it makes with its `subsystem`."""

    sites: Sites
    subsystem: Sites
    move: Move = Move.HOME
    frozen: Sites = ()  # sites that stay coupled but are home already
    rank: int = 1  # of the state between `sites` and the rest
    side_rank: int = 1  # the factor of `rank` that belongs to the subsystem's own outer bonds
    truncation: float = 0.0  # the weight of the Schmidt vectors beyond that rank
    floor: float = 0.0  # the fidelity that even the best pulse on this window loses
    buffer: Sites = ()  # neighbours that are simulated, undriven, since their couplings stay on
    not_before: int = 0  # the slot for which it waits, where each window has its own time

    @property
    def side(self) -> Sites:
        """The sites whose outer bonds are split off with them."""
        return self.subsystem if self.move is Move.FREE else ()

    @property
    def name(self) -> tuple[Sites, Sites, str]:
        """What the step is, however it came to be planned."""
        return self.sites, self.subsystem, self.move.value


#: Windows that share their slots.
Stage = tuple[Window, ...]


@dataclass(frozen=True, eq=False)
class Leg:
    """The stages that take `state` apart, in the order of optimisation.

    ``widen(done)`` may offer roomier stages to follow those that are done.
    """

    state: State
    stages: Sequence[Stage]
    widen: Callable[[Sequence[Stage]], list[Stage] | None] | None = None
    backwards: bool = True
    bonds: tuple[Bond, ...] | None = None  # along which a sweep holds the state
    order: Sites | None = None  # of its sites, if those bonds are a path
    splits_islands: bool = False  # whether always-on couplings cross its windows' borders
    energies: DressedEnergies | None = None  # of those couplings, if they are not diagonal


@dataclass(frozen=True)
class Plan:
    """The first leg runs backwards from the target; a second runs forwards from the initial state.

    Both end with each site in its ket of `home`. That is None where GRAPE aims straight at the
    other state: an entangled initial one, the target of a gate, or that of a subsystem.
    """

    strategy: str
    reason: str
    legs: tuple[Leg, ...]
    home: Sequence[np.ndarray] | None

    @property
    def stages(self) -> list[Stage]:
        return [stage for leg in self.legs for stage in leg.stages]

    @property
    def bonds(self) -> tuple[Bond, ...] | None:
        return self.legs[0].bonds

    @property
    def order(self) -> Sites | None:
        return self.legs[0].order


@dataclass(frozen=True)
class Resumed:
    """What a checkpoint has settled already."""

    strategy: str
    reason: str
    dt: float
    bonds: Mapping[bool, tuple[Bond, ...] | None]  # that a sweep's legs must follow, by direction
    stages: tuple[tuple[bool, Stage], ...] = ()  # each with whether it ran backwards


@dataclass(frozen=True)
class Request:
    """What a strategy plans from. A site is *home* when it is in its ket of `home`."""

    layout: Layout
    state: State
    home: Sequence[np.ndarray]
    partition: object
    num_stages: int | None
    fid_err_targ: float
    bonds: tuple[Bond, ...] | None = None  # that are settled already,
    finished: tuple[Stage, ...] = ()  # and the stages that are
    energies: DressedEnergies | None = None  # given if a sweep is to have buffers
    may_fan: bool = True  # a sweep's window may send several leaves home
