"""What a window loses to the deviations that it feels, as a cost of its coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from .._engine import Propagator
from .._engine.filtering import ALWAYS, FilteredLoss, Source
from .._engine.parallel import side_by_side
from .._engine.table import dense_matrix, diagonal_of
from .._inputs.noise import Noise
from .._model import terms as _terms
from .._model.ensemble import Trajectory
from .._model.terms import Terms

#: From the coefficients [segment, generator] and the segments' lengths: a loss, and its derivative.
CoefficientCost = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]
#: Up to so many levels, a window carries its whole unitary.
_MAX_FILTERED = 32
#: From so many on, a ket for each steady deviation is far cheaper than that.
_MIN_PROBED = 16
#: A probe deviates by this share of a standard deviation, so that its loss is of second order.
_PROBE = 0.1


@dataclass(frozen=True, eq=False)
class FeltNoise:
    noise: Noise
    parts: dict[int, Terms]  # on the ket's axes, by the generator that multiplies each, or `ALWAYS`
    #: For how long it has gathered a phase on a waiting site, which the window may take back. Its
    #: `ALWAYS` part is then diagonal. After an echo that time may be negative.
    waited: float = 0.0


@dataclass(frozen=True, eq=False)
class WindowNoise:
    trajectory: Trajectory  # of the unperturbed system
    felt: tuple[FeltNoise, ...]

    @property
    def _dims(self) -> tuple[int, ...]:
        """Of the axes that any term touches. The others are a batch."""
        block = self.trajectory.block
        operators = [block.drift, *block.controls]
        operators += [terms for one in self.felt for terms in one.parts.values()]
        last = max(axis for terms in operators for axis in (0, *_terms.support(terms)))
        return self.trajectory.ket.shape[: last + 1]

    def cost(
        self,
        rate: float,
        propagator_for: Callable[[Trajectory], Propagator],
        pause: Callable[[], None],
        cores: int,
    ) -> CoefficientCost:
        dims = self._dims
        levels = prod(dims)
        is_steady = all(one.noise.spectrum is None for one in self.felt)
        probes = (1 + len(self.felt)) * self.trajectory.ket.size // levels
        are_probes_cheaper = is_steady and levels >= _MIN_PROBED and probes <= 2 * levels
        if levels > _MAX_FILTERED or are_probes_cheaper:
            return _ProbedLoss(self, propagator_for, cores)
        sources = []
        for one in self.felt:
            dense = {owner: dense_matrix(dims, terms) for owner, terms in one.parts.items()}
            sources.append(Source(dense, one.noise.modes, one.noise.highest_frequency, one.waited))
        block = self.trajectory.block
        ket = self.trajectory.ket.reshape(prod(dims), -1)
        return FilteredLoss(dims, block.drift, block.controls, ket, sources, rate, pause)


class _ProbedLoss:
    """For a larger window: one more ket for each deviation, under a small x that is constant.

    The loss is ``sum(1 - |<ket|probe>|^2) / share^2``. Of a spectrum it counts the slow part.
    """

    def __init__(
        self, noise: WindowNoise, propagator_for: Callable[[Trajectory], Propagator], cores: int
    ) -> None:
        self._noise = noise
        self._propagator_for = propagator_for
        self._cores = cores
        self._propagators: Sequence[Propagator] = ()

    def _probe(self, felt: FeltNoise, duration: float) -> Trajectory:
        """`duration` has the sign of time."""
        trajectory = self._noise.trajectory
        operators = [*trajectory.block.controls, trajectory.block.drift]
        size = _PROBE * felt.noise.steady_sigma(abs(duration))
        for owner, terms in felt.parts.items():
            operators[owner] = _terms.add([operators[owner], _terms.scaled(terms, size)])
        block = replace(trajectory.block, drift=operators[ALWAYS], controls=tuple(operators[:-1]))
        ket = trajectory.ket
        if felt.waited:
            energies = size * diagonal_of(ket.shape, felt.parts[ALWAYS]).reshape(ket.shape)
            ket = ket * np.exp(-1j * np.sign(duration) * felt.waited * energies)
        return replace(trajectory, block=block, ket=ket)

    def __call__(self, amps: np.ndarray, taus: np.ndarray) -> tuple[float, np.ndarray]:
        first = self._noise.trajectory
        if not self._propagators:
            deviated = [self._probe(felt, float(taus.sum())) for felt in self._noise.felt]
            self._starts = [one.ket for one in (first, *deviated)]
            self._propagators = [self._propagator_for(one) for one in (first, *deviated)]
        calls = [
            partial(propagator.propagate, start, amps, taus, for_gradient=True)
            for propagator, start in zip(self._propagators, self._starts)
        ]
        finals = np.reshape(side_by_side(calls, self._cores), (len(calls), -1))
        finals /= np.linalg.norm(finals, axis=1, keepdims=True)
        ket = finals[0]
        probes = finals[1:]
        overlaps = probes @ ket.conj()
        strays = probes - np.outer(overlaps, ket)
        kept = abs(overlaps) ** 2
        by_ket = kept.sum() * ket - overlaps.conj() @ probes
        by_probes = kept[:, None] * probes - np.outer(overlaps, ket)
        costates = np.vstack([by_ket, by_probes]).reshape(len(calls), *first.ket.shape)
        backwards = [partial(own.gradient, c) for own, c in zip(self._propagators, costates)]
        gradient = np.sum(side_by_side(backwards, self._cores), axis=0)
        return np.vdot(strays, strays).real / _PROBE**2, gradient / _PROBE**2
