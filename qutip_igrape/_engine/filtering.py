"""The mean loss to Gaussian noise, to second order, from the whole unitary of a few levels.

With ``a(t) = U(t)^+ O(t) U(t) |ket>``, less its part along the ket, a noise ``x(t) O(t)`` costs
``E |integral(x(t) a(t) dt)|^2``. For a spectrum S that is ``integral(S(f) F(f) df)``, where the
filter function F is the squared Fourier transform of a. Here x is a sum of independent modes, so
the loss is a sum over those.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .exact import ExactPropagator
from .table import Terms

#: The owner of an operator that no coefficient multiplies.
ALWAYS = -1
#: The integral over time takes two Gauss nodes for each so many radians.
_PART_ANGLE = 0.7
_GAPS = np.diff([0, 0.5 - 12**-0.5, 0.5 + 12**-0.5, 1])


@dataclass(frozen=True, eq=False)
class Source:
    operators: Mapping[int, np.ndarray]  # by the generator whose coefficient multiplies each
    modes: Callable[[np.ndarray, float], np.ndarray]  # [time, mode], for a pulse of this duration
    highest_frequency: float
    waited: float = 0.0  # for how long its constant operator has acted on the ket before the pulse


class FilteredLoss:
    """For a `ket` [level, batch] whose sites have these `dims`, and turn at most at `rate`."""

    def __init__(
        self,
        dims: Sequence[int],
        drift: Terms,
        controls: Sequence[Terms],
        ket: np.ndarray,
        sources: Sequence[Source],
        rate: float,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self._ket = ket
        self._sources = sources
        self._rate = 2 * rate + 2 * np.pi * max(source.highest_frequency for source in sources)
        self._propagator = ExactPropagator((*dims, len(ket)), drift, controls, 1e-11, pause)
        self._propagator.quadrature_error = 1e-6
        self._taus = np.zeros(0)

    def _lay_out(self, taus: np.ndarray) -> None:
        """Each segment is cut at the nodes, so that the path holds the unitary there."""
        self._taus = taus
        cuts = np.ceil(self._rate * abs(taus) / _PART_ANGLE + 1e-9).astype(int)
        parts = (taus / cuts).repeat(cuts)
        self._steps = np.outer(parts, _GAPS).ravel()
        self._segment_of = np.arange(len(taus)).repeat(len(_GAPS) * cuts)
        self._nodes = np.flatnonzero(np.arange(len(self._steps)) % len(_GAPS) < 2)
        times = np.cumsum(abs(self._steps))[self._nodes]
        weights = abs(parts).repeat(2)[:, None] / 2
        duration = float(abs(taus).sum())
        self._modes = [weights * source.modes(times, duration) for source in self._sources]

    def __call__(self, amps: np.ndarray, taus: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, and its derivative by the `amps` [segment, generator]."""
        if not np.array_equal(taus, self._taus):
            self._lay_out(taus)
        ket = self._ket
        size = len(ket)
        by_step = amps[self._segment_of]
        self._propagator.propagate(
            np.eye(size), by_step, self._steps, for_gradient=True, with_path=True
        )
        unitaries = self._propagator.path()[self._nodes].reshape(-1, size, size)
        adjoints = unitaries.conj().swapaxes(1, 2)
        kets = unitaries @ ket
        coefficients = np.column_stack([by_step[self._nodes], np.ones(len(kets))])
        loss = 0.0
        by_unitary = np.zeros_like(unitaries)
        slopes = np.zeros((len(self._steps), coefficients.shape[1]))
        for source, modes in zip(self._sources, self._modes):
            owners = list(source.operators)
            matrices = np.array(list(source.operators.values()))
            operators = np.tensordot(coefficients[:, owners], matrices, 1)
            moved = operators @ kets
            errors = (adjoints @ moved).reshape(len(kets), -1)
            errors -= np.outer(errors @ ket.conj().ravel(), ket)
            by_mode = modes.T @ errors.view(float)
            if source.waited:
                earlier = (source.operators[ALWAYS] @ ket).ravel()
                earlier = earlier - np.vdot(ket, earlier) * ket.ravel()
                at_the_start = source.modes(np.zeros(1), abs(taus).sum())
                by_mode += source.waited * np.outer(at_the_start, earlier.view(float))
            loss += float(np.vdot(by_mode, by_mode))
            by_error = (modes @ by_mode).view(complex).reshape(kets.shape)
            carried = unitaries @ by_error
            by_unitary += moved @ by_error.conj().swapaxes(1, 2)
            by_unitary += operators @ carried @ ket.conj().T
            if owners != [ALWAYS]:
                overlaps = carried.conj() @ kets.swapaxes(1, 2)
                direct = 2 * np.tensordot(overlaps, matrices, ((1, 2), (1, 2))).real
                slopes[self._nodes[:, None], owners] += direct
        by_path = np.zeros((len(self._steps), size * size), complex)
        by_path[self._nodes] = by_unitary.reshape(len(kets), -1)
        slopes = slopes[:, :ALWAYS] + self._propagator.gradient(np.zeros(size * size), by_path)
        return loss, np.add.reduceat(slopes, np.searchsorted(self._segment_of, range(len(taus))))
