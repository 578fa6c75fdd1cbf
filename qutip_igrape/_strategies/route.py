"""Choose the strategy, and lay out the way from the initial state to the target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._convert import ground_state
from .._states import State, Train, product_factors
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
        self._request = Request(layout, target, ground, partition, num_stages, fid_err_targ)

    def named(self, strategy: str) -> Route:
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

    def choose(self, strategy: str, has_time: Callable[[Route], bool]) -> Route:
        """The route for the user's `strategy`. `has_time` says if the slots given suit a sweep."""
        refusals: dict[str, ValueError] = {}

        def attempt(name: str) -> Route | None:
            try:
                return self.named(name)
            except ValueError as error:
                refusals[name] = error
                return None

        if strategy != "auto":
            if route := attempt(strategy):
                return replace(route, reason=_asked_for(route))
            if isinstance(refusals[strategy], TooEntangled) and (route := attempt("bisect")):
                return replace(route, reason=f"no sweep, since {refusals['sweep']}")
            raise ValueError(f"strategy {strategy!r} cannot be used: {refusals[strategy]}")

        model, free = self._request.layout.model, self._request.partition is None
        separable = len(self._request.layout.atoms) > 1
        sweep = attempt("sweep") if separable else None
        if sweep and (not free or self._request.num_stages is None):
            size = sum(
                model.dim(step.sites) * step.rank for stage in sweep.stages for step in stage
            )
            cheaper = _SWEEP_MARGIN * size < model.dim(model.sites) * len(sweep.legs)
            if not free or (cheaper and has_time(sweep)):
                return replace(sweep, reason="the couplers switch and the Schmidt rank is small")
        for name, reason in (
            ("bisect", "the couplers switch, so the register can be cut"),
            ("freeze", "some sites can be parked under the always-on couplings"),
        ):
            if (route := attempt(name)) and (_splits(route) or not free):
                return replace(route, reason=reason)
        if route := attempt("grape"):
            return replace(
                route, reason="no cut or freezing is valid, or num_tslots asks for one step"
            )
        if sweep:
            return replace(sweep, reason="nothing else fits")
        told = {str(reason): name for name, reason in reversed(refusals.items())}
        listed = "".join(f"\n- {name}: {reason}" for reason, name in reversed(told.items()))
        raise ValueError(f"no strategy can take this problem.{listed}")


def _splits(route: Route) -> bool:
    return len(route.legs[0].stages) > 1


def _asked_for(route: Route) -> str:
    whole = route.strategy != "grape" and len(route.stages) == len(route.stages[0]) == 1
    return "as asked, but nothing can be split off, so in one step" if whole else "as asked"
