"""What a circuit in blocks needs of a system and of the options."""

from .._inputs.options import Options
from .._model.model import Model
from .._runtime import checks
from .._targets import support
from .workshop import is_always_on

NOUN = "a circuit"
STRATEGIES = ("auto", "blocks", "native", "grape")
_ON_ALL = "A circuit is on all of the system's qubits; leave that out."
REFUSALS = dict.fromkeys(("subsystem", "spectators", "environment"), _ON_ALL)
REFUSALS |= {"max_bond": support.ON_THE_KET}


def require_supported(model: Model, options: Options) -> None:
    checks.choice("the strategy of a circuit", options.strategy, STRATEGIES)
    support.require_supported(NOUN, REFUSALS, model, options)
    if (
        options.partition is not None
        or options.purity_computer
        or isinstance(options.num_tslots, tuple)
    ):
        raise ValueError(
            "partition, a list for num_tslots and a fid_computer for the purity are for the steps "
            "of a state. Leave them out."
        )


def why_not_in_blocks(model: Model, options: Options, has_guess: bool) -> str | None:
    """What keeps a circuit from being cut into blocks, if anything does."""
    is_open = options.master_equation or any(own.jumps for own in (model, *options.ensemble))
    shared = (
        len(sites) > 1 and all(len(key) < 2 for key in terms)
        for terms, sites in zip(model.controls, model.control_index.supports)
    )
    undriven = (not model.control_index.within([site]) for site in model.qubits)
    has_own_search = options.optimizer or options.overlap_computer or options.max_iter
    reasons = {
        "it follows the master equation": is_open,
        "the system depends on time": model.modulations,
        "a shape or init_amps describes the whole pulse": options.shape or has_guess,
        "several qubits share a drive": any(shared),
        "a qubit has no control of its own": any(undriven),
        "an always-on term joins three or more sites": any(len(key) > 2 for key in model.idle),
        "layers under always-on couplings take no optimizer, fid_computer, max_iter or penalty": (
            is_always_on(model) and (has_own_search or options.penalties or options.power_penalty)
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def has_strong_couplings(model: Model, needs_carriers: bool) -> bool:
    """Do the always-on couplings themselves entangle, so that no qubit can simply wait?"""
    return is_always_on(model) and not (needs_carriers or model.couplers or model.ancillas)
