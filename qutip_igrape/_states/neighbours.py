"""What always-on diagonal couplings do to a window of a network, and to its undriven neighbours.

A neighbour's level is carried to the window along the bonds, as an operator on the last of them.
That is exact if the Schmidt vectors tell the level, as those of GHZ and of a site at home do.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._model import terms as _terms
from .._model.model import Model
from .._model.terms import Sites, Terms
from .network import Bond, Network, Node
from .states import changed, svd, unfolded


@dataclass
class Coupling:
    """One coupling, as terms on the axes of a node and as energies of a site outside it."""

    inside: list[tuple[Sites, np.ndarray]] = field(default_factory=list)
    outside: dict[int, np.ndarray] = field(default_factory=dict)
    missed: float = 0.0  # the variance of what neither holds


def coupling_on(node: Node, network: Network, model: Model, pair: Sites) -> Coupling:
    energies = model.idle[pair].diagonal().real.reshape([model.dims[site] for site in pair])
    if all(site in node.sites for site in pair):
        return Coupling([(tuple(map(node.sites.index, pair)), np.diag(energies.ravel()))])
    own, other = pair
    effective = Coupling()
    if own not in node.sites:
        own, other, energies = other, own, energies.T
    left, values, right = svd(energies)
    weights, others_weights = (_populations(network, site) for site in (own, other))
    # Both sites' means act where they belong; only the deviations need carrying.
    effective.outside[other] = weights @ energies
    for mine, theirs in zip((left * values).T[values > 1e-12 * values[0]], right):
        mine = mine - weights @ mine
        bond, operator, kept = _carried(network, other, theirs, node)
        axes = (node.sites.index(own), *([node.axis(bond)] if bond else []))
        effective.inside.append((axes, np.kron(np.diag(mine), operator)))
        effective.missed += (weights @ mine**2) * (others_weights @ theirs**2 - kept)
    return effective


def _populations(network: Network, site: int) -> np.ndarray:
    return (abs(network.matrix((site,))) ** 2).sum(axis=1)


def _carried(
    network: Network, site: int, energies: np.ndarray, goal: Node
) -> tuple[Bond | None, np.ndarray, float]:
    """A site's operator on the bond that leads to `goal`, or its mean; and its mean square."""
    node = network.nodes[site]
    before = dict[Sites, tuple[Bond, Node]]()
    for other, bond, last in network.ways(node):
        before[other.sites] = bond, last
        if other.sites[0] in goal.sites:
            break
    else:
        mean = _populations(network, site) @ energies
        return None, np.full((1, 1), mean), mean**2
    way = []
    while other.sites != node.sites:
        way.append(before[other.sites])
        other = way[-1][1]
    operator = np.diag(energies)
    arrival = None
    for bond, node in reversed(way):
        tensor = node.tensor * network.factor(node, bond)
        axis = node.axis(arrival) if arrival else node.sites.index(site)
        bra, ket = (
            unfolded(t, [node.axis(bond)]) for t in (tensor, changed(tensor, [axis], operator.dot))
        )
        operator = bra.conj() @ ket.T
        arrival = bond
    return arrival, operator, float(np.linalg.norm(operator * network.weights[bond]) ** 2)


def matrix_of(parts: list[tuple[Sites, np.ndarray]], dims: Sites) -> sparse.coo_array:
    return _terms.embed(_terms.add({axes: sparse.coo_array(m)} for axes, m in parts), dims)


def terms_of(matrix: sparse.coo_array, dims: Sites) -> Terms:
    """Rounding leaves the carried operators slightly skew."""
    return _terms.decompose(sparse.coo_array((matrix + matrix.conj().T) / 2), dims)
