"""`ControlSystem`: the user's Qobjs, checked and turned into local terms, and back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from math import prod

import numpy as np
import qutip
from numpy.typing import ArrayLike
from scipy import sparse

from .._model import terms as _terms
from .._model.clock import clock_of
from .._model.model import Device, Model
from .._model.modulation import DRIFT, Function, Modulation
from .._model.nonlinear import Function as NonlinearFunction
from .._model.nonlinear import Nonlinear
from .._model.terms import Terms
from .._runtime import checks, memory
from .convert import restriction_of, space_of
from .deviation import Deviation
from .noise import deviated, read_deviations
from .operators import (
    SINGLE_ROUNDING,
    Converter,
    Operator,
    Term,
    require_operator,
    unravelled,
    unravelled_drift,
)
from .richer import checked_richer
from .varying import as_qobjevo, read_varying

_BYTES_PER_ELEMENT = 120  # of a sparse matrix, while it is being summed


class ControlSystem:
    """A register with ``H = drift + sum(s[c] * couplers[c]) + sum(u[a] * controls[a])``.

    Parameters
    ----------
    drift : Qobj or QobjEvo
        The part that is always on (``qutip.qzero(dims)`` for none). Its dims name the sites. It
        may be a constant Liouvillian, and the search then follows the master equation.
    controls : list of Qobj or QobjEvo
        Operators whose amplitudes ``u`` are optimised. Time is 0 at the start of the pulse.
    couplers : list of Qobj
        Couplings, at full strength, that can be switched: ``s`` is 0 or 1.
    amp_lbound, amp_ubound : float or list of float, optional
        Bounds on ``u``, one for all controls or one for each. None means unbounded.
    site_names, control_names : list of str, optional
        For the printed result, the plots and the exported files.
    time_unit, amp_unit : str, optional
        Labels too: they convert nothing. The exporters understand "s", "ms", "us", "ns" and "ps".
    nonlinear : list of (Qobj, callable), optional
        Each adds ``function(u) * operator``. `u` is the array [time, control] as it is seen, after
        the lines, and the value is an array [time]. Such a control's own operator may be zero.
    ancillas : list of int, optional
        Sites that hold no qubit, such as couplers. They start in level 0, and must end there.
        States, gates, circuits and readings leave them out.
    richer : ControlSystem, optional
        A truer model with the same sites and controls, but more levels or more terms. A pulse must
        meet its goal there too, and ``result.extended_fidelity`` is its fidelity there.
    """

    _model: Model

    @checks.spelling
    def __init__(
        self,
        drift: qutip.Qobj,
        controls: Sequence[qutip.Qobj],
        couplers: Sequence[qutip.Qobj] = (),
        amp_lbound: ArrayLike | None = None,
        amp_ubound: ArrayLike | None = None,
        *,
        site_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        time_unit: str = "",
        amp_unit: str = "",
        nonlinear: Sequence[tuple[Operator, NonlinearFunction]] = (),
        ancillas: Sequence[int] = (),
        richer: "ControlSystem | None" = None,
    ) -> None:
        jumps: list[qutip.Qobj] = []
        sectors: tuple[int, ...] = ()
        controls, couplers = (
            [given] if isinstance(given, qutip.Qobj | qutip.QobjEvo) else given
            for given in (controls, couplers)
        )
        if isinstance(drift, qutip.Qobj) and drift.issuper:
            others = [op for own in (controls, couplers) if checks.is_sequence(own) for op in own]
            drift, jumps, sectors = unravelled_drift(drift, others)
        require_operator("drift", first := drift(0) if isinstance(drift, qutip.QobjEvo) else drift)
        dims = _site_dims("drift.dims[0]", checks.site_dims(first))
        everywhere = range(len(dims))

        def convert(name: str, operator: object) -> Terms:
            if isinstance(operator, qutip.Qobj) and operator.issuper:
                operator, losses = unravelled(name, operator)
                if losses:
                    raise ValueError(
                        f"{name} is a superoperator with losses, which only a constant drift may "
                        "have. Give a Hamiltonian here, and the losses as c_ops."
                    )
            return Converter(dims, is_hamiltonian=True).term(name, (operator, everywhere))

        model = _build(dims, convert, drift, controls, couplers, amp_lbound, amp_ubound, nonlinear)
        model = _labelled(model, site_names, control_names, time_unit, amp_unit)
        model = replace(
            model,
            device=replace(model.device, restricted=restriction_of(first), sectors=sectors),
            jumps=tuple(Converter(dims).term("drift", (jump, everywhere)) for jump in jumps),
        )
        self._model = _with_roles(model, ancillas, richer)

    @classmethod
    @checks.spelling
    def from_terms(
        cls,
        dims: Sequence[int],
        drift: Sequence[Term],
        controls: Sequence[Operator],
        couplers: Sequence[Operator] = (),
        amp_lbound: ArrayLike | None = None,
        amp_ubound: ArrayLike | None = None,
        *,
        site_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        time_unit: str = "",
        amp_unit: str = "",
        nonlinear: Sequence[tuple[Operator, NonlinearFunction]] = (),
        ancillas: Sequence[int] = (),
        richer: "ControlSystem | None" = None,
    ) -> "ControlSystem":
        """Build a system from local terms, never forming the full space.

        A term is ``(Qobj, sites)``, the Qobj's tensor factors in the order of `sites`. `drift` is
        a list of terms; each control and each coupler is a term or a list of terms.
        """
        dims = _site_dims("dims", dims)
        convert = Converter(dims, is_hamiltonian=True).operator
        model = _build(dims, convert, drift, controls, couplers, amp_lbound, amp_ubound, nonlinear)
        model = _labelled(model, site_names, control_names, time_unit, amp_unit)
        return cls._of(_with_roles(model, ancillas, richer))

    @classmethod
    def _of(cls, model: Model, device: Device | None = None) -> "ControlSystem":
        system = cls.__new__(cls)
        system._model = replace(model, device=device) if device else model
        return system

    @property
    def _linear(self) -> Model:
        return self._model.with_tangents(-1) if self._model.nonlinear else self._model

    @property
    def dims(self) -> list[int]:
        """The number of levels of each site."""
        return list(self._model.dims)

    @property
    def ancillas(self) -> list[int]:
        """The sites that hold no qubit."""
        return list(self._model.ancillas)

    @property
    def richer(self) -> "ControlSystem | None":
        """The truer model that it was given, if any."""
        return None if self._model.richer is None else self._of(self._model.richer)

    @property
    def drift(self) -> qutip.Qobj:
        """The drift on the full space, built on demand: a Qobj, a QobjEvo or a Liouvillian."""
        drift = self._operator(DRIFT, self._linear.drift)
        jumps = self._model.jumps
        return qutip.liouvillian(drift, self._full_space(jumps)) if jumps else drift

    @property
    def controls(self) -> list[qutip.Qobj]:
        """The controls as full-space Qobjs or QobjEvos, built on demand."""
        return [self._operator(*pair) for pair in enumerate(self._linear.controls)]

    @property
    def couplers(self) -> list[qutip.Qobj]:
        """The couplers as full-space Qobjs, built on demand."""
        return self._full_space(self._model.couplers)

    @property
    def amp_lbound(self) -> np.ndarray:
        """The lower bound of each control, ``-inf`` where there is none."""
        return self._model.lower.copy()

    @property
    def amp_ubound(self) -> np.ndarray:
        """The upper bound of each control, ``inf`` where there is none."""
        return self._model.upper.copy()

    def deviated(
        self, deviations: Sequence[Deviation], values: ArrayLike | Mapping[str, float]
    ) -> "ControlSystem":
        """The system with these x: one for each deviation, or by their names.

        It keeps its clock, carriers, basis and names; and its T1 and T2, unless they deviate.
        """
        noises = read_deviations("deviations", deviations, self._model)
        if isinstance(values, Mapping):
            if values.keys() != {noise.name for noise in noises}:
                raise ValueError(
                    "values must have the deviations' names as its keys, and no others."
                )
            values = [values[noise.name] for noise in noises]
        numbers = np.atleast_1d(checks.reals("values", values))
        if numbers.shape != (len(noises),):
            raise ValueError(f"values must hold one number for each of {len(noises)} deviations.")
        model = deviated(self._model, noises, numbers)
        if model.device.dt:
            return self._of(model)
        return self._of(model, replace(model.device, probe_dt=clock_of(self._model)))

    def _parts(self, owner: int, terms: Terms) -> list[tuple[qutip.Qobj, list[Function]]]:
        own = [part for part in self._model.modulations if part.owner == owner]
        parts = own or [Modulation(owner, terms, None)]
        operators = self._full_space([part.terms for part in parts])
        return [(op, [p.function] if p.function else []) for op, p in zip(operators, parts)]

    def _operator(self, owner: int, terms: Terms) -> qutip.Qobj | qutip.QobjEvo:
        parts = self._parts(owner, terms)
        return as_qobjevo(parts) if parts[1:] or parts[0][1] else parts[0][0]

    def _full_space(self, operators: Sequence[Terms]) -> list[qutip.Qobj]:
        dims = self.dims
        per_row = len(operators) + sum(
            -(-int((m.row != m.col).sum()) // m.shape[0]) for t in operators for m in t.values()
        )
        memory.fits(
            f"a full-space operator on {len(dims)} sites",
            _BYTES_PER_ELEMENT * per_row * prod(dims),
            "Work with local terms and result.steps instead.",
        )
        matrices = (sparse.csr_matrix(_terms.embed(terms, dims)) for terms in operators)
        space = space_of(self._model, self._model.sites)
        return [qutip.Qobj(matrix, dims=[space, space]) for matrix in matrices]

    def __repr__(self) -> str:
        model = self._model
        return (
            f"ControlSystem(dims={checks.brief(self.dims)}, {len(model.controls)} controls, "
            f"{len(model.couplers)} couplers)"
        )


def model_of(system: object) -> Model:
    if not isinstance(system, ControlSystem):
        raise TypeError(
            f"system must be a ControlSystem, but got {type(system).__name__}. "
            "Build one with ControlSystem(drift, controls)."
        )
    return system._model


def _labelled(
    model: Model, sites: object, controls: object, time_unit: str, amp_unit: str
) -> Model:
    device = Device(
        time_unit=checks.text("time_unit", time_unit),
        amp_unit=checks.text("amp_unit", amp_unit),
        site_names=checks.names("site_names", sites, len(model.dims)),
        control_names=checks.names("control_names", controls, len(model.controls)),
    )
    return replace(model, device=device)


def _with_roles(model: Model, ancillas: Iterable[int], richer: object) -> Model:
    if not isinstance(ancillas, Iterable) or (listed := list(ancillas)):
        given = listed if isinstance(ancillas, Iterable) else ancillas
        model = replace(
            model, ancillas=tuple(sorted(checks.sites("ancillas", given, len(model.dims))))
        )
    if not model.qubits:
        raise ValueError("ancillas holds every site. Leave out those that hold a qubit.")
    if richer is None:
        return model
    if not isinstance(richer, ControlSystem):
        raise TypeError(f"richer must be an ig.ControlSystem, but got {checks.brief(richer)}.")
    return replace(model, richer=checked_richer(richer._model, model))


def _site_dims(name: str, dims: object) -> tuple[int, ...]:
    if not checks.is_sequence(dims) or not len(dims):
        raise TypeError(f"{name} must list each site's number of levels, but got {dims!r}.")
    return tuple(checks.integer(f"each entry of {name}", levels, 2) for levels in dims)


def _build(
    dims: tuple[int, ...],
    convert: Callable[[str, object], Terms],
    drift: object,
    controls: object,
    couplers: object,
    amp_lbound: ArrayLike | None,
    amp_ubound: ArrayLike | None,
    nonlinear: object,
) -> Model:
    checked: set[int] = set()
    modulations: list[Modulation] = []

    def hermitian(name: str, given: object, owner: int | None) -> Terms:
        if isinstance(given, qutip.QobjEvo) and given.isconstant:
            given = given(0)
        if isinstance(given, qutip.QobjEvo) and owner is not None and not given.issuper:
            typical, parts = read_varying(name, given, owner, convert)
            modulations.extend(parts)
            return typical
        terms = convert(name, given)
        peak = max((abs(matrix.data).max() for matrix in terms.values()), default=0)
        floor = 1e-12 * peak
        for matrix in terms.values():
            if id(matrix) not in checked and _skew(matrix) > floor:
                skewed = next((s for s in terms if s and _skew(terms[s]) > floor), None)
                where = f"on sites {list(skewed)}" if skewed else "in its multiple of the identity"
                is_slight = _skew(matrix) < 10 * SINGLE_ROUNDING * peak
                rounding = " That may be rounding: give (op + op.dag()) / 2." if is_slight else ""
                raise ValueError(
                    f"{name} is not Hermitian {where}.{rounding} If it stands for a level that "
                    "decays, leave it out, and give c_ops=[sqrt(rate) * |sink><level|], with a "
                    "further level as the sink; a projector there would only dephase. Otherwise "
                    "add its adjoint, or split it into op + op.dag() and 1j * (op - op.dag())."
                )
            checked.add(id(matrix))
        return terms

    def each(name: str, operators: object) -> tuple[Terms, ...]:
        if not checks.is_sequence(operators):
            raise TypeError(f"{name} must be a list, but got {type(operators).__name__}.")
        return tuple(
            hermitian(f"{name}[{i}]", given, i if name == "controls" else None)
            for i, given in enumerate(operators)
        )

    drift = hermitian("drift", drift, DRIFT)
    controls = each("controls", controls)
    couplers = each("couplers", couplers)
    if not controls:
        raise ValueError("controls is empty; a pulse needs at least one operator to drive.")
    lower = _bound("amp_lbound", amp_lbound, -np.inf, len(controls))
    upper = _bound("amp_ubound", amp_ubound, np.inf, len(controls))
    for index in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"amp_lbound ({lower[index]}) and amp_ubound ({upper[index]}) leave control {index} no "
            "value. The lower bound must not exceed the upper one."
        )
    model = Model(dims, drift, controls, couplers, lower, upper, modulations=tuple(modulations))
    parts = []
    for name, operator, function in _named_pairs(nonlinear):
        terms = hermitian(f"the operator of {name}", operator, None)
        parts.append(Nonlinear(name, terms, function, lower, upper).with_tangent())
    return replace(model, nonlinear=tuple(parts)).with_tangents(1) if parts else model


def _named_pairs(nonlinear: object) -> list[tuple[str, object, NonlinearFunction]]:
    def is_pair(pair: object) -> bool:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            return False
        return callable(pair[1]) and not isinstance(pair[1], qutip.Qobj)

    if not checks.is_sequence(nonlinear) or not all(map(is_pair, nonlinear)):
        raise TypeError(
            f"nonlinear must list pairs (operator, function), but got {checks.brief(nonlinear)}."
        )
    return [(f"nonlinear[{index}]", pair[0], pair[1]) for index, pair in enumerate(nonlinear)]


def _skew(matrix: sparse.coo_array) -> float:
    return abs(matrix - matrix.conj().T).max()


def _bound(name: str, given: object, unbounded: float, count: int) -> np.ndarray:
    listed = given if checks.is_sequence(given) else [given] * count
    values = checks.reals(name, [unbounded if x is None else x for x in listed], finite=False)
    if values.shape != (count,):
        raise ValueError(
            f"{name} has {len(values)} entries for {count} controls. "
            "Give one number, or one for each control."
        )
    return values
