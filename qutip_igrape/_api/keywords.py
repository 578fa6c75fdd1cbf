"""The keywords that all entry points share, declared and documented once."""

import inspect
import textwrap
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypedDict, TypeVar

from .._model.electronics import Electronics
from .._model.shape import Shape
from .._model.system import ControlSystem
from .._runtime import checks, files
from .._runtime.monitor import Progress

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Keywords(TypedDict, total=False):
    """What editors show. Each is None unless `DEFAULTS` has it."""

    partition: Any
    dt: float | None
    num_tslots: int | Sequence[int] | None
    fid_err_targ: float
    seed: int | None
    guide: bool
    polish: bool
    bandwidth: float | None
    max_magnitude: Any
    amp_scales: Sequence[float] | None
    freq_offsets: Sequence[Any] | None
    ensemble: Sequence[ControlSystem] | None
    weights: Any
    evo_time: float | str | None
    c_ops: Any
    master_equation: bool
    penalties: Any
    power_penalty: float
    subsystem: Any
    electronics: Electronics | None
    shape: Shape | None
    free_phases: bool
    basis: str | None
    spectators: Any
    extra_levels: int | None
    amp_lbound: Any
    amp_ubound: Any
    init_amps: Any
    checkpoint: files.PathLike | None
    max_wall_time: float | None
    callback: Callable[[Progress], Any] | None
    progress_bar: str | bool | None
    num_cpus: int | None
    executor: Executor | None


DEFAULTS: dict[str, Any] = (
    dict.fromkeys(Keywords.__annotations__)
    | dict.fromkeys(("guide", "polish"), True)
    | dict.fromkeys(("master_equation", "free_phases", "progress_bar"), False)
    | {"fid_err_targ": 3e-3, "power_penalty": 0.0}
)

_HELP = """
Other Parameters
----------------
partition : list, optional
    For "bisect", the cuts as nested lists, ``[[0, 1], [2, 3]]``. For "freeze", groups of sites
    in the order of freezing. For "sweep", the sites along a path to follow.
dt : float, optional
    The slot length. By default the device's, or one derived from the Hamiltonian.
num_tslots : list of int or int, optional
    Slots for each step in a row, in the order of optimisation, or their total; kept exactly.
    By default each step's duration is searched.
fid_err_targ : float
    The allowed error of the whole pulse, for every member of an ensemble.
seed : int, optional
    Decides the pulse, however many cores or workers find it.
guide : bool
    First lower the mean excitation per site, which gets past the plateau of the paper's costs.
polish : bool
    If the assembled pulse misses the goal, optimise all of it at once (to dimension 4096).
bandwidth : float, optional
    The highest frequency in the amplitudes, in cycles per unit time. Steps then ramp from zero.
max_magnitude : float or dict, optional
    A bound on ``hypot(x, y)`` for every x/y pair of controls, or ``{(x, y): bound}``.
amp_scales, freq_offsets : list, optional
    Make the pulse work for every combination of these factors on all drives and detunings of
    the sites, in cycles per unit time. An offset is one number, or one for each site.
ensemble : list of ControlSystem, optional
    Further systems with the same sites and as many controls, on which the pulse must work too.
weights : "equal", list or dict, optional
    One for each key of ``result.member_fidelities``. The goal is then for the weighted mean.
evo_time : float or "shortest", optional
    Exactly this duration, or a longer search for the shortest one.
c_ops : list or "device", optional
    Collapse operators or dissipators, or the device's T1 and T2. Among the pulses that meet the
    goal, the run seeks the least loss. ``result.noisy_fidelity`` is that of the master equation.
master_equation : bool
    The search, the goal and `fidelity` follow the Lindblad equation. A mixed state implies it.
penalties : list, optional
    Positive operators, the time average of whose expectation is added to the cost. Like a
    collapse operator, each is a full-space Qobj, a term ``(Qobj, sites)`` or a list of terms.
power_penalty : float
    This times the integral of ``sum(u**2) dt`` is added to the cost.
subsystem : list of int, optional
    The target is a state of these sites, in this order. The others may end anywhere.
electronics : Electronics, optional
    The sample clock and the lines, through which the pulse is designed. By default the device's.
shape : Shape, optional
    A family of pulses, optimised over its own parameters.
free_phases : bool
    The target counts up to virtual Z rotations after the pulse, which ``result.phases`` gives.
basis : {"bare", "dressed"}, optional
    If dressed, each product state stands for the drift's eigenstate that grows out of it, and free
    phases act on those. That is the default on calibrated chips only.
spectators : list of int or "neighbours", optional
    For a gate: sites that are not driven, and must keep level 0 or 1 up to a phase of their own.
    The sites beyond them are left out of the model.
extra_levels : int, optional
    The pulse must also meet its goal with so many more levels on each oscillator; 0 only checks.
    By default, as many as our own transmon devices need, and 0 on any other system.
amp_lbound, amp_ubound : float or list of float, optional
    Bounds for a `system` in QuTiP's form.
init_amps : array or Result, optional
    A pulse [slot, control] in playing order to start from, or an earlier result to continue.
checkpoint : path, optional
    A file that records finished steps. The same call again goes on from there.
max_wall_time : float, optional
    In seconds. By default there is no limit.
callback : callable, optional
    Gets a `Progress` after each iteration done in this process. Return True to stop.
progress_bar : {False, True, "", "text", "enhanced", "tqdm"}
    As in QuTiP, with the current cost.
num_cpus : int, optional
    Local cores to use; by default all that QuTiP would.
executor : concurrent.futures.Executor, optional
    Runs sibling blocks and restarts in place of local threads. A Dask client also works.
"""


def with_keywords(function: _Function) -> _Function:
    """Spell its ``**keywords`` out for `help`, and answer a misspelt one with the nearest."""
    signature = inspect.signature(function)
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind
        )
        for name, kind in Keywords.__annotations__.items()
    ]
    parameters = [*list(signature.parameters.values())[:-1], *shared]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    if function.__doc__:
        function.__doc__ = inspect.cleandoc(function.__doc__) + "\n" + textwrap.dedent(_HELP)
    return checks.spelling(function)  # type: ignore[return-value]
