"""What an optimisation needs in memory, checked before any is taken."""

from .._engine.exact import HISTORY_BYTES
from .._runtime import memory
from .model import Model
from .terms import Sites

#: Measured peaks, for each amplitude: while a member's table is built, and for as long as it lives.
_BUILDING_BYTES = 300
_MEMBER_BYTES = 450
_SAMPLE_BYTES = 110  # for each amplitude and sample of a running cost
#: The largest dimension that is optimised under the master equation.
MAX_OPEN = 1024
_BYTES_PER_VARIABLE = 600  # mostly L-BFGS-B's history


def require_block_fits(
    model: Model,
    sites: Sites,
    members: int = 1,
    kets: int = 1,
    samples: int = 0,
    remedy: str = "Take fewer sites, or fewer levels.",
) -> None:
    per_amplitude = _BUILDING_BYTES + members * (_MEMBER_BYTES + _SAMPLE_BYTES * samples)
    memory.fits(
        f"simulating {len(sites)} sites at once"
        + (f" for {members} members" if members > 1 else ""),
        per_amplitude * kets * model.dim(sites) + HISTORY_BYTES,
        remedy,
    )


def require_open_fits(size: int) -> None:
    """`size` is the dimension of the sites that take part, times the kets of a gate."""
    if size > MAX_OPEN:
        raise ValueError(
            f"master_equation, which a mixed state implies too, takes dimensions up to {MAX_OPEN} "
            f"(times the kets of a gate), but this is {size:.6g}. Take fewer sites or levels; with "
            "pure states, c_ops alone lowers the loss on any register."
        )


def pulse_fits(num_tslots: int, num_controls: int) -> bool:
    return _BYTES_PER_VARIABLE * num_tslots * num_controls <= memory.limit()


def require_pulse_fits(num_tslots: int, num_controls: int) -> None:
    memory.fits(
        f"num_tslots = {num_tslots} for {num_controls} controls",
        _BYTES_PER_VARIABLE * num_tslots * max(num_controls, 1),
        "Take fewer slots and a longer dt.",
    )
