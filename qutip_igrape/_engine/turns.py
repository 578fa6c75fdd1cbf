"""One site's unitary over a short segment, as a polynomial in the angles of its controls.

The drift is exact in every coefficient, however fast it is. A weak drive then needs a low degree,
where a Taylor series of the whole Hamiltonian would need three times the terms.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from .kick_kernels import Polynomial

_ROUNDING = 1e-15


def taylor_order(angle: float, error: float) -> int:
    """At which the series of an exponential of this norm may be cut."""
    order = 2
    while angle ** (order + 1) / math.factorial(order + 1) > error:
        order += 1
    return order


def turn_polynomial(generators: np.ndarray, lengths: Sequence[float], degree: int) -> Polynomial:
    """For ``exp(length * generators[0] + sum(angles * generators[1:]))``, at each of the `lengths`.

    A last length of 0 is added, for the segments that only fill a vector.
    """
    controls = range(len(generators) - 1)
    monomials = [
        factors
        for power in range(degree + 1)
        for factors in combinations_with_replacement(controls, power)
    ]
    tables = [
        _coefficients(length * generators[0], generators[1:], monomials) for length in lengths
    ]
    constants = [*(table[0] for table in tables), np.eye(generators.shape[1])]
    coefficients = np.concatenate([constants, *(table[1:] for table in tables)])
    terms: list[tuple[int, tuple[int, ...]]] = [(kind, ()) for kind in range(len(constants))]
    terms += [(kind, factors) for kind in range(len(tables)) for factors in monomials[1:]]
    place = {term: index for index, term in enumerate(terms)}
    parents = [place[kind, factors[:-1]] for kind, factors in terms]
    last_factors = [factors[-1] if factors else 0 for _, factors in terms]
    return Polynomial(
        generators.shape[1],
        len(constants),
        len(controls),
        np.array(parents),
        np.array(last_factors),
        coefficients.view(float).reshape(len(terms), -1),
    )


def _coefficients(
    drift: np.ndarray, controls: np.ndarray, monomials: Sequence[tuple[int, ...]]
) -> np.ndarray:
    """[monomial, row, column]: the Taylor series, with its terms sorted by their monomials."""
    place = {factors: index for index, factors in enumerate(monomials)}
    lower = [factors for factors in monomials if len(factors) < len(monomials[-1])]
    raised = [[place[*sorted((*factors, k))] for factors in lower] for k in range(len(controls))]
    term = np.zeros((len(monomials), *drift.shape), complex)
    term[0] = np.eye(len(drift))
    series = term.copy()
    powers = len(monomials[-1]) + taylor_order(float(np.linalg.norm(drift, 2)), _ROUNDING)
    for power in range(1, powers + 1):
        last = term / power
        term = drift @ last
        for control, places in zip(controls, raised):
            term[places] += control @ last[: len(lower)]
        series += term
    return series
