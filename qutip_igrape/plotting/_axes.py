"""What all the plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._model.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TICKS = 24


def axes(ax: Any, height: float = 4.0) -> tuple[Any, Any]:
    """The user's axes and their figure, or new ones."""
    import matplotlib.pyplot as plt  # slow to import, and it picks a backend

    if ax is None:
        return plt.subplots(figsize=(7, height), layout="constrained")
    if not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but got {type(ax).__name__}.")
    return ax.figure, ax


def plain(text: str) -> str:
    """Users' text, safe from Matplotlib's mathematics."""
    return text.replace("$", r"\$")


def with_unit(quantity: str, unit: str) -> str:
    return f"{quantity} ({plain(unit)})" if unit else quantity


def time_label(model: Model) -> str:
    return with_unit("time", model.device.time_unit)


def frequency_unit(model: Model) -> str:
    unit = model.device.time_unit
    known = {"s": "Hz", "ms": "kHz", "us": "MHz", "\u00b5s": "MHz", "ns": "GHz", "ps": "THz"}
    return known.get(unit, f"cycles per {unit or 'unit time'}")


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """Above the axes, where it hides nothing."""
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}
    columns = max(1, min(len(names), 70 // (max(map(len, names), default=1) + 6)))
    style = {"ncols": columns, "frameon": False, "handlelength": 1.5, "columnspacing": 1.2}
    # Matplotlib would drop a name that starts with an underscore.
    texts = ax.legend(handles, [" "] * len(names), **place, **style, **options).get_texts()
    for text, name in zip(texts, names):
        text.set(text=name, parse_math=False)


def basis_names(indices: Sequence[int], dims: Sequence[int]) -> list[str]:
    digits = np.transpose(np.unravel_index(indices, dims))
    return [("," if max(dims) > 10 else "").join(map(str, levels)) for levels in digits]


def site_name(model: Model, site: int) -> str:
    return model.device.site_names[site] if model.device.site_names else str(site)


def label_rows(ax: "Axes", names: Sequence[str], every: int = 1) -> None:
    """Name rows 0, 1, ... from the top down; only some if they are many."""
    step = 1 if len(names) <= _MAX_TICKS else every * -(-len(names) // (10 * every))
    ax.set_yticks(range(0, len(names), step), names[::step], parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
