"""The exact propagator for a generator that is not Hermitian, such as a Lindbladian's."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from . import kernels
from .exact import EXACT, HISTORY_BYTES, ExactPropagator
from .table import Terms, build_table

_GROWTH_STEPS = 32  # to the unit, so that few series are tabulated


class DissipativePropagator(ExactPropagator):
    """As `ExactPropagator`, under ``H + dissipator`` and forwards in time only.

    The co-state runs back under the adjoint. The state cannot run back stably, so where its
    history does not fit, each stretch of it is made again from a checkpoint.
    """

    def __init__(
        self,
        dims: Sequence[int],
        drift: Terms,
        controls: Sequence[Terms],
        dissipator: Terms,
        tolerance: float = EXACT,
        pause: Callable[[], None] = lambda: None,
        history_bytes: int = HISTORY_BYTES,
    ) -> None:
        super().__init__(dims, drift, controls, tolerance, pause, history_bytes)
        # ||A||^2 <= ||A||_1 ||A||_inf
        self._damping = sum(
            prod(np.bincount(index, abs(m.data)).max() for index in (m.row, m.col)) ** 0.5
            for m in dissipator.values()
        )
        self._parts = (dims, drift, controls)
        self._dissipator = dissipator
        self._table = self._table_with(dissipator)
        self._adjoint = None

    def _table_with(self, dissipator: Terms) -> kernels.Table:
        dims, drift, controls = self._parts
        own, *others = ({s: m for s, m in terms.items() if s} for terms in (drift, *controls))
        for sites, matrix in dissipator.items():
            own[sites] = (own[sites] + matrix).tocoo() if sites in own else matrix
        return build_table(dims, [own, *others])

    def _norms(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The numerical range lies in a rectangle, and that in one of Bernstein's ellipses."""
        norms, site_norms = self._bound(weights)
        damping = self._damping
        radii = norms + 2 * damping
        corner = 1 + (1j - 1) * damping / (radii.min() or 1.0)
        growth = np.ceil(_GROWTH_STEPS * np.arccosh(corner).real) / _GROWTH_STEPS
        return radii, site_norms + damping, float(growth)

    def _stretches(self) -> list[tuple[int, kernels.Schedule]]:
        whole = self._schedule
        size = 2 * self._table.plane
        count = self._kept[0]
        return [
            (
                len(whole.scale[part := slice(first, first + count)]),
                whole._replace(
                    amps=whole.amps[part],
                    scale=whole.scale[part],
                    rung=whole.rung[part],
                    path=whole.path[size * first : size * (first + count)],
                    means=whole.means[part],
                ),
            )
            for first in range(0, len(whole.scale), count)
        ]

    def _run_forward(self) -> None:
        if not self._kept[1]:
            return super()._run_forward()
        self._checkpoints = []
        for slots, schedule in self._stretches():
            self._pause()
            self._checkpoints.append(self._work[: 2 * self._table.plane].copy())
            kernels.forward(self._table, schedule, self._work, 0, slots)

    def _run_back(self) -> None:
        if self._adjoint is None:
            adjoint = {sites: m.conj().T.tocoo() for sites, m in self._dissipator.items()}
            self._adjoint = self._table_with(adjoint)  # type: ignore[assignment]
        for (slots, schedule), state in zip(self._stretches()[::-1], self._checkpoints[::-1]):
            if len(self._checkpoints) > 1:
                self._pause()
                self._work[: len(state)] = state
                kernels.forward(
                    self._table, schedule._replace(path=state[:0]), self._work, 0, slots
                )
            kernels.backward(self._adjoint, schedule, self._work, 0, slots)
