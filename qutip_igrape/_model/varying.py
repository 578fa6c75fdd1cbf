"""QobjEvos to constant operators with real coefficients, and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import qutip
from scipy import sparse

from .._runtime import checks
from . import terms as _terms
from .model import norm
from .modulation import Function, Modulation, Samples
from .operators import as_coo
from .terms import Terms

#: An operator's typical value is taken over so many radians of its own, at so many times.
_SPAN = 10.0
_PROBES = 64


@dataclass(frozen=True)
class _Part:
    """The real part of a user's coefficient times `factor`."""

    name: str
    coefficient: Callable[[float], complex]
    factor: complex

    def __call__(self, times: np.ndarray) -> np.ndarray:
        try:
            values = np.array([self.coefficient(time) for time in times.tolist()], complex)
        except Exception as error:  # the user's own code
            raise ValueError(f"a coefficient of {self.name} failed: {error!r}. Mend it.") from error
        return (self.factor * checks.finite(f"a coefficient of {self.name}", values)).real


def _hermitian(matrix: sparse.coo_array) -> sparse.coo_array:
    part = (matrix + matrix.conj().T) / 2
    return sparse.coo_array(part * (abs(part) > 1e-14 * abs(matrix).max()))


def read_varying(
    name: str, given: qutip.QobjEvo, owner: int, convert: Callable[[str, qutip.Qobj], Terms]
) -> tuple[Terms, list[Modulation]]:
    """A typical value, and the parts: ``f A`` is ``Re f (A + A^+) / 2 + Im f 1j (A - A^+) / 2``."""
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
    times = np.linspace(0, _SPAN / strength, _PROBES, endpoint=False)
    peaks = [abs(part.function(times)).max() or 1.0 if part.function else 1.0 for part in parts]
    for time in times[::9].tolist():
        total: sparse.csr_array = sum(matrix * (1 if f is None else f(time)) for matrix, f in skews)
        if abs(total - total.conj().T).max() > 1e-9 * abs(total).max():
            raise ValueError(f"{name} is not Hermitian at t = {time:.3g}; add its adjoint.")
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
