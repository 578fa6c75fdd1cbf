"""How many more levels a search gives its oscillators, and how it keeps the top one empty."""

import math
from functools import cached_property

import numpy as np

from .._model.model import Model
from .._model.oscillators import Taller, oscillators_of, taller_model
from .._model.terms import Sites
from .._targets.choice import AnyEnds

#: The levels that a driven transmon needs; and one more if the goal, over the square of the number
#: of sites, is tiny: the phases that like sites miss add up before they are squared.
_TRANSMON_LEVELS = 5
_TINY_ERROR = 3e-6
#: Scales the absorption. A tenth of it lets the search lean on the top level, and far more makes
#: even the virtual population there a cost that no pulse escapes.
_FIRMNESS = 15.0


class ExtraLevels:
    """`count` is 0 where the search runs on the system as given."""

    def __init__(self, ends: AnyEnds, drives: np.ndarray, may_choose: bool, more: int = 0) -> None:
        model = ends.given
        options = ends.options
        self._model = model
        self._drives = drives
        counts = dict(options.levels_by_site) if options.extra_levels else {}
        self.oscillators = tuple(site for site in oscillators_of(model) if counts.get(site) != 0)
        self._fewer = {site: (options.extra_levels or 0) - own for site, own in counts.items()}
        self.is_chosen = options.extra_levels is None
        self.count = options.extra_levels or 0
        if self.count and model.richer:
            raise ValueError("extra_levels cannot be combined with a richer system. Leave it out.")
        if self.count and not self.oscillators:
            raise ValueError(
                f"extra_levels is {self.count}, but the system has no oscillator: no site of three "
                "or more levels whose terms are all polynomials in a and a.dag(). Leave it out."
            )
        if self.is_chosen and may_choose and model.device.is_transmon and self.oscillators:
            is_fine = options.fid_err_targ / len(ends.driven) ** 2 < _TINY_ERROR
            self.count = max(_TRANSMON_LEVELS + int(is_fine) - min(model.dims), 1)
        #: Whether the pulse is played on more levels, and whether it must meet its goal there.
        self.is_checked = bool(model.richer) or not set(self.oscillators).isdisjoint(ends.driven)
        self.is_required = self.is_checked and options.extra_levels != 0
        self.count += more
        #: The system's own richer model, if the search must run on that too.
        self.richer = model.richer if self.is_required else None

    def dims(self, sites: Sites, more: int = 0) -> Sites:
        """Of the whole register, with the extra levels and `more` on the oscillators of `sites`."""
        if self.richer:
            return self.richer.dims
        dims = list(self._model.dims)
        for site in set(self.oscillators).intersection(sites):
            dims[site] += self.count + more - self._fewer.get(site, 0)
        return tuple(dims)

    def taller(self, sites: Sites, wanted: float) -> Taller | None:
        """For a window on `sites` that aims at the error `wanted`."""
        own = [site for site in sites if site in self.oscillators]
        if not (self.count and own):
            return None
        return Taller(
            self.count, {site: self._absorption(site, wanted) for site in own}, self._fewer
        )

    def _absorption(self, site: int, wanted: float) -> float:
        """In proportion to the shift ``coupling**2 / detuning`` that the next level would give.

        It is never above the coupling, where it would be a wall that reflects like a cut-off.
        """
        coupling, detuning = self._step_past_the_top(site)
        mixing = coupling / max(detuning, coupling, 1e-300)
        return coupling * min(_FIRMNESS * mixing * max(math.sqrt(wanted) / 2, mixing**2), 1.0)

    @cached_property
    def _past_the_top(self) -> Model:
        return taller_model(self._model, self.dims(self.oscillators, 1))

    def _step_past_the_top(self, site: int) -> tuple[float, float]:
        """The strongest coupling that the search leaves out, and how anharmonicity detunes it."""
        model = self._past_the_top
        level = model.dims[site] - 1
        operators = [(model.idle_on([site]), 1.0)]
        operators += [(model.couplers[c], 1.0) for c in model.coupler_index.touching([site])]
        for control in model.control_index.touching([site]):
            operators.append((model.controls[control], self._drives[control]))
        coupling = 0.0
        for terms, amplitude in operators:
            for sites, matrix in terms.items():
                if site in sites:
                    shape = [model.dims[own] for own in sites]
                    rows = np.array(np.unravel_index(matrix.row, shape))
                    columns = np.array(np.unravel_index(matrix.col, shape))
                    axis = sites.index(site)
                    is_step = (rows[axis] == level) & (columns[axis] < level)
                    is_step &= np.delete(columns, axis, 0).max(axis=0, initial=0) < 2
                    coupling = max(coupling, amplitude * abs(matrix.data[is_step]).max(initial=0))
        if (site,) not in model.idle:
            return coupling, 0.0
        gaps = np.diff(model.idle[site,].diagonal().real)
        return coupling, abs(gaps[level - 1] - gaps[0])
