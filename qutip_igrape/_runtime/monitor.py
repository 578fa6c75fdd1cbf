"""Watches a run: shows progress, calls the callback, and knows when and why to stop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from .display import Display
from .drafts import Drafts

OUT_OF_TIME = "Max wall time exceeded"
INTERRUPTED = "Interrupted"
FAILED = "Stopped by an error in a function of the user's"
STOPPED = "Stopped by the callback"
#: Setting up is given so many seconds after a stop: the best pulse so far may be the first guess.
_GRACE = 0.5

_polled: ContextVar["Monitor | None"] = ContextVar("polled", default=None)


class Stopped(Exception):
    """The run was stopped in the middle of some work, which is abandoned."""


def poll() -> None:
    """For long loops that set a search up. Outside `Monitor.polled` it does nothing."""
    monitor = _polled.get()
    if monitor and monitor.stop_reason and monitor.elapsed > monitor.polled_since + _GRACE:
        raise Stopped


@dataclass(frozen=True)
class Progress:
    """What the callback gets after each iteration."""

    stage: int  #: from 0, in the order of optimisation; the polish is one past the last
    num_stages: int
    sites: tuple[int, ...]
    phase: str  #: "guide", "cost", or "loss" while a running cost or the power is lowered
    iteration: int
    cost: float
    goal: float
    wall_time: float


def _show(display: Display, now: Progress) -> None:
    if not display.is_due(now.wall_time):
        return
    sites = f"{len(now.sites)} sites" if len(now.sites) > 4 else f"sites {list(now.sites)}"
    cost = f"{sites}, iteration {now.iteration}, {now.phase} {now.cost:.2e} (goal {now.goal:.1e})"
    stage = f"stage {now.stage + 1}/{now.num_stages}" if now.stage < now.num_stages else "polish"
    display.show(now.wall_time, now.stage, now.num_stages, stage, cost)


class Monitor:
    """Shared by all threads of a run. It also stops when its `parent` does, and reports to it."""

    def __init__(
        self,
        max_wall_time: float | None = None,
        callback: Callable[[Progress], Any] | None = None,
        progress_bar: str = "",
        parent: "Monitor | None" = None,
        cores: int = 1,
    ) -> None:
        self.cores = cores  # that a job may use, if it runs alone
        self._began = time.monotonic()
        self._limit = max_wall_time or math.inf
        self._callback = callback
        self._parent = parent
        self._lock = threading.Lock()
        self._interrupted = False
        self._reason: str | None = None
        self.failure: Exception | None = None
        self.iterations = 0  # of all descents that report to it
        self.drafts: Drafts | None = parent.drafts if parent else None
        self.display = Display(progress_bar, "stage")

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def time_left(self) -> float:
        return min(self._limit - self.elapsed, self._parent.time_left if self._parent else math.inf)

    @property
    def stop_reason(self) -> str | None:
        if self.time_left <= 0:
            self.stop(OUT_OF_TIME)
        return self._reason or (self._parent.stop_reason if self._parent else None)

    @property
    def wants_draft(self) -> bool:
        return self.drafts is not None and self.drafts.is_due

    def reserve(self, seconds: float) -> None:
        """Stop so much before the time limit."""
        self._limit = self.elapsed + self.time_left - seconds

    def count(self, iterations: int) -> None:
        with self._lock:
            self.iterations += iterations
        if self._parent:
            self._parent.count(iterations)

    def stop(self, reason: str) -> None:
        self._reason = self._reason or reason

    def fail(self, error: Exception) -> None:
        """Stop the whole run, which raises the error once it has its best pulse."""
        self.failure = self.failure or error
        self.stop(FAILED)
        if self._parent:
            self._parent.fail(error)

    @contextmanager
    def polled(self) -> Iterator[None]:
        self.polled_since = self.elapsed
        token = _polled.set(self)
        try:
            yield
        finally:
            _polled.reset(token)

    def branch(self) -> "Monitor":
        return Monitor(parent=self)

    def report(self, progress: Progress) -> str | None:
        """Count an iteration and show it. Returns the reason to stop, if there is one."""
        self.count(1)
        root = self
        while root._parent:
            root = root._parent
        with root._lock:
            progress = replace(progress, wall_time=root.elapsed)
            _show(root.display, progress)
            try:
                if root._callback and not root._reason and root._callback(progress):
                    root.stop(STOPPED)
            except KeyboardInterrupt:
                root.stop(INTERRUPTED)
            except Exception as error:  # the user's own code
                self.fail(error)
        return self.stop_reason

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a request to stop; a second one raises as usual."""
        usual = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(usual):
            yield
            return

        def request_stop(*details: Any) -> None:
            try:
                usual(*details)  # the host's own handler, if it has one
            except KeyboardInterrupt:
                if self._interrupted:
                    raise
                self._interrupted = True
                self.stop(INTERRUPTED)

        signal.signal(signal.SIGINT, request_stop)
        try:
            yield
        finally:
            if signal.getsignal(signal.SIGINT) is request_stop:
                signal.signal(signal.SIGINT, usual)
