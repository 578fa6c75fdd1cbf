"""A ket with its exact derivatives by some parameters of the Hamiltonian.

If H gains ``x_d O_d``, the derivative obeys ``1j d/dt |d> = H |d> + O_d |ket>``. So the ket and all
its derivatives are one longer ket, under a generator that is triangular in blocks.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from .dissipative import DissipativePropagator
from .exact import ExactPropagator
from .filtering import ALWAYS
from .table import Terms

#: The derivatives are carried at this scale, so that they do not lengthen the series.
_SCALE = 1e-6


def _on_every_row(terms: Terms) -> dict[tuple[int, ...], sparse.coo_array]:
    """Axis 0 counts the ket and its derivatives, so the sites move up by one."""
    return {tuple(1 + site for site in sites): matrix for sites, matrix in terms.items()}


class TangentPropagator:
    """Each of the `derivatives` has the terms O_d, by the control that multiplies them.

    With a `dissipator` the ket is a density matrix, and all terms are those on its doubled sites.
    """

    def __init__(
        self,
        dims: Sequence[int],
        drift: Terms,
        controls: Sequence[Terms],
        derivatives: Sequence[Mapping[int, Terms]],
        tolerance: float,
        dissipator: Terms | None = None,
    ) -> None:
        count = 1 + len(derivatives)
        operators = [_on_every_row(terms) for terms in (*controls, drift)]
        for index, parts in enumerate(derivatives, 1):
            step = sparse.coo_array(([_SCALE], ([index], [0])), (count, count))
            for owner, terms in parts.items():
                for sites, matrix in terms.items():
                    key = (0, *(1 + site for site in sites))
                    term = sparse.kron(step, matrix, "csr") + operators[owner].get(key, 0)
                    operators[owner][key] = sparse.coo_array(term)
        generators = ((count, *dims), operators[ALWAYS], operators[:ALWAYS])
        if dissipator is None:
            self._exact = ExactPropagator(*generators, tolerance)
        else:
            self._exact = DissipativePropagator(*generators, _on_every_row(dissipator), tolerance)
        self._scales = np.append(1, np.full(len(derivatives), _SCALE))[:, None]

    def propagate(self, kets: np.ndarray, amps: np.ndarray, taus: np.ndarray) -> np.ndarray:
        """`kets` has the start in its first row, and its derivatives in the others."""
        return self._exact.propagate(kets * self._scales, amps, taus) / self._scales
