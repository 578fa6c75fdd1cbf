"""Time to the goal against others: JAX, stock qtrl, and Bloch vectors in Numba."""

import os
from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip.core import gates

import qutip_igrape as ig
from tests import problems, reference

from .bloch_grape import bloch_grape
from .machines import on_spins
from .problems import CHAIN_SLOTS
from .runs import Rows, Run, figures, in_turns, median, ours, ratio, timed
from .stock import at_its_best


def jax(quick: bool) -> Rows:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # before JAX counts the cores
    from .jax_grape import JaxGrape

    yield ["qubits", "JAX (s)", "`grape` (s)", "gain", "`bisect` (s)", "gain", "`auto` (s)", "gain"]
    for n, seeds in ((4, 3),) if quick else ((4, 31), (6, 21), (8, 5)):
        run, slots = (
            partial(ours, ig.devices.transmon_chain(n, levels=2), ig.targets.ghz(n)),
            CHAIN_SLOTS[n],
        )
        peer, *own = in_turns(
            seeds,
            JaxGrape(n, sum(slots)),
            partial(run, strategy="grape", num_tslots=sum(slots)),
            partial(run, strategy="bisect", num_tslots=slots),
            partial(run, num_tslots=sum(slots)),
        )
        yield [n, timed(peer), *(cell for runs in own for cell in (timed(runs), ratio(peer, runs)))]


def _with_iterations(runs: list[Run]) -> list[str]:
    return [timed(runs), figures(median(runs, "iterations"))]


def stock(quick: bool) -> Rows:
    ours_given = [
        cell
        for key in ("num_tslots", "evo_time")
        for cell in (f"ours, given `{key}` (s)", "iterations", "gain")
    ]
    yield ["qubits", "pulse (ns)", "stock's slots", "stock qtrl (s)", "iterations", *ours_given]
    for n, duration, counts in (
        (4, 50, (8, 12, 16, 24, 32)),
        (5, 60, (16, 24, 32, 48)),
        (6, 70, (24, 32, 48)),
    )[: 1 if quick else None]:
        system, target = ig.devices.transmon_chain(n, levels=2), ig.targets.ghz(n)
        slots, peer = at_its_best(system, (ig.targets.dicke(n, 0), target), duration, counts)
        theirs, *own = in_turns(
            5,
            peer,
            partial(ours, system, target, num_tslots=20 * duration),
            partial(ours, system, target, evo_time=duration),
        )
        cells = [cell for runs in own for cell in (*_with_iterations(runs), ratio(theirs, runs))]
        yield [n, duration, slots, *_with_iterations(theirs), *cells]


def _gate_check(result: ig.Result, gate: Any) -> float:
    pairs = gate if isinstance(gate, list) else reference.pairs_of(gate, result.system.dims)
    return reference.gate_fidelity(result, pairs)


def our_gate(system: Any, gate: Any, **options: Any) -> Run:
    return ours(system, gate, _gate_check, optimize=ig.optimize_gate, **options)


def fourier(n: int) -> qutip.Qobj:
    return qutip.Qobj(np.fft.ifft(np.eye(2**n), norm="ortho"), dims=[[2] * n] * 2)


def stock_gates(quick: bool) -> Rows:
    peers = ["stock's slots", "stock qtrl (s)", "iterations", "ours (s)", "iterations"]
    yield ["gate", "pulse (ns)", *peers, "gain"]
    for name, gate, duration, slots, counts in (
        ("Toffoli", gates.toffoli(), 60, 120, (16, 24, 32, 48, 64)),
        ("Fourier, 3 qubits", fourier(3), 60, 120, (16, 24, 32, 48, 64)),
        ("Fourier, 4 qubits", fourier(4), 150, 300, (48, 64, 96, 128)),
    )[: 1 if quick else None]:
        system = problems.transmons(len(gate.dims[0]), 2)
        best, peer = at_its_best(system, (qutip.qeye_like(gate), gate), duration, counts)
        own = partial(our_gate, system, gate, num_tslots=slots, evo_time=duration)
        theirs, mine = in_turns(5, peer, own)
        cells = [*_with_iterations(theirs), *_with_iterations(mine)]
        yield [name, duration, best, *cells, ratio(theirs, mine)]


def bloch(quick: bool) -> Rows:
    yield ["`broadband`, seed", "the Bloch peer (s)", "ours (s)", "gain"]
    problem = problems.broadband()
    own = partial(on_spins, problem)
    own(seed=99)  # which compiles
    for seed in range(1 if quick else 5):
        theirs, mine = zip(*((bloch_grape(problem, seed), own(seed=seed)) for _ in range(3)))
        yield [seed, timed(theirs), timed(mine), ratio(theirs, mine)]


TABLES = jax, stock, stock_gates, bloch
