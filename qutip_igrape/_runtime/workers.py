"""Runs independent jobs side by side: on local threads, or on the user's executor.

Jobs are pure functions of their arguments, so where they run never changes what they return.
"""

import functools
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from .monitor import OUT_OF_TIME, Monitor
from .user_function import UserFunctionError

_T = TypeVar("_T")
#: Below this, a job is mostly Python, and threads would only fight over the interpreter.
_MIN_WORK_FOR_THREADS = 10_000
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 2.0

_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0
_controller = functools.cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small: more BLAS threads would slow them, and change their rounding."""
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users = max(_blas_users - 1, 0)
            if not _blas_users:
                _blas_limit.close()


def _forget_the_limit() -> None:
    """A process that is forked during a run is not in that run, and gets its threads back."""
    global _blas_lock, _blas_users
    _blas_lock = threading.Lock()
    _blas_users = 0
    _blas_limit.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_limit)


class Job(Protocol[_T]):
    """It must pickle, and return promptly once the monitor stops."""

    @property
    def work(self) -> float: ...

    def __call__(self, monitor: Monitor) -> _T: ...

    def suffices(self, result: _T) -> bool:
        """Are the later jobs of the same group needless?"""


@dataclass(frozen=True)
class _Returned(Generic[_T]):
    """From another process: a job's result, and what its monitor saw."""

    result: _T
    iterations: int
    failure: Exception | None


def _run_remotely(call: Callable[[Monitor], _T], deadline: float) -> _Returned[_T]:
    """`deadline` is by the calendar's clock, since the job may have waited in a queue."""
    monitor = Monitor(max(deadline - time.time(), 1e-9))
    with one_blas_thread():
        return _Returned(call(monitor), monitor.iterations, monitor.failure)


class Workers:
    def __init__(self, num_cpus: int, executor: futures.Executor | None, monitor: Monitor) -> None:
        self.num_cpus = num_cpus
        self._executor = executor
        self.monitor = monitor

    def run(self, groups: Sequence[Sequence[Job[_T]]]) -> list[list[_T]]:
        """For each group, its jobs' results up to the first that suffices."""
        jobs = [job for group in groups for job in group]
        works = sorted(job.work for job in jobs)
        if len(jobs) > 1 and self._executor is not None:
            return self._on_executor(groups)
        if len(jobs) > 1 and self.num_cpus > 1 and works[-2] >= _MIN_WORK_FOR_THREADS:
            return self._on_threads(groups, min(len(jobs), self.num_cpus))
        return [_until_enough(group, map(self._here, group)) for group in groups]

    def _here(self, job: Job[_T]) -> _T:
        return job(Monitor(parent=self.monitor, cores=self.num_cpus))

    def _on_threads(self, groups: Sequence[Sequence[Job[_T]]], size: int) -> list[list[_T]]:
        monitors = [self.monitor.branch() for _ in groups]
        with futures.ThreadPoolExecutor(size) as pool:
            try:
                pending = [
                    [pool.submit(job, monitor) for job in group]
                    for group, monitor in zip(groups, monitors)
                ]
                results = []
                for group, promised, monitor in zip(groups, pending, monitors):
                    results.append(_until_enough(group, (future.result() for future in promised)))
                    monitor.stop("No longer needed")
                return results
            finally:
                for monitor in monitors:
                    monitor.stop("Abandoned")

    def _on_executor(self, groups: Sequence[Sequence[Job[_T]]]) -> list[list[_T]]:
        pending = [[self._submit(job) for job in group] for group in groups]
        try:
            return [_until_enough(g, map(self._collect, g, fs)) for g, fs in zip(groups, pending)]
        finally:
            for promised in pending:
                for future in promised:
                    future.cancel()

    def _submit(self, job: Job[_T]) -> "futures.Future[_Returned[_T]]":
        assert self._executor is not None
        try:
            return self._executor.submit(_run_remotely, job, time.time() + self.monitor.time_left)
        except Exception as error:  # broken or shut down; Dask raises a bare Exception
            failed: futures.Future[_Returned[_T]] = futures.Future()
            failed.set_exception(error)
            return failed

    def _collect(self, job: Job[_T], future: "futures.Future[_Returned[_T]]") -> _T:
        monitor = self.monitor
        while not future.done():
            # A remote job knows the time limit, and soon returns its best by itself.
            late = monitor.stop_reason == OUT_OF_TIME and monitor.time_left > -_GRACE_SECONDS
            if monitor.stop_reason and not late:
                return self._here(job)
            futures.wait([future], _POLL_SECONDS)
        error = futures.CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, UserFunctionError):
            raise error
        if error is None:
            returned = future.result()
            monitor.count(returned.iterations)
            if returned.failure:
                monitor.fail(returned.failure)
            return returned.result
        warnings.warn(f"the executor lost a job ({error!r}); it is run here instead.", stacklevel=2)
        return self._here(job)


def _until_enough(group: Sequence[Job[_T]], results: Iterator[_T]) -> list[_T]:
    taken = []
    for job, result in zip(group, results):
        taken.append(result)
        if job.suffices(result):
            break
    return taken
