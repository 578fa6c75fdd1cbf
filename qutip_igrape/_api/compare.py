"""`compare`: our strategies and stock qtrl on the user's own problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.operators import Operators
from .._inputs.option_checks import checked_slots
from .._results.result import Result
from .._runtime import checks
from .._runtime.monitor import INTERRUPTED
from .._runtime.tables import html_table, text_table
from .._strategies import PLANNERS
from ..plotting._axes import axes
from .aims import is_gate
from .forms import GateLike, StateLike, SystemLike
from .optimize import IGrapeOptimizer
from .stock_peer import Run, best_stock_peer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STOCK = "stock"


@dataclass(frozen=True)
class Contender:
    """One method's runs, a seed each."""

    name: str
    wall_times: tuple[float, ...] = ()  #: in seconds
    fidelities: tuple[float, ...] = ()  #: by exact propagation, for stock qtrl too
    successes: tuple[bool, ...] = ()  #: a run that hits the time limit has failed
    skipped: str = ""  #: why it was not run
    iterations: tuple[int, ...] = ()  #: all of each run's, with those of every restart
    num_tslots: int = 0  #: into which it cut the duration
    #: Each run's cost by iteration. Ours are those of the steps that were kept, one after another.
    histories: tuple[tuple[float, ...], ...] = ()

    @property
    def good_times(self) -> list[float]:
        """The wall times of the runs that succeeded."""
        return [seconds for seconds, good in zip(self.wall_times, self.successes) if good]


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` finds; it prints as a table."""

    contenders: dict[str, Contender]
    num_tslots: int  #: of our strategies; with `dt`, it gives the duration of all
    dt: float

    def _rows(self) -> list[list[str]]:
        rows = [["method", "succeeded", "median (s)", "range (s)", "lowest fidelity"]]
        rows[0] += ["slots", "iterations", "note"]
        for entry in self.contenders.values():
            good = entry.good_times
            cells = ["-"] * 6
            if good:
                cells[1:3] = f"{np.median(good):.3g}", f"{min(good):.3g} to {max(good):.3g}"
            if entry.fidelities:
                cells[0] = f"{len(good)}/{len(entry.successes)}"
                cells[3] = f"{min(entry.fidelities):.5f}"
                cells[4:] = str(entry.num_tslots), f"{np.median(entry.iterations):.0f}"
            rows.append([entry.name, *cells, entry.skipped and f"skipped: {entry.skipped}"])
        return rows

    def __str__(self) -> str:
        return (
            f"A duration of {self.num_tslots * self.dt:g}, on one core\n{text_table(self._rows())}"
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Each run's wall time, with failures crossed out. Returns the figure."""
        figure, ax = axes(ax, height=3.0)
        for row, entry in enumerate(self.contenders.values()):
            for seconds, good in zip(entry.wall_times, entry.successes):
                ax.plot(seconds, row, "o" if good else "x", color="C0" if good else "C3", alpha=0.7)
            if entry.skipped:
                ax.text(0.01, row, "skipped", transform=ax.get_yaxis_transform(), color="0.5")
        ax.set_yticks(range(len(self.contenders)), list(self.contenders))
        ax.set(xscale="log", xlabel="wall time (s); a cross missed the goal")
        ax.set_ylim(len(self.contenders) - 0.5, -0.5)
        return figure

    def plot_convergence(self, ax: "Axes | None" = None) -> "Figure":
        """The cost by iteration, as in the paper. Each method's first run is the bold one."""
        figure, ax = axes(ax)
        for colour, entry in enumerate(self.contenders.values()):
            for seed, history in enumerate(entry.histories):
                style = {"linewidth": 0.6, "alpha": 0.4} if seed else {"label": entry.name}
                ax.plot(np.maximum(history, 1e-16), color=f"C{colour}", **style)  # type: ignore[arg-type]
        ax.set(yscale="log", xlabel="iteration", ylabel="cost of the current step")
        ax.legend(frameon=False)
        return figure


@checks.spelling
def compare(
    system: SystemLike,
    target: StateLike | GateLike,
    initial: StateLike | None = None,
    *,
    methods: Sequence[str] = (*PLANNERS, STOCK),
    num_tslots: int | Sequence[int] | None = None,
    dt: float | None = None,
    fid_err_targ: float = 3e-3,
    seeds: int = 3,
    max_wall_time: float = 60.0,
    amp_lbound: ArrayLike | None = None,
    amp_ubound: ArrayLike | None = None,
    c_ops: Operators | str | None = None,
    master_equation: bool = False,
    subsystem: Sequence[int] | None = None,
    evo_time: float | None = None,
    guide: bool = True,
) -> Comparison:
    """Time each method to the same goal, at the same duration and bounds, warm and on one core.

    Stock qtrl first gets trials, which are not timed, to find the slots and the size of random
    start on which it is fastest.

    Parameters
    ----------
    target : state or gate
        A unitary, ``(unitary, sites)`` or a list of pairs of kets is taken as by `optimize_gate`.
    methods : list of str
        Any of our strategies, and "stock" for qtrl's own GRAPE. One that cannot take the problem,
        or would not fit in memory, is skipped with the reason.
    num_tslots : int or list of int, optional
        The total for our strategies, and the most for stock qtrl. A list has the slots of each step
        in a row, as the paper gives them; GRAPE gets their sum. By default, twice the longest
        that any strategy finds for itself, since that one is too tight for other seeds.
    seeds : int
        Runs of each method.
    max_wall_time : float
        For each run, in seconds. Stock qtrl looks at the clock only after an iteration.
    c_ops, master_equation, subsystem, evo_time, guide
        As for `optimize_state_igrape`. Under the master equation, stock qtrl gets the Liouvillian.
    """
    listed = methods if checks.is_sequence(methods) else [methods]
    names = list(dict.fromkeys(checks.choice("methods", m, (*PLANNERS, STOCK)) for m in listed))
    seeds = checks.integer("seeds", seeds)
    limit = checks.positive("max_wall_time", max_wall_time)
    given = None if num_tslots is None else checked_slots("num_tslots", num_tslots)
    total = sum(given) if isinstance(given, tuple) else given
    shared: dict[str, Any] = {"dt": dt, "fid_err_targ": fid_err_targ, "max_wall_time": limit}

    shared |= {"amp_lbound": amp_lbound, "amp_ubound": amp_ubound, "guide": guide}
    shared |= {"c_ops": c_ops, "master_equation": master_equation, "subsystem": subsystem}
    shared["evo_time"] = None if evo_time is None else checks.positive("evo_time", evo_time)

    def solve(strategy: str, slots: int | None, seed: int) -> Result:
        options: dict[str, Any] = shared | {"num_tslots": slots, "seed": seed, "num_cpus": 1}
        if isinstance(given, tuple) and strategy not in ("auto", "grape"):
            options["num_tslots"] = given
        optimizer = IGrapeOptimizer(system, initial, strategy, **options)
        result = optimizer.run_gate(target) if is_gate(target) else optimizer.run(target)
        if result.termination_reason.startswith(INTERRUPTED):
            raise KeyboardInterrupt
        return result

    # These first runs check the input, warm the engine and find each strategy's own duration.
    pilots = {"auto": solve("auto", total, 0)}
    skipped = {}
    shared["dt"] = pilots["auto"].dt
    for name in (name for name in names if name != STOCK):
        try:
            pilot = (
                pilots["auto"]
                if name == pilots["auto"].strategy and given == total
                else solve(name, total, 0)
            )
        except ValueError as error:
            skipped[name] = str(error)
            continue
        if pilot.strategy != name or (
            name != "grape" and pilot.steps[0].subsystem == pilot._model.sites
        ):
            skipped[name] = pilot.strategy_reason
        else:
            pilots[name] = pilot
    model_run = pilots["auto"]
    durations = [pilot.num_tslots for pilot in pilots.values() if pilot.goal_achieved]
    total = (
        model_run.num_tslots
        if evo_time
        else total or (2 * max(durations) if durations else model_run.num_tslots)
    )
    stock = None
    if STOCK in names:
        try:
            stock = best_stock_peer(model_run, total, limit)
        except ValueError as error:
            skipped[STOCK] = str(error).strip()

    def race(name: str, seed: int) -> Run:
        if stock and name == STOCK:
            return stock.run(seed, limit)
        result = solve(name, total, seed)
        history = [cost for step in result.steps for cost in step.cost_history.tolist()]
        return Run(result.wall_time, result.fidelity, result.num_iter, history)

    contenders = {}
    for name in names:
        runs = [race(name, seed) for seed in range(0 if name in skipped else seeds)]
        contenders[name] = Contender(
            name,
            tuple(run.seconds for run in runs),
            tuple(run.fidelity for run in runs),
            tuple(run.seconds < limit and 1 - run.fidelity <= fid_err_targ for run in runs),
            skipped.get(name, ""),
            tuple(run.iterations for run in runs),
            stock.slots if stock and name == STOCK else total,
            tuple(tuple(run.history) for run in runs),
        )
    return Comparison(contenders, total, model_run.dt)
