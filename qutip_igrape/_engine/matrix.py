"""For a few levels: carry the whole unitary, which tells how every amplitude moves the ket."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from .exact import ExactPropagator
from .table import Terms, dense_matrix


class MatrixPropagator:
    """As `ExactPropagator`, with the Jacobian. The axes of a ket after `dims` are a batch."""

    def __init__(
        self,
        dims: Sequence[int],
        drift: Terms,
        controls: Sequence[Terms],
        tolerance: float,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self._identity = np.eye(size := prod(dims))
        self._exact = ExactPropagator((*dims, size), drift, controls, tolerance, pause, 2**62)
        self._exact.quadrature_error = 1e-2
        self._controls = np.hstack([dense_matrix(dims, terms).T for terms in controls])

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, *, for_gradient: bool = False
    ) -> np.ndarray:
        self._ket = ket.reshape(len(self._identity), -1)
        self._unitary = self._exact.propagate(self._identity, amps, taus, for_gradient=for_gradient)
        return (self._unitary @ self._ket).reshape(ket.shape)

    def jacobian(self, bras: np.ndarray) -> np.ndarray:
        """[slot, control, bra]: the derivatives of ``bras @ final.ravel()``, to about a percent.

        That of the final ket is ``-1j * U(T) @ integral(U(t)^+ @ H_a @ ket(t) dt)`` over the slot.
        """
        size, batch = self._ket.shape
        unitaries, weights = self._exact.at_nodes()
        slots, nodes = weights.shape
        kets = (unitaries.reshape(-1, size) @ self._ket).reshape(-1, size, batch)
        kets *= weights.reshape(-1, 1, 1)
        moved = kets.transpose(0, 2, 1).reshape(-1, size) @ self._controls
        moved = moved.reshape(slots, nodes, batch, -1, size).transpose(0, 3, 2, 1, 4)
        back = moved.reshape(slots, -1, nodes * size) @ unitaries.conj().reshape(slots, -1, size)
        bras = -1j * bras.reshape(-1, size, batch).transpose(0, 2, 1) @ self._unitary
        slopes = back.reshape(-1, batch * size) @ bras.reshape(len(bras), -1).T
        return self._exact.per_slot(slopes.reshape(slots, -1, len(bras)))

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        return 2 * self.jacobian(costate.conj().reshape(1, -1))[..., 0].real
