"""Time to the goal against others: JAX, stock qtrl, and our own first release."""

import os
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip.core import gates

import qutip_igrape as ig
from tests import problems, reference

from .engine import evaluation
from .problems import CHAIN_SLOTS, MOLECULES, twelve_spins
from .release import released
from .runs import Rows, Run, figures, in_turns, lasts, median, ours, ratio, timed
from .stock import from_best_start


def jax(quick: bool) -> Rows:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # before JAX counts the cores
    from .jax_grape import JaxGrape

    yield ["qubits", "JAX (s)", "`grape` (s)", "gain", "`bisect` (s)", "gain", "`auto` (s)", "gain"]
    for n, seeds in ((4, 3),) if quick else ((4, 31), (6, 21), (8, 5)):
        run, slots = partial(ours, ig.devices.transmon_chain(n), ig.targets.ghz(n)), CHAIN_SLOTS[n]
        peer, *own = in_turns(
            seeds,
            JaxGrape(n, sum(slots)),
            partial(run, strategy="grape", num_tslots=sum(slots)),
            partial(run, strategy="bisect", num_tslots=slots),
            partial(run, num_tslots=sum(slots)),
        )
        yield [n, timed(peer), *(cell for runs in own for cell in (timed(runs), ratio(peer, runs)))]


def stock(quick: bool) -> Rows:
    yield ["problem", "slots", "stock qtrl (s)", "ours (s)", "gain"]
    for n, seeds in ((2, 2),) if quick else ((2, 5), (4, 5)):
        system, target, slots = ig.devices.transmon_chain(n), ig.targets.ghz(n), sum(CHAIN_SLOTS[n])
        theirs, own = in_turns(
            seeds,
            from_best_start(system, (ig.targets.dicke(n, 0), target), slots, slots * 0.05),
            partial(ours, system, target, num_tslots=slots),
        )
        yield [f"GHZ, {n} qubits", slots, timed(theirs), timed(own), ratio(theirs, own)]


def _gate_check(result: ig.Result, gate: Any) -> float:
    pairs = gate if isinstance(gate, list) else reference.pairs_of(gate, result.system.dims)
    return reference.gate_fidelity(result, pairs)


def our_gate(system: Any, gate: Any, **options: Any) -> Run:
    return ours(system, gate, _gate_check, optimize=ig.optimize_gate, **options)


def fourier(n: int) -> qutip.Qobj:
    return qutip.Qobj(np.fft.ifft(np.eye(2**n), norm="ortho"), dims=[[2] * n] * 2)


def stock_gates(quick: bool) -> Rows:
    yield ["gate", "pulse (ns)", "slots", "stock qtrl (s)", "ours (s)", "gain"]
    for name, gate, duration, slots, seeds in (
        ("Toffoli", gates.toffoli(), 60, 120, 5),
        ("Fourier, 3 qubits", fourier(3), 60, 120, 5),
        ("Fourier, 4 qubits", fourier(4), 150, 300, 3),
    )[: 1 if quick else None]:
        system = problems.transmons(len(gate.dims[0]), 2)
        theirs, own = in_turns(
            seeds,
            from_best_start(system, (qutip.qeye_like(gate), gate), slots, duration),
            partial(our_gate, system, gate, num_tslots=slots, evo_time=duration),
        )
        yield [name, duration, slots, timed(theirs), timed(own), ratio(theirs, own)]


def _on_chain(n: int, name: str, hardware: bool, seed: int, **options: Any) -> Run:
    """Uses only what both releases have."""
    if hardware:
        system, target = problems.transmons(n), ig.targets.ghz(n, levels=3, mps=True)
        check = partial(reference.chain_fidelity, levels=3, frame="resonant", coupling=0.02)
    else:
        system, target = ig.devices.transmon_chain(n), getattr(ig.targets, name)(n, mps=True)
        check = reference.chain_fidelity
    if options.get("strategy") in ("bisect", "grape"):
        target, check = ig.targets.ghz(n), reference.fidelity
    return replace(ours(system, target, check, seed=seed, **options), result=None)


def _on_molecule(n: int, seed: int) -> Run:
    name, slots = MOLECULES[n]
    run = ours(ig.devices.nmr_sample(name), ig.targets.ghz(n), num_tslots=slots, seed=seed)
    return replace(run, duration=1e3 * run.duration, result=None)


def release(quick: bool) -> Rows:
    yield ["problem", "release (s)", "now (s)", "gain", "release's pulse", "pulse now"]
    ghz = partial(_on_chain, name="ghz", hardware=False)
    on_transmons = partial(_on_chain, name="ghz", hardware=True, strategy="sweep")
    rows = {
        **{
            f"`bisect`, {n} qubits, the paper's slots": partial(
                ghz, n, strategy="bisect", num_tslots=CHAIN_SLOTS[n]
            )
            for n in (4, 8, 12)
        },
        **{f"`freeze`, {n} spins, the paper's slots": partial(_on_molecule, n) for n in (4, 7)},
        "`sweep`, 6 transmons, 0.2 GHz": partial(on_transmons, 6, bandwidth=0.2),
        "`sweep`, 20 transmons": partial(on_transmons, 20),
        **{f"GHZ, {n} qubits": partial(ghz, n) for n in (20, 100)},
        **{f"{s}, 50 qubits": partial(_on_chain, 50, s.lower(), False) for s in ("W", "cluster")},
    }
    with released() as call:
        for name, run in list(rows.items())[: 1 if quick else None]:
            old, new = in_turns(3 if "12" in name else 7, partial(call, run), run)
            yield [name, timed(old), timed(new), ratio(old, new), lasts(old), lasts(new)]


def _gradient_on_twelve_spins(seed: int) -> Run:
    ends = ig.targets.dicke(12, 0), ig.targets.ghz(12)
    evaluate = evaluation(ig.create_pulse_optimizer(twelve_spins(), *ends, 1430, 0.05), 1e3)
    began = time.perf_counter()
    evaluate()
    return Run(time.perf_counter() - began, True)


def twelve(quick: bool) -> Rows:
    yield ["on 12 spins", "time (s)", "in the release's gradients", "pulse (ms)"]
    if quick:
        return
    run = partial(ours, twelve_spins(), ig.targets.ghz(12))
    with released() as call:
        gradients, searches, defaults = in_turns(
            3,
            partial(call, _gradient_on_twelve_spins),
            partial(run, strategy="grape", num_tslots=1430, evo_time=0.05),
            run,
        )
    own = [
        replace(one, seconds=one.seconds / one.result.steps[0].optim_result.num_fid_func_calls)
        for one in searches
    ]
    yield ["the release's gradient, 1430 slots", figures(median(gradients)), 1, 50]
    yield ["a gradient of the search", timed(own), f"1 / {ratio(gradients, own)[:-1]}", 50]
    yield [
        "GHZ, all defaults",
        timed(defaults),
        ratio(defaults, gradients)[:-1],
        lasts(defaults, 1e3),
    ]


TABLES = jax, stock, stock_gates, release, twelve
