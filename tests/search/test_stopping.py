"""Progress, early ends and checkpoints."""

import signal
import sqlite3
import subprocess
import sys
import threading
import time
import warnings
from contextlib import closing

import numpy as np
import pytest
import qutip

import qutip_igrape as ig
from systems import chain, ghz, solved, truthful

SLOTS = [420, 360, 320, 300]


def six(**options):
    return ig.optimize_state_igrape(
        chain(6), ghz(6), **({"num_tslots": SLOTS, "seed": 0} | options)
    )


@pytest.fixture(autouse=True)
def usual_interrupts():
    """Under nohup, or in the background of a shell, SIGINT starts out ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        (lambda: True, "callback"),
        (lambda: signal.raise_signal(signal.SIGINT), "Interrupted"),
        (raise_interrupt, "Interrupted"),
    ],
)
def test_an_early_end_gives_a_whole_true_pulse(action, reason):
    result = truthful(six(callback=lambda now: now.iteration == 30 and action()), ghz(6))
    assert reason in result.termination_reason
    assert (result.goal_achieved, result.num_tslots, len(result.steps)) == (False, sum(SLOTS), 1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    solved(chain(6), ghz(6), init_amps=result, num_tslots=SLOTS)


@pytest.mark.parametrize("slots", [SLOTS, None])
def test_time_limit(slots):
    result = truthful(six(max_wall_time=1e-6, num_tslots=slots), ghz(6))
    assert (result.goal_achieved, result.termination_reason) == (False, "Max wall time exceeded")


def test_the_callback_sees_each_step():
    seen = []
    result = six(callback=seen.append)
    assert {now.sites for now in seen} >= {s.sites for s in result.steps if len(s.sites) > 2}
    first = [now.cost for now in seen if now.stage == 0]
    assert first[:20] == result.steps[0].cost_history[1:21].tolist()


@pytest.mark.parametrize("kind", [True, "text", "enhanced", "tqdm", False, ""])
def test_progress_shows_the_cost(kind, capsys):
    ig.optimize_state_igrape(chain(2), ghz(2), progress_bar=kind, seed=0)
    shown = "".join(capsys.readouterr())
    assert ("cost" in shown and "fidelity" in shown) == bool(kind)


KILLED = """
import os, signal, sys, qutip_igrape as ig
kill = lambda now: now.stage == 2 and os.kill(os.getpid(), signal.SIGKILL)
ig.optimize_state_igrape(ig.devices.transmon_chain(8, 2), ig.targets.w(8), strategy=sys.argv[1],
                         seed=3, checkpoint=sys.argv[2], callback=kill)
"""


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["bisect", "sweep"])
def test_a_killed_run_resumes_to_the_same_pulse(strategy, tmp_path):
    path, seen = tmp_path / "run.checkpoint", []
    assert (
        subprocess.run([sys.executable, "-c", KILLED, strategy, path]).returncode == -signal.SIGKILL
    )
    problem = {"system": chain(8), "target": ig.targets.w(8), "strategy": strategy, "seed": 3}
    resumed = ig.optimize_state_igrape(**problem, checkpoint=path, callback=seen.append)
    assert min(now.stage for now in seen) == 2
    assert np.array_equal(resumed.final_amps, ig.optimize_state_igrape(**problem).final_amps)


def test_a_checkpoint_keeps_the_seed_and_no_unfinished_step(tmp_path):
    path = tmp_path / "run.checkpoint"
    stopped = six(seed=None, checkpoint=path, callback=lambda now: now.stage == 1)
    resumed = six(seed=None, checkpoint=path)
    assert np.array_equal(resumed.final_amps, six(seed=stopped.seed).final_amps)


def test_a_checkpoint_refuses_other_problems_and_files(tmp_path):
    path, notes, other = (tmp_path / name for name in ("run", "notes.txt", "other.db"))
    ig.optimize_state_igrape(chain(2), ghz(2), seed=0, checkpoint=path)
    for change in ({"seed": 1}, {"fid_err_targ": 1e-3}, {"target": ig.targets.w(2)}):
        with pytest.raises(ValueError, match="another problem"):
            ig.optimize_state_igrape(
                chain(2), **({"target": ghz(2), "seed": 0} | change), checkpoint=path
            )
    notes.write_text("my notes, which must survive" * 9)
    with closing(sqlite3.connect(other)) as database:
        database.execute("CREATE TABLE mine (x)")
    for file in (notes, other):
        before = file.read_bytes()
        with pytest.raises(ValueError, match="another path"):
            ig.optimize_state_igrape(chain(2), ghz(2), checkpoint=file)
        assert file.read_bytes() == before


def test_a_hosts_own_handler_runs_and_loses_nothing():
    seen = []

    def handler(*_):
        seen.append(1)
        raise KeyboardInterrupt

    def interrupt_soon(now):
        if now.iteration == 2 and not now.stage:
            threading.Timer(0.001, signal.raise_signal, [signal.SIGINT]).start()

    before = signal.signal(signal.SIGINT, handler)
    try:
        result = six(callback=interrupt_soon)
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (truthful(result, ghz(6)).termination_reason, seen) == ("Interrupted", [1])


def spin_five(**options):
    """One step of some forty iterations."""
    jx, jy, jz = qutip.jmat(5)
    system = ig.ControlSystem(jz**2, [jx, jy], (), -3, 3)
    call = {"evo_time": 3, "num_tslots": 60, "fid_err_targ": 1e-8, "seed": 0}
    return ig.optimize_state_igrape(system, qutip.rand_ket(11, seed=1), **(call | options))


class Killed(BaseException):
    """Nothing in a run catches it."""


@pytest.mark.parametrize("options", [{}, {"evo_time": None, "num_tslots": None}], ids=str)
def test_a_long_step_is_checkpointed_as_it_goes(options, tmp_path, monkeypatch):
    def kill(now):
        if now.phase == "cost" and now.cost < 1e-3:
            raise Killed

    monkeypatch.setattr("qutip_igrape._runtime.drafts._INTERVAL", 0.0)
    with pytest.raises(Killed):
        spin_five(checkpoint=tmp_path / "run", callback=kill, **options)
    resumed = spin_five(checkpoint=tmp_path / "run", callback=lambda now: True, **options)
    assert truthful(resumed, resumed.target).fidelity > 0.99
    assert spin_five(checkpoint=tmp_path / "run", **options).goal_achieved


def test_an_error_in_the_callback_carries_the_pulse():
    def log(now):
        if now.phase == "cost" and now.cost < 1e-3:
            raise OSError("the disk is full")

    with pytest.raises(OSError, match="the disk is full") as caught:
        spin_five(callback=log)
    kept = caught.value.result
    assert truthful(kept, kept.target).fidelity > 0.99
    assert np.array_equal(caught.value.amps, kept.final_amps)


@pytest.mark.parametrize("fault", ["deleted", "read"])
def test_a_checkpoint_that_fails_does_not_cost_the_result(fault, tmp_path):
    path, readers = tmp_path / "run", []

    def disturb(now):
        if fault == "deleted":
            path.unlink(missing_ok=True)
        elif not readers:
            readers.append(sqlite3.connect(path, check_same_thread=False))
            readers[0].execute("BEGIN")
            readers[0].execute("SELECT number FROM journal").fetchall()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert solved(chain(2), ghz(2), checkpoint=path, callback=disturb).goal_achieved
    for reader in readers:
        reader.close()


def test_a_check_that_would_outlast_the_time_limit_is_refused_at_once():
    molecule = ig.devices.nmr_sample("crotonic-acid")
    with pytest.raises(ValueError, match="max_wall_time is too short"):
        ig.optimize_state_igrape(
            molecule, ig.targets.ghz(7), evo_time=2000, num_tslots=100, max_wall_time=5
        )


def test_a_large_shape_is_not_differentiated_after_a_stop():
    calls = []

    def function(t, p):
        calls.append(time.sleep(0.002))
        return np.full((len(t), 2), p.sum())

    qubit = ig.devices.transmon_chain(1, 2)
    shape = ig.Shape(function, np.full(5000, 1e-6))
    ig.optimize_state_igrape(qubit, qutip.basis(2, 1), shape=shape, evo_time=9, max_wall_time=0.1)
    assert len(calls) < 5000
