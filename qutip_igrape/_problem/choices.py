"""How a task is searched, where the user has not said. No choice changes what is checked."""

from dataclasses import dataclass, replace

from .._inputs.options import Options
from .._replay.between import Grid, Span
from .._targets.choice import AnyTarget
from .guess import Guess
from .task import Task


@dataclass(frozen=True)
class Choices:
    """The first attempt has the defaults, and each retry changes some."""

    converge: bool = True  # with extra levels from the start, on our own transmon devices
    smooth: bool = True  # on a device that needs it
    may_truncate: bool = True  # a large chain's state, to a matrix product state
    more_levels: int = 0  # than it first takes
    members: Grid | None = None  # the scales and offsets, if more than those given
    share: float = 1.0  # of the goal, at which the steps aim
    strategy: str | None = None  # in place of "auto"
    is_blind: bool = False  # to the noise and the collapse operators
    guess: Guess | None = None  # in place of the user's
    polishes: bool = False  # all of that guess at once

    def searched(self, task: Task) -> tuple[Options, AnyTarget]:
        """What the search is given."""
        options = task.options
        target = task.target
        if self.members:
            options, target = Span(options, target).posed_on(self.members)
        if self.strategy:
            options = replace(options, strategy=self.strategy)
        if self.is_blind:
            options = replace(options, noise=(), c_ops=())
        return options, target
