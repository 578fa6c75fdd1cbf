"""What combines with what. Every such refusal, and the manual's table, comes from here."""

from collections.abc import Callable, Mapping

from .._inputs.options import Options
from .._model.model import Model

STEPS = "steps"
TIME_DEPENDENCE = "a system that depends on time"
DRESSED = "basis='dressed'"
_IN_ONE_STEP = (
    "It is solved in one step, by 'grape'. Leave out strategy, partition, a list for num_tslots, "
    "and a fid_computer for the purity."
)
#: The refusal of a kind of goal that cannot be run backwards and taken apart.
ONE_STEP = {STEPS: _IN_ONE_STEP}


def asks_for_steps(options: Options) -> bool:
    stages = len(options.num_tslots) if isinstance(options.num_tslots, tuple) else 1
    is_prescribed = options.partition is not None or stages > 1 or options.purity_computer
    return options.strategy not in ("auto", "grape") or bool(is_prescribed)


#: Whether a run uses each feature.
FEATURES: dict[str, Callable[[Model, Options], object]] = {
    STEPS: lambda model, options: asks_for_steps(options),
    "subsystem": lambda model, options: options.subsystem,
    "spectators": lambda model, options: options.spectators is not None,
    "environment": lambda model, options: options.environment,
    "max_bond": lambda model, options: options.max_bond,
    "freq_offsets": lambda model, options: options.freq_offsets != (0.0,),
    "c_ops": lambda model, options: options.c_ops,
    "penalties": lambda model, options: options.penalties,
    "power_penalty": lambda model, options: options.power_penalty,
    "extra_levels": lambda model, options: options.extra_levels,
    "nonlinear": lambda model, options: model.nonlinear,
    "fid_computer": lambda model, options: options.purity_computer or options.overlap_computer,
    "optimizer": lambda model, options: options.optimizer,
    "amp_scales": lambda model, options: set(options.amp_scales) != {1.0},
    "free_phases": lambda model, options: options.free_phases,
    DRESSED: lambda model, options: options.basis == "dressed",
    "shape": lambda model, options: options.shape,
    "bandwidth": lambda model, options: options.bandwidth,
    "ensemble": lambda model, options: options.ensemble,
    "master_equation": lambda model, options: options.master_equation,
    "noise": lambda model, options: options.noise,
    "evo_time='shortest'": lambda model, options: options.wants_shortest,
    "num_tslots": lambda model, options: options.num_tslots is not None,
    TIME_DEPENDENCE: lambda model, options: any(m.modulations for m in (model, *options.ensemble)),
}

#: Pairs of features that exclude each other, and the remedy.
CONFLICTS: dict[tuple[str, str], str] = {
    ("shape", STEPS): _IN_ONE_STEP,
    ("master_equation", STEPS): _IN_ONE_STEP,
    (TIME_DEPENDENCE, STEPS): _IN_ONE_STEP,
    ("master_equation", "noise"): "Give c_ops alone, or judge it by simulate(result, noise=...).",
    ("shape", "bandwidth"): (
        "Both say what is sent. Leave bandwidth out, and write a smooth shape or give the line as "
        "electronics."
    ),
    ("evo_time='shortest'", "num_tslots"): "That leaves the slots free; leave num_tslots out.",
    (TIME_DEPENDENCE, "nonlinear"): "Write the function of time as a control with a Shape.",
    (TIME_DEPENDENCE, DRESSED): "That needs a constant system; give basis='bare'.",
    (TIME_DEPENDENCE, "spectators"): "Build a system of just the sites that matter.",
    (TIME_DEPENDENCE, "ensemble"): (
        "That takes constant systems only. Use amp_scales and freq_offsets."
    ),
    ("max_bond", STEPS): _IN_ONE_STEP,
}
_NEED_THE_KET = (
    *("amp_scales", "freq_offsets", "ensemble", "subsystem", "free_phases", DRESSED, "shape"),
    *("c_ops", "master_equation", "noise", "penalties", "power_penalty", "extra_levels"),
    *("nonlinear", "fid_computer", "optimizer", TIME_DEPENDENCE),
)
ON_THE_KET = "That needs the whole ket. Leave max_bond out, on a register whose ket fits."
CONFLICTS |= {("max_bond", feature): ON_THE_KET for feature in _NEED_THE_KET}
#: The refusals of every kind of goal but a state and an expectation.
UNLIKE_A_STATE = ONE_STEP | {"max_bond": ON_THE_KET}


def refusal(what: str, feature: str, remedy: str) -> ValueError:
    return ValueError(f"{what} cannot be combined with {feature}. {remedy}")


def require_compatible(model: Model, options: Options) -> None:
    for (first, second), remedy in CONFLICTS.items():
        if FEATURES[first](model, options) and FEATURES[second](model, options):
            raise refusal(first, second, remedy)


def require_supported(
    noun: str, refusals: Mapping[str, str], model: Model, options: Options
) -> None:
    for feature, remedy in refusals.items():
        if FEATURES[feature](model, options):
            raise refusal(noun, feature, remedy)


def feature_against_steps(model: Model, options: Options) -> str | None:
    """One that is in use, and keeps a problem from being split."""
    used = (first for first, second in CONFLICTS if second == STEPS)
    return next((feature for feature in used if FEATURES[feature](model, options)), None)


def table(refusals: Mapping[str, Mapping[str, str]]) -> str:
    """In Markdown, from the refusals of each kind of goal."""
    excluded = {noun: list(features) for noun, features in refusals.items()}
    for first, second in CONFLICTS:
        excluded.setdefault(first, []).append(second)

    def named(feature: str) -> str:
        return feature if " " in feature or feature == STEPS else f"`{feature}`"

    rows = [f"| {named(what)} | {', '.join(map(named, own))} |" for what, own in excluded.items()]
    return "\n".join(["| This | Does not combine with |", "|---|---|", *rows]) + "\n"
