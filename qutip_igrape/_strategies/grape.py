"""Plain GRAPE: one step on the whole register, with every coupler on."""

from .._model.limits import require_block_fits
from .layout import Plan, Request, StepPlan, Unsuitable


def plan(request: Request) -> Plan:
    model = request.layout.model
    if request.partition is not None:
        raise Unsuitable("it makes no cuts, so it takes no partition.")
    require_block_fits(model, model.sites)
    return Plan(request.state.as_ket(), [(StepPlan(model.sites, model.sites),)])
