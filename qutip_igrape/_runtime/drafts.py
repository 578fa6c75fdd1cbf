"""The best of some unfinished work, saved now and then."""

import threading
import time
from collections.abc import Callable, Hashable
from typing import Any

#: The most work that a kill can lose, in seconds.
_INTERVAL = 20.0


class Drafts:
    """For each key, the value with the lowest rank. Threads may share it."""

    def __init__(
        self, earlier: dict[Hashable, tuple[Any, Any]], write: Callable[[dict], None]
    ) -> None:
        self._ranked = dict(earlier)
        self._write = write
        self._saved_at = time.monotonic()
        self._lock = threading.RLock()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= _INTERVAL

    def best(self, key: Hashable) -> Any:
        return self._ranked[key][1] if key in self._ranked else None

    def offer(self, key: Hashable, rank: tuple[float, ...], value: object) -> None:
        with self._lock:
            if key not in self._ranked or rank <= self._ranked[key][0]:
                self._ranked[key] = (rank, value)
            if self.is_due:
                self.save()

    def save(self) -> None:
        with self._lock:
            self._write(dict(self._ranked))
            self._saved_at = time.monotonic()
