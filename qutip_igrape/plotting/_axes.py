"""What all the plots share."""

from collections.abc import Sequence
from typing import Any

from .._model.model import Model

_MAX_TICKS = 24


def axes(ax: Any, height: float = 4.0) -> tuple[Any, Any]:
    """The user's axes and their figure, or new ones."""
    import matplotlib.pyplot as plt  # slow to import, and it picks a backend

    if ax is None:
        return plt.subplots(figsize=(7, height), layout="constrained")
    if not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but got {type(ax).__name__}.")
    return ax.figure, ax


def time_label(model: Model) -> str:
    return f"time ({model.device.time_unit or 'units of the Hamiltonian'})"


def site_name(model: Model, site: int) -> str:
    return model.device.site_names[site] if model.device.site_names else str(site)


def label_rows(ax: Any, names: Sequence[str], every: int = 1) -> None:
    """Name rows 0, 1, ... from the top down; only some if they are many."""
    step = 1 if len(names) <= _MAX_TICKS else every * -(-len(names) // (10 * every))
    ax.set_yticks(range(0, len(names), step), names[::step], parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
