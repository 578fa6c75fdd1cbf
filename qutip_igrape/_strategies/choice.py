"""Choose the strategy, and lay out the way from the initial state to the target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._model.convert import ground_state
from .._model.states import State, Train, product_factors
from . import PLANNERS
from .layout import Layout, Plan, Request, Stage, TooEntangled, Unsuitable

#: A sweep makes longer pulses than a bisection, so it must be this much smaller to be picked.
_SWEEP_MARGIN = 2


@dataclass(frozen=True)
class Route:
    """The first leg runs backwards from the target; a second runs forwards from the initial state.

    Both end with each site in its ket of `home`. That is None where GRAPE aims straight at an
    entangled initial state.
    """

    strategy: str
    reason: str
    legs: tuple[Plan, ...]
    home: Sequence[np.ndarray] | None

    @property
    def stages(self) -> list[Stage]:
        return [stage for leg in self.legs for stage in leg.stages]

    @property
    def order(self) -> tuple[int, ...] | None:
        """The sites along a sweep's path."""
        state = self.legs[0].state
        return state.order if isinstance(state, Train) else None


class Router:
    def __init__(
        self,
        layout: Layout,
        initial: State,
        target: State,
        partition: object,
        num_stages: int | None,
        fid_err_targ: float,
    ) -> None:
        dims = layout.model.dims
        self._initial, self._factors = initial, product_factors(initial, len(dims))
        ground = [tensor.ravel() for tensor in ground_state(dims).tensors]
        self._refusals: dict[str, ValueError] = {}
        self._request = Request(layout, target, ground, partition, num_stages, fid_err_targ)

    def _named(self, strategy: str) -> Route:
        """The route of one strategy, or a ValueError that says why it cannot serve."""
        route = self._route(strategy)
        wanted = self._request.num_stages
        if wanted not in (None, len(route.stages)):
            raise Unsuitable(
                f"num_tslots has {wanted} entries, but this problem has {len(route.stages)} "
                "steps in a row. Give one entry for each, or one total."
            )
        return route

    def _route(self, strategy: str) -> Route:
        plan, request = PLANNERS[strategy], self._request
        if self._factors is not None:
            return Route(strategy, "", (plan(replace(request, home=self._factors)),), self._factors)
        if strategy == "grape":
            return Route(strategy, "", (plan(request),), None)
        request = replace(request, num_stages=request.num_stages and request.num_stages // 2)
        legs = plan(request), plan(replace(request, state=self._initial))
        return Route(strategy, "", legs, request.home)

    def _attempt(self, strategy: str) -> Route | None:
        try:
            return self._named(strategy)
        except ValueError as error:
            self._refusals[strategy] = error
            return None

    def as_asked(self, strategy: str) -> Route:
        if route := self._attempt(strategy):
            whole = strategy != "grape" and len(route.stages) == len(route.stages[0]) == 1
            caveat = ", but nothing can be split off, so in one step" if whole else ""
            return replace(route, reason=f"as asked{caveat}")
        refusal = self._refusals[strategy]
        if isinstance(refusal, TooEntangled) and (route := self._attempt("bisect")):
            return replace(route, reason=f"no sweep, since {refusal}")
        raise ValueError(f"strategy {strategy!r} cannot be used: {refusal}")

    def automatic(self, has_time: Callable[[Route], bool]) -> Route:
        """The cheapest valid route. `has_time` says if the slots given are enough for a sweep."""
        request, model = self._request, self._request.layout.model
        separable, prescribed = len(request.layout.atoms) > 1, request.partition is not None
        sweep = self._attempt("sweep") if separable else None
        if sweep:
            sweep = replace(sweep, reason="the couplers switch and the Schmidt rank is small")
            size = sum(model.dim(s.sites) * s.rank for stage in sweep.stages for s in stage)
            cheaper = _SWEEP_MARGIN * size < model.dim(model.sites) * len(sweep.legs)
            if prescribed or (cheaper and request.num_stages is None and has_time(sweep)):
                return sweep
        reasons = {"bisect": "the couplers switch, so the register can be cut"}
        if prescribed or not separable:
            reasons["freeze"] = "some sites can be parked under the couplings that stay on"
        for name, reason in reasons.items():
            if (route := self._attempt(name)) and (prescribed or len(route.legs[0].stages) > 1):
                return replace(route, reason=reason)
        if route := self._attempt("grape"):
            one_step = "num_tslots asks for one step" if request.num_stages else ""
            return replace(route, reason=one_step or "no cut or freezing is valid")
        if sweep:
            return sweep
        told = {str(error): name for name, error in reversed(self._refusals.items())}
        listed = "".join(f"\n- {name}: {reason}" for reason, name in reversed(told.items()))
        raise ValueError(f"no strategy can take this problem.{listed}")
