"""Control pulses for quantum states and gates, for QuTiP, by iterative GRAPE."""

import importlib
from types import ModuleType

# _qtrl first, since it imports qtrl in a quicker way.
from . import _qtrl, devices, io, plotting, targets  # noqa: F401
from ._api.calibration import calibrate, fit_deviations, virtual_instrument
from ._api.checking import check_pulse
from ._api.compare import Comparison, Contender, compare
from ._api.optimize import (
    IGrapeOptimizer,
    optimize_circuit,
    optimize_cost,
    optimize_expectation,
    optimize_gate,
    optimize_state_igrape,
)
from ._calibration.fit import Fit, load_fit
from ._inputs.deviation import Deviation
from ._inputs.shape import Shape
from ._inputs.system import ControlSystem
from ._model.electronics import Electronics
from ._qtrl.create import create_pulse_optimizer
from ._qtrl.fidcomp import FidCompKet, FidCompPartialOverlap, FidCompPurity
from ._results.experiment import Experiment, simulate
from ._results.result import Result, load_result
from ._results.step import Step
from ._runtime.monitor import Progress
from ._targets.per_member import PerMember
from ._version import __version__

__all__ = [
    "Comparison",
    "Contender",
    "ControlSystem",
    "Deviation",
    "Electronics",
    "Experiment",
    "FidCompKet",
    "FidCompPartialOverlap",
    "FidCompPurity",
    "Fit",
    "IGrapeOptimizer",
    "PerMember",
    "Progress",
    "Result",
    "Shape",
    "Step",
    "__version__",
    "calibrate",
    "check_pulse",
    "compare",
    "create_pulse_optimizer",
    "devices",
    "fit_deviations",
    "io",
    "load_fit",
    "load_result",
    "optimize_circuit",
    "optimize_cost",
    "optimize_expectation",
    "optimize_gate",
    "optimize_state_igrape",
    "plotting",
    "simulate",
    "targets",
    "virtual_instrument",
]


def __getattr__(name: str) -> ModuleType:
    """`qip` needs an extra, so it is imported when it is first used."""
    if name == "qip":
        return importlib.import_module(".qip", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
