"""The members of an ensemble, and trajectories that carry many small ones at once."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from .._runtime.monitor import poll
from . import terms as _terms
from .channels import scales_of_controls
from .lindblad import doubled
from .model import Block, Model
from .modulation import DRIFT
from .oscillators import Taller, padded, taller_terms
from .terms import Sites, Terms

#: From this many members of at most this many amplitudes on, the vector lanes go across members.
_MIN_STACKED = 6
_MAX_SIZE = 64
#: Amplitudes in one stack: it stays in the cache, and a large ensemble has several for its cores.
_STACK = 2048
#: Two-level members never leave the registers, so two stacks serve until there are this many more.
_SPINS = 2**14

#: One number, or one for each site.
Offset = float | tuple[float, ...]
#: One number, or one for each channel.
Scale = float | tuple[float, ...]
#: A member's scale and offset; and the number of its system, if there are several.
Key = tuple[Offset, ...]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A start state, and the generators that move it."""

    block: Block
    ket: np.ndarray
    stacked: bool = False  # the ket's last axis then counts members
    #: If it is a twin with more levels: one member's shape on the system as given.
    given_shape: Sites | None = None
    #: If a twin's dressed states differ from its member's: the matrix from its levels to those.
    frame: np.ndarray | None = None

    def by_member(self, ket: np.ndarray) -> np.ndarray:
        """[member, ...], on the levels of the system as given."""
        kets = np.moveaxis(ket, -1, 0) if self.stacked else ket[None]
        if self.frame is not None and self.given_shape:
            rows = kets.reshape(len(kets), self.frame.shape[1], -1)
            return (self.frame @ rows).reshape(len(kets), *self.given_shape)
        return kets if self.given_shape is None else kets[:, *map(slice, self.given_shape)]

    def from_members(self, kets: np.ndarray) -> np.ndarray:
        """The adjoint of `by_member`."""
        if self.frame is not None:
            rows = self.frame.conj().T @ kets.reshape(len(kets), len(self.frame), -1)
            return np.moveaxis(rows, 0, -1).reshape(self.ket.shape)
        ket = np.moveaxis(kets, 0, -1) if self.stacked else kets[0]
        return ket if self.given_shape is None else padded(ket, self.ket.shape)

    def twin(self, taller: Taller, sites: Sites) -> "Trajectory":
        """The same pure state of `sites`, with more levels."""
        ket = padded(self.ket, taller.shape(self.ket.shape, sites))
        return Trajectory(taller.block(self.block, sites), ket, given_shape=self.ket.shape)

    @cached_property
    def starts(self) -> np.ndarray:
        """[member, ...]."""
        return self.by_member(self.ket)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Every combination of an amplitude scale, a frequency offset and a system, in that order."""

    systems: tuple[Model, ...]
    scales: tuple[Scale, ...] = (1.0,)
    offsets: tuple[Offset, ...] = (0.0,)

    def __len__(self) -> int:
        return len(self.scales) * len(self.offsets) * len(self.systems)

    def __iter__(self) -> Iterator[Model]:
        for scale, offset, system in itertools.product(self.factors, self.offsets, self.systems):
            yield system.perturbed(scale, offset)

    @cached_property
    def factors(self) -> np.ndarray:
        """[scale, control]."""
        return np.array([scales_of_controls(self.systems[0], scale) for scale in self.scales])

    @cached_property
    def has_own_coefficients(self) -> bool:
        """Does one pulse give each member's generators other values? Nonlinear terms do so."""
        return bool(self.systems[0].nonlinear) and self.scales != (1.0,)

    def aligned(self) -> Iterator[Model]:
        """The members, in a form in which one table of coefficients moves them all.

        Each then has the nonlinear terms of every scale, with no operator in those of the others.
        """
        if not self.has_own_coefficients:
            yield from self
            return
        idle = [
            [replace(part.scaled(scale), terms={}) for part in self.systems[0].nonlinear]
            for scale in self.factors
        ]
        for number, member in enumerate(self):
            own = number * len(self.scales) // len(self)
            groups = [*idle[:own], member.nonlinear, *idle[own + 1 :]]
            yield replace(member, nonlinear=tuple(part for group in groups for part in group))

    @cached_property
    def columns(self) -> Model:
        """A system whose generators are in the order of that table's columns."""
        return next(self.aligned()) if self.has_own_coefficients else self.systems[0]

    def keys(self) -> list[Key]:
        if len(self.systems) == 1:
            return list(itertools.product(self.scales, self.offsets))
        return list(itertools.product(self.scales, self.offsets, range(len(self.systems))))

    def stacks(self, size: int) -> bool:
        """Do members with kets of this size go into stacks?"""
        is_linear = not (self.systems[0].rest.any() or self.has_own_coefficients)
        return len(self) >= _MIN_STACKED and size <= _MAX_SIZE and is_linear

    def trajectories(
        self,
        sites: Sites,
        starts: Sequence[np.ndarray],
        controls: Sequence[int],
        couplers: Sequence[int] = (),
        switched: Sequence[int] = (),
        c_ops: Sequence[Terms] | None = None,
        taller: Taller | None = None,
    ) -> tuple[Trajectory, ...]:
        """From one start, or one for each system or member; with `c_ops`, density matrices.

        The generators are `controls`, the parts that vary in time, and the `switched` couplers.
        With `taller`, these are the members' twins.
        """
        ket = starts[0]
        given_shape = ket.shape if taller else None
        is_stacked = self.stacks(ket.size)
        shape = ket.shape if c_ops is None else ket.shape[: ket.ndim // 2]
        if taller:
            shape = taller.shape(shape, sites)
            starts = [padded(own, shape if c_ops is None else (*shape, *shape)) for own in starts]
            ket = starts[0]
        nominal = self.systems[0]
        places = {site: axis for axis, site in enumerate(sites)}
        parts = self.columns.following(controls)

        def block_of(model: Model, more: Sequence[Terms] = ()) -> Block:
            poll()
            own = model.unrolled.block(sites, [*controls, *parts], couplers, switched=switched)
            more = [_terms.renumber(terms, places) for terms in more]
            own = replace(own, controls=(*own.controls, *more))
            given_dims = own.dims
            if taller:
                own = taller.block(own, sites)
            if c_ops is None:
                return own
            losses = (*model.jumps, *(c_ops if model.c_ops is None else model.c_ops))
            inside = (c for c in losses if _terms.support(c) <= places.keys())
            jumps = [taller_terms(_terms.renumber(c, places), given_dims, own.dims) for c in inside]
            return doubled(own, jumps, shape)

        if not is_stacked:
            pairs = zip(self.aligned(), itertools.cycle(starts))
            return tuple(
                Trajectory(block_of(own), start, False, given_shape) for own, start in pairs
            )
        blocks = [block_of(model, [*map(nominal.detuning, sites)]) for model in self.systems]
        driven = [*controls, *(part.owner for part in nominal.varying if part.owner != DRIFT)]
        scale, offset, system = np.indices((len(self.scales), len(self.offsets), len(blocks)))
        offsets = np.empty((len(self.offsets), len(nominal.dims)))
        for row, given in enumerate(self.offsets):
            offsets[row] = given
        factors = np.ones((len(self), len(blocks[0].controls)))
        factors[:, : len(driven)] = self.factors[scale.ravel()][:, driven]
        factors[:, -len(sites) :] = offsets[offset.ravel()][:, sites]
        count = -(-len(self) * ket.size // _STACK)
        count = min(count, 2 + len(self) // _SPINS) if ket.size == 2 else count
        groups = np.array_split(np.arange(len(self)), count + count % 2 * (count > 1))
        stacks = (
            _stack(
                blocks,
                system.ravel()[g],
                factors[g],
                len(sites),
                [starts[k % len(starts)] for k in g],
            )
            for g in groups
        )
        return tuple(replace(stack, given_shape=given_shape) for stack in stacks)


#: Terms, the members that have them, and each one's factor.
_Part = tuple[Terms, np.ndarray, np.ndarray | float]


def _stack(
    blocks: Sequence[Block],
    which: np.ndarray,
    factors: np.ndarray,
    shifts: int,
    starts: Sequence[np.ndarray],
) -> Trajectory:
    """The last `shifts` generators, times each member's factors, become part of the drift."""
    poll()
    count, columns = factors.shape
    ket = starts[0]
    systems = [(blocks[k], np.flatnonzero(which == k)) for k in np.unique(which)]

    def joined(parts: list[_Part]) -> Terms:
        entries: dict[Sites, list[tuple[np.ndarray, ...]]] = {}
        for terms, members, weights in parts:
            for sites, m in ((sites, m) for sites, m in terms.items() if sites):
                places = (np.add.outer(count * index, members).ravel() for index in (m.row, m.col))
                data = np.outer(m.data, weights * np.ones(len(members))).ravel()
                entries.setdefault(sites, []).append((*places, data))
        stacked = {}
        for sites, found in entries.items():
            row, col, data = map(np.concatenate, zip(*found))
            size = count * prod(ket.shape[site] for site in sites)
            stacked[*sites, ket.ndim] = matrix = sparse.coo_array((data, (row, col)), (size, size))
            matrix.sum_duplicates()
        return stacked

    def generator(k: int) -> list[_Part]:
        return [(block.controls[k], members, factors[members, k]) for block, members in systems]

    drift: list[_Part] = [(block.drift, members, 1.0) for block, members in systems]
    drift += [part for k in range(columns - shifts, columns) for part in generator(k)]
    losses = joined([(block.dissipator or {}, members, 1.0) for block, members in systems])
    controls = tuple(joined(generator(k)) for k in range(columns - shifts))
    is_open = blocks[0].dissipator is not None
    absorption = joined([(block.absorption, members, 1.0) for block, members in systems])
    dims = (*ket.shape, count)
    block = Block(dims, joined(drift), controls, losses if is_open else None, absorption)
    return Trajectory(block, np.stack(starts, axis=-1), stacked=True)


def envelope(systems: Sequence[Model]) -> Model:
    """The first system with every term that only others have, so that a plan suits them all."""

    def union(*versions: Terms) -> Terms:
        return {s: m for terms in (versions[0], *versions[::-1]) for s, m in terms.items()}

    if len(systems) == 1:
        return systems[0]
    return replace(
        systems[0],
        drift=union(*(model.drift for model in systems)),
        controls=tuple(map(union, *(model.controls for model in systems))),
        couplers=tuple(map(union, *(model.couplers for model in systems))),
    )
