"""The range that `amp_scales` and `freq_offsets` span, between the values that were given.

A search sees only some members, and its pulse may fail between them. So the check scans the range.
A point of it is named by its *places* among the sorted values: 1.5 is halfway from the second to
the third.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._inputs.options import Options
from .._model.ensemble import Offset, Scale
from .._targets.choice import AnyTarget
from .._targets.per_member import MemberTargets
from .extended import work_of
from .replay import Replay

#: The most radians by which the final state turns from one point of a scan to the next.
_SCAN_ANGLE = 0.4
#: A scan is made coarser past this work, or these points: of members that share one ket, and of
#: others. It always has the middle of each gap.
_WORK = 5e8
_MAX_STACKED = 20_000
_MAX_APART = 64
#: The steps of a second look around the worst point, as shares of the scan's own.
_ZOOM = np.linspace(-0.75, 0.75, 7)


@dataclass(frozen=True)
class Grid:
    """Every combination of these places."""

    scales: tuple[float, ...]
    offsets: tuple[float, ...]


@dataclass(frozen=True)
class Dip:
    """The worst point of the range. With weights, `error` is the mean over the range."""

    error: float
    scale: Scale
    offset: Offset


@dataclass(frozen=True, eq=False)
class Span:
    options: Options
    target: AnyTarget

    @cached_property
    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted values as rows, and the place of each given one."""
        return _sorted(self.options.amp_scales)

    @cached_property
    def _offsets(self) -> tuple[np.ndarray, np.ndarray]:
        return _sorted(self.options.freq_offsets)

    @property
    def given(self) -> Grid:
        counts = len(self._scales[0]), len(self._offsets[0])
        return Grid(*(tuple(map(float, range(count))) for count in counts))

    @property
    def is_a_range(self) -> bool:
        if len(self.options.amp_scales) == len(self.options.freq_offsets) == 1:
            return False
        return len(self._scales[0]) > 1 or len(self._offsets[0]) > 1

    @property
    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Between neighbouring scales, and between neighbouring offsets."""
        scales, offsets = (abs(np.diff(own[0], axis=0)) for own in (self._scales, self._offsets))
        return scales.max(axis=1), offsets.max(axis=1)

    def _by_place(self, of_members: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """[scale, offset, system], in sorted order. Repeated values are combined."""
        (scales, rows), (offsets, columns) = self._scales, self._offsets
        table = np.zeros((len(scales), len(offsets), 1 + len(self.options.ensemble)))
        combine.at(table, np.ix_(rows, columns), of_members.reshape(len(rows), len(columns), -1))
        return table

    def posed_on(self, grid: Grid) -> tuple[Options, AnyTarget]:
        """The same goal, for the members of a grid."""
        options = self.options
        count = len(options.amp_scales) * len(options.freq_offsets) * (1 + len(options.ensemble))
        weights = options.shares(count)
        if weights is not None:
            by_row = _spread(self._by_place(weights, np.add), grid.scales)
            weights = _spread(by_row.swapaxes(0, 1), grid.offsets).swapaxes(0, 1)
        options = replace(
            options,
            amp_scales=_between(self._scales[0], grid.scales),
            freq_offsets=_between(self._offsets[0], grid.offsets),
            weights=None if weights is None else tuple(weights.ravel().tolist()),
        )
        if not isinstance(self.target, MemberTargets):
            return options, self.target
        places = self._corner_targets(grid)[0].ravel().astype(int)
        return options, replace(self.target, places=tuple(places.tolist()))

    def _corner_targets(self, grid: Grid) -> np.ndarray:
        """[corner, scale, offset, system]: the targets of the given members around each point."""
        assert isinstance(self.target, MemberTargets)
        table = self._by_place(np.array(self.target.places), np.maximum)
        sides = (np.floor, np.ceil)
        return np.array(
            [
                table[np.ix_(first(grid.scales).astype(int), second(grid.offsets).astype(int))]
                for first in sides
                for second in sides
            ]
        )

    def is_asked_for(self, grid: Grid) -> np.ndarray | bool:
        """Between members whose targets differ, the pulse is free."""
        if not isinstance(self.target, MemberTargets):
            return True
        return np.ptp(self._corner_targets(grid), axis=0) == 0


def _sorted(values: Sequence[Offset]) -> tuple[np.ndarray, np.ndarray]:
    rows, places = np.unique(
        np.broadcast_arrays(*map(np.atleast_1d, values)), axis=0, return_inverse=True
    )
    return rows, places.ravel()


def _between(rows: np.ndarray, places: tuple[float, ...]) -> tuple[Offset, ...]:
    columns = (np.interp(places, range(len(rows)), column).tolist() for column in rows.T)
    return tuple(row if row[1:] else row[0] for row in zip(*columns))


def _spread(weights: np.ndarray, places: tuple[float, ...]) -> np.ndarray:
    """Along the first axis, from the given values to `places` that include them.

    The weight that two neighbours have in common is spread evenly over the gap between them.
    """
    gaps = np.floor(places).astype(int)
    is_between = np.not_equal(gaps, places)
    inside = np.bincount(gaps[is_between], minlength=len(weights))[:-1, None, None]
    each = np.minimum(weights[:-1], weights[1:]) / (inside + 1)
    kept = weights.copy()
    kept[:-1] -= each * inside / 2
    kept[1:] -= each * inside / 2
    spread = kept[gaps]
    spread[is_between] = each[gaps[is_between]]
    return spread


@dataclass(frozen=True, eq=False)
class Scan:
    grid: Grid
    errors: np.ndarray  # [scale, offset], of the worst system
    dip: Dip
    uncertainty: float

    def with_peaks(self, searched: Grid, goal: float) -> Grid:
        """With each place at which the error has a peak above the goal."""

        def along(known: tuple[float, ...], places: tuple[float, ...], axis: int) -> tuple:
            profile = np.pad(self.errors.max(axis=1 - axis), 1)
            inner = profile[1:-1]
            is_peak = (inner > goal) & (inner >= profile[:-2]) & (inner >= profile[2:])
            return tuple(sorted({*known, *np.compress(is_peak, places).tolist()}))

        scales = along(searched.scales, self.grid.scales, 0)
        return Grid(scales, along(searched.offsets, self.grid.offsets, 1))


def scanned(replay: Replay, phases: np.ndarray, cores: int) -> Scan:
    """The errors are on the scale of the replay's own ends."""
    span = Span(replay.options, replay.target)
    grid, is_fine = _grid_for(replay, span)
    scan = _on_grid(replay, span, grid, phases, cores)
    if not is_fine or replay.options.weights is not None:
        return scan
    row, column = np.unravel_index(scan.errors.argmax(), scan.errors.shape)
    near = Grid(_around(grid.scales, int(row)), _around(grid.offsets, int(column)))
    return replace(scan, dip=_on_grid(replay, span, near, phases, cores).dip)


def _around(places: tuple[float, ...], index: int) -> tuple[float, ...]:
    return tuple(np.unique(np.interp(index + _ZOOM, range(len(places)), places)).tolist())


def _grid_for(replay: Replay, span: Span) -> tuple[Grid, bool]:
    """And whether it is as fine as the pulse asks for."""
    model = replay.model
    ends = replay.ends
    pulse = replay.seen
    areas = np.zeros(len(model.unrolled.controls) + len(model.couplers))
    for piece in pulse.pieces:
        areas[list(piece.controls)] += pulse.dt * abs(piece.amps).sum(axis=0)
    duration = pulse.dt * pulse.num_tslots
    areas = areas[: len(model.controls)] + duration * abs(model.rest)
    per_scale = 2 * areas @ model.control_norms
    per_offset = 2 * np.pi * duration * len(ends.sites)
    wanted = [gaps * rate / _SCAN_ANGLE for gaps, rate in zip(span.gaps, (per_scale, per_offset))]

    size = ends.size ** (1 + ends.is_open)
    most = _MAX_STACKED if replace(ends.members, scales=(1.0,) * 8).stacks(size) else _MAX_APART
    affordable = min(most, _WORK * len(ends.members) / work_of(replay, model.dims))
    affordable = 0 if replay.is_large else affordable / len(ends.members.systems)
    share = 1.0
    while True:
        parts = [np.maximum(np.ceil(share * own), 2).astype(int) for own in wanted]
        is_coarsest = all((own == 2).all() for own in parts)
        if is_coarsest or math.prod(1 + own.sum() for own in parts) <= affordable:
            return Grid(*map(_divided, parts)), share == 1 and affordable >= len(_ZOOM)
        share *= 0.7


def _divided(parts: np.ndarray) -> tuple[float, ...]:
    """The places that cut each gap into so many parts."""
    gaps = zip(pairwise(range(len(parts) + 1)), parts)
    inside = (np.linspace(*ends, count, endpoint=False).tolist() for ends, count in gaps)
    return (*(place for own in inside for place in own), float(len(parts)))


def _on_grid(replay: Replay, span: Span, grid: Grid, phases: np.ndarray, cores: int) -> Scan:
    options, target = span.posed_on(grid)
    each = replace(replay, options=replace(options, weights=None), target=target, known_ends=None)
    check = each.check(each.ends.members, phases, cores=cores)
    errors = check.errors.reshape(len(grid.scales), len(grid.offsets), -1)
    is_asked_for = np.broadcast_to(span.is_asked_for(grid), errors.shape)
    worst = np.where(is_asked_for, errors, 0).max(axis=2)
    row, column = np.unravel_index(worst.argmax(), worst.shape)
    error = float(worst[row, column])
    if options.weights is not None:  # a user's cost is not linear in its error
        values = [each.ends.value_of(own) for own in errors.ravel()]
        weights = np.array(options.weights) * is_asked_for.ravel()
        error = each.ends.error_of(float(np.average(values, weights=weights)))
    dip = Dip(error, options.amp_scales[row], options.freq_offsets[column])
    return Scan(grid, worst, dip, check.uncertainty)
