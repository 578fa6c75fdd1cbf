"""State-preparation pulses for QuTiP by iterative GRAPE."""

# _qtrl first: each qtrl module inspects the whole import stack, which deep in ours takes 0.5 s.
from . import _qtrl, devices, io, plotting, targets  # noqa: F401
from ._compare import Comparison, Contender, compare
from ._experiment import Experiment, simulate
from ._monitor import Progress
from ._optimize import IGrapeOptimizer, optimize_state_igrape
from ._qtrl.create import create_pulse_optimizer
from ._qtrl.fidcomp import FidCompKet, FidCompPartialOverlap, FidCompPurity
from ._result import Result, load_result
from ._step import Step
from ._system import ControlSystem
from ._version import __version__

__all__ = [
    "Comparison",
    "Contender",
    "ControlSystem",
    "Experiment",
    "FidCompKet",
    "FidCompPartialOverlap",
    "FidCompPurity",
    "IGrapeOptimizer",
    "Progress",
    "Result",
    "Step",
    "__version__",
    "compare",
    "create_pulse_optimizer",
    "devices",
    "io",
    "load_result",
    "optimize_state_igrape",
    "plotting",
    "simulate",
    "targets",
]
