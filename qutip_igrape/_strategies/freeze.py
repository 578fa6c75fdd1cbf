"""The paper's strategy for always-on couplings: bring a group home, then never drive it again."""

import itertools
from collections.abc import Sequence

from .._model import terms as _terms
from .._model.limits import require_block_fits
from .._model.model import norm
from .._model.terms import Sites
from .._runtime import checks
from .layout import Unsuitable, joined
from .plan import Leg, Request, Window


def plan(request: Request) -> Leg:
    model = request.layout.model
    require_block_fits(model, model.sites)
    if request.partition is None:
        groups = _default_groups(request)
    else:
        groups = _given_groups(request, request.partition)
    steps = [
        Window(joined(groups[index:]), group, frozen=joined(groups[:index]))
        for index, group in enumerate(groups)
    ]
    return Leg(request.state.as_ket(), [(step,) for step in steps])


def _obstacle(request: Request, frozen: Sites) -> str | None:
    """Why these sites cannot be left at home while the others are worked on."""
    layout = request.layout
    model = request.layout.model
    for channel in layout.channels:
        if not set(channel).isdisjoint(frozen) and not set(channel).issubset(frozen):
            return f"sites {list(channel)} share a drive, which cannot be cut in two"
    kets = {site: request.home[site] for site in frozen}
    for sites in _terms.project(model.idle_on(frozen), model.dims, kets)[1]:
        return f"the always-on term on sites {list(sites)} would move them"
    rest = tuple(site for site in model.sites if site not in frozen)
    if not layout.self_reliant(rest):
        return "the other sites cannot be steered on their own"
    if layout.count_parts(rest) > layout.count_parts(model.sites):
        return "the other sites are coupled only through them"
    return None


def _given_groups(request: Request, partition: object) -> list[Sites]:
    everything = request.layout.model.sites
    if not checks.is_sequence(partition) or not len(partition):
        raise ValueError(
            "partition must list groups of sites in the order of freezing, such as "
            f"[[4, 5, 6], [0, 1, 2, 3]], but got {checks.brief(partition)}."
        )
    groups = [joined([checks.sites("partition", group, len(everything))]) for group in partition]
    listed = checks.sites("partition", joined(groups), len(everything))
    if rest := tuple(site for site in everything if site not in listed):
        groups.append(rest)
    for count in range(1, len(groups)):
        if reason := _obstacle(request, frozen := joined(groups[:count])):
            raise Unsuitable(
                f"partition freezes sites {list(frozen)}, but {reason}. Freeze others first."
            )
    return groups


def _default_groups(request: Request) -> list[Sites]:
    """Freeze small and weakly coupled channels first: the rest is then the quickest to finish."""
    layout = request.layout
    model = request.layout.model

    def precedence(channel: Sites) -> tuple[int, float]:
        couplings = {s: m for s, m in model.idle_on(channel).items() if len(s) > 1}
        return model.dim(channel), sum(norm({s: m}) for s, m in couplings.items())

    waiting = sorted(layout.channels, key=precedence)
    order: list[Sites] = []
    while len(waiting) > 1:
        ready = (c for c in waiting if _obstacle(request, joined([*order, c])) is None)
        if (channel := next(ready, None)) is None:
            break
        order.append(channel)
        waiting.remove(channel)
    return _chunks(order, joined(waiting), request.num_stages or 2)


def _chunks(freezable: Sequence[Sites], rest: Sites, count: int) -> list[Sites]:
    groups = [*freezable, rest]
    count = min(count, len(groups))
    edges = [len(groups) * index // count for index in range(count + 1)]
    return [joined(groups[start:stop]) for start, stop in itertools.pairwise(edges)]
