"""Exact figures of an assembled pulse: on the whole ket if that is small, and else as a circuit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .circuit import Circuit
from .contraction import TooDear
from .gauge import along
from .model import Model
from .network import Bond, Network, State
from .pulse import Pulse
from .register import Register
from .states import Ket
from .terms import Sites, Terms, support

_MAX_WHOLE = 2**12
#: The largest Hilbert space whose master equation is solved.
MAX_DIM = 256


@dataclass(frozen=True, eq=False)
class Replay:
    model: Model
    pulse: Pulse
    initial: State
    target: State
    bonds: tuple[Bond, ...] | None  # of a sweep, whose pieces are small

    @property
    def is_circuit(self) -> bool:
        return bool(self.bonds) and self.model.dim(self.model.sites) > _MAX_WHOLE

    @property
    def size(self) -> int:
        """Of the sites that take part, times the kets of a gate."""
        is_ket = isinstance(self.initial, Ket)
        return self.initial.as_ket().tensor.size if is_ket else self.model.dim(self.model.sites)

    def why_not_open(self, c_ops: Sequence[Terms]) -> str | None:
        """What keeps us from the exact fidelity under these collapse operators."""
        model, other_way = self.model, "Use qutip.mcsolve on result.hamiltonian() instead."
        if self.size <= MAX_DIM:
            return None
        widths = [
            joined
            for piece in self.pulse.pieces
            if (joined := model.touched_by(piece.controls, piece.couplers))
        ]
        if not self.bonds or max(map(model.dim, widths), default=0) > MAX_DIM:
            return (
                f"it is for {len(model.dims)} sites, and simulate takes dimensions up to "
                f"{MAX_DIM}, or any sweep whose windows are that small. {other_way}"
            )
        if model.loosened is not model:
            return (
                "always-on couplings do not commute with relaxation, so past dimension "
                f"{MAX_DIM} no circuit of small channels is exact. {other_way}"
            )
        for index, sites in enumerate(map(support, c_ops)):
            if len({model.island_of[site] for site in sites}) > 1:
                return (
                    f"c_ops[{index}] joins several sites, but past dimension {MAX_DIM} each must "
                    "act on one. Give one for each site."
                )
        return None

    @cached_property
    def networks(self) -> tuple[Network, Network]:
        initial, target = (
            state if isinstance(state, Network) else along(state, self.bonds or ())
            for state in (self.initial, self.target)
        )
        return initial, target

    def require_affordable(self) -> None:
        """On a tree, a contraction costs as much as a few windows. Loops can make it dear."""
        if not self.is_circuit:
            return
        initial, target = self.networks
        has_loops = len({*initial.weights, *target.weights}) >= len(self.model.dims)
        if has_loops or self.model.loosened is not self.model:
            try:
                Circuit(self.model, self.pulse, initial, sketch=True).fidelity(target)
            except TooDear as error:
                raise ValueError(f"the fidelity for target could not be checked: {error}") from None

    def fidelity(self, model: Model | None = None) -> float:
        """``|<target|U|initial>|^2``, on our own model or a perturbed one."""
        model, target = model or self.model, self.target
        if self.is_circuit:
            return Circuit(model, self.pulse, self.networks[0]).fidelity(self.networks[1])
        final = Register(model, self.initial.as_ket(), self.pulse.dt).play_all(self.pulse)
        if isinstance(target, Ket) and target.sites and not target.is_gate:
            kept = target.tensor.ravel().conj() @ final.matrix(target.sites)
        else:
            kept = np.vdot(target.as_ket().tensor, final.as_ket().tensor)
        return min(float(np.vdot(kept, kept).real), 1.0)

    def factor(self, sites: Sites) -> np.ndarray:
        """A matrix M such that ``M @ M.conj().T`` is the final state of these sites."""
        if self.is_circuit and len(sites) < len(self.model.dims):
            density = Circuit(self.model, self.pulse, self.networks[0]).density(sites)
            weights, vectors = np.linalg.eigh(density)
            return vectors * np.sqrt(np.maximum(weights, 0))
        register = Register(self.model, self.initial.as_ket(), self.pulse.dt)
        return register.play_all(self.pulse).matrix(sites)
