"""A tensor network along every coupling, to which gates on paths of sites are applied."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import prod

import numpy as np
import scipy.linalg

from .._model.model import components
from .._model.oscillators import padded
from .._model.terms import Sites
from .._states.network import Bond, Network, Node, bond_of


class SimpleUpdate:
    """In Vidal's gauge, which unitary gates keep. Each split drops weights below `cutoff`.

    quimb's own update takes two sites, and spends most of its time outside such small tensors.
    """

    def __init__(self, state: Network, edges: Iterable[Bond], cutoff: float, max_rank: int) -> None:
        self._cutoff = cutoff
        self._max_rank = max_rank
        self._scale = state.scale
        self._weights = dict.fromkeys(edges, np.ones(1)) | state.weights
        self._bonds: list[list[Bond]] = [list(node.bonds) for node in state.nodes]
        for bond in self._weights.keys() - state.weights.keys():
            for site in bond:
                self._bonds[site].append(bond)
        self._tensors = [
            node.tensor.reshape(*node.tensor.shape, *[1] * (len(bonds) - len(node.bonds))) + 0j
            for node, bonds in zip(state.nodes, self._bonds)
        ]
        self.dropped = 0.0  # the total discarded Schmidt weight
        self.leaked = 0.0  # the population of the levels that were taken away
        parts = components(range(len(state.nodes)), self._weights)
        self.has_loops = len(self._weights) > len(state.nodes) - len(parts)

    def _weighted(
        self, site: int, inner: Iterable[Bond]
    ) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """The tensor [outer bonds, level, *inner], those bonds' weights, and its axes' order."""
        bonds = self._bonds[site]
        inner = list(inner)
        outer = [bond for bond in bonds if bond not in inner]
        order = [*(1 + bonds.index(b) for b in outer), 0, *(1 + bonds.index(b) for b in inner)]
        tensor = self._tensors[site].transpose(order)
        weights = np.ones(())
        for bond in outer:
            weights = np.multiply.outer(weights, self._weights[bond])
        return tensor.reshape(weights.size, *tensor.shape[len(outer) :]), weights, order

    def density(self, site: int) -> np.ndarray:
        tensor, weights, _ = self._weighted(site, ())
        rows = tensor * weights.reshape(-1, 1)
        return rows.T @ rows.conj()

    def resize(self, levels: Sequence[int]) -> None:
        """Give each site so many levels. What was above them has leaked, and counts as lost."""
        for site, tensor in enumerate(self._tensors):
            if levels[site] > len(tensor):
                self._tensors[site] = padded(tensor, [levels[site]])
            elif levels[site] < len(tensor):
                populations = self.density(site).diagonal().real
                kept = populations[: levels[site]].sum() / populations.sum()
                self._tensors[site] = tensor[: levels[site]] / kept**0.5
                self._scale *= float(kept) ** 0.5
                self.leaked += 1 - float(kept)

    def play(self, gates: Iterable[tuple[Sites, np.ndarray]]) -> "SimpleUpdate":
        for path, gate in gates:
            if len(path) == 1:
                tensor = self._tensors[path[0]]
                self._tensors[path[0]] = (gate @ tensor.reshape(len(gate), -1)).reshape(
                    tensor.shape
                )
            elif not self._leaves_alone(path, gate):
                self._apply(path, gate)
        return self

    def _leaves_alone(self, path: Sites, gate: np.ndarray) -> bool:
        """Are the sites unentangled, and in an eigenstate of the gate?"""
        ket: np.ndarray = np.ones(1)
        for tensor in map(self._tensors.__getitem__, path):
            if tensor.size > len(tensor):
                return False
            ket = np.outer(ket, tensor).ravel()
        return bool(abs(np.vdot(ket, gate @ ket)) > 1 - 1e-14)

    def _apply(self, path: Sites, gate: np.ndarray) -> None:
        """A gate on two or three sites in a row."""
        links = [bond_of(*pair) for pair in pairwise(path)]
        frames = []
        block = np.ones((1, 1))
        for place, site in enumerate(path):
            tensor, weights, order = self._weighted(site, links[max(place - 1, 0) : place + 1])
            rows = tensor.reshape(len(tensor), -1) * weights.reshape(-1, 1)
            isometry = None
            if len(rows) > rows.shape[1]:  # the gate needs only what the outer bonds tell apart
                isometry, rows = scipy.linalg.qr(rows, mode="economic", check_finite=False)
            frames.append((isometry, weights, order, len(rows), tensor.shape[1]))
            right = self._weights[links[place]] if place < len(links) else np.ones(1)
            core = rows.reshape(len(rows) * tensor.shape[1], block.shape[1], len(right)) * right
            block = (block @ core.swapaxes(0, 1).reshape(block.shape[1], -1)).reshape(
                -1, len(right)
            )
        shape = [size for frame in frames for size in frame[3:]]
        count = len(path)
        order = [*range(1, 2 * count, 2), *range(0, 2 * count, 2)]
        moved = block.reshape(shape).transpose(order)
        block = (
            (gate @ moved.reshape(len(gate), -1)).reshape(moved.shape).transpose(np.argsort(order))
        )

        left = np.ones(1)
        for place, (isometry, weights, order, outer, levels) in enumerate(frames):
            core = block.reshape(len(left) * outer * levels, -1)
            if place < len(links):
                core, block, self._weights[links[place]] = self._split(core)
            right = self._weights[links[place]] if place < len(links) else np.ones(1)
            core = (core.reshape(len(left), -1) / left[:, None]).reshape(
                len(left), outer, levels, -1
            )
            rows = core.transpose(1, 2, 0, 3).reshape(outer, -1)
            rows = (rows if isometry is None else isometry @ rows) / weights.reshape(-1, 1)
            inner = ([len(left)] if place > 0 else []) + (
                [len(right)] if place < len(links) else []
            )
            tensor = rows.reshape(*weights.shape, levels, *inner)
            self._tensors[path[place]] = tensor.transpose(np.argsort(order))
            left = right

    def _split(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An isometry, the rest with its weights, and those; from the smaller Gram matrix."""
        is_wide = len(matrix) <= matrix.shape[1]
        gram = matrix @ matrix.conj().T if is_wide else matrix.conj().T @ matrix
        squares, vectors = np.linalg.eigh(gram)
        rank = min(int((squares > self._cutoff).sum()), self._max_rank)
        values = np.sqrt(squares[::-1][:rank])
        vectors = vectors[:, ::-1][:, :rank]
        norm = np.linalg.norm(values)
        self.dropped += max(1 - norm**2 / squares.sum(), 0)
        if is_wide:
            return vectors, vectors.conj().T @ matrix / norm, values / norm
        return matrix @ vectors / values, (vectors * values).conj().T / norm, values / norm

    def network(self, cutoff: float = 0.0) -> tuple[Network, float]:
        """The state without the weights below `cutoff`, and what those add up to."""
        kept = {bond: w[: max(1, (w**2 > cutoff).sum())] for bond, w in self._weights.items()}
        nodes = []
        for site, (tensor, bonds) in enumerate(zip(self._tensors, self._bonds)):
            tensor = tensor[:, *(slice(len(kept[bond])) for bond in bonds)]
            tensor = tensor * prod(kept[bond][0] ** 0.5 for bond in bonds if len(kept[bond]) == 1)
            own = tuple(bond for bond in bonds if len(kept[bond]) > 1)
            nodes.append(
                Node((site,), own, tensor.reshape(len(tensor), *(len(kept[b]) for b in own)))
            )
        dropped = sum(float((w[len(kept[bond]) :] ** 2).sum()) for bond, w in self._weights.items())
        return Network(nodes, {b: w for b, w in kept.items() if len(w) > 1}, self._scale), dropped
