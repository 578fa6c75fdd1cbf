"""The paper's five molecules, from the table in its supplement."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inputs.system import ControlSystem
from .._runtime import checks
from ._isotopes import USUAL_ISOTOPES
from ._nmr import nmr_system

# Each row is a spin's couplings to those above it, then its shift, in Hz. Times are in s.
SAMPLES: dict[str, dict[str, Any]] = {
    "diethyl-fluoromalonate-hf": {
        "rows": {"H": [0], "F": [47.6, 0]},
        "t1": [2.8, 3.1],
        "t2": [1.2, 1.3],
    },
    "diethyl-fluoromalonate": {
        "rows": {"C": [0], "H": [160.7, 0], "F": [-194.4, 47.6, 0]},
        "t1": [2.9, 2.8, 3.1],
        "t2": [1.1, 1.2, 1.3],
    },
    "iodotrifluoroethylene": {
        "rows": {
            "C": [15479.88],
            "F1": [-297.71, -33132.45],
            "F2": [-275.56, 64.74, -42682.97],
            "F3": [39.17, 51.50, -129.08, -56445.71],
        },
        "t1": [7.9, 6.8, 4.4, 4.8],
        "t2": [1.22, 0.66, 0.63, 0.61],
    },
    "bromotrifluorobenzene": {
        "rows": {
            "F1": [-47708],
            "F2": [-45.5, -45257],
            "F3": [135.8, 323.5, -37734],
            "H1": [62.1, 1468.2, 1811.2, 2396],
            "H2": [1781.1, 122.9, 60.9, -10.1, 2393],
        },
        "t1": [0.8, 0.6, 0.8, 1.5, 1.5],
        "t2": [0.05, 0.05, 0.05, 0.11, 0.11],
    },
    "crotonic-acid": {
        "rows": {
            "C1": [1750.3],
            "C2": [40.8, 14930.1],
            "C3": [1.6, 69.5, 12199.9],
            "C4": [8.47, 1.4, 71.04, 17173.7],
            "H1": [4.0, 155.6, -1.8, 6.5, 2785.85],
            "H2": [6.64, -0.7, 162.9, 3.3, 15.81, 2320.25],
            "H3": [128, -7.1, 6.6, -0.9, 6.9, -1.7, 718.487],
        }
    },
}


@checks.spelling
def nmr_sample(
    name: str,
    *,
    channels: str = "isotope",
    max_rf: float | Mapping[str, float] = 10e3,
    coupling: str = "full",
) -> ControlSystem:
    """One of the paper's molecules; the keywords are those of `nmr_system`.

    The names are ``"diethyl-fluoromalonate-hf"`` (2 spins), ``"diethyl-fluoromalonate"`` (3),
    ``"iodotrifluoroethylene"`` (4), ``"bromotrifluorobenzene"`` (5) and ``"crotonic-acid"`` (7).
    The paper gives T1 and T2 for all but the last.
    """
    sample = SAMPLES[checks.choice("name", name, SAMPLES)]
    labels = list(sample["rows"])
    table = np.zeros((len(labels), len(labels)))
    table[np.tril_indices(len(labels))] = np.concatenate(list(sample["rows"].values()))
    return nmr_system(
        table.diagonal().tolist(),
        np.tril(table, -1),
        [USUAL_ISOTOPES[label[0]] for label in labels],
        labels=labels,
        t1=sample.get("t1"),
        t2=sample.get("t2"),
        channels=channels,
        max_rf=max_rf,
        coupling=coupling,
    )
