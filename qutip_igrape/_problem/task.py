"""What the user asked for, before any choice of ours."""

from dataclasses import dataclass

from .._inputs.options import Options
from .._model.model import Model
from .._model.terms import Sites
from .._states.network import State
from .._states.states import Density
from .._targets.choice import AnyTarget
from .guess import Guess, Waveforms


@dataclass(frozen=True, eq=False)
class Task:
    """A system, the two ends of the pulse, and the options, each checked on its own."""

    model: Model
    options: Options
    initial: State | Density
    target: AnyTarget
    guess: Guess | Waveforms | None = None
    unasked: Sites = ()  # the sites that a gate must leave as they are, though it names none
