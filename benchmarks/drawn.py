"""The mean fidelity of GHZ on a chip that drifts, by code that uses none of the package."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import polar

from tests import chips

#: Standard deviations: in GHz, and shares of each coupling and of each line's gain.
DRIFT = {"frequency": 30e-6, "coupling": 0.02, "gain": 0.01}
_DRAWS = 24
#: A made-up qubit at the generator's frequency, which does not drift.
_FRAME = ["generator"]


def _final(content: dict[str, Any], qubits: list[int], drives: np.ndarray, dt: float) -> np.ndarray:
    """A site has five levels while it is driven. What it leaves above the third is lost."""
    is_driven = drives != 0
    changes = 1 + np.flatnonzero(np.diff(is_driven, axis=0).any(axis=1))
    low = (slice(3),) * len(qubits)
    ket = np.eye(1, 3 ** len(qubits)).reshape([3] * len(qubits))
    for first, stop in pairwise([0, *changes, len(drives)]):
        dims = np.where(is_driven[first], 5, 3)
        start = np.pad(ket, [(0, levels - old) for levels, old in zip(dims, ket.shape)])
        ket = chips.play_on_many_levels(
            content, qubits, drives[first:stop], dt, dims, _FRAME, start
        )
        ket *= np.linalg.norm(start)
        if stop < len(drives):
            ket = ket[*map(slice, np.where(is_driven[stop], 5, 3))]
    return ket[low].ravel()


def mean_under_drift(content: dict[str, Any], qubits: list[int], result: Any) -> float:
    """The draws are random, and then moved so that their mean and covariance are exact."""
    published = content["hamiltonian"]["vars"]
    pairs = {key: re.fullmatch(r"jq(\d+)q(\d+)", key) for key in published}
    edges = [key for key, pair in pairs.items() if pair and {*map(int, pair.groups())} <= {*qubits}]
    count = len(qubits)
    draws = np.random.default_rng(1).normal(size=(_DRAWS, 2 * count + len(edges)))
    draws = polar(draws - draws.mean(axis=0))[0] * np.sqrt(_DRAWS)

    target = np.zeros(3**count, complex)
    target[0] = 1
    target[3**count // 2] = np.exp(1j * result.phases.sum())
    target = chips.Chip(content, qubits).dressed(target) / np.sqrt(2)
    sent = result.final_amps[:, 0::2] + 1j * result.final_amps[:, 1::2]
    fidelities = []
    for draw in draws:
        frequencies, gains, couplings = np.split(draw, [count, 2 * count])
        values = published | {"wqgenerator": np.mean([published[f"wq{q}"] for q in qubits])}
        for qubit, normal in zip(qubits, frequencies):
            values[f"wq{qubit}"] += 2 * np.pi * DRIFT["frequency"] * normal
        for edge, normal in zip(edges, couplings):
            values[edge] *= 1 + DRIFT["coupling"] * normal
        drives = sent * (1 + DRIFT["gain"] * gains)
        final = _final({"hamiltonian": {"vars": values}}, qubits, drives, result.dt)
        fidelities.append(abs(np.vdot(target, final)) ** 2)
    return float(np.mean(fidelities))
