"""Gates, and targets on part of a register, as kets on the sites that take part."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import qutip

from .._inputs.convert import as_array, nearest_unitary, read_any_state, read_state
from .._inputs.operators import read_list
from .._inputs.options import Options
from .._model.ensemble import envelope
from .._model.limits import require_block_fits
from .._model.model import Model
from .._model.part import Parts
from .._model.terms import Sites, add, support
from .._runtime import checks
from .._states.network import State, product_factors
from .._states.states import Density, Ket, Observable, product_ket
from .._strategies.layout import Layout
from .._targets.choice import is_open_problem
from .members import PosedEnds

#: In a register this small every site takes part, since any of them may be of help.
_MAX_WHOLE = 64


def _layout(model: Model, options: Options) -> Layout:
    return Layout(envelope((model, *options.ensemble)))


def read_partial(
    name: str, given: object, initial: State | Density, model: Model, options: Options
) -> tuple[Ket | Density, Ket | Density]:
    """The initial state of the sites that take part, and the target of the subsystem."""
    listed = options.subsystem or ()
    target = read_any_state(name, given, [model.dims[s] for s in listed])
    axes = np.argsort(listed)
    aim: Ket | Density
    if isinstance(target, Density):
        aim = Density(target.tensor.transpose(*axes, *(axes + len(axes))), tuple(sorted(listed)))
    else:
        aim = Ket(target.as_ket().tensor.transpose(axes), tuple(sorted(listed)))
    if isinstance(initial, Density):
        return initial, aim
    sites = model.sites
    factors = product_factors(initial, len(model.dims))
    if factors is not None and model.dim(sites) > _MAX_WHOLE:
        sites = _taking_part(model, options, listed, is_open_problem(model, options, aim))
    require_block_fits(model, sites)
    start = product_ket([factors[s] for s in sites]) if factors else initial.as_ket().tensor
    others = {site: factors[site] for site in model.sites if factors and site not in sites}
    return Ket(start, sites, others or None), aim


def _taking_part(model: Model, options: Options, listed: Sites, is_open: bool) -> Sites:
    """All that can touch the `listed` sites: by the Hamiltonian, or by a loss that is followed."""
    if model.modulations or len(listed) == len(model.dims):
        return model.sites
    layout = _layout(model, options)
    systems = (model, *options.ensemble)
    jumps = (
        [*options.c_ops, *(jump for system in systems for jump in system.jumps)] if is_open else []
    )
    sites = layout.hull(listed)
    while reached := {s for c in map(support, jumps) if not c.isdisjoint(sites) for s in c} - set(
        sites
    ):
        sites = layout.hull((*sites, *reached))
    return sites


def read_observable(
    given: object, maximize: object, goal: float | None, model: Model, options: Options
) -> Observable:
    terms = add(read_list("observable", given, model))
    peak = max((abs(matrix).max() for matrix in terms.values()), default=0)
    if any(abs(matrix - matrix.conj().T).max() > 1e-12 * peak for matrix in terms.values()):
        raise ValueError("observable is not Hermitian. Give its Hermitian part, (A + A.dag()) / 2.")
    if not support(terms):
        raise ValueError("observable is a multiple of the identity, which no pulse changes.")
    return Observable(terms, checks.flag("maximize", maximize), read_goal(goal))


def read_goal(goal: float | None) -> float | None:
    if goal is not None and checks.reals("goal", goal).ndim:
        raise TypeError(f"goal must be one number, but got {checks.brief(goal)}.")
    return None if goal is None else float(goal)


def as_batch(states: Sequence[State | Density], sites: Sites) -> Ket | Density:
    """``sum_k |state_k>|k> / sqrt(K)``; or ``sum_k state_k |k><k| / K`` if one of them is mixed."""
    count = len(states)
    kets = [state.as_ket().tensor for state in states if not isinstance(state, Density)]
    if len(kets) == count:
        return Ket(np.stack(kets, axis=-1) / np.sqrt(count), sites)
    mixed = [s if isinstance(s, Density) else Density.of(s.as_ket().tensor, sites) for s in states]
    blocks = np.einsum("kij,kl->ikjl", [own.square for own in mixed], np.eye(count) / count)
    shape = (*mixed[0].shape, count)
    return Density(blocks.reshape(*shape, *shape), sites)


def _watched(model: Model, options: Options, listed: Sites) -> tuple[Sites, Sites | None]:
    """The sites that a gate drives, and its spectators."""
    if options.spectators is None:
        return _taking_part(model, options, listed, is_open_problem(model, options, None)), None
    whole = _layout(model, options)
    inner = Parts(model).of(listed).sites if model.ancillas else ()
    sites = Layout(whole.model.uncoupled).hull((*listed, *inner), whole.links(model.sites))
    if isinstance(options.spectators, str):
        return sites, whole.model.neighbours(sites)
    if shared := sorted(set(sites).intersection(options.spectators)):
        raise ValueError(
            f"spectators holds sites {shared}, which the gate must drive; leave them out."
        )
    return sites, tuple(sorted(options.spectators))


def read_gate(given: Any, model: Model, options: Options) -> PosedEnds:
    """The kets before and after the gate, each batch with a further axis."""
    listed = options.subsystem
    if isinstance(given, list | tuple) and len(given) == 2 and checks.is_sites(given[1]):
        if listed is not None:
            raise ValueError("gate names its own sites, so leave subsystem out.")
        listed = checks.sites("the sites of gate", given[1], len(model.dims))
        given = given[0]
    environment = dict(options.environment)
    listed = listed or tuple(site for site in model.qubits if site not in environment)
    if not set(listed).isdisjoint(model.ancillas):
        raise ValueError("gate acts on an ancilla, which holds no qubit. Name only qubits.")
    if not listed or not set(listed).isdisjoint(environment):
        raise ValueError("environment holds sites on which the gate acts. Leave those out of it.")
    taking_part, spectators = _watched(model, options, (*listed, *environment))
    sites = tuple(site for site in taking_part if site not in environment)
    dims = [model.dims[s] for s in listed]
    others = [s for s in sites if s not in listed]
    waiting = tuple(site for site in others if site not in model.ancillas)
    if isinstance(given, qutip.Qobj) and given.issuper:
        given = _as_unitary(given)
    is_pairs = isinstance(given, list | tuple)
    if not is_pairs and not isinstance(given, qutip.Qobj | np.ndarray):
        raise TypeError(
            "gate must be a unitary Qobj or array, (unitary, sites), or a list of (initial, "
            f"target) kets, but got {type(given).__name__}."
        )
    count = len(given) if is_pairs else max(given.shape, default=1)
    remedy = "A gate is not split, so it must act on a few sites."
    if spectators is None and model.neighbours(listed):
        remedy = "Always-on couplings tie its sites to the others: give spectators='neighbours'."
    count *= prod(columns.shape[1] for columns in environment.values())
    require_block_fits(model, taking_part, kets=count * 2 ** len(waiting), remedy=remedy)
    batches = _pairs(given, dims, options.fid_err_targ) if is_pairs else _columns(given, dims)

    def on_all_sites(batch: np.ndarray) -> Ket:
        for site in others:  # they must come through unchanged, as qubits
            kets = np.eye(model.dims[site], 2 if site in waiting else 1)
            batch = np.einsum("...k,lq->...lkq", batch, kets)
            batch = batch.reshape(*batch.shape[:-2], -1)
        batch = batch.transpose(*np.argsort([*listed, *others]), -1)
        return Ket(np.ascontiguousarray(batch) / np.linalg.norm(batch), sites)

    options = replace(options, subsystem=None, spectators=spectators)
    return PosedEnds(options, on_all_sites(batches[0]), on_all_sites(batches[1]), waiting)


def _lowest_levels(name: str, given: Any, dims: list[int]) -> list[int]:
    """How many levels of each site a ket or a gate speaks of."""
    own = checks.site_dims(given) if isinstance(given, qutip.Qobj) else [len(given)]
    size = prod(own)
    if size == prod(dims) and (not isinstance(given, qutip.Qobj) or checks.dims_fit(given, dims)):
        return dims
    levels = [round(size ** (1 / len(dims)))] * len(dims) if len(own) == 1 else own
    if len(levels) != len(dims) or prod(levels) != size or np.greater(levels, dims).any():
        raise ValueError(
            f"{name} has dims {checks.brief(own)}, which are not the lowest levels of sites with "
            f"{checks.brief(dims)}. Give a Qobj whose dims are the levels used of each site; "
            "to act on some sites only, give (gate, sites)."
        )
    return levels


def _padded(columns: np.ndarray, levels: list[int], dims: list[int]) -> np.ndarray:
    extra = [(0, full - used) for full, used in zip(dims, levels)]
    return np.pad(columns.reshape(*levels, -1), [*extra, (0, 0)])


def _as_unitary(gate: qutip.Qobj) -> qutip.Qobj:
    """The operator of a superoperator, up to its global phase."""
    kraus = [op for op in qutip.to_kraus(gate) if op.norm() > 1e-6] if gate.iscp else []
    if len(kraus) != 1:
        raise ValueError(
            "gate is a superoperator, and not that of one unitary. Give a unitary; for a map that "
            "loses information, give its states to optimize_cost."
        )
    return kraus[0]


def _columns(gate: qutip.Qobj | np.ndarray, dims: list[int]) -> list[np.ndarray]:
    matrix = as_array("gate", gate)
    is_square = matrix.ndim == 2 and len(matrix) == len(matrix.T) and getattr(gate, "isoper", True)
    matrix = nearest_unitary("gate", matrix if is_square else np.zeros((1, 1)))
    levels = _lowest_levels("gate", gate, dims)
    return [_padded(m, levels, dims) for m in (np.eye(len(matrix), dtype=complex), matrix)]


def _pairs(
    pairs: Sequence[Sequence[object]], dims: list[int], fid_err_targ: float
) -> list[np.ndarray]:
    def column(name: str, ket: object) -> np.ndarray:
        if not isinstance(ket, qutip.Qobj | np.ndarray) or not ket.shape:
            raise TypeError(
                f"{name} must be a ket, but got {checks.brief(ket)}. Give a matrix as a Qobj or a "
                "NumPy array, not as nested lists."
            )
        levels = _lowest_levels(name, ket, dims)
        return _padded(read_state(name, ket, levels).as_ket().tensor, levels, dims)

    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise TypeError(f"gate must list pairs (initial, target), but got {checks.brief(pairs)}.")
    batches = [
        np.concatenate([column(f"gate[{k}][{end}]", p[end]) for k, p in enumerate(pairs)], -1)
        for end in (0, 1)
    ]
    before, after = (np.linalg.qr(batch.reshape(-1, len(pairs))).R for batch in batches)
    if (best := (np.linalg.norm(after @ before.conj().T, "nuc") / len(pairs)) ** 2) < (
        1 - fid_err_targ
    ):
        raise ValueError(
            f"gate's targets do not overlap each other as its initial kets do, so no pulse passes "
            f"a fidelity of {best:.6f}. Make both sets orthonormal."
        )
    return batches


def is_gate(target: object) -> bool:
    """No state is a unitary matrix."""
    if isinstance(target, qutip.Qobj | np.ndarray) and len(set(target.shape)) == 1:
        is_matrix = len(target.shape) == 2 and target.shape[0] > 1
        return is_matrix and bool(qutip.Qobj(target).isunitary)
    return isinstance(target, list | tuple) and any(
        isinstance(x, qutip.Qobj | np.ndarray | list | tuple) for x in target
    )
