"""Whether a circuit or a layer of gates is designed as one gate, or block by block."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._circuits.disentangling import circuit_for
from .._circuits.merging import in_layers, merged
from .._circuits.native import is_turnable
from .._circuits.reading import read_circuit
from .._circuits.routing import edges_of
from .._circuits.support import has_strong_couplings, why_not_in_blocks
from .._circuits.workshop import is_always_on
from .._inputs.ancillas import as_qubits
from .._inputs.options import Options
from .._model.gates import Barrier, Gate
from .._model.limits import require_block_fits
from .._model.model import Model
from .._model.part import Parts
from .._problem.scales import Scales
from .._runtime import checks
from .._states.network import State
from .members import PosedEnds

#: Up to so many amplitudes, "auto" may take all as one gate.
_MAX_ONE_GATE = 2**12
#: And up to so many, it does so with a layer of gates.
_MAX_LAYER = 2**8


def is_layer(given: object) -> bool:
    """Is it a list of ``(gate, sites)``?"""

    def is_gate(entry: object) -> bool:
        return isinstance(entry, list | tuple) and len(entry) == 2 and checks.is_sites(entry[1])

    return isinstance(given, list | tuple) and bool(given) and all(map(is_gate, given))


def read_layer(given: object, model: Model) -> list[Gate]:
    gates = [own for own in read_circuit(given, len(model.dims)) if isinstance(own, Gate)]
    sites = [site for gate in gates for site in gate.sites]
    if len(set(sites)) < len(sites):
        raise ValueError("gate is a layer whose gates share a site. Give it to optimize_circuit.")
    if not set(sites) <= set(model.qubits):
        raise ValueError("gate acts on an ancilla, which holds no qubit. Name only qubits.")
    return gates


def is_one_gate(layer: Sequence[Gate], model: Model, options: Options) -> bool:
    is_local = options.spectators is not None or options.environment or options.subsystem
    if options.strategy == "grape" or is_local or why_not_in_blocks(model, options, False):
        return True
    if model.ancillas and model.device.is_transmon:  # even one cell is quicker on flux alone
        return (
            bool(options.num_tslots or isinstance(options.evo_time, float)) and len(model.dims) < 4
        )
    sites = model.sites if is_always_on(model) else [s for gate in layer for s in gate.sites]
    return model.dim(sites) * 2 ** len(set(sites).difference(model.ancillas)) <= _MAX_LAYER


def needs_layer(given: Any, model: Model, options: Options) -> list[object] | None:
    """A gate on one or two qubits among ancillas, as a layer in which the other qubits wait."""
    gate, sites = given if is_layer([given]) else (given, model.qubits)
    sites = np.atleast_1d(sites).tolist()
    is_on_qubits = getattr(gate, "shape", None) == (2 ** len(sites),) * 2 and len(sites) <= 2
    return [(gate, sites)] if model.ancillas and is_on_qubits and not options.subsystem else None


def gates_for_state(model: Model, posed: PosedEnds, has_guess: bool) -> list[Gate] | None:
    """Among ancillas, a sweep's windows are native gates. None if it must be one joint pulse."""
    options = posed.options
    is_prescribed = options.partition or options.num_tslots or isinstance(options.evo_time, float)
    is_special = is_prescribed or options.subsystem or options.max_bond or options.purity_computer
    if options.strategy not in ("auto", "sweep") or is_special:
        return None
    if not (isinstance(posed.initial, State) and isinstance(posed.target, State)):
        return None
    if why_not_in_blocks(model, options, has_guess) or not is_turnable(model):
        return None
    is_excited = (abs(posed.initial.matrix((site,))[1:]).max() > 1e-9 for site in model.qubits)
    if any(is_excited) or (target := as_qubits(posed.target, model)) is None:
        return None
    edges = [tuple(map(model.qubits.index, edge)) for edge in edges_of(Parts(model))]
    return circuit_for(target, len(model.qubits), edges)


def needs_grape(
    model: Model,
    options: Options,
    has_guess: bool,
    has_library: bool,
    operations: Sequence[Gate | Barrier],
) -> bool:
    """It raises if the circuit can be designed neither way."""
    why = why_not_in_blocks(model, options, has_guess)
    if why and options.strategy in ("blocks", "native"):
        raise ValueError(
            f"strategy {options.strategy!r} cannot be used, since {why}. Give strategy='grape'."
        )
    kets = 2 ** len(model.qubits)
    if options.strategy == "grape" or why:
        if has_library:
            raise ValueError(
                "library keeps blocks, and this circuit is designed as one gate"
                f"{f', since {why}' if why else ''}. Leave library out."
            )
        remedy = f"It cannot be cut into blocks, since {why}." if why else "Leave strategy out."
        require_block_fits(model, model.sites, kets=kets, remedy=remedy)
        return True
    if options.strategy != "auto" or has_library or model.dim(model.sites) * kets > _MAX_ONE_GATE:
        return False
    is_timed = isinstance(options.evo_time, float) or options.num_tslots is not None
    needs_carriers = Scales(model, options.max_amps(model)).needs_carriers(model.sites)
    is_long = len(in_layers(merged(operations, 2))) > 1
    return (is_timed and (is_long or not is_always_on(model))) or has_strong_couplings(
        model, needs_carriers
    )
