"""State-preparation pulses for QuTiP by iterative GRAPE."""

from . import devices, targets
from ._monitor import Progress
from ._optimize import IGrapeOptimizer, optimize_state_igrape
from ._qtrl.create import create_pulse_optimizer
from ._qtrl.fidcomp import FidCompKet, FidCompPartialOverlap, FidCompPurity
from ._result import Result, load_result
from ._step import Step
from ._system import ControlSystem
from ._version import __version__

__all__ = [
    "ControlSystem",
    "FidCompKet",
    "FidCompPartialOverlap",
    "FidCompPurity",
    "IGrapeOptimizer",
    "Progress",
    "Result",
    "Step",
    "__version__",
    "create_pulse_optimizer",
    "devices",
    "load_result",
    "optimize_state_igrape",
    "targets",
]
