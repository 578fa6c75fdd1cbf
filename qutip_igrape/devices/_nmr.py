"""Coupled spins 1/2, each isotope in its own rotating frame."""

from collections.abc import Mapping, Sequence

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._inputs.operators import Term
from .._inputs.system import ControlSystem
from .._model.model import Device
from .._runtime import checks
from ._isotopes import spin_of


@checks.spelling
def nmr_system(
    shifts: Sequence[float],
    couplings: ArrayLike | Mapping[tuple[int, int], float],
    isotopes: Sequence[str],
    *,
    labels: Sequence[str] | None = None,
    t1: ArrayLike | None = None,
    t2: ArrayLike | None = None,
    channels: str = "isotope",
    max_rf: float | Mapping[str, float] = 10e3,
    dt: float = 5e-6,
    coupling: str = "full",
) -> ControlSystem:
    """A molecule in a liquid, with time in s and amplitudes in Hz.

    ``H = sum(pi nu_i Z_i) + sum(pi/2 J_ij Z_i Z_j)``, plus the flip-flop terms of like spins.

    Each isotope's carrier lies midway between its outermost shifts. Channel k has the controls
    ``pi X`` and ``pi Y`` on its spins, numbered 2k and 2k + 1, in order of first appearance.

    Parameters
    ----------
    shifts : list of float
        Chemical shifts in Hz.
    couplings : matrix or dict
        J in Hz: a symmetric matrix, either triangle of one, or ``{(i, j): J}``.
    isotopes : list of str
        For each spin, such as ``"13C"``. Spins with the same text share a carrier.
    labels : list of str, optional
        Names of the spins, for plots and files.
    t1, t2 : float or list of float, optional
        Relaxation times in s, for `simulate`.
    channels : {"isotope", "spin"}
        One x/y pair for each isotope, as on a spectrometer, or for each spin, as in the paper.
    max_rf : float or dict
        Bound on the magnitude ``hypot(x, y)`` of each channel's field, in Hz; or a dict of them,
        by channel or by isotope.
    dt : float
        The default slot length, in s.
    coupling : {"full", "weak"}
        "full" has the flip-flop terms ``pi/2 J_ij (X_i X_j + Y_i Y_j)`` between spins of one
        isotope. "weak" leaves them out, as the paper does.
    """
    offsets = checks.reals("shifts", shifts)
    if offsets.ndim != 1 or not len(offsets):
        raise ValueError(f"shifts must list one number for each spin, but got {shifts!r}.")
    count = len(offsets)
    isotopes = _names("isotopes", isotopes, count)
    for isotope in isotopes:
        if (nuclear_spin := spin_of(isotope)) != "1/2":
            raise ValueError(
                f"isotopes: {isotope} has spin {nuclear_spin}, and this system holds spin 1/2 "
                "only. Leave it out, or build the system with ControlSystem.from_terms."
            )
    numbered = [f"{isotope}-{spin}" for spin, isotope in enumerate(isotopes)]
    labels = _names("labels", numbered if labels is None else labels, count)
    if len(set(labels)) < count:
        raise ValueError(f"labels must differ from each other, but got {list(labels)}.")

    alike = {kind: [i for i in range(count) if isotopes[i] == kind] for kind in isotopes}
    carrier = {kind: (offsets[s].min() + offsets[s].max()) / 2 for kind, s in alike.items()}
    if checks.choice("channels", channels, ("isotope", "spin")) == "isotope":
        driven = alike
    else:
        driven = {label: [spin] for spin, label in enumerate(labels)}

    fields = _fields(max_rf, driven, isotopes)

    z = qutip.sigmaz()
    quadratures = (np.pi * qutip.sigmax(), np.pi * qutip.sigmay())
    drift: list[Term] = [(np.pi * (offsets[i] - carrier[isotopes[i]]) * z, i) for i in range(count)]
    strengths = _coupling_matrix(couplings, count)
    full = checks.choice("coupling", coupling, ("weak", "full")) == "full"
    ising = z & z
    isotropic = ising + (qutip.sigmax() & qutip.sigmax()) + (qutip.sigmay() & qutip.sigmay())
    for i, j in zip(*np.nonzero(np.triu(strengths))):
        j_hz = strengths[i, j]
        like = isotopes[i] == isotopes[j]
        drift.append((np.pi / 2 * j_hz * (isotropic if like and full else ising), (i, j)))
    controls = [[(q, spin) for spin in spins] for spins in driven.values() for q in quadratures]
    bounds = np.repeat(fields, 2)
    system = ControlSystem.from_terms([2] * count, drift, controls, (), -bounds, bounds)
    device = Device(
        dt=checks.positive("dt", dt),
        time_unit="s",
        amp_unit="Hz",
        site_names=labels,
        isotopes=isotopes,
        channel_names=tuple(driven),
        carriers=tuple(float(carrier[isotopes[spins[0]]]) for spins in driven.values()),
        t1=_times("t1", t1, count),
        t2=_times("t2", t2, count),
        max_magnitude=tuple((2 * k, 2 * k + 1, field) for k, field in enumerate(fields)),
    )
    return ControlSystem._of(system._model, device)


def _fields(given: object, driven: Mapping[str, list[int]], isotopes: Sequence[str]) -> list[float]:
    if not isinstance(given, Mapping):
        return [checks.positive("max_rf", given)] * len(driven)
    keys = [name if name in given else isotopes[spins[0]] for name, spins in driven.items()]
    if set(keys) != set(given):
        raise ValueError(
            f"max_rf has the keys {list(given)}, but needs one for each of the channels "
            f"{list(driven)}, or for their isotopes."
        )
    return [checks.positive(f"max_rf[{key!r}]", given[key]) for key in keys]


def _names(name: str, given: object, count: int) -> tuple[str, ...]:
    if not checks.is_sequence(given) or not all(isinstance(text, str) and text for text in given):
        raise TypeError(f"{name} must be a list of strings, but got {checks.brief(given)}.")
    if len(given) != count:
        raise ValueError(f"{name} has {len(given)} entries for {count} shifts; give one for each.")
    return tuple(map(str, given))


def _times(name: str, given: object, count: int) -> tuple[float, ...]:
    if given is None:
        return ()
    times = checks.reals(name, given, finite=False)
    if times.shape not in ((), (count,)) or (times <= 0).any():
        raise ValueError(f"{name} must be one positive time or {count}, but got {given!r}.")
    return tuple(np.broadcast_to(times, count).tolist())


def _coupling_matrix(given: object, count: int) -> np.ndarray:
    if isinstance(given, dict):
        matrix = np.zeros((count, count))
        for pair, value in given.items():
            spins = checks.sites("a key of couplings", pair, count)
            if len(spins) != 2:
                raise ValueError(f"each key of couplings must be two spins, but got {pair!r}.")
            matrix[spins] = checks.reals(f"couplings[{pair!r}]", value)
    else:
        matrix = checks.reals("couplings", given)
    if matrix.shape != (count, count) or matrix.diagonal().any():
        raise ValueError(
            f"couplings must be a {count} x {count} matrix with zeros on its diagonal, but its "
            f"shape is {matrix.shape}. The shifts go in their own argument."
        )
    for i, j in np.argwhere((matrix * matrix.T != 0) & ~np.isclose(matrix, matrix.T, 1e-9, 0)):
        raise ValueError(
            f"couplings gives {matrix[i, j]} for spins ({i}, {j}) but {matrix[j, i]} for "
            f"({j}, {i}). Make them equal, or give one triangle only."
        )
    return np.where(matrix != 0, matrix, matrix.T)
