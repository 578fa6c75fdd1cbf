"""Small errors all over a circuit, carried to its end and added up.

If each block makes ``G exp(-1j h)`` in place of its gate G, the whole pulse makes the circuit times
``exp(-1j H)``. To first order, H is the sum of all h, each moved through the gates that follow it.
The infidelity is then the sum of the squares of H's coefficients on strings of Pauli matrices.

For a state that is made from level 0, the errors are carried to the start instead. There a Z does
nothing, so strings that flip the same qubits add up before they are squared.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

from .._model.terms import Sites

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: A string on more sites is no longer followed, unless the register has at most so many qubits.
#: Nor are those with less than this weight.
_MAX_SITES = 4
_FEW_QUBITS = 8
_FAINT = 1e-11


@cache
def _strings(count: int) -> np.ndarray:
    """[string, row, column] on so many qubits."""
    strings = np.ones((1, 1, 1), complex)
    for _ in range(count):
        size = 2 * strings.shape[1]
        strings = np.einsum("aij,bkl->abikjl", strings, _PAULIS).reshape(-1, size, size)
    return strings


def _by_support(tensor: np.ndarray, sites: Sites) -> Iterator[tuple[Sites, np.ndarray]]:
    """From coefficients with one axis of I, X, Y, Z for each site, those with X, Y, Z only."""
    for is_used in product((False, True), repeat=len(sites)):
        if any(is_used):
            own = tuple(site for site, used in zip(sites, is_used) if used)
            yield own, tensor[tuple(slice(1, 4) if used else 0 for used in is_used)]


class ErrorSum:
    def __init__(self, qubits: int) -> None:
        self._widest = qubits if qubits <= _FEW_QUBITS else _MAX_SITES
        self._terms: dict[Sites, np.ndarray] = {}
        self._on_site: dict[int, dict[Sites, None]] = {}
        #: The weight of the strings that were not followed. They count as adding to no other.
        self.unfollowed = 0.0

    @property
    def total(self) -> float:
        return self.unfollowed + sum(float(np.vdot(own, own).real) for own in self._terms.values())

    def overlap(self, other: "ErrorSum") -> float:
        """Of two sums' coefficients. Strings that were not followed count as different."""
        shared = (key for key in other._terms if key in self._terms)
        return sum(float(np.vdot(self._terms[key], other._terms[key]).real) for key in shared)

    def add(self, generator: np.ndarray, sites: Sites) -> None:
        """A Hermitian h on these ascending sites."""
        count = len(sites)
        coefficients = np.tensordot(_strings(count).conj(), generator).real / 2**count
        for own, part in _by_support(coefficients.reshape([4] * count), sites):
            self._add_term(own, part)

    def _add_term(self, sites: Sites, tensor: np.ndarray) -> None:
        weight = float(np.vdot(tensor, tensor).real)
        if len(sites) > self._widest or weight < _FAINT:
            self.unfollowed += weight
            return
        self._terms[sites] = self._terms.get(sites, 0) + tensor
        for site in sites:
            self._on_site.setdefault(site, {})[sites] = None

    def act_on_level_zero(self, site: int) -> None:
        """On a qubit that is known to be there, Z is 1 and Y is ``1j * X``."""
        for key in list(self._on_site.get(site, ())):
            for own in key:
                del self._on_site[own][key]
            axis = key.index(site)
            x, y, z = np.moveaxis(self._terms.pop(key), axis, 0)
            self._add_term(key, np.stack([x + 1j * y, 0 * y, 0 * z], axis))
            if len(key) > 1:
                self._add_term((*key[:axis], *key[axis + 1 :]), z)

    def move_through(self, gate: np.ndarray, sites: Sites) -> None:
        if not any(map(self._on_site.get, sites)):
            return
        count = len(sites)
        strings = _strings(count)
        turned = (gate @ strings @ gate.conj().T).reshape(len(strings), -1)
        transfer = (strings.reshape(len(strings), -1).conj() @ turned.T).real / 2**count
        groups: dict[Sites, np.ndarray] = {}  # by the other sites of their strings
        for key in {key: None for site in sites for key in self._on_site.get(site, ())}:
            for site in key:
                del self._on_site[site][key]
            others = tuple(site for site in key if site not in sites)
            table = groups.setdefault(others, np.zeros([4] * count + [3] * len(others), complex))
            order = [key.index(site) for site in (*sites, *others) if site in key]
            places = tuple(slice(1, 4) if site in key else 0 for site in sites)
            table[places] += self._terms.pop(key).transpose(order)
        for others, table in groups.items():
            moved = (transfer @ table.reshape(len(transfer), -1)).reshape(table.shape)
            for own, part in _by_support(moved, sites):
                both = (*own, *others)
                self._add_term(tuple(sorted(both)), part.transpose(np.argsort(both)))
