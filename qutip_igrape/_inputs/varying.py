"""QobjEvos to constant operators with real coefficients, and back."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import qutip
from scipy import sparse

from .._model import terms as _terms
from .._model.model import norm
from .._model.modulation import Function, Modulation, Samples
from .._model.terms import Terms
from .._runtime import checks
from .operators import as_coo

#: An operator's typical value is taken over so many radians of its own, at so many times.
_SPAN = 10.0
_PROBES = 64


@dataclass(frozen=True)
class _Part:
    """The real part of a user's coefficient times `factor`."""

    name: str
    coefficient: Callable[[float], complex]
    factor: complex
    #: Each term of the whole operator, if this part is to see that their sum stays Hermitian.
    whole: "_Whole | None" = None

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if self.whole:
            self.whole.require_hermitian(self.name, times)
        return (self.factor * _sampled(self.name, self.coefficient, times)).real


def _sampled(name: str, coefficient: Callable[[float], complex], times: np.ndarray) -> np.ndarray:
    try:
        values = np.array([coefficient(time) for time in times.tolist()], complex)
    except Exception as error:  # the user's own code
        raise ValueError(f"a coefficient of {name} failed: {error!r}. Mend it.") from error
    return checks.finite(f"a coefficient of {name}", values)


class _Whole:
    """``sum(f_k(t) A_k)``, as the overlaps of all the A_k and their adjoints."""

    def __init__(
        self, terms: Sequence[tuple[sparse.csr_array, Callable[[float], complex] | None]]
    ) -> None:
        self._coefficients = [coefficient for _, coefficient in terms]
        matrices = [matrix for matrix, _ in terms] + [-matrix.conj().T for matrix, _ in terms]
        self._overlaps = np.array([[(a.conj() * b).sum() for b in matrices] for a in matrices])

    def require_hermitian(self, name: str, times: np.ndarray) -> None:
        ones = np.ones(len(times))
        values = np.array(
            [ones if f is None else _sampled(name, f, times) for f in self._coefficients]
        )
        values = np.vstack([values, values.conj()])
        skew = (values.conj() * (self._overlaps @ values)).sum(axis=0).real
        size = self._overlaps.diagonal().real @ abs(values) ** 2
        for time in times[skew > 1e-14 * size][:1]:
            raise ValueError(
                f"{name} is not Hermitian at t = {time:.3g}. Add its adjoint; or, if that stands "
                "for a loss, leave it out and give the loss to simulate(result, c_ops)."
            )


def require_no_feedback(name: str, given: qutip.QobjEvo) -> None:
    if getattr(given, "_feedback_functions", None) or getattr(given, "_solver_only_feedback", None):
        raise ValueError(
            f"{name} has a feedback argument, so it depends on the state, and no pulse can be "
            "followed under it. Give a coefficient that depends on time alone."
        )


def early_values(function: Function, span: float) -> np.ndarray:
    """The pulse's duration is not known yet, and the function need not exist past it."""
    for _ in range(60):
        with suppress(ValueError):
            return function(np.linspace(0, span, _PROBES, endpoint=False))
        span /= 2
    return function(np.zeros(1))


def _hermitian(matrix: sparse.coo_array) -> sparse.coo_array:
    part = (matrix + matrix.conj().T) / 2
    return sparse.coo_array(part * (abs(part) > 1e-14 * abs(matrix).max()))


def read_varying(
    name: str, given: qutip.QobjEvo, owner: int, convert: Callable[[str, qutip.Qobj], Terms]
) -> tuple[Terms, list[Modulation]]:
    """A typical value, and the parts: ``f A`` is ``Re f (A + A^+) / 2 + Im f 1j (A - A^+) / 2``."""
    require_no_feedback(name, given)
    parts = []
    skews = []
    for entry in given.to_list():
        operator, coefficient = entry if isinstance(entry, list) else (entry, None)
        if not isinstance(operator, qutip.Qobj):
            raise TypeError(
                f"{name} is a function that returns an operator, whose terms cannot be told. "
                "Write it as qutip.QobjEvo([H0, [H1, f], ...])."
            )
        terms = convert(name, operator)
        for factor in (1, -1j):
            own = _terms.add([{sites: _hermitian(m / factor) for sites, m in terms.items()}])
            if own and (coefficient is not None or factor == 1):
                function = None if coefficient is None else _Part(name, coefficient, factor)
                parts.append(Modulation(owner, own, function))
        skews.append((as_coo(name, operator).tocsr(), coefficient))
    strength = max((norm(part.terms) for part in parts), default=0) or 1.0
    span = _SPAN / strength
    peaks = [abs(early_values(p.function, span)).max() or 1.0 if p.function else 1.0 for p in parts]
    whole = _Whole(skews)
    whole.require_hermitian(name, np.zeros(1))
    for index, part in enumerate(parts):
        if isinstance(part.function, _Part):
            parts[index] = replace(part, function=replace(part.function, whole=whole))
            break
    return _terms.add(map(_terms.scaled, (part.terms for part in parts), peaks)), parts


@dataclass(frozen=True, eq=False)
class _Scalar:
    functions: tuple[Callable[[np.ndarray], np.ndarray], ...]
    scale: float

    def __call__(self, t: float) -> float:
        value = self.scale
        for function in self.functions:
            value *= function.at(t) if isinstance(function, Samples) else function(np.array([t]))[0]
        return value


def as_qobjevo(parts: Sequence[tuple[qutip.Qobj, Sequence[Function]]]) -> qutip.QobjEvo:
    """The sum of operators, each times the product of its functions.

    QuTiP merges terms whose arrays are close, and drops tiny entries. So every coefficient is a
    function, and carries the scale of its operator.
    """
    terms = []
    for operator, functions in parts:
        peak = abs(as_coo("an operator", operator).data).max(initial=0)
        if not peak or not (functions or peak < 1e-6):
            terms.append(operator)
        else:
            scalar = _Scalar(tuple(functions), peak)
            terms.append([operator / peak, qutip.coefficient(scalar.__call__)])
    return qutip.QobjEvo(terms, compress=False)
