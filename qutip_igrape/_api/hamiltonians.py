"""QuTiP's time-dependent Hamiltonians as systems: each coefficient is a control's first guess."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Number

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._inputs.operators import as_coo, require_operator
from .._inputs.system import ControlSystem
from .._inputs.varying import require_no_feedback
from .._model.model import Model
from .._model.terms import add
from .._problem.guess import Waveforms
from .._runtime import checks
from .forms import SystemLike

#: Two coefficients that agree at all of these are one.
_PROBED_TIMES = np.geomspace(1e-10, 1e4, 60).tolist()


def read_system(
    system: SystemLike, lower: ArrayLike | None, upper: ArrayLike | None
) -> tuple[Model, Waveforms | None]:
    if isinstance(system, ControlSystem):
        if lower is not None or upper is not None:
            raise ValueError(
                "amp_lbound and amp_ubound are for a system in QuTiP's list format. "
                "A ControlSystem has its own bounds: give them when you build it."
            )
        return system._model, None
    if not isinstance(system, qutip.QobjEvo | list | tuple):
        raise TypeError(
            f"system must be a ControlSystem, a QobjEvo or a list [H0, [H1, f], ...], but got "
            f"{type(system).__name__}. Build one with ControlSystem(drift, controls)."
        )
    terms: Sequence[qutip.Qobj] = (
        _listed("system", system) if isinstance(system, qutip.QobjEvo) else system
    )
    if len(terms) == 2 and not isinstance(terms[1], qutip.Qobj | qutip.QobjEvo | list | tuple):
        terms = [terms]  # a bare [H1, f], which QuTiP takes too
    constant = list[qutip.Qobj]()
    controls = list[qutip.Qobj]()
    guesses = []
    for index, term in enumerate(terms):
        name = f"system[{index}]"
        parts: list[qutip.Qobj] = _listed(name, term) if isinstance(term, qutip.QobjEvo) else [term]
        for part in parts:
            is_pair = isinstance(part, list | tuple) and len(part) == 2
            operator = part[0] if is_pair else part
            if callable(operator) and not isinstance(operator, qutip.Qobj):
                raise TypeError(
                    f"{name} is a function that returns an operator, which does not say what can "
                    "be controlled. Write it as [H0, [H1, f], ...]."
                )
            if not getattr(operator, "issuper", False):
                require_operator(name, operator)
            if is_pair and isinstance(part[1], Number):  # a constant term, as QuTiP reads it
                operator = part[1] * operator
                is_pair = False
            if (earlier := constant or controls) and _dims(operator) != _dims(earlier[0]):
                raise ValueError(
                    f"{name} has dims {operator.dims[0]}, but the terms before it have "
                    f"{earlier[0].dims[0]}. Build them all on the same sites."
                )
            (controls if is_pair else constant).append(operator)
            if is_pair:
                guesses.append(_waveform(f"the coefficient of {name}", part[1]))
    if not controls:
        raise ValueError(
            "system has no time-dependent term, so nothing can be controlled. Give each control "
            "as [H1, f], where f(t) is a first guess; lambda t: 0 will do."
        )
    # Each constant term is read on its own, since QuTiP's sum would drop small entries.
    first, *rest = (
        ControlSystem(part, controls, (), lower, upper)._model
        for part in constant or [0 * controls[0]]
    )
    drift = add(m.drift for m in (first, *rest))
    jumps = sum((m.jumps for m in rest), first.jumps)
    may_be_merged = any(isinstance(part, qutip.QobjEvo) for part in (system, *terms))
    return replace(first, drift=drift, jumps=jumps), Waveforms(tuple(guesses), may_be_merged)


def _listed(name: str, given: qutip.QobjEvo) -> list[qutip.Qobj]:
    """QuTiP's Liouvillian has each commutator as a left and a right term. Here they are one."""
    require_no_feedback(name, given)
    terms = []
    halves: dict[str, list[qutip.Qobj]] = {}  # by their coefficient, since they come in any order
    constant = [term for term in given.to_list() if getattr(term, "issuper", False)]
    if constant:  # QuTiP 5.0 keeps the constant halves apart too
        terms.append(sum(constant[1:], constant[0]))
    for term in given.to_list():
        if getattr(term, "issuper", False):
            continue
        is_half = isinstance(term, list) and getattr(term[0], "issuper", False)
        if not is_half or _keeps_hermiticity(term[0]):
            terms.append(term)
        elif (values := _probed(term[1])) in halves:
            halves[values][0] += term[0]
        else:
            halves[values] = list(term)
            terms.append(halves[values])
    return terms


def _probed(coefficient: Callable[[float], complex]) -> str:
    values = []
    for time in _PROBED_TIMES:
        # The unit of time is unknown, so the function may fail far past its pulse.
        with np.errstate(all="ignore"), suppress(ArithmeticError, LookupError, ValueError):
            values.append(complex(coefficient(time)) + 0)
    return repr(values)


def _keeps_hermiticity(generator: qutip.Qobj) -> bool:
    size = round(generator.shape[0] ** 0.5)
    transposed = np.arange(size**2).reshape(size, size).T.ravel()
    matrix = as_coo("system", generator).tocsr()
    return abs(matrix[transposed][:, transposed].conj() - matrix).max() <= 1e-9 * abs(matrix).max()


def _dims(operator: qutip.Qobj) -> object:
    return operator.dims[0] if operator.issuper else operator.dims


def _waveform(name: str, given: object) -> Callable[[np.ndarray], np.ndarray]:
    if checks.is_sequence(given):
        samples = _real(name, np.asarray(given))
        if samples.ndim != 1 or not samples.size:
            raise ValueError(f"{name} must be one row of samples, but has shape {samples.shape}.")
        return partial(_spread, samples)
    waveform = partial(_evaluated, name, given)
    try:
        waveform(np.array([0.5]))
    except ValueError:  # the pulse may end before that
        waveform(np.zeros(1))
    return waveform


def _spread(samples: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Samples with no times of their own cover the whole pulse."""
    return samples[((np.arange(len(times)) + 0.5) * len(samples) / len(times)).astype(int)]


def _evaluated(name: str, given: object, times: np.ndarray) -> np.ndarray:
    try:
        coefficient = qutip.coefficient(given)
        values = np.array([coefficient(time) for time in times])
    except Exception as error:  # the user's own code, or QuTiP's parser
        raise ValueError(
            f"{name} cannot be evaluated ({error!r}). If it needs args, give "
            "qutip.QobjEvo(system, args=...) as the system."
        ) from error
    return _real(name, values)


def _real(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c" and abs(values.imag).max() > 1e-12 * abs(values).max():
        raise ValueError(
            f"{name} is complex, but amplitudes are real. Write z * A + conj(z) * A.dag() as two "
            "controls: A + A.dag() with Re z, and 1j * (A - A.dag()) with Im z."
        )
    return checks.reals(name, values.real if values.dtype.kind == "c" else values)
