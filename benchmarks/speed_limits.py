"""Problems whose shortest duration is known, from theory or from long searches."""

from typing import Any

import numpy as np
import qutip

import qutip_igrape as ig

from .peers import our_gate
from .runs import Rows, figures, ours

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


def _bounded(drift: Any, controls: Any, bound: float, lower: float | None = None) -> Any:
    return ig.ControlSystem(drift, controls, (), -bound if lower is None else lower, bound)


def _spins(count: int, drift: Any, bound: float) -> Any:
    """Each with its own fields, in Hz."""
    fields = [(np.pi * operator, site) for site in range(count) for operator in (X, Y)]
    return ig.ControlSystem.from_terms([2] * count, drift, fields, (), -bound, bound)


def _carbons() -> Any:
    shifts = [(np.pi * hertz * Z, k) for k, hertz in enumerate([-7100, -3300, 900, 4200, 8000])]
    bonds = [(np.pi * j / 2 * (Z & Z), (k, k + 1)) for k, j in enumerate([41, 70, 72, 55])]
    fields = [[(np.pi * operator, site) for site in range(5)] for operator in (X, Y)]
    return ig.ControlSystem.from_terms([2] * 5, shifts + bonds, fields, (), -1e4, 1e4)


def _problems() -> dict[str, tuple[Any, Any, Any, float]]:
    """By name: how to solve it, the system, the target, and the shortest duration known."""
    jx, jy, jz = qutip.jmat(10)
    lasers = [qutip.projection(3, k, k + 1) + qutip.projection(3, k + 1, k) for k in (0, 1)]
    ising = [(np.pi / 2 * (Z & Z), pair) for pair in ((0, 1), (1, 2))]
    quarter = qutip.expand_operator(qutip.gates.rx(np.pi / 2), [2] * 5, 2)
    return {
        "A weakly driven flip in the lab frame": (
            ours,
            _bounded(Z / 2, [X / 2], 0.05),
            qutip.basis(2, 1),
            98.7,
        ),
        "Transfer in a lambda system": (
            ours,
            _bounded(qutip.qzero(3), lasers, 1, 0),
            qutip.basis(3, 2),
            2.22,
        ),
        "A Dicke state of 20 atoms": (
            ours,
            _bounded(jz**2, [jx, jy], 50),
            qutip.basis(21, 10),
            0.657,
        ),
        "A Hadamard on a singlet-triplet qubit": (
            our_gate,
            _bounded(X / 2, [Z / 2], 5, 0),
            qutip.gates.snot(),
            1.66,
        ),
        "SWAP on chloroform": (
            our_gate,
            _spins(2, [(np.pi * 215 / 2 * (Z & Z), (0, 1))], 1e4),
            qutip.gates.swap(),
            1.5 / 215,
        ),
        "A ZZZ rotation of three spins": (
            our_gate,
            _spins(3, ising, 50),
            (-0.25j * np.pi * (Z & Z & Z)).expm(),
            0.866,
        ),
        "A selective 90 on one of five carbons": (our_gate, _carbons(), quarter, 5e-4),
    }


def speed_limits(quick: bool) -> Rows:
    yield ["problem", "shortest known", "default", "time (s)", '`"shortest"`', "time (s)"]
    for name, (solve, system, target, known) in list(_problems().items())[: 2 if quick else None]:
        cells = []
        for duration in (None, "shortest"):
            run = solve(system, target, evo_time=duration, seed=0)
            cells += [f"{run.duration / known:.2f}x" if run.success else "-", figures(run.seconds)]
        yield [name, figures(known), *cells]


TABLES = (speed_limits,)
