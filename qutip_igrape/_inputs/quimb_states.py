"""quimb's tensor networks to our states, and back."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import count, takewhile
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from .._runtime import checks
from .._states.contraction import TooCostly, norm_of, tensors_of
from .._states.gauge import gauged
from .._states.network import Bond, Network, Node, bond_of
from .._states.states import MPS

if TYPE_CHECKING:
    from quimb.tensor import TensorNetwork


def _site_indices(network: "TensorNetwork") -> list[str]:
    """An index that several tensors share may be a site's too: quimb calls that a hyper-index."""
    numbered = takewhile(network.ind_map.__contains__, (f"k{site}" for site in count()))
    return list(getattr(network, "site_inds", None) or numbered)


def _has_only_sites_open(network: "TensorNetwork") -> bool:
    names = set(_site_indices(network))
    return bool(names) and set(network.outer_inds()) <= names <= set(network.ind_map)


def site_levels(given: "TensorNetwork") -> list[int]:
    """Of a tensor network; none for anything else."""
    if not hasattr(given, "outer_inds") or not _has_only_sites_open(given):
        return []
    return [given.ind_size(index) for index in _site_indices(given)]


def from_quimb(
    name: str, given: "TensorNetwork", dims: Sequence[int]
) -> tuple[MPS | Network, float]:
    """The normalised state, and the logarithm of the norm that it had."""
    opened = set(given.outer_inds())
    names = _site_indices(given)
    if not _has_only_sites_open(given):
        raise ValueError(
            f"{name} must have one open index for each site, named k0, k1, ... or by its "
            f"site_inds, but has {checks.brief(sorted(opened))}. Rename them with reindex."
        )
    if (found := [given.ind_size(index) for index in names]) != list(dims):
        raise ValueError(
            f"{name} has {len(found)} sites with dims {checks.brief(found)}, but the system has "
            f"{len(dims)} with {checks.brief(list(dims))}. Build it on the same sites."
        )
    nodes = _nodes(name, _one_tensor_a_site(given, names), names)
    exponent = np.log(10) * float(given.exponent)
    if all(b == a + 1 for node in nodes for a, b in node.bonds):
        mps, log_norm = MPS.canonical(list(map(_as_mps_tensor, nodes)))
        return mps, log_norm + exponent
    network, log_norm = gauged(nodes)
    if log_norm > -np.inf and network.weights:
        try:
            norm = norm_of(network)
        except TooCostly as error:
            raise ValueError(f"{name} cannot be normalised: {error}") from None
        network.scale = 1 / (norm or 1.0)
        log_norm = log_norm + np.log(norm or 1e-300)
    return network, log_norm + exponent


def _one_tensor_a_site(given: "TensorNetwork", names: list[str]) -> "TensorNetwork":
    import quimb.tensor as qtn

    network = given.copy()
    opened = set(names)
    for name in names:
        sharing = [network.tensor_map[key] for key in network.ind_map[name]]
        if len(sharing) > 1:  # each gets an index of its own, and a copy tensor ties them
            own = [qtn.rand_uuid() for _ in sharing]
            levels = network.ind_size(name)
            for tensor, index in zip(sharing, own):
                tensor.reindex_({name: index})
            network.add_tensor(qtn.COPY_tensor(levels, [name, *own]))
    network = (
        network.hyperinds_resolve(output_inds=names) if network.get_hyperinds(names) else network
    )
    tags = [tag for tag in getattr(given, "site_tags", ()) if tag in network.tag_map]
    if sum(len(network.tag_map[tag]) for tag in tags) == network.num_tensors:
        for tag in tags:  # as in a circuit whose gates are split
            network.contract_tags_(tag, preserve_tensor=True)
    for key in list(network.tensor_map):
        while len(own := [i for i in network.tensor_map[key].inds if i in opened]) > 1:
            first, rest = network.pop_tensor(key).split(own[:1], cutoff=1e-14, get="tensors")
            network.add_tensor(rest, tid=key)
            network.add_tensor(first)
    while inner := [k for k, t in network.tensor_map.items() if opened.isdisjoint(t.inds)]:
        for key in inner:
            tensor = network.pop_tensor(key)
            beside = {k for index in tensor.inds for k in network.ind_map.get(index, ())}
            other = min(
                sorted(beside or network.tensor_map), key=lambda k: network.tensor_map[k].size
            )
            joined = network.pop_tensor(other).contract(tensor, preserve_tensor=True)
            network.add_tensor(joined, tid=other)
    return network


def _nodes(name: str, network: "TensorNetwork", names: list[str]) -> list[Node]:
    site_of = {next(iter(network.ind_map[index])): site for site, index in enumerate(names)}
    nodes = []
    for key, site in site_of.items():
        tensor = network.tensor_map[key]
        shared = defaultdict[Bond, list[str]](list)
        for index in sorted(set(tensor.inds) - {names[site]}):
            shared[bond_of(*(site_of[k] for k in network.ind_map[index]))].append(index)
        bonds = tuple(sorted(shared))
        array = np.array(
            tensor.transpose(names[site], *(i for b in bonds for i in shared[b])).data, complex
        )
        shape = len(array), *(prod(map(tensor.ind_size, shared[bond])) for bond in bonds)
        nodes.append(Node((site,), bonds, checks.finite(name, array).reshape(shape)))
    return nodes


def _as_mps_tensor(node: Node) -> np.ndarray:
    """[left bond, level, right bond]."""
    has_left = bool(node.bonds) and node.bonds[0][1] in node.sites
    left = node.tensor.shape[1] if has_left else 1
    return node.tensor.reshape(len(node.tensor), left, -1).swapaxes(0, 1)


def as_quimb(state: MPS | Network) -> "TensorNetwork":
    try:
        import quimb.tensor as qtn
    except ImportError:
        raise ImportError(
            "tensor network states need quimb: install the 'mps' extra, or `pip install quimb`."
        ) from None
    if isinstance(state, Network):
        size = len(state.nodes)
        tensors = []
        names: dict[Hashable, str] = {("bond", bond): qtn.rand_uuid() for bond in state.weights}
        listed = tensors_of(state, [f"k{site}" for site in range(size)], "bond", False)
        for site, (array, labels) in enumerate(listed[-size:]):
            scaled = array * state.scale ** (1 / size)
            tensors.append(qtn.Tensor(scaled, [names.get(x, x) for x in labels], f"I{site}"))
        form = {"sites": range(size), "site_tag_id": "I{}", "site_ind_id": "k{}"}
        # quimb has moved its class for a state on any graph from one module to another.
        kind = type(qtn.TN_from_edges_with_value(1.0, [(0, 1)], 1, phys_dim=2))
        return qtn.TensorNetwork(tensors).view_as_(kind, **form)
    arrays = [tensor.copy() for tensor in state.tensors]
    if len(arrays) == 1:  # quimb's constructor may need a bond
        return qtn.MatrixProductState.from_dense(arrays[0].ravel(), [arrays[0].size])
    arrays[-1] = arrays[-1][..., 0]
    arrays[0] = arrays[0][0]
    return qtn.MatrixProductState(arrays, shape="lpr")
