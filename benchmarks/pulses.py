"""What a lab gets: durations, fidelities under loss, far targets and gates."""

from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip.core import gates as named

import qutip_igrape as ig
from tests import problems, reference

from .peers import fourier, our_gate
from .runs import Rows, Run, figures, in_turns, lasts, ours, timed


def _kept(runs: list[Run], c_ops: Any = None) -> str:
    """The median and the lowest fidelity under relaxation, by SciPy on QuTiP's Liouvillian."""
    found = []
    for result in (run.result for run in runs):
        device, dims = result._model.device, result.system.dims
        jumps = c_ops or reference.relaxation(dims, device.t1, device.t2, bool(device.isotopes))
        found.append(qutip.expect(reference.relaxed(result, jumps), result.target).real)
        assert result.noisy_fidelity is None or abs(result.noisy_fidelity - found[-1]) < 1e-6
    return f"{np.median(found):.4f} ({min(found):.4f})"


def durations(quick: bool) -> Rows:
    yield ["GHZ on", "default", "time (s)", '`"shortest"`', "time (s)"]
    sample, chain = ig.devices.nmr_sample, partial(ig.devices.transmon_chain, levels=2)
    for name, system, scale in (
        ("2 transmons, ns", problems.transmons(2), 1),
        ("3 transmons, ns", problems.transmons(3), 1),
        ("the chain of 4, ns", chain(4), 1),
        ("the chain of 6, ns", chain(6), 1),
        ("iodotrifluoroethylene, ms", sample("iodotrifluoroethylene"), 1e3),
        ("crotonic acid, ms", sample("crotonic-acid"), 1e3),
    )[: 1 if quick else None]:
        run = partial(ours, system, ig.targets.ghz(len(system.dims), levels=system.dims[0]))
        usual, least = in_turns(3, run, partial(run, evo_time="shortest"))
        yield [name, lasts(usual, scale), timed(usual), lasts(least, scale), timed(least)]


def losses(quick: bool) -> Rows:
    yield ["problem", "default keeps", "pulse", "with `c_ops` keeps", "pulse", "time (s)"]
    molecule, raman = ig.devices.nmr_sample("iodotrifluoroethylene"), problems.raman()
    for name, system, target, c_ops, scale in (
        ("Raman transfer past a lossy level", *raman.values(), 1),
        ("GHZ, 4 spins, ms", molecule, ig.targets.ghz(4), None, 1e3),
        ("GHZ, 3 transmons, ns", problems.transmons(3), ig.targets.ghz(3, levels=3), None, 1),
    )[: 1 if quick else None]:
        run = partial(ours, system, target)
        blind, aware = in_turns(3, run, partial(run, c_ops=c_ops or "device"))
        cells = (
            cell for runs in (blind, aware) for cell in (_kept(runs, c_ops), lasts(runs, scale))
        )
        yield [name, *cells, timed(aware)]


def cut_off(quick: bool) -> Rows:
    yield ["Fock 4, designed at cut-off 12", "pulse (ns)", "time (s)", "lowest at cut-off 30"]
    roomy, vacuum = problems.fock(4, 30), qutip.basis([30, 2], [0, 0])
    system = roomy["system"]
    for name, extra in (("default, which warns", None), ("`extra_levels=4`", 4)):
        (runs,) = in_turns(3, partial(ours, **problems.fock(4, 12), extra_levels=extra))
        finals = (
            reference.play(system.drift, system.controls, r.result.final_amps, r.result.dt, vacuum)
            for r in runs
        )
        lowest = min(abs(np.vdot(roomy["target"].full(), final)) ** 2 for final in finals)
        yield [name, lasts(runs), timed(runs), f"{lowest:.4f}"]


def far_targets(quick: bool) -> Rows:
    yield ["problem", "time (s)", "slowest (s)", "pulse", "longest"]
    for name, problem in (
        ("a pi pulse", problems.flip()),
        ("a flip in the lab frame", problems.lab_frame_flip()),
        ("Fock 6 in a cavity, ns", problems.fock(6, 20)),
        ("Fock 8 in a cavity, ns", problems.fock(8, 24)),
        ("a cat of 30 atoms", problems.atomic_cat()),
        ("a cat of spin 5, under 0.01 Jz^2", problems.weakly_twisted_cat()),
        ("a magnon across 30 sites", problems.transfer()),
        ("an NV centre and a 13C, us", problems.nv_centre()),
    )[: 2 if quick else None]:
        check = partial(reference.fidelity, initial=problem.get("initial"))
        (runs,) = in_turns(5, partial(ours, **problem, check=check))
        slowest, longest = np.max([(run.seconds, run.duration) for run in runs], axis=0)
        yield [name, timed(runs), figures(slowest), lasts(runs), figures(longest)]


def gates(quick: bool) -> Rows:
    yield ["gate", "time (s)", "pulse (ns)"]
    transmons, robust = problems.transmons, {"amp_scales": [0.9, 1, 1.1]}
    for name, system, gate, options in (
        ("CNOT, three levels", transmons(2), named.cnot(), {}),
        ("the same at 0.9999", transmons(2), named.cnot(), {"fid_err_targ": 1e-4}),
        ("Hadamard, three levels, drives off by 10%", transmons(1), named.snot(), robust),
        ("Toffoli, two levels", transmons(3, 2), named.toffoli(), {}),
        ("Fourier on 3 qubits, two levels", transmons(3, 2), fourier(3), {}),
        ("logical X of a binomial cavity code", *problems.binomial_code_flip().values(), {}),
    )[: 1 if quick else None]:
        (runs,) = in_turns(3, partial(our_gate, system, gate, **options))
        yield [name, timed(runs), lasts(runs)]


TABLES = durations, losses, cut_off, far_targets, gates
