"""A cheap propagator for the search on weakly coupled sites of a few levels, such as transmons.

With W the couplings and H_s(t) each site's own terms, an interval of length T is Strang's
``exp(-1j W T / 2) prod_s U_s exp(-1j W T / 2)``. Each site's U_s is exact, however many samples
the interval holds. So the error is of second order in T, and in proportion to the couplings. The
gradient is that of this model.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from . import kick_kernels as kernels
from .simd import LANES
from .table import Terms, aligned_zeros, build_table, diagonal_of, full_matrix
from .turns import taylor_order, turn_polynomial

#: A site's matrices are dense, so one with more levels is better served by the series.
_MAX_LEVELS = 8
#: And so is one with more controls, whose polynomial has too many terms.
_MAX_CONTROLS = 4
#: In a segment, a site turns by at most so many radians under its drift, and under its controls.
_MAX_DRIFT_ANGLE = 2.5
_MAX_DRIVE_ANGLE = 0.5
#: The error of a site's polynomial, and the norm that a kick's Taylor series may lose. Both bound
#: the top levels, which are nearly empty.
_TURN_ERROR = 3e-7
_KICK_ERROR = 1e-6
#: Amplitudes times intervals in one call of a kernel: a few tenths of a second.
_WORK_PER_CALL = 1e7


def turned_sites(drift: Terms, controls: Sequence[Terms]) -> list[int]:
    """Those that a control or their own drift moves from level to level."""
    driven = {site for terms in controls for sites in terms for site in sites}
    own = ((sites[0], matrix) for sites, matrix in drift.items() if len(sites) == 1)
    moving = {site for site, matrix in own if (matrix.row != matrix.col).any()}
    return sorted(driven | moving)


def can_kick(dims: Sequence[int], drift: Terms, controls: Sequence[Terms]) -> bool:
    are_local = all(len(sites) < 2 for terms in controls for sites in terms)
    levels = [dims[site] for site in turned_sites(drift, controls)]
    owners = Counter(sites for terms in controls for sites in terms if sites)
    are_few = max(owners.values(), default=0) <= _MAX_CONTROLS
    return are_local and are_few and 2 < max(levels, default=0) <= _MAX_LEVELS


def _by_block(rows: np.ndarray, group: int) -> np.ndarray:
    """[block, segment, column, lane]: each lane has a `group` of the rows, and zeros fill up."""
    padded = np.zeros((LANES * group * math.ceil(len(rows) / (LANES * group)), rows.shape[1]))
    padded[: len(rows)] = rows
    return padded.reshape(-1, LANES, group, rows.shape[1]).transpose(0, 2, 3, 1)


class _Site:
    """One site's own terms, less their traces."""

    def __init__(self, site: int, levels: int, operators: Sequence[Terms]) -> None:
        self.levels = levels
        self.owners = [k for k, terms in enumerate(operators) if k == 0 or (site,) in terms]
        matrices = np.zeros((len(self.owners), levels, levels), complex)
        for matrix, owner in zip(matrices, self.owners):
            if (site,) in operators[owner]:
                matrix[:] = operators[owner][site,].toarray()
        spectra = np.linalg.eigvalsh(matrices)
        centres = (spectra[:, 0] + spectra[:, -1]) / 2
        self.norms = spectra[:, -1] - centres
        matrices -= centres[:, None, None] * np.eye(levels)
        self.centres = centres
        self._generators = -1j * matrices
        self._known: dict[tuple[bytes, int], kernels.Polynomial] = {}
        self._unitaries = np.zeros(0)

    def exponentiate(
        self, angles: np.ndarray, lengths: np.ndarray, kinds: np.ndarray, turns: np.ndarray
    ) -> None:
        """Fill in its `turns`. `angles` is [block, segment, operator, lane].

        `kinds` has the same axes, and is 1 for the one of the `lengths` that a segment has.
        """
        own = angles[:, :, self.owners[1:]]
        degree = taylor_order(float((self.norms[1:] @ abs(own)).max()), _TURN_ERROR)
        key = (lengths.tobytes(), degree)
        if key not in self._known:
            self._known[key] = turn_polynomial(self._generators, lengths.tolist(), degree)
        turn = self._known[key]
        segments = angles.shape[1]
        if len(self._unitaries) != segments * len(turns):
            self._unitaries = aligned_zeros(segments * len(turns))
        inputs = np.concatenate([kinds, own], axis=2).ravel()
        work = aligned_zeros(kernels.ENTRY * (len(turn.parents) + 2 * self.levels**2))
        self._arguments = (turn, inputs, segments, work, self._unitaries)
        self._shape = own.shape
        kernels.exponentiate(*self._arguments, turns)

    def slopes(self, overlaps: np.ndarray) -> np.ndarray:
        """[block, segment, control, lane]: by the angles of its controls."""
        slopes = np.zeros(self._shape)
        kernels.differentiate(*self._arguments, overlaps, slopes.ravel())
        return 2 * slopes


class KickPropagator:
    """As `ExactPropagator`, with about `density` kicks per unit time.

    The diagonal terms of `absorption` are rates at which the norm is lost.
    """

    def __init__(
        self,
        dims: Sequence[int],
        drift: Terms,
        controls: Sequence[Terms],
        absorption: Terms,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self.density = 1.0
        self._pause = pause
        operators = [drift, *controls]
        turned = turned_sites(drift, controls)
        self._sites = [_Site(site, dims[site], operators) for site in turned]
        self._shifts = np.array([t[()].data.sum().real if () in t else 0.0 for t in operators])
        for site in self._sites:
            self._shifts[site.owners] += site.centres
        self._norms = np.zeros((len(turned), len(controls)))
        for norms, site in zip(self._norms, self._sites):
            norms[np.array(site.owners[1:], int) - 1] = site.norms[1:]

        # The turned sites come first, and all else is padded to whole vectors.
        others = [axis for axis in range(len(dims)) if axis not in turned]
        rows = math.prod(dims[site] for site in turned)
        columns = math.prod(dims) // rows
        width = LANES * math.ceil(columns / LANES)
        places = np.add.outer(width * np.arange(rows), np.arange(columns))
        places = places.reshape([dims[axis] for axis in (*turned, *others)])
        self._places = places.transpose(np.argsort([*turned, *others])).ravel()
        self._size = rows * width
        self._strides = self._size // np.cumprod([site.levels for site in self._sites])

        resting: Terms = {key: m for key, m in drift.items() if len(key) == 1 and key[0] in others}
        self._energies = np.zeros(self._size)
        self._energies[self._places] = diagonal_of(dims, resting)
        self._rates = np.zeros(self._size)
        self._rates[self._places] = diagonal_of(dims, absorption)

        couplings = full_matrix(dims, {key: m for key, m in drift.items() if len(key) > 1})
        entries = (couplings.data, (self._places[couplings.row], self._places[couplings.col]))
        moved = sparse.coo_array(entries, shape=(self._size, self._size))
        self._table = build_table([self._size], [{(0,): moved}])
        self._coupling = float(np.bincount(moved.row, abs(moved.data), 1).max())
        self._work = np.zeros(0)
        self._known_cut: tuple[bytes, int, int] | None = None
        self._calls: list[tuple[int, int]] = []
        self._intervals: kernels.Intervals

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, *, for_gradient: bool = False
    ) -> np.ndarray:
        angles = np.column_stack([taus, amps * taus[:, None]])
        self._phase = np.exp(-1j * angles.sum(axis=0) @ self._shifts)
        self._plan(angles, for_gradient)
        self._write(ket.ravel())
        for first, stop in self._calls:
            self._pause()
            kernels.forward(self._table, self._layout, self._intervals, self._work, first, stop)
        real = self._work[LANES + self._places]
        imaginary = self._work[LANES + self._table.plane + self._places]
        self._final = self._phase * (real + 1j * imaginary)
        return self._final.reshape(ket.shape)

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        self._write(costate.ravel() / self._phase)
        for first, stop in self._calls[::-1]:
            self._pause()
            kernels.backward(self._table, self._layout, self._intervals, self._work, first, stop)
        by_block = np.zeros(self._angles.shape)
        for site, part in zip(self._sites, self._parts):
            by_block[:, :, site.owners[1:]] += site.slopes(self._intervals.overlaps[part])
        by_angle = by_block.transpose(0, 3, 1, 2).reshape(-1, len(self._shifts))[: len(self._taus)]
        by_angle += 2 * np.vdot(costate, self._final).imag * self._shifts
        by_part = by_angle[:, 1:] * self._taus[:, None]
        return by_part.reshape(-1, self._cuts, by_part.shape[1]).sum(axis=1)

    def _plan(self, angles: np.ndarray, for_gradient: bool) -> None:
        """Cut or group the segments into intervals, and find each site's turn in each."""
        longest = abs(angles[:, 0]).max()
        shares = self._norms @ abs(angles[:, 1:]).T / _MAX_DRIVE_ANGLE
        drift_share = longest * max(site.norms[0] for site in self._sites) / _MAX_DRIFT_ANGLE
        kicks_per_segment = self.density * longest
        self._cuts = max(math.ceil(shares.max(initial=drift_share)), round(kicks_per_segment), 1)
        angles = (angles / self._cuts).repeat(self._cuts, axis=0)
        self._taus = angles[:, 0]
        group = max(1, round(self._cuts / kicks_per_segment))
        self._angles = _by_block(angles, group)
        if (cut := (self._taus.tobytes(), self._cuts, group)) != self._known_cut:
            self._known_cut = cut
            self._lay_out(group)
        self._intervals = self._intervals._replace(keeps_history=for_gradient)
        kets = kernels.HISTORY + (len(self._intervals.kinds) if for_gradient else 0)
        if len(self._work) < 2 * self._table.plane * kets + LANES:
            self._work = aligned_zeros(2 * self._table.plane * kets + LANES)
        for site, part in zip(self._sites, self._parts):
            turns = self._intervals.turns[part]
            site.exponentiate(self._angles, self._lengths, self._kinds, turns)

    def _lay_out(self, group: int) -> None:
        """All that depends on the segments' lengths alone. An interval has a `group` of them."""
        self._lengths = np.unique(self._taus)
        kinds = _by_block(self._taus[:, None] == self._lengths, group)
        self._kinds = np.concatenate([kinds, 1 - kinds.sum(axis=2, keepdims=True)], axis=2)
        blocks = len(kinds)
        lengths = np.add.reduceat(self._taus, np.arange(0, len(self._taus), group))
        levels = np.array([site.levels for site in self._sites])
        edges = np.append(0, np.cumsum(blocks * kernels.ENTRY * levels**2))
        self._parts = [slice(first, stop) for first, stop in pairwise(edges)]
        self._layout = kernels.Layout(levels, self._strides, edges[:-1], self._size)

        kicks = (np.append(lengths, 0) + np.append(0, lengths)) / 2
        angle = self._coupling * abs(kicks).max()
        order = 2
        while angle ** (order + 2) / math.factorial(order + 1) > _KICK_ERROR:
            order += 2
        distinct, kinds = np.unique(lengths, return_inverse=True)
        exponents = (
            1j * np.outer(distinct, self._energies) + np.outer(abs(distinct), self._rates) / 2
        )
        factors = np.exp(-exponents)
        rest = np.hstack([factors.real, factors.imag])
        turns = aligned_zeros(edges[-1])
        overlaps = aligned_zeros(edges[-1])
        self._intervals = kernels.Intervals(kicks, order, rest, kinds, turns, overlaps, False)
        per_call = max(int(_WORK_PER_CALL / self._size), 1)
        self._calls = list(pairwise([*range(0, len(lengths), per_call), len(lengths)]))

    def _write(self, ket: np.ndarray) -> None:
        self._work[LANES + self._places] = ket.real
        self._work[LANES + self._table.plane + self._places] = ket.imag
