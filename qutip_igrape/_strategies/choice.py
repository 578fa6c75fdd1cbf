"""Choose the strategy, and lay out the way from the initial state to the target."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from .._inputs.options import Options
from .._model.dressing import DressedEnergies
from .._model.terms import Sites
from .._states.network import State, product_factors
from . import PLANNERS
from .layout import Layout, Unsuitable
from .plan import Leg, Plan, Request, Resumed, TooEntangled

#: A sweep makes longer pulses than a bisection, so it must be this much smaller to be picked.
_SWEEP_MARGIN = 2
_MAX_WHOLE = 2**12


class Planner:
    def __init__(
        self,
        layout: Layout,
        initial: State,
        target: State,
        options: Options,
        num_stages: int | None,
        resumed: Resumed | None,
        energies: DressedEnergies | None = None,
        may_fan: bool = True,
    ) -> None:
        self._initial = initial
        self._options = options
        self._resumed = resumed
        ground = [np.eye(levels, dtype=complex)[0] for levels in layout.model.dims]
        self._refusals: dict[str, ValueError] = {}
        self._request = Request(
            layout,
            target,
            ground,
            options.partition,
            num_stages,
            options.fid_err_targ,
            energies=energies,
            may_fan=may_fan,
        )

    @cached_property
    def _factors(self) -> list[np.ndarray] | None:
        return product_factors(self._initial, len(self._request.home))

    def named(self, strategy: str) -> Plan:
        """The plan of one strategy, or a ValueError that says why it cannot serve."""
        plan = self._plan(strategy)
        wanted = self._request.num_stages
        if wanted not in (None, len(plan.stages)):
            raise Unsuitable(
                f"num_tslots has {wanted} entries, but this problem has {len(plan.stages)} "
                "steps in a row. Give one entry for each, or one total."
            )
        return plan

    def _plan(self, strategy: str) -> Plan:
        plan = PLANNERS[strategy]
        request = self._request

        def leg(request: Request, backwards: bool) -> Leg:
            if self._resumed:
                finished = tuple(stage for way, stage in self._resumed.stages if way == backwards)
                request = replace(
                    request, bonds=self._resumed.bonds.get(backwards), finished=finished
                )
            return replace(plan(request), backwards=backwards)

        if self._factors is not None:
            only = leg(replace(request, home=self._factors), True)
            return Plan(strategy, "", (only,), self._factors)
        if strategy == "grape":
            return Plan(strategy, "", (plan(request),), None)
        request = replace(request, num_stages=request.num_stages and request.num_stages // 2)
        first = leg(request, True)
        second = leg(replace(request, state=self._initial), False)
        return Plan(strategy, "", (first, second), request.home)

    def _attempt(self, strategy: str) -> Plan | None:
        try:
            return self.named(strategy)
        except ValueError as error:
            self._refusals[strategy] = error
            return None

    def as_asked(self, strategy: str) -> Plan:
        if plan := self._attempt(strategy):
            whole = strategy != "grape" and len(plan.stages) == len(plan.stages[0]) == 1
            caveat = "; but nothing can be split off, so it is one step" if whole else ""
            return replace(plan, reason=f"as asked{caveat}")
        refusal = self._refusals[strategy]
        if isinstance(refusal, TooEntangled) and (plan := self._attempt("bisect")):
            return replace(plan, reason=f"no sweep, since {refusal}")
        raise ValueError(f"strategy {strategy!r} cannot be used: {refusal}")

    def automatic(self, has_time: Callable[[Plan], bool], dims: Sites) -> Plan:
        """The cheapest valid plan, for a search on these `dims`.

        `has_time` says if the slots given are enough for a sweep.
        """
        request = self._request
        model = self._request.layout.model
        separable = len(request.layout.clusters) > 1
        prescribed = request.partition is not None
        is_large = model.dim(model.sites) > _MAX_WHOLE
        may_sweep = is_large or (separable and (prescribed or request.num_stages is None))
        sweep = self._attempt("sweep") if may_sweep else None
        if sweep and sweep.legs[0].splits_islands and not is_large:
            sweep = None  # its windows only estimate what always-on couplings do
        if sweep:
            why = "couplers switch"
            if sweep.legs[0].splits_islands:
                why = "always-on couplings are diagonal"
            sweep = replace(sweep, reason=f"the {why} and the Schmidt rank is small")
            windows = [window for stage in sweep.stages for window in stage]
            size = sum(prod(dims[site] for site in own.sites) * own.rank for own in windows)
            cheaper = _SWEEP_MARGIN * size < prod(dims) * len(sweep.legs)
            if prescribed or (cheaper and request.num_stages is None and has_time(sweep)):
                return sweep
        reasons = {"bisect": "the couplers switch, so the register can be cut"}
        if prescribed or not separable:
            reasons["freeze"] = "some sites can be parked under the couplings that stay on"
        for name, reason in reasons.items():
            if (plan := self._attempt(name)) and (prescribed or len(plan.legs[0].stages) > 1):
                return replace(plan, reason=reason)
        if plan := self._attempt("grape"):
            one_step = "num_tslots asks for one step" if request.num_stages else ""
            return replace(plan, reason=one_step or "no cut or freezing is valid")
        if sweep := sweep or (self._attempt("sweep") if separable and not may_sweep else None):
            return sweep
        told = {str(error): name for name, error in reversed(self._refusals.items())}
        listed = "".join(f"\n- {name}: {reason}" for reason, name in reversed(told.items()))
        raise ValueError(f"no strategy can take this problem.{listed}")
