"""Propagate a ket through piecewise-constant controls, and differentiate a cost of the result."""

from collections.abc import Sequence
from math import prod

import numpy as np

from . import kernels
from .chebyshev import RUNGS, NormBound, nodes_needed, series_for
from .simd import LANES
from .table import Terms, aligned_zeros, build_table
from .team import Team

#: Truncation error per slot at which propagation is exact for all purposes.
EXACT = 1e-13
#: Past this, the backward pass recomputes states instead of reading them.
HISTORY_BYTES = 64 * 2**20
_MAX_SUBSLOTS = 2_000_000


class Propagator:
    """Evolution under ``H = drift + sum(amps[a] * controls[a])`` on sites of the given `dims`.

    Terms must be Hermitian, and traceless unless they are on no site. A site that no term touches
    is a batch index. `tolerance` is the error allowed per slot. Not safe to share among threads.
    """

    def __init__(
        self,
        dims: Sequence[int],
        drift: Terms,
        controls: Sequence[Terms],
        *,
        tolerance: float = EXACT,
        threads: int = 1,
    ) -> None:
        given = [drift, *controls]
        # Multiples of the identity would only lengthen the series: they become a phase.
        self._shifts = np.array([t[()].data.sum().real if () in t else 0.0 for t in given])
        operators = [{sites: m for sites, m in terms.items() if sites} for terms in given]
        self._dim = prod(dims)
        self._tolerance = tolerance
        self._locality = max((len(sites) for terms in operators[1:] for sites in terms), default=1)
        self._bound = NormBound(len(dims), operators)
        self._table = build_table(dims, operators)
        self._team = Team(self._table, threads)
        self._work = np.zeros(0)

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, *, for_gradient: bool = False
    ) -> np.ndarray:
        """Apply ``exp(-1j * H(amps[k]) * taus[k])`` for each k; negative `taus` run backwards."""
        self._plan(amps, taus, for_gradient)
        self._write(kernels.STATE, ket.ravel())
        self._team.run(kernels.forward, self._schedule, self._work)
        re, im = self._planes(kernels.STATE)
        self._final = re + 1j * im
        return (self._phase * self._final).reshape(ket.shape)

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        """``d cost / d amps`` after ``propagate(..., for_gradient=True)``.

        `costate` is ``d cost / d conj(final ket)``. For a slot the derivative is exactly
        ``2 * integral(Im <costate(t)|H_a|ket(t)> dt)``, taken here by Gauss-Legendre quadrature.
        """
        costate = costate.ravel() / self._phase
        self._write(kernels.STATE, self._final)
        self._write(kernels.COSTATE, costate)
        means = np.zeros((self._team.chunks, *self._schedule.amps.shape))
        self._team.run(kernels.backward, self._schedule, self._work, means)
        mean = means.sum(axis=0) + np.vdot(costate, self._final).imag * self._shifts[1:]
        gradient = 2 * self._taus[:, None] * mean
        if self._cuts is None:
            return gradient
        return np.add.reduceat(gradient, np.cumsum(self._cuts) - self._cuts)

    def _plan(self, amps: np.ndarray, taus: np.ndarray, for_gradient: bool) -> None:
        weights = np.ones((len(taus), len(self._shifts)))
        weights[:, 1:] = amps
        self._phase = np.exp(-1j * (taus @ weights @ self._shifts))
        norms, site_norms = self._bound(weights)
        angles = norms * abs(taus)
        self._cuts = None
        if not angles.max(initial=0) <= RUNGS[-1]:
            self._cuts = cuts = _subslots(angles)
            amps, site_norms = amps.repeat(cuts, axis=0), site_norms.repeat(cuts)
            taus, angles = (taus / cuts).repeat(cuts), (angles / cuts).repeat(cuts)
        self._taus = taus

        nodes = kept = 0
        ket_size = 2 * self._table.plane
        if for_gradient:
            if self._tolerance > EXACT:
                # A local control oscillates at local frequencies, however large the register.
                angles_seen = np.minimum(angles, self._locality * site_norms * abs(taus))
            else:
                angles_seen = angles
            nodes = nodes_needed(2 * float(angles_seen.max()), min(1e4 * self._tolerance, 1e-4))
            kept = min(len(taus), HISTORY_BYTES // (8 * ket_size * nodes))
        rung = np.searchsorted(RUNGS[:-1], angles)
        self._schedule = kernels.Schedule(
            np.array(amps, float, order="C"),
            2 * taus / RUNGS[rung],
            rung,
            *series_for(nodes, self._tolerance),
            kept,
        )
        needed = ket_size * (kernels.NODES + (2 + kept) * nodes) + LANES
        if len(self._work) < needed:
            self._work = aligned_zeros(needed)

    def _planes(self, role: int) -> np.ndarray:
        size = 2 * self._table.plane
        planes = self._work[role * size : (role + 1) * size].reshape(2, -1)
        return planes[:, LANES : LANES + self._dim]

    def _write(self, role: int, ket: np.ndarray) -> None:
        planes = self._planes(role)
        planes[0], planes[1] = ket.real, ket.imag


def _subslots(angles: np.ndarray) -> np.ndarray:
    """Into how many parts each slot is cut, so that the longest series covers each part."""
    cuts = np.floor(angles / RUNGS[-1]) + 1
    if not cuts.sum() <= len(cuts) + _MAX_SUBSLOTS:
        raise ValueError(
            f"the Hamiltonian turns the state by {angles.sum():.3g} radians over this pulse, too "
            "many to propagate. Check that the amplitudes are finite and that dt is in the "
            "Hamiltonian's time unit, or move to a rotating frame."
        )
    return cuts.astype(int)
