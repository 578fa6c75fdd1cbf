"""Where a circuit's qubits stand, and the swaps that bring each gate's qubits together."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree, shortest_path

from .._model.gates import Barrier, Gate
from .._model.model import components
from .._model.part import Parts
from .._model.terms import Sites
from .._runtime import checks
from .extras import as_qiskit, qiskit_for
from .merging import in_layers, merged
from .reading import from_qiskit

#: Qiskit's router is random, so the best of so many routings is taken.
_ROUTINGS = 24
_MAX_ROUTED_OFTEN = 400


def edges_of(parts: Parts) -> list[Sites]:
    """The pairs of qubits that a coupling joins: an always-on one, a coupler, or a control."""
    model = parts.whole
    links = (*model.coupler_index.supports, *model.control_index.supports)
    pairs = {pair for sites in links for pair in combinations(sorted(sites), 2)}
    pairs |= {(a, b) for a in model.qubits for b in parts.coupled_to([a]) if a < b}
    return sorted(pair for pair in pairs if set(pair).isdisjoint(model.ancillas))


def read_layout(given: object, qubits: Sites, used: int) -> Sites:
    """The site of each of the system's qubits. Those that the circuit lacks follow in order."""
    if given is None:
        return qubits
    sites = checks.sites("layout", given, max(qubits) + 1)
    if len(sites) < used or not set(sites) <= set(qubits):
        raise ValueError(
            f"layout must give each of the circuit's {used} qubits a site that holds a qubit, but "
            f"is {checks.brief(list(sites))}."
        )
    return (*sites, *(site for site in qubits if site not in sites))


def placed(operations: Sequence[Gate | Barrier], layout: Sequence[int]) -> list[Gate | Barrier]:
    return [replace(own, sites=tuple(layout[k] for k in own.sites)) for own in operations]


def routed(
    operations: Sequence[Gate | Barrier], layout: Sites, edges: Sequence[Sites], widest: int
) -> tuple[list[Gate | Barrier], Sites]:
    """The circuit on its sites, and the site on which each qubit ends.

    Each gate is then on at most `widest` sites, which couplings join.
    """
    on_sites = placed(operations, layout)
    gates = [own for own in on_sites if isinstance(own, Gate)]
    known = set(edges)

    def is_playable(sites: Sites) -> bool:
        inside = known.intersection(combinations(sorted(sites), 2))
        return len(sites) <= widest and len(components(sites, inside)) == 1

    if all(is_playable(gate.sites) for gate in gates):
        return on_sites, layout
    group_of = {site: group for group in components(layout, edges) for site in group}
    for gate in gates:
        if len({group_of[site] for site in gate.sites}) > 1:
            raise ValueError(
                f"circuit has a gate on sites {list(gate.sites)}, which no path of couplings "
                "joins. Give another layout."
            )
    groups = sorted({group_of[site] for gate in gates for site in gate.sites})
    ends = dict(zip(layout, layout))
    result: list[Gate | Barrier] = []
    for group in groups:
        own = [replace(op, sites=tuple(s for s in op.sites if s in group)) for op in on_sites]
        played, moved = _by_qiskit([op for op in own if op.sites], group, edges)
        result += played
        ends |= moved
    return result, tuple(ends[site] for site in layout)


def _by_qiskit(
    operations: Sequence[Gate | Barrier], sites: Sites, edges: Sequence[Sites]
) -> tuple[list[Gate | Barrier], dict[int, int]]:
    """On a connected group of sites. The routing with the fewest layers of blocks is taken."""
    purpose = "routing, or a gate on many qubits,"
    number = {site: place for place, site in enumerate(sites)}
    renamed = [replace(op, sites=tuple(number[s] for s in op.sites)) for op in operations]
    circuit = as_qiskit(renamed, len(sites), purpose)
    coupling = [
        [number[a], number[b]] for edge in edges if edge[0] in number for a, b in (edge, edge[::-1])
    ]
    basis = ["u", "cx", "swap"]
    circuit = qiskit_for(purpose).transpile(circuit, basis_gates=basis, optimization_level=0)
    if not coupling:
        return placed(from_qiskit(circuit, len(sites)), sites), dict(zip(sites, sites))
    from qiskit.transpiler import CouplingMap, PassManager
    from qiskit.transpiler.passes import SabreSwap

    found = []
    for seed in range(_ROUTINGS if len(operations) <= _MAX_ROUTED_OFTEN else 1):
        # Its own trials would keep the fewest swaps, but a swap that joins a block is nearly free.
        heuristic = ("decay", "basic")[seed % 2]
        router = PassManager([SabreSwap(CouplingMap(coupling), heuristic, seed, trials=1)])
        own = from_qiskit(router.run(circuit), len(sites))
        ends = [router.property_set["final_layout"][qubit] for qubit in circuit.qubits]
        blocks = merged(own, 2)
        found.append(((len(in_layers(blocks)), len(blocks)), own, ends))
    _, best, ends = min(found, key=lambda routing: routing[0])
    return placed(best, sites), {site: sites[end] for site, end in zip(sites, ends)}


def swaps_back(ends: Sites, starts: Sites, edges: Sequence[Sites]) -> list[Gate]:
    """They bring each qubit from its site in `ends` to that in `starts`.

    The leaves of a spanning tree are filled one by one, so no later swap disturbs them.
    """
    size = max(starts) + 1
    links = sparse.csr_matrix((np.ones(len(edges)), np.reshape(edges, (-1, 2)).T), (size, size))
    forest = minimum_spanning_tree(links)
    before = shortest_path(forest, directed=False, return_predecessors=True)[1]
    wants = dict(zip(ends, starts))  # of the qubit that is on each site
    swaps = []
    for group in components(starts, edges):
        for leaf in breadth_first_order(forest, group[0], False, False)[::-1].tolist():
            site = next(own for own, wanted in wants.items() if wanted == leaf)
            while site != leaf:
                nearer = int(before[leaf, site])
                wants[site], wants[nearer] = wants[nearer], wants[site]
                swaps.append(Gate(np.eye(4)[[0, 2, 1, 3]], (site, nearer)))
                site = nearer
    return swaps
