"""What an optimisation needs in memory, checked before any is taken."""

from .._engine.exact import HISTORY_BYTES
from .._runtime import memory
from .model import Model
from .terms import Sites

_BYTES_PER_AMPLITUDE = 1200  # some forty kets, and the engine's table while it is built
_BYTES_PER_VARIABLE = 600  # mostly L-BFGS-B's history


def require_block_fits(model: Model, sites: Sites, members: int = 1) -> None:
    memory.fits(
        f"simulating {len(sites)} sites at once",
        members * (_BYTES_PER_AMPLITUDE * model.dim(sites) + HISTORY_BYTES),
        "Take fewer sites, or give switchable couplings as couplers and use strategy='sweep'.",
    )


def pulse_fits(num_tslots: int, num_controls: int) -> bool:
    return _BYTES_PER_VARIABLE * num_tslots * num_controls <= memory.limit()


def require_pulse_fits(num_tslots: int, num_controls: int) -> None:
    memory.fits(
        f"num_tslots = {num_tslots} for {num_controls} controls",
        _BYTES_PER_VARIABLE * num_tslots * max(num_controls, 1),
        "Take fewer slots and a longer dt.",
    )
