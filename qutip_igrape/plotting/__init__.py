"""Pictures of a result. Each function takes an optional `ax` and returns the figure."""

from ._pulse import pulse
from ._state import density_matrix, entanglement, robustness, spectrum
from ._steps import convergence, split_tree

__all__ = [
    "convergence",
    "density_matrix",
    "entanglement",
    "pulse",
    "robustness",
    "spectrum",
    "split_tree",
]
