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
from .runs import Rows, Run, in_turns, ours, ratio, timed
from .stock import from_best_start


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


def stock(quick: bool) -> Rows:
    yield ["problem", "slots", "stock qtrl (s)", "ours (s)", "gain"]
    for n, seeds in ((2, 2),) if quick else ((2, 5), (4, 5)):
        system, target, slots = (
            ig.devices.transmon_chain(n, levels=2),
            ig.targets.ghz(n),
            sum(CHAIN_SLOTS[n]),
        )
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


def bloch(quick: bool) -> Rows:
    yield ["`broadband`, seed", "the Bloch peer (s)", "ours (s)", "gain"]
    problem = problems.broadband()
    own = partial(on_spins, problem)
    own(seed=99)  # which compiles
    for seed in range(1 if quick else 5):
        theirs, mine = zip(*((bloch_grape(problem, seed), own(seed=seed)) for _ in range(3)))
        yield [seed, timed(theirs), timed(mine), ratio(theirs, mine)]


TABLES = jax, stock, stock_gates, bloch
