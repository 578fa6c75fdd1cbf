"""A pulse, kept as the pieces that its steps made, so that long registers stay small."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._runtime import memory
from .model import Model, components
from .terms import Sites


@dataclass(frozen=True, eq=False)
class Piece:
    """Some controls driven, and some couplers on, from slot `start`. All else rests."""

    start: int
    controls: tuple[int, ...]
    couplers: tuple[int, ...]
    amps: np.ndarray  # [slot, control], counted from each control's rest

    @property
    def stop(self) -> int:
        return self.start + len(self.amps)


def change_points(rows: np.ndarray) -> np.ndarray:
    """The edges of the runs of equal rows."""
    changes = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1
    return np.concatenate([[0], changes, [len(rows)]])


@dataclass(frozen=True, eq=False)
class Pulse:
    """Pieces in order of their start. Several may play at once."""

    dt: float
    num_tslots: int
    pieces: tuple[Piece, ...]

    @classmethod
    def from_arrays(
        cls, dt: float, controls: tuple[int, ...], amps: np.ndarray, switches: np.ndarray
    ) -> "Pulse":
        edges = change_points(switches).tolist()
        pieces = tuple(
            Piece(
                start, controls, tuple(np.flatnonzero(switches[start]).tolist()), amps[start:stop]
            )
            for start, stop in itertools.pairwise(edges)
        )
        return cls(dt, len(amps), pieces)

    def reversed(self) -> "Pulse":
        pieces = (
            replace(p, start=self.num_tslots - p.stop, amps=p.amps[::-1]) for p in self.pieces
        )
        return replace(self, pieces=tuple(sorted(pieces, key=lambda piece: piece.start)))

    def then(self, other: "Pulse") -> "Pulse":
        later = (replace(piece, start=piece.start + self.num_tslots) for piece in other.pieces)
        return Pulse(self.dt, self.num_tslots + other.num_tslots, (*self.pieces, *later))

    def between(self, start: int, stop: int) -> Iterator[Piece]:
        """The parts of the pieces that lie in a stretch of slots."""
        for piece in self.pieces:
            first = max(start, piece.start)
            last = min(stop, piece.stop)
            if first < last:
                amps = piece.amps[first - piece.start : last - piece.start]
                yield replace(piece, start=first, amps=amps)

    def amps(self, controls: Sequence[int], start: int = 0, stop: int | None = None) -> np.ndarray:
        """The amplitudes [slot, control] of a stretch, counted from each control's rest."""
        stop = self.num_tslots if stop is None else stop
        amps = _table(stop - start, len(controls))
        column = {control: place for place, control in enumerate(controls)}
        own = (piece for piece in self.pieces if not column.keys().isdisjoint(piece.controls))
        for piece in replace(self, pieces=tuple(own)).between(start, stop):
            for control, values in zip(piece.controls, piece.amps.T):
                if control in column:
                    amps[piece.start - start : piece.stop - start, column[control]] += values
        return amps

    def is_apart(self, model: Model, reach: Callable[[Sites], Iterable[int]] = tuple) -> bool:
        """Do pieces that overlap in time keep out of the `reach` of each other's islands?"""
        busy = np.zeros(len(model.dims), int)
        for piece in self.pieces:
            sites = model.touched_by(piece.controls, piece.couplers)
            if busy[[*sites, *reach(sites)]].max(initial=0) > piece.start:
                return False
            busy[list(sites)] = piece.stop
        return True

    def separated(self, model: Model, reach: Callable[[Sites], Iterable[int]] = tuple) -> "Pulse":
        """The same pulse in the smallest pieces that are apart. Overlapping amplitudes add up."""
        edges = sorted({edge for piece in self.pieces for edge in (piece.start, piece.stop)})
        pieces = []
        for start, stop in itertools.pairwise(edges):
            now = list(self.between(start, stop))
            used = sorted({a for p in now for a, u in zip(p.controls, p.amps.T) if u.any()})
            couplers = sorted({c for p in now for c in p.couplers})
            amps = self.amps(used, start, stop)
            links = [model.touched_by([a], ()) for a in used]
            links += [model.touched_by((), [c]) for c in couplers]
            active = {site for link in links for site in link}
            ties = ([*link, *active.intersection(reach(link))] for link in links)
            for group in map(set, components(active, ties)):
                inside = np.array([not group.isdisjoint(link) for link in links])
                own = np.compress(inside[: len(used)], used)
                on = np.compress(inside[len(used) :], couplers)
                columns = amps[:, inside[: len(used)]]
                pieces.append(Piece(start, tuple(own.tolist()), tuple(on.tolist()), columns))
        return replace(self, pieces=tuple(pieces))

    def played_amps(self, model: Model) -> np.ndarray:
        """Every control's amplitudes, as the hardware plays them."""
        amps = self.amps(range(len(model.controls)))
        amps += model.rest
        # A pulse from elsewhere may pass the bounds, and is then shown as it is.
        clipped = np.clip(amps, model.lower, model.upper)
        np.copyto(amps, clipped, where=abs(amps - clipped) <= 1e-9 * abs(clipped) + 1e-300)
        return amps

    def switches(self, model: Model) -> np.ndarray:
        """[slot, coupler]: 1 where it is on."""
        switches = _table(self.num_tslots, len(model.couplers))
        for piece in self.pieces:
            switches[piece.start : piece.stop, piece.couplers] = 1
        return switches


def _table(slots: int, columns: int) -> np.ndarray:
    memory.fits(
        f"a table of {slots} slots by {columns} amplitudes",
        8 * slots * columns,
        "Read the pulse step by step from result.steps instead.",
    )
    return np.zeros((slots, columns))
