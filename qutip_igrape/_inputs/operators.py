"""Users' operators, full-space or local, to terms and back."""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import qutip
from scipy import sparse

from .._model import terms as _terms
from .._model.lindblad import lindblad_form, sectors_of
from .._model.model import Model
from .._model.terms import Terms
from .._runtime import checks

_MAX_CHECKED = 512
#: The relative error that a few operations in single precision leave.
SINGLE_ROUNDING = 1e-6

#: As users give them: a Qobj on some sites; a full-space Qobj, a term or a list of terms; a list.
Term: TypeAlias = tuple[qutip.Qobj, int | Sequence[int]]
Operator: TypeAlias = qutip.Qobj | Term | Sequence[Term]
Operators: TypeAlias = Operator | Sequence[Operator]


def require_operator(name: str, operator: object) -> None:
    if not isinstance(operator, qutip.Qobj):
        raise TypeError(
            f"{name} must be a constant Qobj, but got {type(operator).__name__}. Wrap a matrix in "
            "qutip.Qobj with its dims, and give local terms to ControlSystem.from_terms."
        )
    if not operator.isoper or operator.dims[0] != operator.dims[1]:
        raise ValueError(f"{name} must be a square operator, but its dims are {operator.dims}.")


def as_coo(name: str, operator: qutip.Qobj) -> sparse.coo_array:
    """QuTiP's own conversion to a sparse layer would drop NaN and tiny entries."""
    is_sparse = isinstance(operator.data, qutip.data.CSR | qutip.data.Dia)
    matrix = sparse.coo_array(operator.data_as() if is_sparse else operator.full())
    checks.finite(name, matrix.data)
    return matrix


def unravelled(
    name: str, generator: qutip.Qobj, sectors: np.ndarray | None = None
) -> tuple[qutip.Qobj, list[qutip.Qobj]]:
    """A Liouvillian's Hamiltonian and collapse operators."""
    if generator.superrep != "super" or generator.dims[0] != generator.dims[1]:
        raise ValueError(
            f"{name} is no superoperator that generates motion; use qutip.liouvillian."
        )
    hamiltonian, jumps = lindblad_form(name, as_coo(name, generator), sectors)
    first, *rest = (
        qutip.Qobj(sparse.csr_matrix(m), dims=generator.dims[0]) for m in (hamiltonian, *jumps)
    )
    return first, rest


def unravelled_drift(
    generator: qutip.Qobj, controls: Sequence[object]
) -> tuple[qutip.Qobj, list[qutip.Qobj], tuple[int, ...]]:
    """The same; and its sectors, if it is physical only within them, as QuTiP's piqs gives it."""
    try:
        return (*unravelled("drift", generator), ())
    except ValueError as refusal:
        size = round(generator.shape[0] ** 0.5)
        plain = [op for op in controls if isinstance(op, qutip.Qobj) and op.shape == (size, size)]
        if len(plain) < len(controls):
            raise
        sectors = sectors_of(as_coo("drift", generator), [as_coo("controls", op) for op in plain])
        try:
            return (*unravelled("drift", generator, sectors), tuple(sectors.tolist()))
        except ValueError:
            raise refusal from None


def _without_rounding(matrix: sparse.coo_array) -> sparse.coo_array:
    """The Hermitian part of a matrix that was worked out in single precision.

    A skew part that only damps the levels stays, since it may stand for a weak loss.
    """
    if not matrix.nnz or (matrix.data != matrix.data.astype(np.complex64)).any():
        return matrix
    skew = sparse.coo_array(matrix - matrix.conj().T)
    skew.eliminate_zeros()
    may_be_loss = (skew.row == skew.col).all() and (skew.data.imag < 0).all()
    if may_be_loss or abs(skew.data).max() > SINGLE_ROUNDING * abs(matrix.data).max():
        return matrix
    return sparse.coo_array(matrix - skew / 2)


class Converter:
    """Converts terms, each distinct Qobj once however many sites it is used on."""

    def __init__(self, dims: tuple[int, ...], is_hamiltonian: bool = False) -> None:
        self._is_hamiltonian = is_hamiltonian
        self._dims = dims
        self._done: dict[Hashable, Terms] = {}
        self._kept: list[qutip.Qobj] = []  # so that no other Qobj gets the id of one that is done

    def operator(self, name: str, given: object) -> Terms:
        if not checks.is_sequence(given):
            raise TypeError(
                f"{name} must be a term (Qobj, sites) or a list of terms, but got "
                f"{type(given).__name__}. Full-space Qobjs go to ControlSystem(...) itself."
            )
        if len(given) and isinstance(given[0], qutip.Qobj):
            return self.term(name, given)
        return _terms.add(self.term(f"{name}[{i}]", term) for i, term in enumerate(given))

    def term(self, name: str, term: object) -> Terms:
        if not checks.is_sequence(term) or len(term) != 2:
            raise TypeError(f"{name} must be a pair (Qobj, sites), but got {checks.brief(term)}.")
        operator = term[0]
        require_operator(name, operator)
        sites = checks.sites(f"the sites of {name}", term[1], len(self._dims))
        dims = [self._dims[site] for site in sites]
        if not checks.dims_fit(operator, dims):
            raise ValueError(
                f"{name} has dims {operator.dims[0]}, but its sites have {dims}. "
                "Build it with qutip.tensor, one factor for each site."
            )
        ascending = sorted(sites)
        places = tuple(ascending.index(site) for site in sites)
        key = (id(operator), places, tuple(dims))
        if key not in self._done:
            self._kept.append(operator)
            matrix = as_coo(name, operator)
            matrix = _without_rounding(matrix) if self._is_hamiltonian else matrix
            dims = [self._dims[site] for site in ascending]
            self._done[key] = _terms.decompose(_terms.embed({places: matrix}, dims), dims)
        return _terms.renumber(self._done[key], ascending)


def is_varying(entry: Any) -> bool:
    """Is it a QobjEvo, or QuTiP's pair of an operator and a coefficient?"""
    is_pair = isinstance(entry, list | tuple) and len(entry) == 2
    is_coefficient = is_pair and (callable(entry[1]) or isinstance(entry[1], str))
    return isinstance(entry, qutip.QobjEvo) or (
        is_coefficient and isinstance(entry[0], qutip.Qobj) and not isinstance(entry[1], qutip.Qobj)
    )


def _entries(given: object) -> list[Any]:
    is_term = checks.is_sequence(given) and len(given) == 2 and checks.is_sites(given[1])
    return [given] if is_term or not checks.is_sequence(given) else list(given)


def read_list(name: str, given: object, model: Model) -> tuple[Terms, ...]:
    """Each entry is a full-space Qobj, a term ``(Qobj, sites)`` or a list of terms."""
    convert = Converter(model.dims)
    whole = []
    for index, entry in enumerate(_entries(given)):
        if is_varying(entry):
            raise TypeError(
                f"{name}[{index}] depends on time, and the search takes constant operators only. "
                "Give its mean here, and the operator itself to simulate(result, c_ops)."
            )
        if not checks.is_sequence(entry):
            require_operator(f"{name}[{index}]", entry)
            if not checks.dims_fit(entry, model.dims):
                raise ValueError(
                    f"{name}[{index}] has dims {entry.dims[0]}, but the system's sites are "
                    f"{checks.brief(list(model.dims))}. Give it as a term, (Qobj, sites)."
                )
            entry = entry, model.sites
        whole.append(convert.operator(f"{name}[{index}]", entry))
    return tuple(whole)


def read_collapse(name: str, given: object, model: Model) -> tuple[Terms, ...]:
    if isinstance(given, str):
        checks.choice(name, given, ["device"])
        return relaxation(model)
    entries = []
    for index, entry in enumerate(_entries(given)):
        is_term = checks.is_sequence(entry) and len(entry) == 2 and checks.is_sites(entry[1])
        if getattr(operator := entry[0] if is_term else entry, "issuper", False) and not is_varying(
            entry
        ):
            hamiltonian, jumps = unravelled(f"{name}[{index}]", operator)
            entries += [
                (jump, entry[1]) if is_term else jump
                for jump in _with_drive(f"{name}[{index}]", hamiltonian, jumps)
            ]
        else:
            entries.append(entry)
    return read_list(name, entries, model)


def _with_drive(name: str, hamiltonian: qutip.Qobj, jumps: list[qutip.Qobj]) -> list[qutip.Qobj]:
    """Adding c to a jump L adds ``1j * (conj(c) L - c L^+) / 2`` to H, which may give all of H."""
    wanted = hamiltonian.full().ravel()
    if not wanted.any():
        return jumps
    parts = [
        (1j * (z * c.full()).conj().T - 1j * z * c.full()).ravel() / -2
        for c in jumps
        for z in (1, -1j)
    ]
    matrix = np.reshape(parts, (-1, len(wanted))).view(float).T
    shifts = np.linalg.lstsq(matrix, wanted.view(float), rcond=None)[0]
    if abs(matrix @ shifts - wanted.view(float)).max() > 1e-9 * abs(wanted).max():
        raise ValueError(
            f"{name} is a superoperator that holds a Hamiltonian too. Add it to the drift, which "
            "may be a Liouvillian."
        )
    return [jump + complex(shift) for jump, shift in zip(jumps, shifts.view(complex))]


def read_penalties(name: str, given: object, model: Model) -> tuple[Terms, ...]:
    penalties = read_list(name, given, model)
    for index, terms in enumerate(penalties):
        sites = sorted(_terms.support(terms))
        if model.dim(sites) <= _MAX_CHECKED:
            matrix = _terms.on_support(terms, model.dims, sites).toarray()
            skew = abs(matrix - matrix.conj().T).max()
            lowest = np.linalg.eigvalsh(matrix)[0]
        else:
            skew = max(abs(m - m.conj().T).max() for m in terms.values())
            lowest = 0
        if max(skew, -lowest) > 1e-9 * max((abs(m.data).max() for m in terms.values()), default=1):
            raise ValueError(
                f"{name}[{index}] is not a positive operator, so it would reward some states. Give "
                "a projector times a weight, or add a multiple of the identity."
            )
    return penalties


def relaxation(model: Model) -> tuple[Terms, ...]:
    """The collapse operators of the device's T1 and T2."""
    return tuple(relaxation_by_name(model).values())


def relaxation_by_name(model: Model) -> dict[str, Terms]:
    device = model.device
    c_ops = {}
    if device.unknown_losses:
        raise ValueError(
            f"the device's losses are not all known: {device.unknown_losses}. Give c_ops as a list "
            "of collapse operators."
        )
    if not device.t1 and not device.t2:
        raise ValueError(
            "c_ops must list collapse operators, because this system has no T1 or T2. Give them, "
            "or [] for none. A Pulser device has them in its noise model."
        )
    for site in model.sites:
        decay, total = (1 / times[site] if times else 0.0 for times in (device.t1, device.t2))
        if device.t2 and total < decay / 2 * (1 - 1e-9):
            raise ValueError(
                f"site {site} has T2 > 2 * T1, which no relaxation gives; correct them."
            )
        own = device.site_names[site] if device.site_names else site
        flips = (decay / 2, decay / 2) if device.isotopes else (decay, 0.0)
        names = (f"T1 {own}", f"T1 {own}, upwards", f"T2 {own}")
        for name, rate, kind in zip(names, (*flips, 2 * total - decay), ("a", "a+", "n")):
            if rate > 0:
                jump = _terms.renumber(_ladder(model.dims[site], kind), [site])
                c_ops[name] = _terms.scaled(jump, np.sqrt(rate))
    return c_ops


@cache
def _ladder(levels: int, kind: str) -> Terms:
    lowering = qutip.destroy(levels)
    operator = {"a": lowering, "a+": lowering.dag(), "n": lowering.dag() * lowering}[kind]
    return Converter((levels,)).term("c_ops", (operator, 0))


def decay_operators(model: Model, site: int) -> tuple[Terms, ...]:
    """For a T1 of 1. Nuclear spins are hot: they flip up as often as down."""
    kinds = ("a", "a+") if model.device.isotopes else ("a",)
    jumps = (_terms.renumber(_ladder(model.dims[site], kind), [site]) for kind in kinds)
    return tuple(_terms.scaled(jump, len(kinds) ** -0.5) for jump in jumps)


def dephasing_operators(model: Model, site: int) -> tuple[Terms]:
    """Under which the coherence of its lowest two levels decays at the rate 1."""
    return (_terms.scaled(_terms.renumber(_ladder(model.dims[site], "n"), [site]), 2**0.5),)


def as_user_terms(terms: Terms, model: Model) -> list[tuple[qutip.Qobj, tuple[int, ...]]]:
    anchor = min(_terms.support(terms), default=0)
    return [
        (qutip.Qobj(sparse.csr_matrix(matrix), dims=[[model.dims[s] for s in sites]] * 2), sites)
        if sites
        else (matrix.data.sum() * qutip.qeye(model.dims[anchor]), (anchor,))
        for sites, matrix in terms.items()
    ]
