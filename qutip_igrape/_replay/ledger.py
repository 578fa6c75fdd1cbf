"""The phases that weak always-on couplings leave on a register, whatever its state.

In the dressed frame these couplings are diagonal, so a site that waits only gathers phases. The
ledger has one table of them for each site and each edge, with an entry for each level or pair of
levels. Each table has its own clock, and grows by its energies only when it is read.
"""

from collections.abc import Iterable, Mapping
from math import prod

import numpy as np

from .._model.dressing import DressedEnergies
from .._model.terms import Sites


class Ledger:
    """A table's *key* is its site or its edge. Clocks count slots of length `dt`."""

    def __init__(self, energies: DressedEnergies, dt: float) -> None:
        self._energies = energies
        self._dt = dt
        self._tables: dict[Sites, tuple[np.ndarray, int]] = {}  # the phases at a clock

    def phases(self, key: Sites, clock: int) -> np.ndarray:
        """One table, as it stands at this clock."""
        phases, since = self._tables.get(key, (0.0, 0))
        return phases - self._energies[key] * (clock - since) * self._dt

    def factors(
        self,
        keys: Iterable[Sites],
        sites: Sites,
        dims: Sites,
        clock: int,
        others: Mapping[int, int],
    ) -> np.ndarray:
        """The phase factor that these tables give each product state of `sites`.

        `others` has the level of any further site on those edges.
        """
        levels = dict(zip(sites, np.indices(dims).reshape(len(dims), -1)))
        total = np.zeros(prod(dims))
        for key in keys:
            total += self.phases(key, clock)[*(levels.get(site, others[site]) for site in key)]
        return np.exp(1j * total)

    def clear(self, key: Sites, clock: int) -> None:
        """Start a table afresh, once its phases have been applied to a state."""
        self._tables[key] = np.zeros(self._energies[key].shape), clock

    def add(self, key: Sites, levels: Sites, phase: float) -> None:
        """Book a phase that a pulse left on these levels."""
        table, _ = self._tables.setdefault(key, (np.zeros(self._energies[key].shape), 0))
        table[levels] += phase
