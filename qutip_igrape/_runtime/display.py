"""QuTiP's kinds of progress bar, but with the current figures and no guess at the time left."""

import importlib.util
import math
from typing import Any

import numpy as np

from . import checks

_KINDS = ("", "text", "enhanced", "tqdm")
_BAR_WIDTH = 12
_LINE_WIDTH = 92


def checked_progress_bar(given: object) -> str:
    if given is None or isinstance(given, bool | np.bool_):
        return "text" if given else ""
    kind = checks.choice("progress_bar", given.lower() if isinstance(given, str) else given, _KINDS)
    if kind == "tqdm" and importlib.util.find_spec("tqdm") is None:
        raise ValueError(
            "progress_bar='tqdm' needs the tqdm package; install it or use 'enhanced'."
        )
    return kind


class Display:
    """`unit` names the parts of the work, such as stages."""

    def __init__(self, kind: str, unit: str) -> None:
        self._kind = kind
        self._shown_at = -math.inf
        self._bar: Any = None
        if kind == "tqdm":
            from tqdm.auto import tqdm

            self._bar = tqdm(unit=unit)

    def is_due(self, seconds: float) -> bool:
        """For work that has news more often than anyone can read it."""
        interval = 2 if self._kind == "text" else 0.1
        return bool(self._kind) and seconds - self._shown_at >= interval

    def show(self, seconds: float, done: int, total: int, place: str, figures: str) -> None:
        self._shown_at = seconds
        if self._bar is not None:
            self._bar.total = total
            self._bar.n = done
            self._bar.set_postfix_str(figures)
        elif self._kind == "text":
            print(f"{seconds:7.1f} s  {place}, {figures}", flush=True)
        elif self._kind:
            bar = ("*" * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH)
            print(f"\r[{bar}] {place}, {figures}".ljust(_LINE_WIDTH), end="", flush=True)

    def close(self, summary: str) -> None:
        if self._bar is not None:
            self._bar.n = self._bar.total or 0
            self._bar.set_postfix_str(summary)
            self._bar.close()
        elif self._kind == "text":
            print(summary, flush=True)
        elif self._kind:
            print(f"\r[{'*' * _BAR_WIDTH}] {summary}".ljust(_LINE_WIDTH), flush=True)
