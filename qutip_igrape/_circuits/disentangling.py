"""A state as a circuit, by the paper's method on ideal qubits.

The target is run backwards. Along a tree of the couplings, each leaf is brought to level 0 with the
fewest CZs between it and its parent. A chip then plays the reverse from its native gates.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.csgraph import shortest_path

from .._model.gates import Gate, product
from .._model.terms import Sites
from .._states.states import MPS, Ket, svd
from .merging import are_crowded

_CZ = np.diag([1, 1, 1, -1 + 0j])
#: Amplitudes below this are rounding errors.
_FAINT = 1e-7
_STARTS = 8
#: The ways to free a leaf, the shortest first: the CZs, and the sites that turn before each.
_WAYS = ((1, (0,)), (1, (0, 1)), (2, (0, 1)))


def _rounds(count: int, edges: Sequence[Sites]) -> list[tuple[int, int]]:
    """Pairs (leaf, parent), in an order that frees all but the centre of each connected part."""
    rows, columns = np.reshape(np.array(edges, int), (-1, 2)).T
    graph = sparse.csr_matrix((np.ones(len(edges)), (rows, columns)), (count, count))
    distances = shortest_path(graph, directed=False, unweighted=True)
    radii = np.where(np.isfinite(distances), distances, 0).max(axis=1)
    centres = np.where(np.isfinite(distances), radii, np.inf).argmin(axis=1)
    reached = sorted(set(centres.tolist()))
    neighbours = [set(np.flatnonzero(row == 1).tolist()) for row in distances]

    def near(pair: Sites) -> set[int]:
        return set().union(*(neighbours[site] for site in pair)).difference(pair)

    pairs: list[tuple[int, int]] = []
    while len(reached) < count:
        hops = distances[reached].min(axis=0)  # from each site to the nearest that is reached
        # A site gains by the hops that it would save the others, and most for those far away.
        gains = np.maximum(hops - distances, 0) @ hops
        frontier = [
            (leaf, parent)
            for parent in reached
            for leaf in sorted(neighbours[parent])
            if hops[leaf] > 0
        ]
        together: list[tuple[int, int]] = []
        for pair in sorted(frontier, key=lambda pair: -gains[pair[0]]):
            if not any(set(pair) & set(own) or are_crowded(pair, own, near) for own in together):
                together.append(pair)
        reached += [leaf for leaf, _ in together]
        pairs += together
    return pairs[::-1]


def _turn(tilt: float, azimuth: float) -> np.ndarray:
    """Any gate of one qubit, but for a last Z. That commutes with what follows."""
    cos, sin = np.cos(tilt / 2), np.sin(tilt / 2) * np.exp(1j * azimuth)
    return np.array([[cos, -sin.conjugate()], [sin, cos]])


def _gates(angles: np.ndarray, turned: Sites) -> list[Gate]:
    gates = []
    for layer in angles[2:].reshape(-1, len(turned), 2):
        gates += [Gate(_turn(*own), (site,)) for site, own in zip(turned, layer)]
        gates.append(Gate(_CZ, (0, 1)))
    return [*gates, Gate(_turn(*angles[:2]), (0,))]


def _freeing(pair: np.ndarray) -> list[Gate] | None:
    """Gates on the leaf 0 and its parent 1 that empty the leaf. `pair` is [their levels, rest]."""
    left, values, _ = svd(pair)
    states = left[:, values > _FAINT]
    if states.shape[1] > 2:
        return None
    rng = np.random.default_rng(0)
    for count, turned in _WAYS:

        def missed(angles: np.ndarray, turned: Sites = turned) -> np.ndarray:
            return (product(_gates(angles, turned), (0, 1)) @ states)[2:].ravel().view(float)

        for start in rng.uniform(0, 2 * np.pi, (_STARTS, 2 + 2 * count * len(turned))):
            found = least_squares(missed, start, gtol=1e-15, xtol=1e-15, max_nfev=100)
            if abs(found.fun).max() < _FAINT:
                return _gates(found.x, turned)
    return None


def _to_level_zero(state: Ket | MPS, qubit: int) -> list[Gate] | None:
    """None if the qubit is entangled."""
    left, values, _ = svd(np.pad(state.matrix((qubit,)), ((0, 0), (0, 1))))
    return None if values[1] > _FAINT else [Gate(left.conj().T, (0,))]


def circuit_for(target: Ket | MPS, count: int, edges: Sequence[Sites]) -> list[Gate] | None:
    """Gates that make it from level 0; None if some pair on the tree is too entangled for that."""
    state = target.copy()
    pairs = _rounds(count, edges)
    centres = sorted(set(range(count)).difference(leaf for leaf, _ in pairs))
    backwards = []
    steps: list[Sites] = [*pairs, *((centre,) for centre in centres)]
    for sites in steps:
        gates = _to_level_zero(state, sites[0])
        if gates is None and len(sites) == 2:
            gates = _freeing(state.matrix(sites))
        if gates is None:
            return None
        for gate in gates:
            backwards.append(Gate(gate.matrix, tuple(sites[place] for place in gate.sites)))
            state.apply(backwards[-1].sites, gate.matrix.dot)
    return [Gate(gate.matrix.conj().T, gate.sites) for gate in reversed(backwards)]
