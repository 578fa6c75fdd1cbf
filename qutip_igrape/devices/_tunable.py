"""Transmons with a tunable transmon as the coupler on each edge."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._inputs.operators import Converter, Term
from .._inputs.system import ControlSystem
from .._model.electronics import Electronics
from .._model.model import Device, Model
from .._model.nonlinear import Nonlinear
from .._runtime import checks, memory

_LEVELS = 3
#: The flux, in quanta, at which a coupler idles.
_IDLE = 0.25
_A = qutip.destroy(_LEVELS)
_N = qutip.num(_LEVELS)
_HOP = qutip.tensor(_A.dag(), _A) + qutip.tensor(_A, _A.dag())


@dataclass(frozen=True)
class _Cell:
    """One edge, in GHz. Each method gives the factor of one operator, for the flux u."""

    qubits: tuple[float, float]
    anharmonicities: tuple[float, float]
    idle: float
    charging: float
    coupling: float

    def frequency(self, flux: np.ndarray) -> np.ndarray:
        """Of a symmetric SQUID. Crosstalk or a wrong gain may take it past its range."""
        josephson = abs(np.cos(np.pi * (_IDLE + flux))) / np.cos(np.pi * _IDLE)
        return (self.idle + self.charging) * np.sqrt(josephson) - self.charging

    def exchange(self, flux: np.ndarray) -> np.ndarray:
        """Between the coupler and each of its qubits."""
        return self.coupling * np.sqrt(np.maximum(self.frequency(flux), 0) / self.idle)

    def _shift(self, flux: np.ndarray, qubit: float, anharmonicity: float) -> np.ndarray:
        """What the counter-rotating terms do to a transition from level 0 to 1, to second order."""
        both = qubit + self.frequency(flux)
        return -(self.exchange(flux) ** 2) * (2 / (both + anharmonicity) - 1 / both)

    def coupler(self, flux: np.ndarray) -> np.ndarray:
        shifts = (self._shift(flux, qubit, -self.charging) for qubit in self.qubits)
        return self.frequency(flux) + sum(shifts)

    def qubit(self, end: int, flux: np.ndarray) -> np.ndarray:
        return self._shift(flux, self.qubits[end], self.anharmonicities[end])

    def direct(self, flux: np.ndarray) -> np.ndarray:
        """The same terms add this to the exchange between the qubits."""
        return (self._shift(flux, self.qubits[0], 0) + self._shift(flux, self.qubits[1], 0)) / 2


@dataclass(frozen=True)
class _OfFlux:
    """A factor as a function of all controls, in rad/ns."""

    factor: partial[np.ndarray]
    control: int

    def __call__(self, amps: np.ndarray) -> np.ndarray:
        return 2 * np.pi * self.factor(amps[:, self.control])


@checks.spelling
def tunable_coupler_lattice(
    graph: Iterable[Sequence[int]],
    frequencies: ArrayLike,
    anharmonicity: ArrayLike,
    coupler_frequency: ArrayLike,
    coupler_anharmonicity: ArrayLike,
    coupling: ArrayLike,
    direct_coupling: ArrayLike,
    max_drive: float = 0.05,
    max_detuning: float = 0.1,
    max_flux: float = 0.12,
) -> ControlSystem:
    """A chip with a tunable coupler on each edge. Time is in ns, and all values are bare, in GHz.

    The sites are the qubits, and then the couplers in the order of `graph`, which are the system's
    `ancillas`. The controls are x and y of each qubit, as on `read_ibm_backend`; each qubit's
    detuning, in rad/ns; and each coupler's flux, in quanta. States are dressed, and the lines are
    ``Electronics.gaussian(1.0, 0.3)``. Counter-rotating terms are kept to second order.

    Parameters
    ----------
    graph : list of pairs, or NetworkX graph
        The qubits that each coupler joins.
    frequencies, anharmonicity
        One number, or one for each qubit. The frame rotates at the mean frequency.
    coupler_frequency, coupler_anharmonicity, coupling, direct_coupling
        One number, or one for each edge. A coupler is a symmetric SQUID that idles at a quarter of
        a flux quantum, where it has `coupler_frequency`, and `coupling` to each of its qubits.
    max_drive, max_detuning : float
        Bounds on each quadrature and on each detuning, over 2 pi.
    max_flux : float
        Each flux goes from 0 to this, which lowers the coupler towards its qubits.
    """
    edges, count = checks.edges("graph", graph)
    memory.fits(f"a device of {count} qubits", 500 * (count + len(edges)) ** 2, "Take fewer.")
    qubits = _each("frequencies", frequencies, count, "qubit", 1)
    kerrs = _each("anharmonicity", anharmonicity, count, "qubit", -1)
    idles = _each("coupler_frequency", coupler_frequency, len(edges), "edge", 1)
    chargings = -_each("coupler_anharmonicity", coupler_anharmonicity, len(edges), "edge", -1)
    couplings = _each("coupling", coupling, len(edges), "edge", 1)
    directs = _each("direct_coupling", direct_coupling, len(edges), "edge", 0)
    cells = [
        _Cell((qubits[a], qubits[b]), (kerrs[a], kerrs[b]), *values)
        for (a, b), *values in zip(edges, idles, chargings, couplings)
    ]
    max_flux = checks.positive("max_flux", max_flux)
    for edge, cell in zip(edges, cells):
        _require_above(cell, edge, max_flux)

    frame = float(qubits.mean())
    offsets = [*(qubits - frame), *(-frame for _ in edges)]  # a coupler's own follows its flux
    drift: list[Term] = [
        (2 * np.pi * (offset * _N + kerr / 2 * _N * (_N - 1)), site)
        for site, (offset, kerr) in enumerate(zip(offsets, [*kerrs, *-chargings]))
    ]
    drift += [(2 * np.pi * direct * _HOP, edge) for edge, direct in zip(edges, directs)]
    quadratures = (_A + _A.dag()) / 2, 1j * (_A.dag() - _A) / 2
    controls = [(quadrature, site) for site in range(count) for quadrature in quadratures]
    controls += [(_N, site) for site in range(count)]
    controls += [(0 * _N, count + index) for index in range(len(edges))]
    drive = 2 * np.pi * checks.positive("max_drive", max_drive)
    detuning = 2 * np.pi * checks.positive("max_detuning", max_detuning)
    counts = 2 * count, count, len(edges)
    lower = np.repeat([-drive, -detuning, 0], counts)
    upper = np.repeat([drive, detuning, max_flux], counts)
    dims = [_LEVELS] * (count + len(edges))
    ancillas = range(count, len(dims))
    system = ControlSystem.from_terms(dims, drift, controls, (), lower, upper, ancillas=ancillas)
    model = system._model
    parts = [
        part
        for index, (edge, cell) in enumerate(zip(edges, cells))
        for part in _flux_terms(model, cell, edge, count + index, 3 * count + index)
    ]
    model = replace(model, nonlinear=tuple(parts)).with_tangents(1)
    return ControlSystem._of(model, _device(count, edges, frame))


def _each(name: str, given: ArrayLike, count: int, owner: str, sign: int) -> np.ndarray:
    values = checks.reals(name, given)
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number, or one for each {owner}: {count} of them.")
    if (sign and (np.sign(values) != sign).any()) or (abs(values) > 50).any():
        kind = {1: "positive, and ", -1: "negative, as a transmon's is, and ", 0: ""}[sign]
        raise ValueError(f"{name} must be {kind}in GHz, but got {checks.brief(given)}.")
    return np.broadcast_to(values, count)


def _require_above(cell: _Cell, edge: tuple[int, int], max_flux: float) -> None:
    """A coupler may reach its higher qubit, where a gate is quickest, but not the lower one."""
    qubit = max(cell.qubits)
    if cell.idle < qubit + 2 * cell.coupling:
        raise ValueError(
            f"coupler_frequency is {cell.idle:g} on the edge {edge}, which is not above its qubit "
            f"at {qubit:g} GHz. Flux only lowers a coupler, so it must idle well above both."
        )
    fluxes = np.linspace(0, 0.5 - _IDLE, 251)
    lower = min(cell.qubits)
    most = fluxes[cell.frequency(fluxes) >= lower][-1]
    if max_flux > most:
        raise ValueError(
            f"max_flux is {max_flux:g}, and within that range the coupler on the edge {edge} "
            f"crosses its qubit at {lower:g} GHz. Give a max_flux of at most {most:.3f}."
        )


def _flux_terms(
    model: Model, cell: _Cell, edge: tuple[int, int], coupler: int, control: int
) -> list[Nonlinear]:
    factors: list[tuple[list[Term], partial[np.ndarray]]] = [
        ([(_N, coupler)], partial(cell.coupler)),
        ([(_HOP, (qubit, coupler)) for qubit in edge], partial(cell.exchange)),
        ([(_HOP, edge)], partial(cell.direct)),
        ([(_N, edge[0])], partial(cell.qubit, 0)),
        ([(_N, edge[1])], partial(cell.qubit, 1)),
    ]
    span = model.upper[control]
    parts = []
    for operator, factor in factors:
        at_rest, at_most = 2 * np.pi * factor(np.array([0, span]))
        slopes = np.zeros(len(model.controls))
        slopes[control] = (at_most - at_rest) / span
        terms = Converter(model.dims).operator("operator", operator)
        function = _OfFlux(factor, control)
        parts.append(Nonlinear("flux", terms, function, model.lower, model.upper, at_rest, slopes))
    return parts


def _device(count: int, edges: Sequence[tuple[int, int]], frame: float) -> Device:
    qubits = [f"q{site}" for site in range(count)]
    couplers = [f"c{a}-{b}" for a, b in edges]
    controls = [f"{name} {part}" for name in qubits for part in "xy"]
    controls += [*(f"{name} detuning" for name in qubits), *(f"{name} flux" for name in couplers)]
    return Device(
        dt=1.0,
        time_unit="ns",
        site_names=(*qubits, *couplers),
        channel_names=tuple(qubits),
        control_names=tuple(controls),
        carriers=(1e9 * frame,) * count,
        electronics=Electronics.gaussian(1.0, 0.3),
        basis="dressed",
    )
