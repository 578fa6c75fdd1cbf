"""A register as a chain in site order: its terms on windows of neighbours, its states as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._engine.chain import Chain
from . import terms as _terms
from .model import Model, norm
from .network import State
from .states import MPS

#: The most states in a window: if its gate is diagonal, and if it is not.
_MAX_DIAGONAL = 256
_MAX_DENSE = 64
#: In radians for each site: what the couplings beyond the widest window of a search may add up to.
MAX_NEGLECTED = 0.2


@dataclass(frozen=True, eq=False)
class ChainModel:
    """Couplers are on throughout."""

    model: Model
    duration: float

    @cached_property
    def _drift(self) -> _terms.Terms:
        terms = _terms.add([self.model.idle, *self.model.couplers])
        return {sites: matrix for sites, matrix in terms.items() if sites}

    @property
    def levels(self) -> int:
        return max(self.model.dims)

    @cached_property
    def _is_diagonal(self) -> bool:
        return _terms.is_diagonal(self._drift)

    @cached_property
    def _angles(self) -> np.ndarray:
        """By width: how far the terms that need a wider window could turn the state."""
        by_span = np.zeros(len(self.model.dims) + 2)
        for sites, matrix in self._drift.items():
            strength = abs(matrix.data).max() if self._is_diagonal else norm({sites: matrix})
            by_span[sites[-1] - sites[0]] += strength * self.duration
        return np.cumsum(by_span[::-1])[::-1]

    def neglected(self, width: int) -> float:
        return float(self._angles[width])

    def width_for(self, angle: float) -> int:
        """The narrowest window that leaves out no more than this for each site, or the widest."""
        count = len(self.model.dims)
        most = _MAX_DIAGONAL if self._is_diagonal else _MAX_DENSE
        width = 2
        while self.neglected(width) > angle * count and self.levels ** (width + 1) <= most:
            width += 1
        return width

    def obstacle(self) -> str | None:
        model = self.model
        if len(model.dims) < 2:
            return "it has only one site"
        if any(len(sites) > 1 for terms in model.controls for sites in terms):
            return "a control couples sites, and each must be a sum of terms on one site"
        if self.neglected(self.width_for(MAX_NEGLECTED)) > MAX_NEGLECTED * len(model.dims):
            return "its couplings reach too far in the order of the sites"
        return None

    def _padded(self, sites: _terms.Sites, matrix: sparse.coo_array) -> sparse.coo_array:
        own = [self.model.dims[site] for site in sites]
        tall = [self.levels] * len(sites)
        places = [
            np.ravel_multi_index(np.unravel_index(i, own), tall) for i in (matrix.row, matrix.col)
        ]
        return sparse.coo_array((matrix.data, places), (self.levels ** len(sites),) * 2)

    def chain(self, width: int) -> Chain:
        model = self.model
        count = len(model.dims)
        windows: list[_terms.Terms] = [{} for _ in range(count - width + 1)]
        for sites, matrix in self._drift.items():
            if sites[-1] - sites[0] < width:
                first = min(sites[0], count - width)
                windows[first][tuple(site - first for site in sites)] = self._padded(sites, matrix)
        matrices = [_terms.embed(terms, [self.levels] * width) for terms in windows]
        drift = [own.diagonal()[None] if self._is_diagonal else own.toarray() for own in matrices]
        controls = np.zeros((len(model.controls), count, self.levels, self.levels), complex)
        for control, terms in enumerate(model.controls):
            for sites, matrix in terms.items():
                if sites:
                    controls[control, sites[0]] = self._padded(sites, matrix).toarray()
        return Chain(width, np.array(drift), controls)

    def as_array(self, state: State, bond: int) -> np.ndarray:
        array = np.zeros((len(self.model.dims), bond, self.levels, bond), complex)
        for site, tensor in enumerate(state.as_mps(self.model.sites).tensors):
            left, levels, right = tensor.shape
            array[site, :left, :levels, :right] = tensor
        return array

    def as_state(self, array: np.ndarray) -> MPS:
        tensors = [tensor[:, :levels] for tensor, levels in zip(array, self.model.dims)]
        tensors[0] = tensors[0][:1]
        tensors[-1] = tensors[-1][..., :1]
        return MPS.canonical(tensors)[0]


def bond_of_state(state: State, model: Model) -> int:
    return max(len(tensor) for tensor in state.as_mps(model.sites).tensors)
