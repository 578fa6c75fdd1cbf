"""The map from a waveform's variables to the coefficient of each generator in each segment.

Held samples, a bandwidth, the lines and operators that vary in time are all linear in the
waveform's values. So they are one sparse matrix, and the gradient is its transpose. Nonlinear
terms are functions of what that gives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from .._inputs.shape import Shape
from .._model.electronics import Electronics
from .._model.modulation import DRIFT, Modulation, magnus_values, resolving_steps
from .._model.nonlinear import Nonlinear
from .narrowed import Narrowed
from .shaped import Shaped
from .waveforms import Basis, Held, Limits, Waveform, even_edges

#: The coarsest model of a smooth pulse takes so many Magnus steps to a ramp.
_STEPS_PER_RAMP = 6
#: The same for operators that vary, in radians of the fastest site to a step.
_STEP_ANGLE = 2.0
_UNIT = np.ones(1)


@dataclass(frozen=True, eq=False)
class Drive:
    """How a window is driven, at any duration. Slots are in the order of optimisation.

    The generators are the `seen` controls, then the `varying` or the `nonlinear` parts,
    then the switched couplers.
    """

    limits: Limits
    dt: float
    sent: tuple[int, ...]
    seen: tuple[int, ...]
    sign: int = 1  # -1 runs time backwards
    ramp: int = 0
    slow_ramps: tuple[int, ...] = ()  # of each control, if some have less bandwidth than others
    shape: Shape | None = None
    lines: Electronics | None = None  # given only if they filter
    crosstalk: bool = True  # False where it is compensated afterwards
    pad: int = 0  # slots in which the lines ring down; with none, they do so after the last slot
    margin: int = 0  # further slots at each end that stay empty
    varying: tuple[Modulation, ...] = ()
    nonlinear: tuple[Nonlinear, ...] = ()
    rate: float = 0.0  # at which its fastest site can turn
    switches: np.ndarray | None = None  # [slot, coupler]; or one row, for all slots but the pad

    @property
    def overhead(self) -> int:
        """The slots that a pulse has beyond those that do its work."""
        return self.ramp + self.pad + 2 * self.margin

    def played(self, slots: int) -> slice:
        """All slots but the pad."""
        return slice(self.pad, slots) if self.sign < 0 else slice(0, slots - self.pad)

    def waveform(
        self, slots: int, hold: int, changes: Sequence[int] | np.ndarray = (), polar: bool = False
    ) -> Waveform:
        """With runs of at most `hold` slots, which end at each of the `changes` too."""
        if self.shape:
            each = Basis(tuple(range(slots + 1)), slots)
            return Shaped(each, self.limits, self.dt, self.shape, self.margin)
        first = self.played(slots).start + self.margin
        count = slots - self.overhead
        if self.ramp:
            hold = max(1, self.ramp // 5)
            changes = ()
        marks = np.unique(np.clip([0, count, *np.subtract(changes, first)], 0, count)).astype(int)
        runs = [
            a + even_edges(n, hold)[1:] for a, n in zip(marks.tolist(), np.diff(marks).tolist())
        ]
        edges = first + np.concatenate([[0], *runs])
        basis = Basis(tuple(edges.tolist()), slots, self.ramp)
        if not (self.ramp and self.slow_ramps):
            return Held(basis, self.limits, self.dt, polar)
        widths = (ramp * basis.runs / count * (ramp > self.ramp) for ramp in self.slow_ramps)
        return Narrowed(Held(basis, self.limits, self.dt), tuple(map(math.ceil, widths)))


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """A smooth pulse is crossed by the commutator-free Magnus rule of fourth order: two segments
    whose coefficients have the mean and the first moment of many slots. `fineness` shortens them.
    """

    drive: Drive
    waveform: Waveform
    fineness: float = 1.0

    @property
    def slots(self) -> int:
        return self.waveform.basis.slots

    @cached_property
    def _is_direct(self) -> bool:
        """Is each run one segment, with its values as they are?"""
        return self.waveform.basis.is_plain and not (self.drive.lines or self.drive.varying)

    @cached_property
    def _grid(self) -> tuple[int, int, int]:
        """Fine steps to a slot, and in all; and how many of them a Magnus step takes."""
        drive = self.drive
        lines = self.drive.lines
        fine = lines._fine if lines else 1
        width = 0.0
        if lines and lines.response is not None:
            taps = abs(lines.response).reshape(len(lines.response), -1).sum(axis=1) + 1e-300
            width = math.sqrt(np.cov(np.arange(len(taps)), aweights=taps, ddof=0))
        stride = int(max(fine * drive.ramp / _STEPS_PER_RAMP, width) / self.fineness)
        steps = fine * self.slots + (lines._tail if lines and not drive.pad else 0)
        return fine, steps, stride if stride > 2 and not (drive.varying or drive.nonlinear) else 1

    @property
    def is_rough(self) -> bool:
        return bool(self.drive.varying) or (not self._is_direct and self._grid[2] > 1)

    @cached_property
    def _substeps(self) -> int:
        drive = self.drive
        functions = [part.function for part in self.drive.varying if part.function]
        step = drive.dt / self._grid[0]
        steps = self._grid[1]
        least = max(resolving_steps(functions, steps, step), drive.rate * step / _STEP_ANGLE)
        return math.ceil(self.fineness * least)

    @cached_property
    def taus(self) -> np.ndarray:
        """The segments' lengths, with the sign of time."""
        drive = self.drive
        step = self.drive.sign * self.drive.dt
        if self._is_direct:
            return np.diff(self.waveform.basis.edges) * step
        fine, steps, stride = self._grid
        parts = 2 * self._substeps if drive.varying else 1 + (stride > 1)
        return np.diff(even_edges(steps, stride)).repeat(parts) * (step / fine / parts)

    def _through(self, basis: Basis, taps: np.ndarray) -> sparse.csr_array:
        matrix = _through(basis, taps.tobytes(), *self._grid, self.drive.sign)
        return (
            matrix[np.arange(matrix.shape[0]).repeat(2 * self._substeps)]
            if self.drive.varying
            else matrix
        )

    @cached_property
    def _prescribed(self) -> np.ndarray:
        """[segment, varying part]."""
        fine, steps, _ = self._grid
        count = self._substeps
        functions = [part.function for part in self.drive.varying if part.function]
        return magnus_values(functions, steps * count, self.drive.dt / fine / count)

    @cached_property
    def _matrix(self) -> tuple[sparse.csr_array | np.ndarray, sparse.csr_array | np.ndarray]:
        """With its transpose: [segment, run], or [segment and generator, run and control]."""
        drive = self.drive
        basis = self.waveform.basis
        lines = self.drive.lines
        response = _UNIT if not lines or lines.response is None else lines.response
        if response.ndim == 1 and drive.seen == drive.sent and not drive.varying:
            matrix = self._through(basis, response)
            return (matrix := matrix.toarray() if basis.runs < 64 else matrix), matrix.T
        owners = [*drive.seen, *(part.owner for part in drive.varying)]
        parts = []
        for (row, seen), (column, sent) in (
            (a, b) for a in enumerate(owners) for b in enumerate(drive.sent)
        ):
            if seen == DRIFT or (seen != sent and not (lines and drive.crosstalk)):
                continue
            if (taps := lines._line(seen, sent) if lines else _UNIT) is not None:
                own = self._through(basis, taps).tocoo()
                part = row - len(drive.seen)
                data = own.data * (self._prescribed[own.row, part] if part >= 0 else 1)
                parts.append(
                    (data, own.row * len(owners) + row, own.col * len(drive.sent) + column)
                )
        data, rows, columns = map(
            np.concatenate, zip(*parts, (np.zeros(0), *np.zeros((2, 0), int)))
        )
        shape = len(self.taus) * len(owners), basis.runs * len(drive.sent)
        return (matrix := sparse.csr_array((data, (rows, columns)), shape)), matrix.T.tocsr()

    @cached_property
    def _offset(self) -> np.ndarray | None:
        """The coefficients when nothing is sent, unless they are all zero."""
        drive = self.drive
        slots = self.slots
        switches = self.drive.switches
        columns = [np.zeros((len(self.taus), len(drive.seen) + len(drive.nonlinear)))]
        if drive.varying:
            rest = dict(zip(drive.sent, drive.limits.rest)) | {DRIFT: 1.0}
            columns.append(self._prescribed * [rest.get(part.owner, 0) for part in drive.varying])
        if switches is not None and switches.size:
            sent = np.zeros((slots, switches.shape[1]))
            sent[drive.played(slots)] = switches
            if self._is_direct:
                columns.append(sent[list(self.waveform.basis.edges[:-1])])
            else:
                taps = drive.lines.coupler_response if drive.lines else None
                each = Basis(tuple(range(slots + 1)), slots)
                columns.append(self._through(each, _UNIT if taps is None else taps) @ sent)
        return np.hstack(columns) if columns[1:] else None

    def _linear(self, values: np.ndarray) -> np.ndarray:
        if self._is_direct:
            return values
        matrix = self._matrix[0]
        rows = values if matrix.shape[1] == len(values) else values.ravel()
        return (matrix @ rows).reshape(len(self.taus), -1)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """[segment, generator], from the waveform's values."""
        drive = self.drive
        values = self._linear(values)
        if drive.nonlinear:
            remainders = [part.remainder(drive.seen, values) for part in drive.nonlinear]
            values = np.column_stack([values, *remainders])
        if self._offset is None:
            return values
        whole = self._offset.copy()
        whole[:, : values.shape[1]] += values
        return whole

    def pull_back(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Derivatives [run, control, k] at these `values`, from those [segment, generator, k]."""
        drive = self.drive
        by_generator = slopes
        slopes = slopes[:, : len(drive.seen) + len(drive.varying)]
        for column, part in enumerate(drive.nonlinear, len(drive.seen)):
            by_seen = part.remainder_slopes(drive.seen, self._linear(values))
            slopes = slopes + by_seen[..., None] * by_generator[:, column, None]
        if self._is_direct:
            return slopes
        matrix = self._matrix[1]
        shape = (self.waveform.basis.runs, len(self.drive.sent))
        return (matrix @ slopes.reshape(matrix.shape[1], -1)).reshape(*shape, slopes.shape[2])

    def power(
        self, values: np.ndarray, weights: np.ndarray, held: bool
    ) -> tuple[float, np.ndarray]:
        """``integral(sum(weights * u**2) dt)`` and its slope by the values.

        It is that of what is sent; or of the `held` values, whose noise a bandwidth would hide.
        """
        basis = self.waveform.basis
        rest = self.drive.limits.rest
        dt = self.drive.dt
        if held or basis.is_plain:
            slope = 2 * dt * np.diff(basis.edges)[:, None] * weights * (values + rest)
            return float(np.vdot(slope, values + rest)) / 2, slope
        sent = basis.matrix @ values + rest
        return float(dt * (weights * sent**2).sum()), 2 * dt * weights * (basis.matrix.T @ sent)

    def refined(self, factor: float) -> "ParameterMap":
        return replace(self, fineness=factor * self.fineness) if factor != 1 else self


@lru_cache(64)
def _through(
    basis: Basis, taps: bytes, fine: int, steps: int, stride: int, sign: int
) -> sparse.csr_array:
    """[segment, run], for one line."""
    sample = np.convolve(np.ones(fine), np.frombuffer(taps))
    rows = np.add.outer(fine * np.arange(basis.slots), np.arange(len(sample))).ravel()
    slots = np.arange(basis.slots).repeat(len(sample))
    kept = rows < steps
    rows, slots = (rows, slots) if sign > 0 else (steps - 1 - rows, basis.slots - 1 - slots)
    entries = np.tile(sample, basis.slots)[kept], (rows[kept], slots[kept])
    matrix = sparse.csr_array(entries, (steps, basis.slots)) @ basis.matrix
    return sparse.csr_array(_magnus(steps, stride) @ matrix if stride > 1 else matrix)


def _magnus(steps: int, stride: int) -> sparse.csr_array:
    """[segment, fine step]."""
    edges = even_edges(steps, stride)
    step = np.arange(steps)
    pair = np.searchsorted(edges, step, "right") - 1
    length = np.diff(edges)[pair]
    tilt = 4 * ((step + 0.5 - edges[pair]) / length - 0.5)
    places = np.append(2 * pair, 2 * pair + 1), np.tile(step, 2)
    return sparse.csr_array((np.append((1 - tilt) / length, (1 + tilt) / length), places))
