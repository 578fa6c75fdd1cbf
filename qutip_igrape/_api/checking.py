"""`check_pulse`: a result for a pulse that was made elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from .._circuits.reading import read_circuit
from .._model.gates import Gate
from .._model.gates import joined as one_gate
from .._model.limits import require_block_fits, require_open_fits
from .._problem.task import Task
from .._problem.unplanned import Unplanned
from .._results.result import Result
from .._runtime import checks
from .._runtime.workers import Workers
from .._search.assembled import Assembled
from .._search.run import concluded
from .._search.verdict import judged
from .._targets.per_member import PerMember
from .._targets.unaimed import Unaimed
from .aims import is_gate
from .circuits import is_layer
from .forms import GateLike, StateLike, SystemLike
from .keywords import DEFAULTS
from .optimize import IGrapeOptimizer
from .sequences import clock_of_items, joined, named_items, sweep_bonds

#: The keywords that describe the machine, and those that describe a goal.
_OF_THE_MACHINE = (
    *("initial", "electronics", "basis", "c_ops", "noise", "master_equation", "max_magnitude"),
    *("amp_lbound", "amp_ubound", "num_cpus"),
)
_OF_THE_GOAL = (
    *("fid_err_targ", "free_phases", "subsystem", "spectators", "environment", "extra_levels"),
    *("amp_scales", "freq_offsets", "ensemble", "weights"),
)


def check_pulse(
    system: SystemLike,
    pulse: ArrayLike | Result | Sequence[ArrayLike | Result | float],
    target: StateLike | GateLike | PerMember[Any] | None = None,
    dt: float | None = None,
    **keywords: Any,
) -> Result:
    """Play a pulse as it is, with no search, and judge it as any other result is judged.

    Parameters
    ----------
    pulse : array, Result or list
        An array [slot, control], in which any couplers are on; a result; or a list of these and of
        numbers, which are times to wait, each of whole slots. Each item is played in the frame that
        the free phases before it leave, and ``result.phases`` are their sum.
    target : state or gate, optional
        As `optimize_state_igrape` or `optimize_gate` takes it. With None, the fidelity is NaN.
    dt : float, optional
        The slots' length. Arrays need it, unless electronics or a result in the list fix it.
    **keywords
        Those of `optimize_state_igrape` that describe the machine and the goal, such as `initial`,
        `electronics`, `c_ops`, `noise` and `free_phases`. By default a result keeps its own
        `electronics` and `basis`.

    Examples
    --------
    >>> spin = ig.devices.nmr_system([0], [[0]], ["1H"])
    >>> hard_90 = [[10e3, 0]]
    >>> result = ig.check_pulse(spin, [hard_90, 1e-3, hard_90], qutip.sigmax(), dt=25e-6)
    """
    _require_describing(keywords, target is not None)
    items = named_items(pulse)
    clock = clock_of_items(items, None if dt is None else checks.positive("dt", dt))
    for result in (item for item in items.values() if isinstance(item, Result)):
        own = result._options
        keywords = {"electronics": own.electronics, "basis": own.basis} | keywords
    optimizer = IGrapeOptimizer(system, dt=clock, **keywords)
    task = _task(optimizer, target)
    lines = task.options.lines(task.model)
    if not (clock := lines.sample_time if lines else clock):
        raise ValueError("dt is needed: an array does not say how long its slots are. Give dt.")
    whole, phases = joined(items, task.model, clock, lines)
    are_fixed = not task.options.free_phases and bool(phases.any())
    options = replace(task.options, dt=clock, free_phases=task.options.free_phases or are_fixed)
    bonds = None if is_gate(target) or target is None else sweep_bonds([*items.values()])
    problem = Unplanned(replace(task, options=options), "given", "nothing was searched", bonds)
    ends = problem.ends
    if ends.is_open:
        require_open_fits(ends.size)
    if not bonds:
        remedy = "A pulse from elsewhere is played on the whole ket. Take fewer sites."
        require_block_fits(
            ends.model, ends.sites, len(ends.members), ends.batch or 1, remedy=remedy
        )
    found = Assembled(problem, 0, whole, (), (whole.num_tslots,), None, phases, are_fixed)

    def check(workers: Workers) -> Result:
        result = concluded(judged(found, workers), workers, "the pulse was played as it is.")
        if target is not None:
            return replace(result, _phases=phases) if are_fixed else result
        reason = "Played, with no target" if result.goal_achieved else result.termination_reason
        return replace(result, termination_reason=reason)

    return optimizer._watched(check)


def _require_describing(keywords: dict[str, Any], has_target: bool) -> None:
    allowed = (*_OF_THE_MACHINE, *_OF_THE_GOAL)
    for name in keywords:
        if name in _OF_THE_GOAL and not has_target:
            raise ValueError(f"{name} describes a goal, and target is None. Give a target too.")
        if name not in allowed and name in (*DEFAULTS, "strategy"):
            raise TypeError(f"{name} is for a search, and check_pulse makes none. Leave it out.")
        if name not in allowed:
            raise TypeError(
                f"check_pulse has no argument {name!r}. {checks.suggestion(name, allowed)}"
            )


def _task(optimizer: IGrapeOptimizer, target: Any) -> Task:
    model = optimizer._model
    options = optimizer._options
    if target is None:
        return Task(model, replace(options, extra_levels=0), optimizer._initial, Unaimed())
    first = options.members(model).keys()[0]
    if not is_gate(target.function(first) if isinstance(target, PerMember) else target):
        return optimizer._state_task("target", target)
    if is_layer(target):
        gates = [own for own in read_circuit(target, len(model.dims)) if isinstance(own, Gate)]
        whole = one_gate(gates)
        target = whole.matrix, whole.sites
    return optimizer._gate_task(target)
