"""Every row of the benchmark. All that a row compares is measured in one process, in turns."""

import platform
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import qutip
from llvmlite.binding import get_host_cpu_name
from threadpoolctl import threadpool_limits

import qutip_igrape as ig
from tests import reference

from . import engine
from .problems import CHAIN_SLOTS, MOLECULES, Run, ours, stock

Runs = dict[str, Any]
AIDS = {"aided": {}, "plain": {"guide": False, "polish": False}}
#: Stock qtrl's starting amplitudes, as fractions of the bound.
FRACTIONS = (1.0, 0.3, 0.1)
HARDWARE = {"levels": 3, "frame": "resonant", "coupling": 0.02}


def _contest(
    system: Any, targets: Callable[[int], Any], slots: list[int], split: str, aids: str, seeds: int
) -> Runs:
    """The paper's strategy against GRAPE on our engine, at the same duration and aids."""
    runs: Runs = {split: [], "grape": []}
    for seed in range(seeds):
        for strategy, num_tslots in ((split, slots), ("grape", sum(slots))):
            options = {"strategy": strategy, "num_tslots": num_tslots, **AIDS[aids]}
            runs[strategy].append(ours(system, targets(seed), seed=seed, **options))
    return runs


def chain(n: int, aids: str, seeds: int) -> Runs:
    system, target = ig.devices.transmon_chain(n), ig.targets.ghz(n)
    return _contest(system, lambda _: target, CHAIN_SLOTS[n], "bisect", aids, seeds)


def molecule(n: int, aids: str, seeds: int) -> Runs:
    name, slots = MOLECULES[n]
    return _contest(
        ig.devices.nmr_sample(name), lambda _: ig.targets.ghz(n), slots, "freeze", aids, seeds
    )


def circuit(n: int, depth: int, aids: str, seeds: int) -> Runs:
    if n == 8:
        system, slots, split, side = (
            ig.devices.transmon_chain(8),
            CHAIN_SLOTS[8],
            "bisect",
            range(4),
        )
    else:
        system, slots = ig.devices.nmr_sample(MOLECULES[5][0]), MOLECULES[5][1]
        split, side = "freeze", range(3)
    targets = partial(ig.targets.random_circuit, n, depth)
    entropy = [qutip.entropy_vn(targets(seed).ptrace(list(side)), 2) for seed in range(seeds)]
    return _contest(system, targets, slots, split, aids, seeds) | {"entropy": np.mean(entropy)}


def against_stock(n: int, seeds: int, limit: float = 1200) -> Runs:
    """Stock qtrl tries each starting amplitude on seed 0, and keeps the best for the rest."""
    system, target = ig.devices.transmon_chain(n), ig.targets.ghz(n)
    trials: dict[float, Run] = {}
    for fraction in FRACTIONS:
        to_beat = min((run["seconds"] for run in trials.values() if run["success"]), default=limit)
        trials[fraction] = stock(n, fraction, 0, to_beat)
    best = min(trials, key=lambda f: (not trials[f]["success"], trials[f]["seconds"]))
    runs: Runs = {"stock": [], "bisect": [], "fraction": best}
    for seed in range(seeds):
        runs["stock"].append(stock(n, best, seed, limit) if seed else trials[best])
        runs["bisect"].append(
            ours(system, target, seed=seed, strategy="bisect", num_tslots=CHAIN_SLOTS[n])
        )
    return runs


def largest_bisection(seeds: int) -> Runs:
    system, target = ig.devices.transmon_chain(14), ig.targets.ghz(14)
    options = {"strategy": "bisect", "num_tslots": CHAIN_SLOTS[14], "max_wall_time": 3600}
    return {"bisect": [ours(system, target, seed=seed, **options) for seed in range(seeds)]}


def sweep_against_bisect(seeds: int) -> Runs:
    system, target = ig.devices.transmon_chain(12), ig.targets.ghz(12)
    runs: Runs = {"bisect": [], "sweep": []}
    for seed in range(seeds):
        for strategy, slots in (("bisect", CHAIN_SLOTS[12]), ("sweep", 1900)):
            runs[strategy].append(
                ours(system, target, seed=seed, strategy=strategy, num_tslots=slots)
            )
    return runs


def sweep_by_size(sizes: tuple[int, ...], seeds: int) -> Runs:
    runs: Runs = {str(n): [] for n in sizes}
    problems = {n: (ig.devices.transmon_chain(n), ig.targets.ghz(n, mps=True)) for n in sizes}
    for seed in range(seeds):
        for n, problem in problems.items():
            runs[str(n)].append(ours(*problem, reference.chain_fidelity, seed=seed))
    return runs


def _long_target(name: str, n: int, seed: int) -> Any:
    import quimb.tensor as qtn

    if name == "rank4":
        return qtn.MPS_rand_state(n, 4, dtype=complex, seed=seed)
    if name == "ising":
        # quimb's spin operators are half the Pauli matrices: this is -sum(ZZ) - sum(X), critical.
        dmrg = qtn.DMRG2(qtn.MPO_ham_ising(n, j=-4, bx=2), bond_dims=[8, 16, 32], cutoffs=1e-10)
        dmrg.solve(tol=1e-8)
        return dmrg.state
    return getattr(ig.targets, name)(n, mps=True)


def sweep_target(name: str, n: int, seeds: int) -> Runs:
    system, check = ig.devices.transmon_chain(n), reference.chain_fidelity
    return {"runs": [ours(system, _long_target(name, n, s), check, seed=s) for s in range(seeds)]}


def transmons(n: int, bandwidth: float | None, seeds: int) -> Runs:
    system = ig.devices.transmon_chain(n, max_drive=0.05, **HARDWARE)
    target, check = (
        ig.targets.ghz(n, levels=3, mps=True),
        partial(reference.chain_fidelity, **HARDWARE),
    )
    return {
        "runs": [ours(system, target, check, seed=s, bandwidth=bandwidth) for s in range(seeds)]
    }


def two_spins(seeds: int) -> Runs:
    system = ig.devices.nmr_sample(MOLECULES[2][0])
    return {
        "runs": [ours(system, ig.targets.ghz(2), seed=s, strategy="freeze") for s in range(seeds)]
    }


def four_spins(seeds: int) -> Runs:
    """The paper's experiment: the lowest fidelity over RF scales, and that with T1 and T2."""
    name, slots = MOLECULES[4]
    system, target, runs = ig.devices.nmr_sample(name), ig.targets.ghz(4), {}
    for kind, scales in (("plain", None), ("robust", [0.95, 1, 1.05])):
        optimize = partial(
            ig.optimize_state_igrape, system, target, num_tslots=slots, amp_scales=scales
        )
        results = [optimize(seed=seed) for seed in range(seeds)]
        scan = np.linspace(0.95, 1.05, 21)
        runs[kind] = {
            "nominal": [result.fidelity for result in results],
            "lowest": [
                min(reference.fidelity(r, target, amp_scale=s) for s in scan) for r in results
            ],
            "relaxed": [ig.simulate(result).fidelity for result in results],
        }
    return runs


#: Each row's function, and its number of seeds.
ROWS: dict[str, tuple[Callable[[int], Runs], int]] = {
    **{
        f"gradient-{n}": (partial(engine.gradient, n, k), 5)
        for n, k in ((4, 1000), (6, 1400), (8, 10))
    },
    "kernel": (engine.kernel, 5),
    **{f"slots-{n}": (partial(engine.slot_scaling, n, 200), 5) for n in (4, 8, 12)},
    "startup": (engine.startup, 5),
    **{f"cores-{n}": (partial(engine.cores, n), 5 if n == 12 else 9) for n in (4, 8, 12)},
    **{f"stock-{n}": (partial(against_stock, n), 3 if n == 6 else 5) for n in (2, 4, 6)},
    **{
        f"chain-{n}-{a}": (partial(chain, n, a), 3 if n == 12 else 5)
        for n in range(2, 13, 2)
        for a in AIDS
    },
    "bisect-14": (largest_bisection, 1),
    **{f"molecule-{n}-{a}": (partial(molecule, n, a), 5) for n in MOLECULES for a in AIDS},
    "two-spins": (two_spins, 5),
    **{
        f"circuit-8-{d}-{a}": (partial(circuit, 8, d, a), 5)
        for d in (1, 2, 4, 6, 8, 12)
        for a in AIDS
    },
    **{f"circuit-5-{d}-{a}": (partial(circuit, 5, d, a), 5) for d in (1, 3, 5, 7, 9) for a in AIDS},
    "sweep-12": (sweep_against_bisect, 5),
    "sweep-sizes": (partial(sweep_by_size, (10, 20, 50, 100)), 5),
    **{
        f"long-{name}-{n}": (partial(sweep_target, name, n), 1 if n == 1000 else 5)
        for name, n in (("w", 50), ("cluster", 50), ("rank4", 30), ("ising", 30), ("ghz", 1000))
    },
    **{
        f"transmons-{n}-{b}": (partial(transmons, n, b / 1e3 or None), 5)
        for n in (4, 20)
        for b in (0, 200)
    },
    "four-spins": (four_spins, 5),
}
QUICK = [
    "gradient-4",
    "kernel",
    "slots-4",
    "stock-2",
    *(f"{row}-aided" for row in ("chain-2", "chain-4", "chain-6", "molecule-4", "circuit-5-3")),
    "chain-4-plain",
    "long-cluster-50",
]


def measure(name: str, quick: bool) -> Runs:
    function, seeds = ROWS[name]
    with threadpool_limits(1):
        ig.optimize_state_igrape(ig.devices.transmon_chain(3), ig.targets.ghz(3), seed=0)  # warm up
        measured = function(2 if quick else seeds)
    packages = ("numpy", "scipy", "numba", "qutip", "qutip-qtrl")
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    software = f"Python {platform.python_version()}, {versions}, compiled for {get_host_cpu_name()}"
    return measured | {"software": software}
