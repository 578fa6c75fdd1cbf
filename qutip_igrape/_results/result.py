"""What an optimisation returns, and how it is saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import qutip

from .._inputs.convert import as_given
from .._inputs.noise import Noise
from .._inputs.operators import as_user_terms
from .._inputs.option_checks import checked_offsets, checked_scales
from .._inputs.options import Options
from .._inputs.shape import Shape
from .._inputs.system import ControlSystem
from .._inputs.user_class import UserClass
from .._inputs.varying import as_qobjevo
from .._model.channels import scales_of_controls
from .._model.electronics import Electronics
from .._model.gates import virtual_z
from .._model.model import Device, Model
from .._model.modulation import DRIFT, Modulation, Samples
from .._model.nonlinear import Nonlinear, Recorded
from .._model.pulse import Piece, Pulse
from .._replay.between import Dip
from .._replay.extended import Extension
from .._replay.final_state import final_state
from .._replay.replay import Replay
from .._runtime import checks, files
from .._runtime.tables import html_table, text_table
from .._runtime.workers import one_blas_thread
from .._states.network import Network, Node, State, bond_of
from .._states.states import MPS, Density, Ket, Observable
from .._targets.choice import AnyTarget
from .._targets.circuit import Circuit, Placed
from .._targets.cost import UserCost
from .._targets.per_member import MemberTargets, PerMember
from .._targets.unaimed import Unaimed
from . import archive, restate
from .step import Step, searched_bond
from .summary import summary


@dataclass(frozen=True, eq=False)
class Seen:
    """What arrives at the register. With no lines that filter, that is what is sent."""

    time: np.ndarray  #: the edges of its steps, until the lines have died out
    amps: np.ndarray  #: [step, control]
    coupler_amps: np.ndarray  #: [step, coupler]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A pulse and its exact fidelity.

    During slot ``k`` one plays
    ``drift + sum(coupler_amps[k, c] * couplers[c]) + sum(final_amps[k, a] * controls[a])``.
    That is what is sent; the fidelity is that of what is `seen`.
    """

    fidelity: float  #: ``|<target|psi>|^2`` of this very pulse on the unperturbed system
    member_fidelities: dict[
        tuple[Any, ...], float
    ]  #: by (scale, offset), and with `ensemble` its index
    goal_achieved: bool  #: on all members and between them, on more levels, and under the losses
    termination_reason: str
    wall_time: float  #: in seconds
    strategy: str  #: the one that was used
    strategy_reason: str
    seed: int  #: the one that was used; it gives this pulse again
    steps: list[Step]  #: in the order of optimisation
    _model: Model
    _initial: State | Density
    _target: AnyTarget
    _order: tuple[int, ...] | None  # of the sites along a sweep's path
    _options: Options
    _pulse: Pulse
    _stage_slots: tuple[int, ...]
    noisy_fidelity: float | None = (
        None  #: under `c_ops` and `noise`; the printed result says if it is an estimate
    )
    _bonds: tuple[tuple[int, int], ...] | None = None  # along which a sweep held the state
    fidelity_uncertainty: float = 0.0  #: an estimate from above; 0 where the check is exact
    parameters: np.ndarray | None = None  #: of the `shape`
    expectation: float | None = None  #: what `optimize_expectation` reached
    _phases: np.ndarray | None = None
    _error: float = np.nan  # which is held against the goal
    _is_estimate: bool = False  # of `noisy_fidelity`
    _extension: Extension | None = None
    cost: float | None = None  #: what `optimize_cost` reached
    _dip: Dip | None = None
    _iterations: int | None = None
    _layout: tuple[int, ...] | None = None
    _notes: tuple[tuple[str, str | float], ...] = ()

    @property
    def notes(self) -> dict[str, str | float]:
        """Those with which it was saved."""
        return dict(self._notes)

    @property
    def layout(self) -> list[int]:
        """For each qubit of the system, the site on which it ends. A routed circuit moves them."""
        return list(self._layout or self._model.qubits)

    @property
    def num_iter(self) -> int:
        """The iterations of the whole run, with those of every start that was dropped."""
        if self._iterations is None:  # an older release counted only those that it kept
            return sum(len(step.cost_history) - 1 for step in self.steps)
        return self._iterations

    @property
    def extended_fidelity(self) -> float | None:
        """That of the same pulse and phases, on a richer model.

        That is the system's `richer` one, or else has more levels on each oscillator than the
        search had. It is None if there is no such model, or if the printed result says why it was
        skipped.
        """
        return self._extension.fidelity if self._extension else None

    @property
    def expectation_uncertainty(self) -> float | None:
        """An estimate from above of the error of `expectation`; 0 where the check is exact."""
        if self.expectation is None:
            return None
        ends = self._replay.ends
        return abs(ends.value_of(self.fidelity_uncertainty) - ends.value_of(0.0))

    @property
    def _value(self) -> float:
        """The fidelity, or the goal's other figure."""
        return getattr(self, self._replay.ends.figure)

    @property
    def fid_err(self) -> float:
        return 1 - self.fidelity

    @property
    def system(self) -> ControlSystem:
        return ControlSystem._of(self._model)

    @property
    def phases(self) -> np.ndarray:
        """For each site, the virtual Z rotation after the pulse; 0 unless it is free."""
        return np.zeros(len(self._model.dims)) if self._phases is None else self._phases.copy()

    @property
    def target(self) -> Any:
        """As it was given, normalised: a Qobj, quimb's form, a gate's kets, or the observable.

        For `optimize_cost` it is the function, which a loaded result does not have.
        """
        if not isinstance(self._target, MemberTargets):
            return self._as_given(self._target)
        return self._by_member([self._as_given(target) for target in self._target.targets])

    def _by_member(self, values: Sequence[object]) -> PerMember[object]:
        assert isinstance(self._target, MemberTargets)
        pairs = zip(self.member_fidelities, self._target.places)
        return PerMember({key: values[place] for key, place in pairs}.__getitem__)

    def _as_given(self, target: AnyTarget) -> object:
        if isinstance(target, Circuit) and target.state:
            return as_given(target.state, self._model)
        if isinstance(target, Circuit):
            gates = [(block.matrix, block.sites) for block in target.placed]
            gates += [
                (virtual_z([target.phases[s]]), (s,))
                for s in np.flatnonzero(target.phases).tolist()
            ]
            return [(qutip.Qobj(m, dims=[[2] * len(own)] * 2), list(own)) for m, own in gates]
        if isinstance(target, Unaimed):
            return None
        if isinstance(target, UserCost):
            return target.function
        if isinstance(target, Observable):
            return self.system._full_space([target.terms])[0]
        return as_given(restate.target(target, self._options.subsystem), self._model)

    @property
    def _nominal_target(self) -> AnyTarget:
        return self._replay.ends.nearest(1.0, 0.0).target

    @property
    def initial(self) -> Any:
        """The normalised initial state of the whole register, or a gate's kets.

        A circuit on a large register has none, and its `target` is a list of gates.
        """
        if isinstance(self._target, Circuit):
            return None
        if isinstance(own := self._target, MemberTargets) and own.initials:
            return self._by_member([as_given(state, self._model) for state in own.initials])
        if isinstance(self._initial, Density) and len(self._initial.shape) > len(self._model.dims):
            return [as_given(own, self._model) for own in restate.mixed_batch(self._initial)]
        initial = restate.initial(self._initial, self._nominal_target, self._model)
        return as_given(initial, self._model)

    @property
    def options(self) -> dict[str, Any]:
        """The options that shaped the pulse. With `system`, `target` and `initial`, they restate
        the problem; a gate is ``list(zip(initial, target))``."""
        own = self._options
        model = self._model
        options: dict[str, Any] = vars(own) | {
            "max_magnitude": {(x, y): limit for x, y, limit in own.max_magnitude} or None,
            "ensemble": [ControlSystem._of(member) for member in own.ensemble] or None,
            "noise": [noise.as_given(model) for noise in own.noise] or None,
            "seed": self.seed,
        }
        for name in ("c_ops", "penalties"):
            options[name] = [as_user_terms(terms, model) for terms in options[name]] or None
        if any(member.c_ops is not None for member in own.ensemble):
            options["c_ops"] = "device"
        options["extra_levels"] = dict(options.pop("levels_by_site")) or own.extra_levels
        roots = own.environment
        computers = [options.pop(name) for name in ("purity_computer", "overlap_computer")]
        options["fid_computer"] = [kind.as_given for kind in computers if kind] or None
        options["optimizer"] = own.optimizer and own.optimizer.as_given
        options["environment"] = {site: qutip.Qobj(m @ m.conj().T) for site, m in roots} or None
        target = self._nominal_target
        if isinstance(target, Ket) and target.is_gate and target.sites != model.sites:
            options["subsystem"] = target.sites
        if isinstance(target, Observable):
            options["maximize"] = target.maximize
        if isinstance(target, Observable | UserCost):
            del options["fid_err_targ"]
            options["goal"] = target.goal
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

    @property
    def initial_amps(self) -> np.ndarray | None:
        """[slot, control]: the pulse from which the steps that were kept began.

        It is None for a result that an older release saved.
        """
        if not self.steps:
            return self.final_amps
        is_polished = self.steps[-1].cost_name == "polish"
        pieces = []
        for step in self.steps[-1:] if is_polished else self.steps:
            if step._initial_amps is None:
                return None
            amps = step._initial_amps - self._model.rest[list(step.controls)]
            pieces.append(Piece(step.start, step.controls, (), amps))
        return replace(self._pulse, pieces=tuple(pieces)).played_amps(self._model)

    @cached_property
    def evo_full_final(self) -> qutip.Qobj:
        """The state that the pulse leaves, in the basis of the target and after its `phases`.

        For a gate it is the operator ``sum_k U|initial_k><initial_k|``, on the sites that take
        part: that is U itself, where the gate speaks of all their levels.
        """
        with one_blas_thread():
            return final_state(self._replay, self.phases)

    @cached_property
    def coupler_amps(self) -> np.ndarray:
        """[slot, coupler], 0 or 1, in playing order; built on first use, and read-only."""
        return _read_only(self._pulse.switches(self._model))

    @cached_property
    def seen(self) -> Seen:
        """What arrives at the register; built on first use, and read-only."""
        model = self._model
        lines = self._options.lines(self._model)
        if not (lines and lines._filters):
            return Seen(self.time, self.final_amps, self.coupler_amps)
        pulse = self._replay.seen
        first = len(model.unrolled.controls)
        columns = range(len(model.controls)), range(first, first + len(model.couplers))
        time = pulse.dt * np.arange(pulse.num_tslots + 1)
        return Seen(time, *(_read_only(pulse.amps(own)) for own in columns))

    def hamiltonian(self) -> qutip.QobjEvo:
        """What the register sees, as a QobjEvo for `sesolve` and `mesolve` over ``seen.time``.

        After that, the controls rest and the couplers are off. It leaves out the losses of a
        drift that came as a Liouvillian.
        """
        system = self.system
        model = self._model
        seen = self.seen
        parts = system._parts(DRIFT, model.drift)
        operators = [*(system._parts(*pair) for pair in enumerate(model.controls))]
        operators += [[(coupler, [])] for coupler in system.couplers]
        at_rest = np.append(model.rest, np.zeros(len(model.couplers)))
        rows = np.vstack([np.hstack([seen.amps, seen.coupler_amps]), at_rest])
        for own, values in zip(operators, rows.T):
            steps = Samples(float(seen.time[1]), values)
            parts += [(operator, [steps, *functions]) for operator, functions in own]
        for column, part in enumerate(model.nonlinear, len(model.controls)):
            steps = Samples(float(seen.time[1]), np.append(self._replay.seen.amps([column]), 0))
            parts.append((system._full_space([part.terms])[0], [steps]))
        return as_qobjevo(parts)

    def fidelity_at(
        self, amp_scale: float | Sequence[float] = 1.0, freq_offset: float | Sequence[float] = 0.0
    ) -> float:
        """The fidelity if the drives are scaled and the sites are detuned, with the same phases.

        Each is one number, or one for each channel or site.
        """
        if self._replay.ends.figure != "fidelity":
            return np.nan
        return self._quality_at(amp_scale, freq_offset)

    def _quality_at(
        self, amp_scale: float | Sequence[float] = 1.0, freq_offset: float | Sequence[float] = 0.0
    ) -> float:
        """The fidelity, or the expectation."""
        (offset,) = checked_offsets("freq_offset", [freq_offset], self._model)
        (scale,) = checked_scales("amp_scale", [amp_scale], self._model)
        model = self._model.perturbed(scales_of_controls(self._model, scale), offset)
        ends = self._replay.ends.nearest(scale, offset)
        replay = self._replay
        if ends is not replay.ends:
            replay = replace(replay, target=ends.target, known_ends=ends)
        with one_blas_thread():
            return replay.value(model, self.phases)

    @cached_property
    def _replay(self) -> Replay:
        bonds = self._bonds or tuple(bond_of(*pair) for pair in pairwise(self._order or ()))
        played = (self._model, self._pulse, self._initial, self._target, bonds, self._options)
        return Replay(*played, searched_bond=searched_bond(self.steps))

    def save(self, path: files.PathLike, notes: Mapping[str, str | float] | None = None) -> None:
        """Write one versioned file, atomically, for `load_result`. Functions become samples.

        `notes` is a dict of your own text and numbers. By default a loaded result keeps its own.
        """
        path = files.as_path("path", path)
        kept = self._notes if notes is None else _checked_notes(notes)
        model = self._model
        if model.modulations:
            arriving = self._replay.arriving
            steps = arriving.num_tslots // 2
            parts = (part.recorded(steps, 2 * arriving.dt) for part in model.modulations)
            model = replace(model, modulations=tuple(parts))
        options = self._options
        if model.nonlinear:
            seen = self._replay.seen.amps(range(len(model.controls)))
            functions = [part.recorded(seen).function for part in model.nonlinear]
            model = model.with_functions(functions)
            members = tuple(member.with_functions(functions) for member in options.ensemble)
            options = replace(options, ensemble=members)
        stored = replace(self, _model=model, _options=options, _notes=kept)
        with files.replacing(path, "result") as stream:
            archive.write(stream, "result", stored, RECORDS)

    def __str__(self) -> str:
        facts, rows = summary(self)
        table = ["", text_table(rows)] if rows else []
        return "\n".join([*(f"{name:13}{text}" for name, text in facts), *table])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts, rows = summary(self)
        table = html_table(rows) if rows else ""
        return html_table([["iGRAPE result", ""], *map(list, facts)]) + table


RECORDS = {
    "Result": Result, "Step": Step, "Model": Model, "Device": Device, "Options": Options,
    "Pulse": Pulse, "Piece": Piece, "Ket": Ket, "Train": MPS, "Network": Network,
    "Node": Node, "Density": Density, "Observable": Observable, "Electronics": Electronics,
    "Shape": Shape, "Modulation": Modulation, "Samples": Samples, "Extension": Extension,
    "Noise": Noise, "Nonlinear": Nonlinear, "Recorded": Recorded, "UserCost": UserCost,
    "MemberTargets": MemberTargets, "Dip": Dip, "UserClass": UserClass,
    "Circuit": Circuit, "Placed": Placed, "Unaimed": Unaimed,
}  # fmt: skip


def result_of(given: object) -> Result:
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


def _checked_notes(notes: object) -> tuple[tuple[str, Any], ...]:
    if not isinstance(notes, Mapping):
        raise TypeError(f"notes must be a dict of text and numbers, but got {checks.brief(notes)}.")
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in notes.items()}
    for key, value in plain.items():
        if not (isinstance(key, str) and isinstance(value, str | int | float)):
            raise TypeError(
                f"notes has {checks.brief(value)} under {key!r}. Each key must be text, and each "
                "value text or a real number."
            )
    return tuple(plain.items())


def _read_only(array: np.ndarray) -> np.ndarray:
    """An edited pulse would no longer have the fidelity that its result reports."""
    array.flags.writeable = False
    return array
