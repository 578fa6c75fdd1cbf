"""The dressed basis: the drift's eigenstates, each named by the product state it grows out of."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.linalg import polar
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from . import terms as _terms
from .model import Model
from .sectors import conserves_quanta
from .terms import Sites

#: An eigenstate with less of its weight on its product state does not clearly belong to it.
_CLEAR = 0.6
#: Couplings are weak if they typically move less than this weight to other states.
_WEAK = 0.02
#: States whose energies differ by under this share of a coupling hardly move into each other.
_DEGENERATE = 1e-2
#: A window loses about the weight that it mixes with sites beyond its buffer: at most this share
#: of the allowed error.
_FAR_SHARE = 0.03
_MAX_DENSE = 1500
_MAX_DAVIDSON = 300
_MAX_PATH = 216


class Collision(ValueError):
    def __init__(self, model: Model, sites: Sequence[int], weight: float) -> None:
        names = model.device.site_names
        listed = ", ".join(f"{site} ({names[site]})" if names else str(site) for site in sites)
        super().__init__(
            f"the dressed basis is ambiguous at sites {listed}: a frequency collision, or a "
            f"coupling that is too strong, leaves only {weight:.2f} of a product state in its "
            "eigenstate. Leave one of these sites out, or give basis='bare' on a few sites."
        )


def eigenbasis(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energies and eigenvectors, of which the k-th has a large and positive k-th entry."""
    energies = matrix.diagonal().real.copy()
    vectors = np.eye(len(matrix), dtype=complex)
    count, labels = connected_components(sparse.csr_matrix(matrix != 0), directed=False)
    for sector in (np.flatnonzero(labels == label) for label in range(count)):
        block = matrix[np.ix_(sector, sector)]
        values, found = np.linalg.eigh(block if block.imag.any() else block.real)
        order = linear_sum_assignment(-(abs(found) ** 2))[1]
        phases = np.exp(-1j * np.angle(found[:, order].diagonal()))
        energies[sector] = values[order]
        vectors[np.ix_(sector, sector)] = found[:, order] * phases
    return energies, vectors


def local_eigenbasis(matrix: np.ndarray) -> np.ndarray:
    """The same vectors, but far states that only a chance degeneracy mixes stay apart."""
    energies, vectors = eigenbasis(matrix)
    coupling = abs(matrix - np.diag(matrix.diagonal())).max()
    is_near = abs(np.subtract.outer(energies, energies)) < _DEGENERATE * coupling
    count, labels = connected_components(sparse.csr_matrix(is_near & (abs(vectors) > 1e-2)))
    for group in (np.flatnonzero(labels == label) for label in range(count)):
        if len(group) > 1:
            vectors[:, group] @= polar(vectors[np.ix_(group, group)])[0].conj().T
    return vectors


def lone_frequencies(drift: _terms.Terms, dims: Sites) -> np.ndarray:
    """Each site's dressed frequency while all others are in level 0. The drift conserves quanta."""
    matrix = np.zeros((len(dims), len(dims)), complex)
    for sites, term in drift.items():
        if sites:
            shape = [dims[site] for site in sites]
            lone = np.ravel_multi_index(tuple(np.eye(len(sites), dtype=int)), shape)
            dense = term.toarray()
            own = dense[np.ix_(lone, lone)] - dense[0, 0] * np.eye(len(sites))
            matrix[np.ix_(sites, sites)] += own
    vectors = local_eigenbasis(matrix)
    return (vectors.conj() * (matrix @ vectors)).sum(axis=0).real


def dressing(model: Model, sites: Sites, needed: np.ndarray, clear: np.ndarray) -> sparse.csr_array:
    """The sparse matrix with the `needed` eigenvectors as columns. The `clear` must be so."""
    drift = _terms.on_support(model.idle_on(sites), model.dims, sites).tocsr()
    labels = connected_components(abs(drift) > 0, directed=False)[1]
    entries = []
    for label in np.unique(labels[needed]):
        sector = np.flatnonzero(labels == label)
        own = needed[labels[needed] == label]
        block = drift[sector][:, sector]
        places = np.searchsorted(sector, own)
        is_dense = len(sector) <= max(_MAX_DENSE, 20 * len(own))
        if is_dense and model.ancillas:  # like cells repeat, and hardly feel each other
            vectors = local_eigenbasis(block.toarray())[:, places]
        elif is_dense:
            vectors = eigenbasis(block.toarray())[1][:, places]
        else:
            vectors = np.transpose([_grown(block, place) for place in places])
        for index, place, vector in zip(own, places, vectors.T):
            if abs(vector[place]) ** 2 < _CLEAR and index in clear:
                rival = sector[np.argmax(abs(vector) * (sector != index))]
                levels = np.unravel_index([index, rival], [model.dims[site] for site in sites])
                differing = [site for site, (a, b) in zip(sites, levels) if a != b]
                raise Collision(model, differing, abs(vector[place]) ** 2)
        entries.append((vectors.ravel(), sector.repeat(len(own)), np.tile(own, len(sector))))
    data, row, col = map(np.concatenate, zip(*entries))
    return sparse.csr_array((data, (row, col)), drift.shape)


def _grown(matrix: sparse.csr_array, place: int) -> np.ndarray:
    """The eigenvector with the largest entry at `place`, by Davidson's method."""
    diagonal = matrix.diagonal().real
    basis, images = np.zeros((2, _MAX_DAVIDSON, len(diagonal)), complex)
    small = np.zeros((_MAX_DAVIDSON,) * 2, complex)
    scale = abs(matrix).max()
    basis[0, place] = 1
    for count in range(1, _MAX_DAVIDSON):
        images[count - 1] = matrix @ basis[count - 1]
        small[count - 1, :count] = basis[:count] @ images[count - 1].conj()
        values, vectors = np.linalg.eigh(small[:count, :count])
        mix = vectors[:, best := np.argmax(abs(vectors[0]))]
        energy = values[best]
        vector = mix @ basis[:count]
        residual = mix @ images[:count] - energy * vector
        if np.linalg.norm(residual) < 1e-11 * scale:
            break
        new = residual / np.where(abs(gaps := energy - diagonal) > 1e-6 * scale, gaps, 1e-6 * scale)
        for _ in range(2):  # once more, against rounding
            new -= (basis[:count] @ new.conj()).conj() @ basis[:count]
        basis[count] = new / np.linalg.norm(new)
    return vector * np.exp(-1j * np.angle(vector[place]))


class DressedEnergies:
    """What weak couplings come to in the dressed frame: energies of sites, and of pairs."""

    def __init__(self, model: Model, fid_err_targ: float) -> None:
        self._model = model
        self._known = dict[Sites, tuple[np.ndarray, np.ndarray]]()
        self._allowance = _FAR_SHARE * fid_err_targ

    def _of(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """The energies by level, and the weights [product state, eigenstate]."""
        if sites not in self._known:
            model = self._model
            own = {key: m for key, m in model.idle_on(sites).items() if set(key) <= set(sites)}
            energies, vectors = eigenbasis(_terms.on_support(own, model.dims, sites).toarray())
            shape = [model.dims[site] for site in sites]
            self._known[sites] = energies.reshape(shape), abs(vectors) ** 2
        return self._known[sites]

    def __getitem__(self, sites: Sites) -> np.ndarray:
        """By level. A pair's are what it has beyond its two sites'."""
        energies = self._of(sites)[0]
        return energies - np.add.outer(self[sites[:1]], self[sites[1:]]) if sites[1:] else energies

    def shifts(self, site: int, others: Sites, levels: int = 2) -> np.ndarray:
        """By level, what these other sites add to a site's energies: with ancillas in level 0, and
        on average over so many levels of qubits."""
        sites = tuple(sorted((site, *others)))
        table = np.moveaxis(self._of(sites)[0], sites.index(site), 0)
        filled = (slice(1 if own in self._model.ancillas else levels) for own in sorted(others))
        shifts = table[:, *filled].reshape(len(table), -1).mean(axis=1) - self[site,]
        return shifts - shifts.mean()

    @cached_property
    def frequencies(self) -> np.ndarray | None:
        """Those of `lone_frequencies` on the whole register, if it conserves its quanta."""
        model = self._model
        is_known = conserves_quanta(model.idle, model.dims)
        return lone_frequencies(model.idle, model.dims) if is_known else None

    def mixing(self, sites: Sites) -> float:
        """The most weight that a state of levels 0 and 1 has on other product states."""
        energies, weights = self._of(sites)
        kept = weights.diagonal().reshape(energies.shape)
        return float(1 - kept[(slice(2),) * len(sites)].min())

    def _collide(self, a: int, middle: int, b: int) -> bool:
        """Do two sites exchange excitations through a neighbour that they share?"""
        sites = tuple(sorted((a, middle, b)))
        if self._model.dim(sites) > _MAX_PATH:
            return False
        energies, weights = self._of(sites)
        levels = dict(zip(sites, np.indices(energies.shape).reshape(3, -1)))
        both_move = (levels[a][:, None] != levels[a]) & (levels[b][:, None] != levels[b])
        is_low = np.max(list(levels.values()), axis=0) < 2
        return bool((weights * both_move)[:, is_low].max() > self._allowance)

    def buffer(self, sites: Sites) -> Sites:
        """The neighbours, and those of their neighbours that collide with one of these sites."""
        near = self._model.neighbours
        paths = ((a, middle, b) for a in sites for middle in near([a]) for b in near([middle]))
        far = (b for a, middle, b in paths if b not in sites and self._collide(a, middle, b))
        return tuple(sorted({*near(sites), *far}))

    @cached_property
    def _mixings(self) -> dict[Sites, float]:
        return {key: self.mixing(key) for key in self._model.idle if key}

    def worst_path(self) -> tuple[Sites, float]:
        """The three sites in a row that mix the most, and that weight."""
        near = self._model.neighbours
        sites = self._model.sites
        ends = ((site, pair) for site in sites for pair in combinations(near([site]), 2))
        paths = (tuple(sorted((site, *pair))) for site, pair in ends)
        mixings = {path: self.mixing(path) for path in paths if self._model.dim(path) <= _MAX_PATH}
        return max(mixings.items(), key=lambda item: item[1], default=((), 0.0))

    def require_clear(self) -> None:
        worst = max(self._mixings, key=self._mixings.__getitem__, default=())
        if worst and self._mixings[worst] > 1 - _CLEAR:
            raise Collision(self._model, worst, 1 - self._mixings[worst])

    def too_strong(self) -> str | None:
        """Why a buffer cannot stand for the rest of the register, if it cannot."""
        for count in (1, 2):
            own = {key: value for key, value in self._mixings.items() if len(key) == count}
            if own and np.median(list(own.values())) > _WEAK:
                worst = max(own, key=own.__getitem__)
                return (
                    f"they are too strong for a buffer: the term on sites {list(worst)} moves "
                    f"{own[worst]:.2f} of a state to others, where under {_WEAK} must be typical"
                )
        return None


def conditional_shift_time(model: Model, pair: Sites) -> float:
    """How long a pair needs to gain a phase of pi on its higher levels, where its coupling may
    shift it far more than on its qubits. Fluxoniums entangle in this way."""
    shifts = DressedEnergies(model, 0.0)[pair]
    shifts = shifts - shifts[:1] - shifts[:, :1] + shifts[0, 0]
    spread = np.ptp([*shifts[1], *shifts[:, 1]])  # where only one of the two has left its qubit
    return float(np.pi / spread) if spread else np.inf


def detuned_exchange_time(model: Model, pair: Sites, drive: float) -> float | None:
    """About how long drives of this strength need to entangle a pair that is off resonance.

    It is ``pi / (4 J) * (1.5 + gap / (9 drive))``, fitted to transmons. None for any other pair.
    """
    if len(pair) != 2 or pair not in model.idle or model.dim(pair) > 100 or not drive:
        return None
    if _terms.is_diagonal({pair: model.idle[pair]}):
        return None
    own: _terms.Terms = {
        key: model.idle[key] for key in (pair[:1], pair[1:], pair) if key in model.idle
    }
    low = [0, 1, model.dims[pair[1]], model.dims[pair[1]] + 1]
    matrix = _terms.on_support(own, model.dims, pair).toarray()[np.ix_(low, low)]
    energies = matrix.diagonal().real
    exchanges = abs(np.fliplr(matrix).diagonal())
    coupling = exchanges.max()
    gap = abs(energies - energies[::-1])[np.argmax(exchanges)]
    if not 0 < coupling < _WEAK**0.5 * gap:
        return None
    time = np.pi / (4 * coupling) * (1.5 + gap / (9 * drive))
    is_ising = abs(energies @ [1, -1, -1, 1]) * time > np.pi  # its diagonal part is then quicker
    return None if is_ising else float(time)
