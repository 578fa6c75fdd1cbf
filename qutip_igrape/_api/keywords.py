"""The keywords that all entry points share. Each is declared, documented and translated once."""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Annotated, Any, ParamSpec, TypedDict, TypeVar, get_args

import qutip
from numpy.typing import ArrayLike

from .._inputs.deviation import Deviation
from .._inputs.environment import read_environment
from .._inputs.members import checked_systems
from .._inputs.noise import read_noise
from .._inputs.operators import Operators, read_collapse, read_penalties, relaxation
from .._inputs.option_checks import (
    checked_bandwidth,
    checked_duration,
    checked_goal,
    checked_instance,
    checked_levels,
    checked_offsets,
    checked_pairs,
    checked_partition,
    checked_scales,
    checked_slots,
    checked_spectators,
    checked_weight,
    checked_weights,
    require_consistent,
)
from .._inputs.options import Options
from .._inputs.shape import Shape
from .._inputs.system import ControlSystem
from .._model.electronics import Electronics
from .._model.ensemble import Key
from .._model.model import Model
from .._qtrl.borrowed import checked_optimizer
from .._qtrl.fidcomp import FidCompPartialOverlap, FidCompPurity
from .._qtrl.judge import checked_computers
from .._results.result import Result
from .._runtime import checks, files
from .._runtime.monitor import Progress
from .._strategies import PLANNERS

#: The strategies that only a circuit or a layer of gates takes.
FOR_CIRCUITS = ("blocks", "native")
_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
#: From a keyword's name and value, and the system, to a field of `Options`.
_Reader = Callable[[str, object, Model], object]


@dataclass(frozen=True)
class Keyword:
    help: str
    read: _Reader | None = None  # None if it says how to run, and not which pulse to find
    default: object = None
    unset: object = None  # the option's value if the keyword is None


def _alone(check: Callable[[str, object], object]) -> _Reader:
    return lambda name, given, model: check(name, given)


def _for_sites(check: Callable[[str, object, int], object]) -> _Reader:
    return lambda name, given, model: check(name, given, len(model.dims))


def _instance_of(kind: type) -> _Reader:
    return lambda name, given, model: checked_instance(name, given, kind)


def _count(name: str, given: object, model: Model) -> int:
    return checks.integer(name, given, 0)


def _most_levels(name: str, given: object, model: Model) -> int:
    if isinstance(given, Mapping):
        return max(checked_levels(name, given, model).values())
    return _count(name, given, model)


def _basis(name: str, given: object, model: Model) -> str:
    return checks.choice(name, given, ("bare", "dressed"))


class Keywords(TypedDict, total=False):
    partition: Annotated[
        Sequence[object] | None,
        Keyword(
            'For "bisect", the cuts as nested lists, ``[[0, 1], [2, 3]]``. For "freeze", groups '
            'of sites in the order of freezing. For "sweep", the sites along a path to follow.',
            _for_sites(checked_partition),
        ),
    ]
    dt: Annotated[
        float | None,
        Keyword(
            "The slot length. By default the device's, or one derived from the Hamiltonian.",
            _alone(checks.positive),
        ),
    ]
    num_tslots: Annotated[
        int | Sequence[int] | None,
        Keyword(
            "Slots for each step in a row, in the order of optimisation, or their total; kept "
            "exactly. By default each step's duration is searched.",
            _alone(checked_slots),
        ),
    ]
    fid_err_targ: Annotated[
        float,
        Keyword(
            "The allowed error of the whole pulse: for every member of an ensemble, on more "
            "levels, and with `c_ops` and `noise`.",
            _alone(checked_goal),
            default=3e-3,
        ),
    ]
    seed: Annotated[
        int | None, Keyword("Decides the pulse, however many cores or workers find it.", _count)
    ]
    guide: Annotated[
        bool,
        Keyword(
            "First lower the mean excitation per site, which gets past the plateau of the "
            "paper's costs.",
            _alone(checks.flag),
            default=True,
        ),
    ]
    polish: Annotated[
        bool,
        Keyword(
            "If the assembled pulse misses the goal, optimise all of it at once (to dimension "
            "4096).",
            _alone(checks.flag),
            default=True,
        ),
    ]
    bandwidth: Annotated[
        float | Sequence[float] | None,
        Keyword(
            "The highest frequency in the amplitudes, in cycles per unit time; or one for each "
            "control. Steps then ramp from zero.",
            checked_bandwidth,
        ),
    ]
    max_magnitude: Annotated[
        float | Mapping[tuple[int, int], float] | None,
        Keyword(
            "A bound on ``hypot(x, y)`` for every x/y pair of controls, or ``{(x, y): bound}``.",
            checked_pairs,
            unset=(),
        ),
    ]
    amp_scales: Annotated[
        Sequence[float] | Mapping[str, Sequence[float]] | None,
        Keyword(
            "Make the pulse work for these factors on all drives, and for all between them. In a "
            "dict by channel, each channel takes its factors on its own.",
            checked_scales,
            unset=(1.0,),
        ),
    ]
    freq_offsets: Annotated[
        Sequence[float | Sequence[float]] | None,
        Keyword(
            "Make it work for these detunings and all between them, in cycles per unit time, at "
            "every scale. An offset is one number, or one for each site.",
            checked_offsets,
            unset=(0.0,),
        ),
    ]
    ensemble: Annotated[
        Sequence[ControlSystem] | None,
        Keyword(
            "Further systems with the same sites and as many controls, on which the pulse must "
            "work too.",
            checked_systems,
            unset=(),
        ),
    ]
    weights: Annotated[
        ArrayLike | Mapping[Key, float] | None,
        Keyword(
            '"equal", or one for each key of ``result.member_fidelities``. The goal is then for '
            "the weighted mean."
        ),
    ]
    evo_time: Annotated[
        float | str | None,
        Keyword(
            'Exactly this duration; or "shortest", for a longer search for the shortest one.',
            _alone(checked_duration),
        ),
    ]
    c_ops: Annotated[
        Operators | str | None,
        Keyword(
            'Collapse operators or dissipators, or "device" for the device\'s T1 and T2. The '
            "run seeks the least loss, and that counts against the goal. "
            "``result.noisy_fidelity`` is that of the master equation.",
            read_collapse,
            unset=(),
        ),
    ]
    noise: Annotated[
        Sequence[Deviation] | None,
        Keyword(
            "The run seeks the least mean loss to these and to `c_ops`, and that counts against "
            "the goal. ``result.noisy_fidelity`` is the mean under both.",
            read_noise,
            unset=(),
        ),
    ]
    master_equation: Annotated[
        bool,
        Keyword(
            "The search, the goal and `fidelity` follow the Lindblad equation. A mixed state "
            "implies it.",
            _alone(checks.flag),
            default=False,
        ),
    ]
    penalties: Annotated[
        Operators | None,
        Keyword(
            "Positive operators, the time average of whose expectation is added to the cost. "
            "Like a collapse operator, each is a full-space Qobj, a term ``(Qobj, sites)`` or a "
            "list of terms.",
            read_penalties,
            unset=(),
        ),
    ]
    power_penalty: Annotated[
        float,
        Keyword(
            "This times the integral of ``sum(u**2) dt`` is added to the cost.",
            _alone(checked_weight),
            default=0.0,
            unset=0.0,
        ),
    ]
    subsystem: Annotated[
        Sequence[int] | int | None,
        Keyword(
            "The target is a state of these sites, in this order. The others may end anywhere.",
            _for_sites(checks.sites),
        ),
    ]
    electronics: Annotated[
        Electronics | None,
        Keyword(
            "The sample clock and the lines, through which the pulse is designed. By default "
            "the device's.",
            _instance_of(Electronics),
        ),
    ]
    shape: Annotated[
        Shape | None,
        Keyword("A family of pulses, optimised over its own parameters.", _instance_of(Shape)),
    ]
    free_phases: Annotated[
        bool,
        Keyword(
            "The target counts up to virtual Z rotations after the pulse, which "
            "``result.phases`` gives.",
            _alone(checks.flag),
            default=False,
        ),
    ]
    basis: Annotated[
        str | None,
        Keyword(
            '"bare" or "dressed". If dressed, each product state stands for the drift\'s '
            "eigenstate that grows out of it, and free phases act on those. That is the default "
            "on calibrated chips only.",
            _basis,
        ),
    ]
    spectators: Annotated[
        Sequence[int] | str | None,
        Keyword(
            'For a gate: "neighbours", or a list of sites that are not driven, and must keep '
            "level 0 or 1 up to a phase of their own. The sites beyond them are left out of the "
            "model.",
            _for_sites(checked_spectators),
        ),
    ]
    environment: Annotated[
        Mapping[int, qutip.Qobj] | None,
        Keyword(
            "For a gate: ``{site: ket or density matrix}``. These sites start so, and are traced "
            "out at the end.",
            read_environment,
            unset=(),
        ),
    ]
    max_bond: Annotated[
        int | None,
        Keyword(
            'For a target or an observable of a chain: "grape" holds the state as a matrix '
            "product state in site order, "
            "with bonds of at most this size. By default it does so where the ket is large.",
            _alone(checks.integer),
        ),
    ]
    extra_levels: Annotated[
        int | Mapping[int, int] | None,
        Keyword(
            "The search starts with so many more levels on each oscillator, and the pulse must "
            "meet its goal on more still. By default it takes as many as prove needed. Give 0 for "
            "sites that truly have no more. In a dict by site, the sites left out get the largest.",
            _most_levels,
        ),
    ]
    fid_computer: Annotated[
        type | Sequence[type] | None,
        Keyword(
            "A subclass of `FidCompPurity`, which judges each step that frees a subsystem; or of "
            "`FidCompPartialOverlap`, for each that brings one home; or a list with one of each. "
            "By default those two classes themselves do."
        ),
    ]
    optimizer: Annotated[
        type | None,
        Keyword(
            "A subclass of qtrl's ``Optimizer``, such as ``OptimizerLBFGSB``, that runs every "
            "step.",
            _alone(checked_optimizer),
        ),
    ]
    max_iter: Annotated[
        int | None,
        Keyword(
            "The most iterations from each start. A step may have several starts and durations.",
            _alone(checks.integer),
        ),
    ]
    amp_lbound: Annotated[ArrayLike | None, Keyword("Lower bounds for a `system` in QuTiP's form.")]
    amp_ubound: Annotated[ArrayLike | None, Keyword("Upper bounds for the same.")]
    init_amps: Annotated[
        ArrayLike | Result | None,
        Keyword(
            "A pulse [slot, control] in playing order to start from, or an earlier result to "
            "continue. A result of another duration or clock is resampled."
        ),
    ]
    checkpoint: Annotated[
        files.PathLike | None,
        Keyword("A file that records finished steps. The same call again goes on from there."),
    ]
    max_wall_time: Annotated[float | None, Keyword("In seconds. By default there is no limit.")]
    callback: Annotated[
        Callable[[Progress], object] | None,
        Keyword(
            "Gets a `Progress` after each iteration done in this process. Return True to stop."
        ),
    ]
    progress_bar: Annotated[
        str | bool | None,
        Keyword(
            'True, "text", "enhanced" or "tqdm": as in QuTiP, with the current cost.', default=False
        ),
    ]
    num_cpus: Annotated[int | None, Keyword("Local cores to use; by default all that QuTiP would.")]
    executor: Annotated[
        Executor | None,
        Keyword(
            "Runs sibling blocks and restarts in place of local threads. A Dask client also works."
        ),
    ]


_TYPES = {name: get_args(declared)[0] for name, declared in Keywords.__annotations__.items()}
_KEYWORDS: dict[str, Keyword] = {
    name: get_args(declared)[1] for name, declared in Keywords.__annotations__.items()
}
DEFAULTS = {name: keyword.default for name, keyword in _KEYWORDS.items()}


def read_options(model: Model, given: Mapping[str, object]) -> Options:
    fields: dict[str, Any] = {
        "strategy": checks.choice("strategy", given["strategy"], ("auto", *PLANNERS, *FOR_CIRCUITS))
    }
    for name, keyword in _KEYWORDS.items():
        if keyword.read is None:
            continue
        may_be_none = keyword.default is None or keyword.unset is not None
        is_unset = given[name] is None and may_be_none
        fields[name] = keyword.unset if is_unset else keyword.read(name, given[name], model)
    if given["fid_computer"] is not None:
        computers = checked_computers("fid_computer", given["fid_computer"])
        fields["purity_computer"] = computers.get(FidCompPurity)
        fields["overlap_computer"] = computers.get(FidCompPartialOverlap)
    if isinstance(levels := given["extra_levels"], Mapping):
        fields["levels_by_site"] = tuple(checked_levels("extra_levels", levels, model).items())
    fields["basis"] = fields["basis"] or model.device.basis
    options = _with_device_losses(model, Options(**fields), given["c_ops"])
    require_consistent(model, options)
    if given["weights"] is None:  # they are read last, since they go with the members
        return options
    members = options.members(model)
    return replace(options, weights=checked_weights("weights", given["weights"], members))


def _with_device_losses(model: Model, options: Options, c_ops: object) -> Options:
    """Each member has its own T1 and T2. They are meant by a master equation with no others."""
    device = model.device
    systems = (model, *options.ensemble)
    if options.master_equation and c_ops is None and not any(system.jumps for system in systems):
        if not device.has_losses:
            raise ValueError(
                "master_equation has no losses to follow. Give c_ops, or leave it out."
            )
        options = replace(options, c_ops=relaxation(model))
    elif not isinstance(c_ops, str):
        return options
    members = []
    for member in options.ensemble:
        own = member.device
        is_own = own.unknown_losses or (own.t1, own.t2) != (device.t1, device.t2)
        members.append(replace(member, c_ops=relaxation(member)) if is_own else member)
    return replace(options, ensemble=tuple(members))


def _help() -> str:
    entries = []
    for name, keyword in _KEYWORDS.items():
        entries += [name, textwrap.indent(textwrap.fill(keyword.help, 92), "    ")]
    return "\n".join(["", "Other Parameters", "----------------", *entries, ""])


def with_keywords(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Spell its ``**keywords`` out for `help`, and answer a misspelt one with the nearest."""
    signature = inspect.signature(function)
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind
        )
        for name, kind in _TYPES.items()
    ]
    parameters = [*list(signature.parameters.values())[:-1], *shared]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    if function.__doc__:
        function.__doc__ = inspect.cleandoc(function.__doc__) + "\n" + _help()
    return checks.spelling(function)
