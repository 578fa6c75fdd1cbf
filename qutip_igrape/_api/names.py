"""What the command line's words and files stand for: states, gates and lists of edges."""

from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import qutip
from qutip import gates

from .. import targets
from .._runtime import memory
from .edge_list import read_edges
from .forms import GateLike, StateLike

STATES = "ghz, w, cluster, dicke:K, circuit:DEPTH, graph, graph:EDGES_FILE"
GATES: dict[str, Callable[[], qutip.Qobj]] = {
    "x": qutip.sigmax, "y": qutip.sigmay, "z": qutip.sigmaz, "h": gates.snot,
    "hadamard": gates.snot, "s": gates.s_gate, "t": gates.t_gate, "sx": gates.sqrtnot,
    "cnot": gates.cnot, "cx": gates.cnot, "cz": gates.cz_gate, "swap": gates.swap,
    "iswap": gates.iswap, "sqrtiswap": gates.sqrtiswap, "toffoli": gates.toffoli,
    "fredkin": gates.fredkin,
}  # fmt: skip
#: Larger named targets are built as tensor networks.
_MAX_KET = 2**20
_MAX_GRAPH_KET = 2**7


def named_state(text: str, dims: list[int], seed: int | None, lattice: str | None) -> StateLike:
    name, _, detail = text.partition(":")
    name = name.lower()
    form = dict[str, Any](levels=dims, mps=prod(dims) > _MAX_KET)
    if name in ("ghz", "w", "cluster") and not detail:
        return getattr(targets, name)(len(dims), **form)
    if name == "dicke" and detail.isdecimal():
        return targets.dicke(len(dims), int(detail), **form)
    if name == "circuit" and detail.isdecimal():
        return targets.random_circuit(len(dims), int(detail), seed or 0, **form)
    if name == "graph" and (path := detail or lattice):
        edges = read_edges(path)
        if (count := max(map(max, edges)) + 1) != len(dims):
            raise ValueError(f"--target: {path} has {count} sites, but the system has {len(dims)}.")
        return targets.graph_state(edges, dims, network=prod(dims) > _MAX_GRAPH_KET)
    array = _array("--target", text, f"{STATES} (graph alone needs --lattice)")
    size = prod(dims)
    if array.shape not in ((size,), (size, 1), (1, size), tuple(dims), (size, size)):
        raise ValueError(
            f"--target {text} has shape {array.shape}, but the system needs {size} entries."
        )
    return array


def named_gate(text: str, dims: list[int]) -> GateLike:
    if text.lower() == "qft":
        memory.fits("--gate qft", 64 * 4 ** len(dims), "Name a few sites with --subsystem.")
        return np.fft.ifft(np.eye(2 ** len(dims)), norm="ortho")
    if text.lower() not in GATES:
        return _array("--gate", text, f"{', '.join(GATES)}, qft")
    gate = GATES[text.lower()]()
    if (count := len(gate.dims[0])) != len(dims):
        raise ValueError(
            f"--gate {text} acts on {count} sites, not {len(dims)}. Name them with --subsystem."
        )
    return gate


def _array(flag: str, text: str, names: str) -> np.ndarray:
    if not Path(text).is_file():
        raise ValueError(f"{flag} {text!r} is no file, nor one of {names}.")
    try:
        array = np.lib.format.open_memmap(text, "r")  # never unpickles, and reads nothing yet
    except ValueError:
        array = None
    if array is None or array.dtype.kind not in "iufc":
        raise ValueError(f"{flag} {text} is not a whole .npy file of numbers. Use numpy.save.")
    return array
