"""Independent simulations of a result's pulse: SciPy and QuTiP only, nothing of the engine."""

from functools import reduce
from itertools import groupby, pairwise

import numpy as np
import qutip
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

FREQUENCY_GHZ = [4.978, 4.183, 5.192, 4.352, 5.11, 4.226, 5.03, 4.3, 5.142, 4.14, 4.996, 4.26]
ANHARMONICITY_MHZ = [-248, -204, -246, -203, -247, -202, -246, -203, -244, -203, -246, -201]


def runs(rows):
    """Each run of equal rows, as (row, length)."""
    return [(row, len(list(same))) for row, same in groupby(map(tuple, rows))]


def play(drift, operators, amps, dt, ket):
    """The ket after ``drift + amps[k] . operators`` in each slot; all given as Qobjs."""
    ket = ket.full().ravel()
    if len(ket) <= 32:
        drift, *operators = (operator.full() for operator in (drift, *operators))
    else:
        drift, *operators = (op.to("csr").data_as("csr_matrix") for op in (drift, *operators))
    for row, slots in runs(amps):
        exponent = sum((u * op for u, op in zip(row, operators) if u), drift) * (-1j * dt * slots)
        ket = expm(exponent) @ ket if len(ket) <= 32 else expm_multiply(exponent, ket)
    return ket


def arriving(result, lines=None, amp_scale=1.0):
    """What is sent, convolved with the lines: the rows [step, control or coupler], and the step."""
    sent = [amp_scale * result.final_amps, result.coupler_amps]
    if lines is None:
        return np.hstack(sent), result.dt
    responses = [np.ones(1) if r is None else r for r in (lines.response, lines.coupler_response)]
    steps, seen = lines.oversample * result.num_tslots + max(map(len, responses)) - 1, []
    for samples, taps in zip(sent, responses):
        held, signal = samples.repeat(lines.oversample, axis=0), np.zeros((steps, samples.shape[1]))
        for delay, tap in enumerate(taps):
            signal[delay : delay + len(held)] += held @ tap.T if tap.ndim == 2 else held * tap
        seen.append(signal)
    return np.hstack(seen), result.dt / lines.oversample


def virtual_z(result, system=None):
    """The diagonal of the rotations that follow the pulse."""
    dims = (system or result.system).dims
    levels = np.indices(dims).reshape(len(dims), -1)
    return np.exp(-1j * getattr(result, "phases", np.zeros(len(levels))) @ levels)


def final_ket(result, initial, *, system=None, drift=None, amp_scale=1.0, lines=None):
    system = system or result.system
    played = system.drift if drift is None else drift, system.controls + system.couplers
    return virtual_z(result, system) * play(*played, *arriving(result, lines, amp_scale), initial)


def fidelity(result, target, initial=None, **member):
    """On the full state."""
    if initial is None:
        initial = type(target)(np.eye(target.shape[0], 1))
    return abs(np.vdot(target.full(), final_ket(result, initial, **member))) ** 2


def gate_fidelity(result, pairs, amp_scale=1.0, **member):
    finals = (final_ket(result, ket, amp_scale=amp_scale, **member) for ket, _ in pairs)
    return abs(np.mean([np.vdot(aim.full(), ket) for (_, aim), ket in zip(pairs, finals)])) ** 2


def spin_fidelities(result, target, scales, offsets):
    """[scale, offset], for one spin from level 0, with its x and y drives in cycles."""
    kets, paulis = np.eye(2)[0, :, None], [p.full() for p in qutip.jmat(0.5)]
    for x, y in result.final_amps:
        drives = np.multiply.outer(scales, x * paulis[0] + y * paulis[1])[:, None]
        energies, vectors = np.linalg.eigh(drives - np.multiply.outer(offsets, paulis[2]))
        phases = np.exp(-2j * np.pi * result.dt * energies)[..., None]
        kets = vectors @ (phases * (vectors.conj().swapaxes(2, 3) @ kets))
    return abs(kets[..., 0] @ target.full().ravel().conj()) ** 2


def pairs_of(gate, dims):
    """The basis kets of each site's levels 0 and 1, and their images."""
    kets = [qutip.basis(list(dims), list(bits)) for bits in np.ndindex(*[2] * len(dims))]
    images = [sum(complex(c) * ket for c, ket in zip(column, kets)) for column in gate.full().T]
    return list(zip(kets, images))


def relaxed(result, c_ops, initial=None, lines=None, operators=None):
    """The final density matrix, by SciPy's exponential of QuTiP's Liouvillian."""
    system = result.system
    drift, driven = operators or (system.drift, system.controls + system.couplers)
    initial = qutip.basis(list(system.dims), [0] * len(system.dims)) if initial is None else initial
    state = qutip.operator_to_vector(initial.proj() if initial.isket else initial).full()
    drift = drift if drift.issuper else qutip.liouvillian(drift)
    parts = [sum((c if c.issuper else qutip.lindblad_dissipator(c) for c in c_ops), drift)]
    parts += map(qutip.liouvillian, driven)
    fixed, *parts = (part.to("csr").data_as("csr_matrix") for part in parts)
    rows, dt = arriving(result, lines)
    for row, slots in runs(rows):
        generator = sum((u * part for u, part in zip(row, parts) if u), fixed)
        state = expm_multiply(generator * (slots * dt), state)
    turn = virtual_z(result)
    density = turn[:, None] * state.reshape(len(turn), -1).T * turn.conj()
    return qutip.Qobj(density, dims=system.controls[0].dims)


def relaxation(dims, t1, t2, spins=False):
    """Transmons decay downwards; spins flip both ways."""
    c_ops = []
    for site, (levels, long, short) in enumerate(zip(dims, t1, t2)):
        a = qutip.destroy(levels)
        jumps = [a / np.sqrt(2), a.dag() / np.sqrt(2)] if spins else [a]
        own = [jump / np.sqrt(long) for jump in jumps] + [
            np.sqrt(2 / short - 1 / long) * a.dag() * a
        ]
        c_ops += [qutip.expand_operator(op, list(dims), site) for op in own]
    return c_ops


def chain_operators(n, levels=2, frame="common", coupling=0.1):
    """The chain from the paper's equation: each site's drift, the two drives, and the coupler."""
    a = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    number = a.T @ a
    frequencies, anharmonicities = np.resize(FREQUENCY_GHZ, n), np.resize(ANHARMONICITY_MHZ, n)
    detunings = (frequencies - frequencies.mean()) * (frame == "common")
    drifts = [
        2 * np.pi * (detuning * number + anharmonicity / 2e3 * (number @ number - number))
        for detuning, anharmonicity in zip(detunings, anharmonicities)
    ]
    coupler = 2 * np.pi * coupling * (np.kron(a.T, a) + np.kron(a, a.T))
    return drifts, (a + a.T, 1j * (a - a.T)), coupler


def chain_fidelity(result, target, levels=2, frame="common", coupling=0.1):
    """Play a chain's pulse forward on a matrix product state; `target` is one of quimb's."""
    n, dt = target.L, result.time[1] - result.time[0]
    drifts, drives, coupler = chain_operators(n, levels, frame, coupling)
    tensors = [np.eye(levels, dtype=complex)[0].reshape(1, levels, 1) for _ in range(n)]

    def placed(operator, first, size):
        before = np.eye(levels**first)
        return reduce(
            np.kron, [before, operator, np.eye(levels**size // len(before) // len(operator))]
        )

    def unitary(first, stop, amps):
        size = stop - first
        if size == 1 and not amps.any():
            return np.diag(np.exp(-1j * dt * len(amps) * drifts[first].diagonal()))
        static = sum(placed(drifts[first + j], j, size) for j in range(size))
        static = static + sum(placed(coupler, j, size) for j in range(size - 1))
        operators = np.array([placed(drive, j, size) for j in range(size) for drive in drives])
        total = np.eye(levels**size)
        for row, slots in runs(amps):
            total = expm(-1j * dt * slots * (static + np.tensordot(row, operators, 1))) @ total
        return total

    start = 0
    for switches, slots in runs(result.coupler_amps.astype(np.int8)):
        cuts = [0, *(bond + 1 for bond in range(n - 1) if not switches[bond]), n]
        for first, stop in pairwise(cuts):
            amps = result.final_amps[start : start + slots, 2 * first : 2 * stop]
            fused = reduce(lambda a, b: np.tensordot(a, b, 1), tensors[first:stop])
            left, right = fused.shape[0], fused.shape[-1]
            fused = unitary(first, stop, amps) @ fused.reshape(left, -1, right)
            for site in range(first, stop - 1):
                u, s, vh = np.linalg.svd(fused.reshape(left * levels, -1), full_matrices=False)
                keep = s > 1e-13 * s[0]
                tensors[site] = u[:, keep].reshape(left, levels, -1)
                fused, left = s[keep, None] * vh[keep], keep.sum()
            tensors[stop - 1] = fused.reshape(left, levels, right)
        start += slots

    arrays = [tensors[0][0], *tensors[1:-1], tensors[-1][..., 0]]
    played = type(target)(arrays, shape="lpr")
    return abs(target.H @ played) ** 2 / abs(target.H @ target)


def meets_the_goal_but_for_losses(result):
    """Many tests give losses that are far above the goal, to see how low they get."""
    is_lossy = result.noisy_fidelity is not None
    return result.goal_achieved or (
        is_lossy and result.termination_reason.startswith("Goal not met: under ")
    )


def agrees(result, independent, least=0.997):
    """Assert that a result is true, good enough and inside its bounds."""
    assert abs(result.fidelity - independent) < min(1e-6, (1 - least) / 100)
    assert independent >= least
    assert meets_the_goal_but_for_losses(result)
    system = result.system
    assert (result.final_amps >= system.amp_lbound).all()
    assert (result.final_amps <= system.amp_ubound).all()
