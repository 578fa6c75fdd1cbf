"""The seed alone decides the pulse, whatever runs it."""

import multiprocessing
import os
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import qutip
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import qutip_igrape as ig
from qutip_igrape._runtime import workers as _workers
from systems import chain, ghz

TARGETS = [ghz(4), ig.targets.w(4), ig.targets.cluster(4)]


def pulses(**options):
    """Sibling blocks, restarts (the slots are too few) and a batch."""
    siblings = ig.optimize_state_igrape(chain(6), ghz(6), strategy="bisect", seed=1, **options)
    restarts = ig.optimize_state_igrape(chain(2), ghz(2), num_tslots=[15, 20], seed=1, **options)
    batch = ig.IGrapeOptimizer(chain(4), seed=1, **options).run_batch(TARGETS)
    return [result.final_amps for result in (siblings, restarts, *batch)]


@pytest.fixture(scope="module")
def serial():
    return pulses(num_cpus=1)


def same(first, second):
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def test_a_batch_is_its_single_runs(serial):
    assert same(
        serial[2:], [ig.optimize_state_igrape(chain(4), t, seed=1).final_amps for t in TARGETS]
    )
    assert not same(serial[2:3], [ig.optimize_state_igrape(chain(4), ghz(4), seed=2).final_amps])


@pytest.mark.slow
def test_local_threads(serial, monkeypatch):
    monkeypatch.setattr(_workers, "_MIN_WORK_FOR_THREADS", 0)
    assert same(serial, pulses(num_cpus=2))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the executor")
def test_thread_and_spawned_process_pools(serial):
    with ThreadPoolExecutor(3) as threads:
        assert same(serial, pulses(executor=threads))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        assert same(serial, pulses(executor=processes))


@pytest.mark.slow
def test_a_dead_executor_loses_nothing(serial):
    with ThreadPoolExecutor(1) as closed:
        pass
    with pytest.warns(UserWarning, match="run here instead"):
        assert same(serial, pulses(executor=closed))


class Saboteur(Executor):
    """Makes the worker that takes the third job die in it."""

    def __init__(self, inner, marker):
        self.inner, self.marker, self.count = inner, str(marker), 0

    def submit(self, function, *args):
        self.count += 1
        marker = self.marker

        def fatal(*args):
            if not Path(marker).exists():
                Path(marker).touch()
                os._exit(1)
            return function(*args)

        return self.inner.submit(fatal if self.count == 3 else function, *args)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the executor")
def test_dask_cluster_that_loses_a_worker(serial, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        assert same(serial, pulses(executor=client))
        assert same(serial, pulses(executor=Saboteur(client.get_executor(), tmp_path / "died")))
    assert (tmp_path / "died").exists()


def test_blas_has_one_thread_during_a_run_only():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    during = set()
    with threadpool_limits(2):
        ig.optimize_state_igrape(chain(2), ghz(2), callback=lambda _: during.update(counts()))
        assert (during, counts()) == ({1}, {2})


def test_a_closed_dask_client_loses_nothing(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster) as client:
        pass
    with pytest.warns(UserWarning, match="run here instead"):
        result = ig.optimize_state_igrape(chain(4), ghz(4), strategy="bisect", executor=client)
    assert result.goal_achieved


def test_a_users_error_on_a_worker_reaches_the_caller():
    caller = threading.get_ident()

    def cost(ket):
        if threading.get_ident() != caller:
            raise FileNotFoundError("weights.npy")
        return abs(ket[0, 0]) ** 2

    qubit = ig.ControlSystem(qutip.sigmaz() / 2, [qutip.sigmax() / 2], (), -1, 1)
    with ThreadPoolExecutor(2) as pool, pytest.raises(Exception, match="weights"):
        # The goal is out of reach, so restarts go to the pool.
        ig.optimize_cost(qubit, cost, goal=1e-3, evo_time=2, executor=pool, seed=0)
