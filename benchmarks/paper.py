"""The paper's comparisons: iGRAPE against GRAPE on our engine, at one duration, goal and bounds."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import qutip

import qutip_igrape as ig
from tests import reference

from .problems import CHAIN_SLOTS, MOLECULES, twelve_spins
from .runs import Rows, Run, folder, in_turns, median, ours, plot_times, ratio, timed

_AIDS = {}, {"guide": False, "polish": False}


def _heading(split: str, *first: str) -> list[str]:
    return [
        *first,
        f"`{split}` (s)",
        "`grape` (s)",
        "gain",
        "plain (s)",
        "plain `grape` (s)",
        "gain",
    ]


def _contest(
    system: Any, target: Callable[[int], Any], split: str, slots: Any, seeds: int, aids: Any = _AIDS
) -> list[list[Run]]:
    def run(strategy: str, num_tslots: Any, aid: dict[str, bool], seed: int) -> Run:
        return ours(
            system, target(seed), strategy=strategy, num_tslots=num_tslots, seed=seed, **aid
        )

    ways = (split, slots), ("grape", int(np.sum(slots)))
    return in_turns(seeds, *(partial(run, *way, aid) for aid in aids for way in ways))


def _cells(runs: list[list[Run]]) -> list[str]:
    pairs = zip(runs[::2], runs[1::2])
    cells = [cell for a, b in pairs for cell in (timed(a), timed(b), ratio(b, a))]
    return cells + ["not run"] * (6 - len(cells))


def _ghz(n: int) -> Callable[[int], Any]:
    return lambda _: ig.targets.ghz(n)


def chain(quick: bool) -> Rows:
    yield _heading("bisect", "qubits")
    sizes, times = range(2, 7 if quick else 13, 2), []
    for n in sizes:
        system, seeds = ig.devices.transmon_chain(n, levels=2), 3 if n > 6 else 7
        aids = _AIDS[: 1 if n > 10 else None]  # a plain run there takes many minutes
        runs = _contest(system, _ghz(n), "bisect", CHAIN_SLOTS[n], seeds, aids)
        times.append([median(own) for own in runs[:2]])
        yield [n, *_cells(runs)]
    slopes = [f"{np.polyfit(sizes, np.log10(own), 1)[0]:.3f}" for own in np.transpose(times)]
    curves = {name: list(zip(sizes, own)) for name, own in zip(("bisect", "grape"), zip(*times))}
    plot_times(folder(quick) / "chain.png", "qubits", curves)
    yield ["slope of log10(time)", *slopes, *[""] * 4]


def molecules(quick: bool) -> Rows:
    yield _heading("freeze", "spins", "slots")
    for n, (name, slots) in MOLECULES.items():
        system = ig.devices.nmr_sample(name, coupling="weak")
        for given in (slots, sum(slots))[: 1 + (n > 3)]:
            runs = _contest(system, _ghz(n), "freeze", given, 2 if quick else 7)
            yield [n, " + ".join(map(str, np.ravel(given))), *_cells(runs)]
    if not quick:
        runs = _contest(twelve_spins(), _ghz(12), "freeze", 10_000, 3, _AIDS[:1])
        yield [12, 10_000, *_cells(runs)]


def circuits(quick: bool) -> Rows:
    yield _heading("bisect` or `freeze", "register", "depth", "entropy (bits)")
    name, slots = MOLECULES[5]
    chain_of_8 = ig.devices.transmon_chain(8, levels=2), "bisect", CHAIN_SLOTS[8]
    for title, (system, split, given), side, depths in (
        ("8 qubits", chain_of_8, [0, 1, 2, 3], (1, 4, 8, 12)),
        (
            "5 spins",
            (ig.devices.nmr_sample(name, coupling="weak"), "freeze", slots),
            [0, 1, 2],
            (1, 5, 9),
        ),
    ):
        for depth in depths[: 1 if quick else None]:
            target = partial(ig.targets.random_circuit, len(system.dims), depth)
            bits = np.mean([qutip.entropy_vn(target(seed).ptrace(side), 2) for seed in range(3)])
            runs = _contest(system, target, split, given, 3)
            yield [title, depth, f"{abs(bits):.2f}", *_cells(runs)]


def experiment(quick: bool) -> Rows:
    yield ["pulse", "closed system", "lowest over RF scales", "simulated with T1 and T2"]
    name, slots = MOLECULES[4]
    system, target = ig.devices.nmr_sample(name, coupling="weak"), ig.targets.ghz(4)
    scan = np.linspace(0.95, 1.05, 11)
    for kind, scales in (("plain", None), ("robust", [0.95, 1, 1.05])):
        run = partial(ours, system, target, num_tslots=slots, amp_scales=scales)
        results = [run(seed=seed).result for seed in range(1 if quick else 3)]
        columns = (
            [result.fidelity for result in results],
            [min(reference.fidelity(r, target, amp_scale=s) for s in scan) for r in results],
            [ig.simulate(result).fidelity for result in results],
        )
        yield [kind, *(f"{np.median(column):.4f}" for column in columns)]


TABLES = chain, molecules, circuits, experiment
