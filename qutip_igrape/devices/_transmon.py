"""Transmons with switchable couplers: the paper's chain, and any lattice."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
import qutip

from .._inputs.system import ControlSystem
from .._model.model import Device
from .._runtime import checks, memory

_FREQUENCY_GHZ = (4.978, 4.183, 5.192, 4.352, 5.11, 4.226, 5.03, 4.3, 5.142, 4.14, 4.996, 4.26)
_ANHARMONICITY_MHZ = (-248, -204, -246, -203, -247, -202, -246, -203, -244, -203, -246, -201)
_T1_US = (40.1, 34.7, 30.8, 43.2, 31.8, 34.3, 46.5, 38.1, 32.2, 54.6, 29.6, 30.3)
_T2_US = (7.9, 1.5, 6.3, 2.4, 4.9, 2.7, 6.8, 2.3, 5.1, 3.5, 5.9, 3.0)


@checks.spelling
def transmon_chain(
    n: int, levels: int = 3, frame: str = "common", coupling: float = 0.1, max_drive: float = 0.5
) -> ControlSystem:
    """The paper's chain; past 12 sites its table repeats. Time is in ns, amplitudes in rad/ns.

    Site j has the controls ``a + a.dag()`` and ``1j * (a - a.dag())``, numbered 2j and 2j + 1.
    The default `coupling` and `max_drive` make the paper's durations reachable, and are stronger
    than today's hardware.

    Parameters
    ----------
    n : int
        Number of transmons.
    levels : int
        Levels of each. The paper has 2, which makes ideal qubits: a pulse for those fails on
        transmons.
    frame : {"common", "resonant"}
        One frame that rotates at the mean frequency, or qubits tuned into resonance with it.
    coupling : float
        Exchange coupling g / 2 pi of each coupler, in GHz.
    max_drive : float
        Bound on each quadrature / 2 pi, in GHz.
    """
    n = checks.integer("n", n)
    frame = checks.choice("frame", frame, ("common", "resonant"))
    return _transmons(n, pairwise(range(n)), levels, frame, coupling, max_drive, 0.0)


@checks.spelling
def transmon_lattice(
    edges: Iterable[Sequence[int]],
    levels: int = 3,
    coupling: float = 0.02,
    max_drive: float = 0.05,
    zz: float = 0.0,
) -> ControlSystem:
    """Transmons tuned into resonance, with a switchable coupler on each of `edges`, in that order.

    The sites are 0 to the highest in `edges`. Units, controls, anharmonicities, T1 and T2 are those
    of `transmon_chain`. `zz`, in GHz, adds an always-on ``2 pi zz n_i n_j`` on every edge.
    """
    bonds, n = checks.edges("edges", edges)
    if checks.reals("zz", zz).ndim:
        raise TypeError(f"zz must be one number, in GHz, but got {checks.brief(zz)}.")
    return _transmons(n, bonds, levels, "resonant", coupling, max_drive, float(zz))


def _transmons(
    n: int,
    edges: Iterable[tuple[int, int]],
    levels: int,
    frame: str,
    coupling: float,
    max_drive: float,
    zz: float,
) -> ControlSystem:
    levels = checks.integer("levels", levels, 2)
    coupling = 2 * np.pi * checks.positive("coupling", coupling)
    bound = 2 * np.pi * checks.positive("max_drive", max_drive)
    memory.fits(f"a device of {n} sites", 4000 * n * levels**2, "Take fewer sites or levels.")

    carrier = float(np.resize(_FREQUENCY_GHZ, n).mean())
    a = qutip.destroy(levels)
    number = qutip.num(levels)
    own = [
        2 * np.pi * (frame == "common") * (frequency - carrier) * number
        + np.pi * anharmonicity / 1e3 * number * (number - 1)
        for frequency, anharmonicity in zip(_FREQUENCY_GHZ[:n], _ANHARMONICITY_MHZ)
    ]
    quadratures = a + a.dag(), 1j * (a - a.dag())
    exchange = coupling * (qutip.tensor(a.dag(), a) + qutip.tensor(a, a.dag()))
    edges = list(edges)
    residual = 2 * np.pi * zz * qutip.tensor(number, number)
    system = ControlSystem.from_terms(
        [levels] * n,
        drift=[(own[site % len(own)], site) for site in range(n)]
        + [(residual, edge) for edge in edges if zz],
        controls=[(quadrature, site) for site in range(n) for quadrature in quadratures],
        couplers=[(exchange, edge) for edge in edges],
        amp_lbound=-bound,
        amp_ubound=bound,
    )
    names = tuple(f"q{site}" for site in range(n))
    device = Device(
        dt=0.05,
        time_unit="ns",
        amp_unit="rad/ns",
        site_names=names,
        channel_names=names,
        carriers=(1e9 * carrier,) * n,
        t1=tuple((1e3 * np.resize(_T1_US, n)).tolist()),
        t2=tuple((1e3 * np.resize(_T2_US, n)).tolist()),
    )
    return ControlSystem._of(system._model, device)
