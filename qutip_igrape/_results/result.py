"""What an optimisation returns, and how it is saved."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import qutip

from .._model.convert import as_given
from .._model.model import Device, Model
from .._model.network import Network, Node, State, bond_of
from .._model.operators import as_user_terms
from .._model.options import Options, checked_offsets
from .._model.pulse import Piece, Pulse
from .._model.replay import Replay
from .._model.states import Ket, Train
from .._model.system import ControlSystem
from .._runtime import checks, files
from .._runtime.tables import html_table, site_ranges, text_table
from .._runtime.workers import one_blas_thread
from . import archive
from .step import Step

_MAX_ROWS = 24


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A pulse and its exact fidelity.

    During slot ``k`` one plays
    ``drift + sum(coupler_amps[k, c] * couplers[c]) + sum(final_amps[k, a] * controls[a])``.
    """

    fidelity: float  #: ``|<target|psi>|^2`` of this very pulse on the unperturbed system
    member_fidelities: dict[tuple[float, Any], float]  #: by (amplitude scale, frequency offset)
    goal_achieved: bool  #: whether every member is within `fid_err_targ`
    termination_reason: str
    wall_time: float  #: in seconds
    strategy: str  #: the one that was used
    strategy_reason: str
    seed: int  #: the one that was used; it gives this pulse again
    steps: list[Step]  #: in the order of optimisation
    _model: Model
    _initial: State
    _target: State
    _order: tuple[int, ...] | None  # of the sites along a sweep's path
    _options: Options
    _pulse: Pulse
    _stage_slots: tuple[int, ...]
    noisy_fidelity: float | None = None  #: under `c_ops`, by the master equation
    _bonds: tuple[tuple[int, int], ...] | None = None  # along which a sweep held the state

    @property
    def fid_err(self) -> float:
        return 1 - self.fidelity

    @property
    def system(self) -> ControlSystem:
        return ControlSystem._of(self._model)

    @property
    def target(self) -> Any:
        """The normalised target: a Qobj ket, quimb's form if it came so, or a gate's kets."""
        return as_given(self._target)

    @property
    def initial(self) -> Any:
        """The normalised initial state, in the same form as `target`."""
        if isinstance(self._target, Ket):
            return as_given(self._initial.as_ket())
        is_ket = isinstance(self._initial, Ket)
        return as_given(self._initial.as_train(self._model.sites) if is_ket else self._initial)

    @property
    def options(self) -> dict[str, Any]:
        """The options that shaped the pulse, as keywords of `optimize_state_igrape`."""
        limits = {(x, y): limit for x, y, limit in self._options.max_magnitude}
        options: dict[str, Any] = vars(self._options) | {
            "max_magnitude": limits or None,
            "seed": self.seed,
        }
        for name in ("c_ops", "penalties"):
            options[name] = [as_user_terms(terms, self._model) for terms in options[name]] or None
        return options

    @property
    def dt(self) -> float:
        return self._pulse.dt

    @property
    def num_tslots(self) -> int:
        return self._pulse.num_tslots

    @property
    def evo_time(self) -> float:
        asked = self._options.evo_time  # the product can be off by rounding
        return asked if isinstance(asked, float) else self.num_tslots * self.dt

    @property
    def time(self) -> np.ndarray:
        """The edges of the slots."""
        return self.dt * np.arange(self.num_tslots + 1)

    @cached_property
    def final_amps(self) -> np.ndarray:
        """[slot, control], in playing order; built on first use, and read-only."""
        return _read_only(self._pulse.played_amps(self._model))

    @cached_property
    def coupler_amps(self) -> np.ndarray:
        """[slot, coupler], 0 or 1, in playing order; built on first use, and read-only."""
        return _read_only(self._pulse.switches(self._model))

    def hamiltonian(self) -> qutip.QobjEvo:
        """The pulse as a QobjEvo of steps, for `sesolve` and `mesolve` over `time`."""
        system = self.system
        parts, operators = [system.drift], system.controls + system.couplers
        amps = np.hstack([self.final_amps, self.coupler_amps])
        for operator, values in zip(operators, np.vstack([amps, amps[-1]]).T):
            parts.append([operator, qutip.coefficient(values, tlist=self.time, order=0)])
        return qutip.QobjEvo(parts)

    def fidelity_at(self, amp_scale: float = 1.0, freq_offset: Any = 0.0) -> float:
        """The exact fidelity if all drives are scaled and the sites are detuned."""
        (offset,) = checked_offsets("freq_offset", [freq_offset], self._model)
        model = self._model.perturbed(checks.positive("amp_scale", amp_scale), offset)
        with one_blas_thread():
            return self._replay.fidelity(model)

    @cached_property
    def _replay(self) -> Replay:
        bonds = self._bonds or tuple(bond_of(*pair) for pair in pairwise(self._order or ()))
        return Replay(self._model, self._pulse, self._initial, self._target, bonds)

    def save(self, path: files.PathLike) -> None:
        """Write one versioned file, atomically, for `load_result`."""
        with files.replacing(files.as_path("path", path)) as stream:
            archive.write(stream, "result", self, RECORDS)

    def _summary(self) -> tuple[list[tuple[str, str]], list[list[str]]]:
        unit, worst = self._model.device.time_unit, min(self.member_fidelities.values())
        goal = self._options.fid_err_targ
        facts = [
            ("Outcome", self.termination_reason),
            ("Fidelity", f"{self.fidelity:.6f} (error {self.fid_err:.2e}, goal {goal:.2e})"),
            ("Strategy", f"{self.strategy}: {self.strategy_reason}"),
            ("Pulse", f"{self.evo_time:.6g} {unit}".strip() + f" in {self.num_tslots} slots"),
            ("Wall time", f"{self.wall_time:.3g} s"),
        ]
        if self._options.members != [(1.0, 0.0)]:
            facts.insert(2, ("Worst member", f"{worst:.6f} of {len(self.member_fidelities)}"))
        if self.noisy_fidelity is not None:
            facts.insert(2, ("With c_ops", f"{self.noisy_fidelity:.6f}"))
        if names := self._model.device.site_names:
            facts.append(("Sites", _listed(names)))
        if names := self._model.device.control_names:
            facts.append(("Controls", _listed(names)))
        rows = [["stage", "sites", "cost of", "slots", "iterations", "cost", "goal"]]
        for step in self.steps:
            aim = f"{step.cost_name} {site_ranges(step.subsystem)}"
            counts = step.num_tslots, len(step.cost_history) - 1
            costs = f"{max(step.cost, 0):.1e}", f"{step.goal:.1e}"
            rows.append(
                [str(step.stage + 1), site_ranges(step.sites), aim, *map(str, counts), *costs]
            )
        if len(rows) > _MAX_ROWS + 1:
            rows[_MAX_ROWS // 2 : -_MAX_ROWS // 2] = [["..."] * len(rows[0])]
        return facts, rows

    def __str__(self) -> str:
        facts, rows = self._summary()
        return "\n".join([*(f"{name:13}{text}" for name, text in facts), "", text_table(rows)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts, rows = self._summary()
        return html_table([["iGRAPE result", ""], *map(list, facts)]) + html_table(rows)


RECORDS = {
    "Result": Result, "Step": Step, "Model": Model, "Device": Device, "Options": Options,
    "Pulse": Pulse, "Piece": Piece, "Ket": Ket, "Train": Train, "Network": Network,
    "Node": Node,
}  # fmt: skip


def result_of(given: Any) -> Result:
    if not isinstance(given, Result):
        raise TypeError(
            f"result must come from optimize_state_igrape or load_result, but got "
            f"{type(given).__name__}."
        )
    return given


def load_result(path: files.PathLike) -> Result:
    """Read a file written by `Result.save`."""
    with files.as_path("path", path).open("rb") as stream:
        return result_of(archive.read(stream, str(path), "result", RECORDS))


def _listed(names: tuple[str, ...]) -> str:
    numbered = [f"{index}: {name}" for index, name in enumerate(names)]
    return ", ".join(numbered if len(names) <= 12 else [*numbered[:6], "...", numbered[-1]])


def _read_only(array: np.ndarray) -> np.ndarray:
    """An edited pulse would no longer have the fidelity that its result reports."""
    array.flags.writeable = False
    return array
