"""What a printed result says."""

from typing import TYPE_CHECKING

import numpy as np

from .._model.oscillators import oscillators_of
from .._runtime import checks
from .._runtime.tables import site_ranges
from .._targets.unaimed import UnaimedEnds

if TYPE_CHECKING:
    from .result import Result

_MAX_ROWS = 24
_MAX_NAMES = 12


def summary(result: "Result") -> tuple[list[tuple[str, str]], list[list[str]]]:
    """Named facts, and a table of the steps."""
    model = result._model
    options = result._options
    duration = f"{result.evo_time:.6g} {model.device.time_unit}".strip()
    count = len(model.controls)
    lines = options.lines(model)
    names = model.device.control_names
    controls = f"{count} controls" if count > 1 else "1 control"
    noisy = result.noisy_fidelity
    caveat = ", an estimate" if result._is_estimate else ""
    facts = {
        "Outcome": result.termination_reason,
        **_quality(result),
        "Whole range": _over_the_range(result),
        "Richer model" if model.richer else "More levels": _on_more_levels(result),
        "With noise" if options.noise else "With c_ops": noisy is not None
        and f"{noisy:.6f}{caveat}",
        "Strategy": f"{result.strategy}: {result.strategy_reason}",
        "Layout": result.layout != list(model.qubits)
        and f"the qubits end on the sites {checks.brief(result.layout)}",
        "Pulse": f"{duration} in {result.num_tslots} slots, on {controls}{_tail(result)}",
        "Electronics": lines and repr(lines),
        "Basis": options.basis == "dressed" and "dressed",
        "Free phases": result._phases is not None and "result.phases has the virtual Z rotations",
        "Wall time": f"{result.wall_time:.3g} s, for {result.num_iter} iterations in all",
        "Sites": _listed(model.device.site_names),
        "Controls": _listed(names),
    }
    shown = [(name, text) for name, text in facts.items() if text]
    if not result.steps:
        return shown, []
    if result._replay.ends.figure != "fidelity":  # the search's own error means nothing to a user
        rows = [["sites", "slots", "iterations"]]
        for step in result.steps:
            iterations = len(step.cost_history) - 1
            rows.append([site_ranges(step.sites), str(step.num_tslots), str(iterations)])
        return shown, rows
    rows = [["stage", "sites", "cost of", "slots", "iterations", "cost", "goal"]]
    for step in result.steps:
        aim = f"{step.cost_name} {site_ranges(step.subsystem or step.sites)}"
        counts = step.num_tslots, len(step.cost_history) - 1
        costs = f"{max(step.cost, 0):.1e}".replace("nan", "-"), f"{step.goal:.1e}"
        rows.append([str(step.stage + 1), site_ranges(step.sites), aim, *map(str, counts), *costs])
    if len(rows) > _MAX_ROWS + 1:
        rows[_MAX_ROWS // 2 : -_MAX_ROWS // 2] = [["..."] * len(rows[0])]
    return shown, rows


def _quality(result: "Result") -> dict[str, str]:
    ends = result._replay.ends
    if isinstance(ends, UnaimedEnds):
        return {}
    members = result.member_fidelities
    is_weighted = result._options.weights is not None
    text = f"{result._value:.6g}"
    if result.expectation_uncertainty:
        text += f" +- {result.expectation_uncertainty:.1e}"
    judged = f"{ends.value_of(result._error):.6g}"
    if ends.figure == "fidelity":
        text = f"{result.fidelity:.6f}"
        if result.fidelity_uncertainty:
            text += f" +- {result.fidelity_uncertainty:.1e}"
        text += f" (error {result.fid_err:.2e}, goal {ends.goal:.2e})"
        judged = f"{1 - result._error if is_weighted else min(members.values()):.6f}"
    if ends.is_open:
        text += ", under the master equation"
    elif result._options.c_ops or result._model.device.has_losses:
        text += ", for the closed system"
    facts = {ends.figure.capitalize(): text}
    if list(members) != [(1.0, 0.0)]:
        facts["Mean member" if is_weighted else "Worst member"] = f"{judged} of {len(members)}"
    return facts


def _over_the_range(result: "Result") -> str:
    dip = result._dip
    if dip is None:
        return ""
    value = result._replay.ends.value_of(dip.error)
    if result._options.weights is not None:
        return f"{value:.6f} in the mean, with the points between the members"
    scale, offset = (
        np.array2string(np.array(own), precision=4, threshold=6) for own in (dip.scale, dip.offset)
    )
    return f"{value:.6f} at worst, at the scale {scale} and the offset {offset}"


def _tail(result: "Result") -> str:
    """The figures are those at the time when the lines have died out."""
    lines = result._options.lines(result._model)
    if not (lines and lines._tail):
        return ""
    end = result.evo_time + lines._tail * result.dt / lines._fine
    time = f"{end:.6g} {result._model.device.time_unit}".strip()
    return f"; the lines die out, and it is judged, at {time}"


def _on_more_levels(result: "Result") -> str:
    extension = result._extension
    model = result._model
    ends = result._replay.ends
    oscillators = oscillators_of(model)
    if isinstance(ends, UnaimedEnds):
        return ""
    if extension is None and not set(oscillators).isdisjoint(ends.driven):
        return "not checked, by an older release"
    others = [site for site in ends.driven if site not in (*oscillators, *model.ancillas)]
    others = [site for site in others if model.dims[site] > 2 or model.device.is_transmon]
    caveat = (
        f"not checked on sites {site_ranges(others)}, whose levels are taken to be all there are"
    )
    if extension is None:
        return caveat if others else ""
    if extension.fidelity is None:
        return f"not checked, since {extension.why_skipped}"
    figure = f"{ends.value_of(extension.error):.6g} ("
    if ends.figure == "fidelity":
        doubt = f" +- {extension.uncertainty:.1e}" if extension.uncertainty else ""
        figure = f"{extension.fidelity:.6f}{doubt} (extended_fidelity, "
    if model.richer:
        return f"{figure}on system.richer)"
    text = f"{figure}with {extension.extra_levels} more on each oscillator)"
    return f"{text}; {caveat}" if others else text


def _listed(names: tuple[str, ...]) -> str:
    numbered = [f"{index}: {name}" for index, name in enumerate(names)]
    return ", ".join(numbered if len(names) <= _MAX_NAMES else [*numbered[:6], "...", numbered[-1]])
