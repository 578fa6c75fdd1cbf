"""Chains of atoms and of spins: on the ket, and on matrix product states."""

import math
import tracemalloc
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
import quimb.tensor as qtn
import qutip
from scipy import sparse
from scipy.special import jv

import qutip_igrape as ig
from qutip_igrape._engine.chain import ChainPropagator, ChainRun
from qutip_igrape._states.chain import ChainEnds, ChainModel, Outcome
from qutip_igrape._states.states import MPS
from tests import problems, reference

from .engine import medians
from .runs import Rows, figures, ours


def _on_mirror_pairs(result: ig.Result, target: Any) -> float:
    """By SciPy's sparse products and a Chebyshev series, on all states that mirroring keeps."""
    system, count = result.system, len(result.system.dims)
    mirrored = np.arange(2**count).reshape([2] * count).T.ravel()
    _, pair, sizes = np.unique(np.minimum(mirrored, np.arange(2**count)), False, True, True)
    basis = sparse.csr_array((sizes[pair] ** -0.5, (np.arange(2**count), pair)))
    drift, drive, detuning = (
        basis.T @ operator.to("csr").data_as("csr_matrix").real @ basis
        for operator in (system.drift, *system.controls)
    )
    ket = np.eye(1, len(sizes), dtype=complex)[0]
    for (rabi, delta), slots in reference.runs(result.final_amps):
        diagonal = drift.diagonal() + delta * detuning.diagonal()
        middle, radius = (
            diagonal.min() + np.ptp(diagonal) / 2,
            (np.ptp(diagonal) + count * rabi) / 2,
        )
        twice = sparse.csr_array(2 / radius * (rabi * drive + sparse.diags(diagonal - middle)))
        series = jv(np.arange(500), radius * slots * result.dt)
        last, term, ket = ket, twice @ ket / 2, series[0] * ket
        for order in range(1, np.flatnonzero(abs(series) > 1e-10).max() + 1):
            ket += 2 * (-1j) ** order * series[order] * term
            last, term = term, twice @ term - last
    return abs(np.vdot(basis.T @ target.full().ravel(), ket)) ** 2


def atoms(quick: bool) -> Rows:
    yield ["atoms", "fidelity", "iterations", "time (s)"]
    for count in (14,) if quick else (14, 16, 18, 20):
        options = {"fid_err_targ": 0.03, "num_cpus": 2, "max_wall_time": 1200, "seed": 0}
        run = ours(**problems.atom_chain(count), check=_on_mirror_pairs, **options)
        iterations = sum(len(step.cost_history) - 1 for step in run.result.steps)
        yield [count, f"{run.fidelity:.4f}", iterations, figures(run.seconds)]


def long_chains(quick: bool) -> Rows:
    yield ["problem", "goal", "fidelity", "last bond", "iterations", "time (s)"]
    for title, count, evo_time, is_cat, goal in (
        ("the cat on 32 atoms, in 2.5 us", 32, 2.5, True, 0.93),
        ("alternating order on 51, with no shifts, in 3 us", 51, 3.0, False, 0.85),
        ("the cat on 40 atoms, in 2.5 us", 40, 2.5, True, 0.85),
    )[: 0 if quick else None]:
        system = problems.atom_line(count, has_shifts=is_cat)
        target = qtn.MPS_computational_state(("10" * count)[:count])
        if is_cat:
            target = (target + qtn.MPS_computational_state("01" * (count // 2))) / np.sqrt(2)
        options = {"evo_time": evo_time, "fid_err_targ": 1 - goal, "num_cpus": 1, "seed": 0}
        result = ig.optimize_state_igrape(system, target, max_wall_time=300, **options)
        found = f"{result.fidelity:.4f} ± {result.fidelity_uncertainty:.4f}"
        (step,) = result.steps
        effort = step._record["bond"], len(step.cost_history), figures(result.wall_time)
        yield [title, goal, found, *effort]


def square_array(quick: bool) -> Rows:
    """Van der Waals couplings between all pairs, 8 MHz between neighbours. Time is in us."""
    yield ["checkerboard on", "fidelity", "pulse (us)", "last bond", "iterations", "time (s)"]
    side = 3 if quick else 5
    places = list(np.ndindex(side, side))
    n = qutip.num(2)
    drift = [
        (2 * np.pi * 8 / math.dist(places[i], places[j]) ** 6 * (n & n), (i, j))
        for i, j in combinations(range(side**2), 2)
    ]
    lasers = [[(own, i) for i in range(side**2)] for own in (qutip.sigmax() / 2, -n)]
    bounds = 2 * np.pi * np.array([[0, -10], [2.5, 10]])
    system = ig.ControlSystem.from_terms([2] * side**2, drift, lasers, (), *bounds)
    board = qtn.MPS_computational_state("".join(str((r + c + 1) % 2) for r, c in places))
    result = ig.optimize_state_igrape(system, board, fid_err_targ=0.1, num_cpus=1, seed=0)
    found = f"{result.fidelity:.4f} ± {result.fidelity_uncertainty:.4f}"
    effort = result.steps[0]._record.get("bond", "-"), result.num_iter, figures(result.wall_time)
    yield [f"{side} x {side} atoms", found, figures(result.evo_time), *effort]


def ground_state(quick: bool) -> Rows:
    yield ["Ising spins", "energy", "by DMRG", "time (s)"]
    count = 12 if quick else 40
    options = {"max_bond": 24, "num_cpus": 1, "seed": 0}
    result = ig.optimize_expectation(**problems.ising_ramp(count), **options)
    builder = qtn.SpinHam1D(S=1 / 2)
    builder += -4.0, "X", "X"
    builder += -2 * problems.ISING_FIELD, "Z"
    dmrg = qtn.DMRG2(builder.build_mpo(count), bond_dims=[8, 16, 32], cutoffs=1e-10)
    dmrg.solve(tol=1e-8)
    found = f"{result.expectation:.3f} ± {result.expectation_uncertainty:.3f}"
    yield [count, found, f"{np.real(dmrg.energy):.3f}", figures(result.wall_time)]


def _passage(duration: float, slots: int = 50) -> tuple[np.ndarray, np.ndarray]:
    """The drive rises and falls while the detuning crosses the transition."""
    times = (np.arange(slots) + 0.5) / slots
    drive = 5 * np.minimum(8 * np.minimum(times, 1 - times), 1)
    amps = 2 * np.pi * np.column_stack([drive, 18 * (2 * times - 1)])
    return amps, np.full(slots, duration / slots)


def _neighbours_only(count: int, duration: float) -> ChainEnds:
    """quimb's TEBD takes no couplings that reach further."""
    number = qutip.num(2)
    drift = [(2 * np.pi * 24 * (number & number), (site, site + 1)) for site in range(count - 1)]
    drives = [[(own, site) for site in range(count)] for own in (qutip.sigmax() / 2, -number)]
    system = ig.ControlSystem.from_terms([2] * count, drift, drives)
    return _from_the_ground(system, duration)


def _from_the_ground(system: ig.ControlSystem, duration: float) -> ChainEnds:
    count = len(system.dims)
    ground = MPS.product([np.eye(2)[0]] * count)
    ordered = MPS.product([np.eye(2)[1 - site % 2] for site in range(count)])
    return ChainEnds(ChainModel(system._model, duration), ground, ordered)


def _by_tebd(count: int, pulse: Any, bond: int, steps_per_slot: int) -> list[np.ndarray]:
    state = qtn.MPS_computational_state("0" * count, dtype=complex)
    number, x = np.diag([0.0, 1.0]), qutip.sigmax().full().real
    for (rabi, detuning), tau in zip(*pulse):
        pairs, own = 2 * np.pi * 24 * np.kron(number, number), rabi * x / 2 - detuning * number
        splits = {"max_bond": bond, "cutoff": 1e-12}
        tebd = qtn.TEBD(state, qtn.LocalHam1D(count, pairs, own), split_opts=splits, progbar=False)
        tebd.update_to(tau, dt=tau / steps_per_slot * (1 + 1e-9), order=2)
        state = tebd.pt
    state.normalize()
    state.permute_arrays("lpr")
    first, *middle, last = state.arrays
    return [first[None], *middle, last[..., None]]


def _gradient(count: int) -> tuple[Any, float]:
    """One gradient at bond 8, as a function; and the most megabytes that its first call takes."""
    ends = _from_the_ground(problems.atom_line(count, has_shifts=False), 1.1)
    tracemalloc.start()
    propagator = ChainPropagator(ends.line.chain(200, 0.02), *ends.packed(8), lambda: None, 1)

    def gradient() -> np.ndarray:
        return propagator.gradient(propagator.propagate(np.zeros(2), *_passage(1.1), True))

    gradient()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return gradient, peak


def chain_engine(quick: bool) -> Rows:
    yield ["what", "first", "second", "ratio"]
    count, duration = (12 if quick else 32), 2.5
    ends, pulse = _neighbours_only(count, duration), _passage(duration)

    def ours(bond: int, steps: int) -> list[np.ndarray]:
        line = replace(ends.line)  # so that it builds its operator afresh
        run = ChainRun(line.chain(steps, 1e-4), *pulse, lambda: None)
        return ends.outcome(run, bond).final

    truth = Outcome(0.0, ours(32, 6000))
    theirs = partial(_by_tebd, count, pulse, 12, 12)
    allowed = truth.distance(Outcome(0.0, theirs()))
    settings = sorted(
        product((8, 12, 16, 24), range(400, 2001, 100)), key=lambda s: s[0] ** 2 * s[1]
    )
    errors = ((own, truth.distance(Outcome(0.0, ours(*own)))) for own in settings)
    setting, error = next(found for found in errors if found[1] <= allowed)
    slow, fast = medians(1, theirs, partial(ours, *setting))
    title = (
        f"seconds for {count} atoms: quimb's TEBD, off by {allowed:.1e}, and ours, by {error:.1e}"
    )
    yield [title, figures(slow), figures(fast), f"{figures(slow / fast)}x"]
    (long, long_peak), (short, short_peak) = _gradient(200), _gradient(20)
    for title, (first, second) in (
        ("seconds for a gradient at bond 8: on 200 atoms, and on 20", medians(5, long, short)),
        ("its megabytes", (long_peak, short_peak)),
    ):
        yield [title, figures(first), figures(second), f"{figures(first / second)}x"]


TABLES = atoms, long_chains, square_array, ground_state, chain_engine
