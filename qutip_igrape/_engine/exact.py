"""Propagate a ket through piecewise-constant controls, and differentiate a cost of the result."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from itertools import pairwise
from math import prod

import numpy as np

from . import kernels
from .chebyshev import RUNGS, NormBound, node_weights, nodes_needed, series_for
from .simd import LANES
from .table import Table, Terms, aligned_zeros, build_table

#: Truncation error per slot at which propagation is exact for all purposes.
EXACT = 1e-13
#: Past this, the backward pass recomputes states instead of reading them.
HISTORY_BYTES = 64 * 2**20
_MAX_SUBSLOTS = 2_000_000
_MAX_REMEMBERED = 128
#: Terms of a series may pass its sum by e to this power, which costs under two digits.
_MAX_GROWTH = 4.0
#: Table entries that one call of a kernel walks: a few tenths of a second.
_ENTRIES_PER_CALL = 5e7


class ExactPropagator:
    """Evolution under ``H = drift + sum(amps[a] * controls[a])`` on sites of the given `dims`.

    Terms must be Hermitian, and traceless unless they are on no site. A site that no term touches
    is a batch index. `tolerance` is the error allowed per slot. `pause` is called now and then
    during a long propagation, and may raise. Not safe to share among threads.
    """

    def __init__(
        self,
        dims: Sequence[int],
        drift: Terms,
        controls: Sequence[Terms],
        tolerance: float = EXACT,
        pause: Callable[[], None] = lambda: None,
        history_bytes: int = HISTORY_BYTES,
    ) -> None:
        given = [drift, *controls]
        # Multiples of the identity would only lengthen the series: they become a phase.
        self._shifts = np.array([t[()].data.sum().real if () in t else 0.0 for t in given])
        operators = [{sites: m for sites, m in terms.items() if sites} for terms in given]
        self._dim = prod(dims)
        self._tolerance = tolerance
        self.quadrature_error = min(1e4 * tolerance, 1e-4)
        self._pause = pause
        self._history_bytes = history_bytes
        self._locality = max((len(sites) for terms in operators[1:] for sites in terms), default=1)
        self._bound, self._table = _tabulated(dims, operators)
        self._work = np.zeros(0)

    def propagate(
        self,
        ket: np.ndarray,
        amps: np.ndarray,
        taus: np.ndarray,
        *,
        for_gradient: bool = False,
        with_path: bool = False,
    ) -> np.ndarray:
        self._plan(amps, taus, for_gradient, with_path)
        self._write(kernels.STATE, ket.ravel())
        self._run_forward()
        re, im = self._planes(self._work[: 2 * self._table.plane])[0]
        self._final = re + 1j * im
        return (self._phase * self._final).reshape(ket.shape)

    def path(self) -> np.ndarray:
        """[slot, amplitude]: the ket at the end of each slot, up to a phase."""
        planes = self._planes(self._schedule.path)[self._ends]
        return planes[:, 0] + 1j * planes[:, 1]

    def gradient(self, costate: np.ndarray, sources: np.ndarray | None = None) -> np.ndarray:
        """``d cost / d u[k, a] = 2 * integral over slot k of Im <costate(t)|H_a|ket(t)> dt``.

        It is taken by Gauss-Legendre quadrature. `sources` are derivatives by the conjugate path.
        """
        costate = costate.ravel() / self._phase
        schedule = self._schedule
        self._write(kernels.STATE, self._final)
        self._write(kernels.COSTATE, costate)
        schedule.means[:] = 0
        schedule.path[:] = 0
        if sources is not None:
            self._planes(schedule.path)[self._ends] = np.stack([sources.real, sources.imag], 1)
        self._run_back()
        mean = schedule.means + np.vdot(costate, self._final).imag * self._shifts[1:]
        return self.per_slot(2 * self._taus[:, None] * mean)

    def at_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The kets [part, node, amplitude], up to a phase, and their weights in an integral."""
        size = 2 * self._table.plane
        parts, nodes = self._kept
        first = size * (kernels.NODES + 2 * nodes)
        planes = self._planes(self._work[first : first + size * parts * nodes])
        kets = np.empty((len(planes), self._dim), complex)
        kets.real = planes[:, 0]
        kets.imag = planes[:, 1]
        return kets.reshape(parts, nodes, -1), self._taus[:, None] * node_weights(nodes)

    def per_slot(self, per_part: np.ndarray) -> np.ndarray:
        """Sum over the parts into which long slots were cut."""
        if self._cuts is None:
            return per_part
        return np.add.reduceat(per_part, np.cumsum(self._cuts) - self._cuts)

    def _run_forward(self) -> None:
        self._run(kernels.forward, self._calls)

    def _run_back(self) -> None:
        self._run(kernels.backward, self._calls[::-1])

    def _run(self, kernel: Callable[..., None], calls: list[tuple[int, int]]) -> None:
        for first, stop in calls:
            if len(calls) > 1:
                self._pause()
            kernel(self._table, self._schedule, self._work, first, stop)

    def _norms(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For each slot, bounds on H and on its terms at one site; and the series' growth."""
        return *self._bound(weights), 0.0

    def _plan(self, amps: np.ndarray, taus: np.ndarray, for_gradient: bool, path: bool) -> None:
        weights = np.ones((len(taus), len(self._shifts)))
        weights[:, 1:] = amps
        self._phase = np.exp(-1j * (taus @ weights @ self._shifts))
        norms, site_norms, growth = self._norms(weights)
        angles = norms * abs(taus)
        longest = min(RUNGS[-1], _MAX_GROWTH / (np.sinh(growth) or 1e-9))
        self._cuts = None
        self._ends = slice(None)
        if not angles.max(initial=0) <= longest:
            self._cuts = cuts = _subslots(angles, longest)
            self._ends = np.cumsum(cuts) - 1  # type: ignore[assignment]
            amps = amps.repeat(cuts, axis=0)
            site_norms = site_norms.repeat(cuts)
            taus = (taus / cuts).repeat(cuts)
            angles = (angles / cuts).repeat(cuts)
        self._taus = taus

        nodes = kept = 0
        ket_size = 2 * self._table.plane
        if for_gradient:
            if self._tolerance > EXACT:
                # A local control oscillates at local frequencies, however large the register.
                angles_seen = np.minimum(angles, self._locality * site_norms * abs(taus))
            else:
                angles_seen = angles
            nodes = nodes_needed(2 * float(angles_seen.max()), self.quadrature_error)
            kept = min(len(taus), max(self._history_bytes // (8 * ket_size * nodes), 1))
        self._kept = kept, nodes
        rung = np.searchsorted(RUNGS[:-1], angles)
        series = series_for(nodes, self._tolerance, growth)
        amps = np.array(amps, float, order="C")
        scale = 2 * taus / RUNGS[rung]
        rest = kept, np.zeros(path * len(taus) * ket_size), np.zeros(amps.shape)
        self._schedule = kernels.Schedule(amps, scale, rung, *series, *rest)
        per_call = int(_ENTRIES_PER_CALL / (1 + len(self._table.source) * series[0][rung.max()]))
        self._calls = list(pairwise([*range(0, len(taus), max(per_call, 1)), len(taus)]))
        needed = ket_size * (kernels.NODES + (2 + kept) * nodes) + LANES
        if len(self._work) < needed:
            self._work = np.zeros(0)  # free the old one first
            self._work = aligned_zeros(needed)

    def _planes(self, kets: np.ndarray) -> np.ndarray:
        return kets.reshape(-1, 2, self._table.plane)[..., LANES : LANES + self._dim]

    def _write(self, role: int, ket: np.ndarray) -> None:
        size = 2 * self._table.plane
        planes = self._planes(self._work[role * size : (role + 1) * size])[0]
        planes[0] = ket.real
        planes[1] = ket.imag


def _tabulated(dims: Sequence[int], operators: Sequence[Terms]) -> tuple[NormBound, Table]:
    """Small blocks recur, and building their table takes as long as several iterations."""
    if prod(dims) > _MAX_REMEMBERED:
        return NormBound(len(dims), operators), build_table(dims, operators)
    content = tuple(
        tuple((sites, m.row.tobytes(), m.col.tobytes(), m.data.tobytes()) for sites, m in t.items())
        for t in operators
    )
    if not (held := _shelf(tuple(dims), content)):
        held.append((NormBound(len(dims), operators), build_table(dims, operators)))
    bound, table = held[0]
    current = aligned_zeros(len(table.current))
    products = aligned_zeros(len(table.products))
    current[:] = table.patterns
    return bound, table._replace(current=current, products=products)


@lru_cache(64)
def _shelf(*key: Hashable) -> list[tuple[NormBound, Table]]:
    return []


def _subslots(angles: np.ndarray, longest: float) -> np.ndarray:
    """Into how many parts each slot is cut, so that the longest series covers each part."""
    cuts = np.floor(angles / longest) + 1
    if not cuts.sum() <= len(cuts) + _MAX_SUBSLOTS:
        raise ValueError(
            f"the Hamiltonian turns the state by {angles.sum():.3g} radians over this pulse, too "
            "many to propagate. Check that the amplitudes are finite and that dt is in the "
            "Hamiltonian's time unit, or move to a rotating frame."
        )
    return cuts.astype(int)
