"""Why a run missed its goal, and what to try."""

from .._results.result import Result
from .._runtime.tables import site_ranges
from .problem import Problem


def advice(problem: Problem, result: Result) -> str:
    steps = result.steps
    if not steps:
        return "Goal not met: no step improved on the start. Give more slots, or num_tslots=None."
    step = next((s for s in steps if not s.converged), max(steps, key=lambda s: s.cost))
    if problem.layout.count_parts(step.sites) > 1:
        remedy = "Nothing couples some of these sites: add a coupling, or choose another target."
        remedy += f" Also, {problem.obstacle}" if problem.obstacle else ""
    elif obstacle := problem.obstacle:
        return f"Goal not met: {obstacle} Add a control that breaks this, or choose another target."
    elif isinstance(problem.options.evo_time, float):
        remedy = "Give a longer evo_time, or none, or wider bounds."
    elif problem.timing.slots is not None:
        remedy = "Give it more slots, or num_tslots=None, or wider bounds."
    else:
        remedy = (
            "Longer pulses did not help: check that the controls can reach this target, or try "
            "a far longer evo_time, wider bounds, a smaller dt or strategy='grape'."
        )
    return (
        f"Goal not met: step {step.stage + 1} on sites {site_ranges(step.sites)} stalled at cost "
        f"{step.cost:.2e} (its goal was {step.goal:.1e}) in {step.num_tslots} slots. {remedy}"
    )
