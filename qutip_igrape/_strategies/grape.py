"""Plain GRAPE: one step on the whole register, with every coupler on."""

from .._model.limits import require_block_fits
from .layout import Unsuitable
from .plan import Leg, Request, Window


def plan(request: Request) -> Leg:
    model = request.layout.model
    if request.partition is not None:
        raise Unsuitable("it makes no cuts, so it takes no partition.")
    require_block_fits(model, model.sites)
    return Leg(request.state.as_ket(), [(Window(model.sites, model.sites),)])
