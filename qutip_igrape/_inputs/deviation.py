"""`Deviation`: an uncertain part of the Hamiltonian, as users give it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._runtime import checks
from .operators import Operator


@dataclass(frozen=True, eq=False, repr=False)
class Deviation:
    """The true Hamiltonian is the model's plus ``x * operator``, for a Gaussian x of mean 0.

    Parameters
    ----------
    operator : Qobj, term, list of terms, or dict
        Hermitian. In ``{control: operator}``, each is multiplied by that control's amplitude as it
        is seen, which gives errors of gain and phase, and crosstalk. Numbers past the controls
        count the couplers. For a fit it may also be a ``qutip.lindblad_dissipator``, or terms of
        such: x is then a change in that rate, and the whole rate stays positive.
    sigma : float, optional
        The standard deviation of an x that is constant during a pulse.
    spectrum : (frequencies, density), optional
        Of an x that fluctuates: one-sided, in cycles per unit time, and linear between the points.
        Its integral is the variance.
    name : str, optional
        For the error budget and the fit.
    """

    operator: Operator | Mapping[int, Operator]
    sigma: float | None = None
    spectrum: tuple[ArrayLike, ArrayLike] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if (self.sigma is None) == (self.spectrum is None):
            raise ValueError(
                "a Deviation needs either sigma, for an x that is constant during a pulse, or "
                "spectrum, for one that fluctuates. For both, give two Deviations."
            )
        if self.spectrum is not None:
            vars(self)["spectrum"] = _checked_spectrum(self.spectrum)
        elif not (np.isscalar(self.sigma) and self.sigma == 0):
            vars(self)["sigma"] = checks.positive("sigma", self.sigma)
        if self.name is not None:
            checks.text("name", self.name)
        given = self.operator
        for operator in given.values() if isinstance(given, Mapping) else [given]:
            is_term = checks.is_sequence(operator) and len(operator) == 2
            lone = operator[0] if is_term and checks.is_sites(operator[1]) else operator
            if isinstance(lone, qutip.Qobj) and not (lone.issuper or (lone.isoper and lone.isherm)):
                raise ValueError(
                    "operator is not Hermitian. Give op + op.dag(); a loss is a c_op, or in a fit "
                    "qutip.lindblad_dissipator(op)."
                )

    def __repr__(self) -> str:
        size = "a spectrum" if self.sigma is None else f"sigma={self.sigma:.3g}"
        return f"Deviation({size})" if self.name is None else f"Deviation({self.name!r}, {size})"


def _checked_spectrum(given: object) -> tuple[np.ndarray, np.ndarray]:
    if not checks.is_sequence(given) or len(given) != 2:
        raise TypeError(f"spectrum must be (frequencies, density), but got {checks.brief(given)}.")
    frequencies = checks.reals("spectrum's frequencies", given[0])
    density = checks.reals("spectrum's density", given[1])
    if frequencies.ndim != 1 or len(frequencies) < 2 or density.shape != frequencies.shape:
        raise ValueError("spectrum must have two or more frequencies, and a density for each.")
    if frequencies[0] < 0 or (np.diff(frequencies) <= 0).any():
        raise ValueError("spectrum's frequencies must rise from 0 or above. Sort them, one-sided.")
    if (density < 0).any():
        raise ValueError("spectrum's density is negative in places. Give the power, from 0 up.")
    return frequencies, density
