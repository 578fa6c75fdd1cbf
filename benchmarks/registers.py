"""Large registers with default options, each checked by a contraction of the tests' own."""

from functools import partial
from typing import Any

import numpy as np
import quimb.tensor as qtn
import qutip

import qutip_igrape as ig
from tests import lattices, problems, reference
from tests.lattices import grid, on_transmons

from .problems import CHAIN_SLOTS, GOAL
from .runs import Rows, Run, in_new_process, in_turns, lasts, ours, timed

_T1, _T2 = 40e3, 20e3


def _on_lattice(edges: Any, levels: int, state: str, seed: int, zz: float = 0.0) -> Run:
    n, system = 1 + np.max(edges), ig.devices.transmon_lattice(edges, levels, zz=zz)
    played = partial(on_transmons, edges=edges, levels=levels, zz=zz)
    if state == "ghz":
        target = ig.targets.ghz(n, levels=levels, mps=True)
        run = ours(system, target, lambda r, _: played(r).ghz_fidelity(), seed=seed)
        if run.success and levels > 2:
            assert played(run.result, levels=8).ghz_fidelity() > 1 - GOAL
        return run
    if state == "graph":
        target = ig.targets.graph_state(edges, network=True)
        return ours(system, target, lambda r, _: played(r).graph_fidelity(), seed=seed)
    target = lattices.ising_ground_state(n)
    return ours(system, target, lambda r, _: played(r).fidelity(target), seed=seed)


def _on_ising_chain(seed: int) -> Run:
    def check(result: ig.Result, _: Any) -> float:
        return lattices.on_ising_chain(result, 50).ghz_fidelity()

    return ours(**problems.ising_chain(50), check=check, seed=seed)


def _on_chain(n: int, state: str, seed: int) -> Run:
    system = ig.devices.transmon_chain(n, levels=2)
    if state == "bisect":
        return ours(system, ig.targets.ghz(n), num_tslots=CHAIN_SLOTS[n], seed=seed)
    if state == "ghz":
        target = ig.targets.ghz(n, mps=True)
    elif state == "critical":
        target = lattices.ising_ground_state(n, field=1)
    else:
        target = qtn.MPS_rand_state(n, 4, dtype=complex, seed=seed)
    return ours(system, target, reference.chain_fidelity, seed=seed)


def _measured(run: Any, seeds: int, relaxes: bool) -> list[str]:
    (runs,) = in_turns(seeds, run)
    result, kept = runs[0].result, "-"
    if relaxes:
        dims = result.system.dims
        jumps = reference.relaxation(dims[:1], [_T1], [_T2])
        c_ops = [(qutip.Qobj(jump), site) for site in range(len(dims)) for jump in jumps]
        kept = f"{ig.simulate(result, c_ops).fidelity:.3f}"
    return [timed(runs), lasts(runs), kept, f"{runs[0].peak_megabytes:.0f}"]


def registers(quick: bool) -> Rows:
    yield ["problem", "time (s)", "pulse (ns)", "relaxed", "peak MB"]
    on, hexagons = partial(partial, _on_lattice), lattices.heavy_hex()
    for name, *row in (
        ("GHZ, 10 x 10, three levels", on(grid(10, 10), 3, "ghz"), 3, True),
        (
            f"GHZ, heavy-hex of {1 + np.max(hexagons)}, three levels",
            on(hexagons, 3, "ghz"),
            3,
            True,
        ),
        ("GHZ, 5 x 5, 100 kHz of ZZ", on(grid(5, 5), 2, "ghz", zz=1e-4), 3, False),
        ("cluster, chain of 100", on(grid(1, 100), 2, "graph"), 3, True),
        ("cluster, 6 x 6", on(grid(6, 6), 2, "graph"), 3, False),
        (
            "Ising ground state at twice the critical field, 30",
            on(grid(1, 30), 2, "ising"),
            1,
            False,
        ),
        ("the same, 100", on(grid(1, 100), 2, "ising"), 1, False),
        ("GHZ, 50 qubits under always-on ZZ", _on_ising_chain, 3, False),
        ("the paper's chain: GHZ, 14, `bisect`", partial(_on_chain, 14, "bisect"), 1, False),
        ("the paper's chain: random rank 4, 30", partial(_on_chain, 30, "random"), 3, False),
        ("the paper's chain: critical Ising, 30", partial(_on_chain, 30, "critical"), 1, False),
    )[: 1 if quick else None]:
        yield [name, *in_new_process(_measured, *row)]


def scaling(quick: bool) -> Rows:
    yield ["GHZ on", "sites", "time (s)", "pulse (ns)"]
    side = 4 if quick else 32
    ways = partial(_on_chain, side**2, "ghz"), partial(_on_lattice, grid(side, side), 3, "ghz")
    for name, runs in zip(("the chain", "a square of transmons"), in_turns(1, *ways)):
        yield [name, side**2, timed(runs), lasts(runs)]


TABLES = registers, scaling
