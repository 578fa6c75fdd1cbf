"""Pictures of a result. Each function takes an optional `ax` and returns the figure."""

from ._budget import budget
from ._fit import fit
from ._history import entanglement, populations
from ._pulse import pulse, pulse_spectrum
from ._state import density_matrix, gate_matrix, robustness, spectrum
from ._steps import convergence, device_graph, schedule, split_tree

__all__ = [
    "budget",
    "convergence",
    "density_matrix",
    "device_graph",
    "entanglement",
    "fit",
    "gate_matrix",
    "populations",
    "pulse",
    "pulse_spectrum",
    "robustness",
    "schedule",
    "spectrum",
    "split_tree",
]
