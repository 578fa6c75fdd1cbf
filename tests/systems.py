"""Small systems and shorthands that many tests share."""

import numpy as np
import qutip

import qutip_igrape as ig
import reference

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
EXCHANGE = (qutip.tensor(X, X) + qutip.tensor(Y, Y)) / 2
ghz = ig.targets.ghz


def chain(n, levels=2, *arguments, **keywords):
    """The paper's, which has two levels."""
    return ig.devices.transmon_chain(n, levels, *arguments, **keywords)


def line(n):
    return [(i, i + 1) for i in range(n - 1)]


def qubits(n, bonds=None, *, field=Z, always_on=False, undriven=(), bound=2.0):
    own = [(0.3 * (1 + i % 3) * field, i) for i in range(n)]
    couplings = [(EXCHANGE, bond) for bond in (line(n) if bonds is None else bonds)]
    controls = [(op, i) for i in range(n) if i not in undriven for op in (X, Y)]
    drift, couplers = (own + couplings, []) if always_on else (own, couplings)
    return ig.ControlSystem.from_terms([2] * n, drift, controls, couplers, bound and -bound, bound)


def random_ket(dims, seed):
    vector = np.random.default_rng(seed).normal(size=(int(np.prod(dims)), 2)) @ [1, 1j]
    return qutip.Qobj(vector, dims=[list(dims), [1] * len(dims)]).unit()


def solved(system, target, initial=None, **options):
    """A result that an independent simulation has confirmed."""
    result = ig.optimize_state_igrape(system, target, initial, **({"seed": 0} | options))
    least = 1 - options.get("fid_err_targ", 3e-3)
    found = reference.fidelity(result, target, initial, lines=options.get("electronics"))
    reference.agrees(result, found, least)
    return result


def truthful(result, target, initial=None):
    """Assert that a result, whether or not it met its goal, reports its pulse's fidelity."""
    assert abs(result.fidelity - reference.fidelity(result, target, initial)) < 1e-8
    return result
