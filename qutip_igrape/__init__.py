"""State-preparation pulses for QuTiP by iterative GRAPE."""

# First, because each qtrl module inspects the whole import stack: deep in ours, that takes 0.5 s.
from qutip_qtrl import pulseoptim as _pulseoptim  # noqa: F401

from . import devices, io, plotting, targets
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
