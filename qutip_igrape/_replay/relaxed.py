"""A pulse with losses: by the master equation, a circuit of channels, or an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._control.objective import Objective
from .._model import terms as _terms
from .._model.ensemble import Ensemble
from .._model.model import components
from .._model.terms import Sites, Terms
from .._states.network import State
from .._states.states import Density, product_ket
from .._targets.choice import AnyEnds
from .._targets.circuit import CircuitEnds
from .._targets.state import StateEnds
from .circuit import Circuit
from .evolved import COARSE
from .network_checks import EvolutionCheck
from .replay import Replay

#: The largest dimension, times a gate's kets, whose master equation is solved; and for a gate.
MAX_DIM = 256
_MAX_GATE = 1536
#: A level with less population than this is not part of a state.
_FILLED = 1e-9
_OTHER_WAY = "Use qutip.mcsolve on result.hamiltonian() instead."


@dataclass(frozen=True)
class Relaxed:
    fidelity: float
    leakage: float
    state: Density | None = None
    is_estimate: bool = False


class Relaxation:
    """Building it raises if there is no way to the figures. With `whole`, every site takes part."""

    def __init__(
        self, replay: Replay, c_ops: Sequence[Terms], pause: Callable[[], None], whole: bool = False
    ) -> None:
        self._replay = replay
        self._pause = pause
        model = replay.model
        self._c_ops = tuple(c_ops)
        own = replay.ends
        self.ends: AnyEnds = own
        self.is_whole = False
        if isinstance(own, CircuitEnds):
            return
        supports = list(map(_terms.support, (*c_ops, *model.jumps)))
        # A site that takes no part matters if a collapse operator ties it to one that does.
        groups = components(
            model.sites,
            [
                model.sites if whole and not own.spectators else own.sites,
                *supports,
                *own.model.idle,
            ],
        )
        (tied,) = (group for group in groups if own.sites[0] in group)
        self._apart = [g for g in groups if g != tied and replay.options.spectators is None]
        bystanders = tuple(sorted(set(tied).difference(own.sites)))
        self.ends = (
            own
            if own.is_open and not bystanders
            else replace(own, is_open=True, bystanders=bystanders)
        )
        limit = _MAX_GATE if own.batch else MAX_DIM
        self.is_whole = self.ends.size <= limit or (own.is_open and not bystanders)
        if self.is_whole:
            return
        if whole or not replay.bonds:
            raise ValueError(
                f"its master equation has dimension {self.ends.size:.6g}, and simulate takes up to "
                f"{limit}; or any sweep, with constant collapse operators. {_OTHER_WAY}"
            )
        self._played = replay.played_on(model, may_wait=replay.has_small_gates)
        widths = (self._played[0].touched_by(p.controls, ()) for p in self._played[1].pieces)
        is_narrow = max(map(model.dim, (*widths, *set(model.island_of.values())))) <= MAX_DIM
        has_waiting_couplings = model.without_diagonal_couplings is not model
        self._is_circuit = is_narrow and not has_waiting_couplings and replay.has_small_gates
        for index, sites in enumerate(supports):
            if len({model.island_of[s] if self._is_circuit else s for s in sites}) > 1:
                raise ValueError(
                    f"c_ops[{index}] joins several sites, but past dimension {MAX_DIM} each must "
                    "act on one. Give one for each site."
                )

    @cached_property
    def _tops(self) -> dict[int, int]:
        """For each site, the highest level that is no leakage: 1, or the highest that an end
        has."""
        replay = self._replay
        model = replay.model
        tops = dict.fromkeys(model.sites, 1)
        for state in (replay.initial, replay.ends.nearest(1.0, 0.0).target):
            if not isinstance(state, State | Density):
                continue
            for site in getattr(state, "sites", None) or model.sites:
                if model.dims[site] > 2:
                    is_filled = _populations(state, site) > _FILLED
                    tops[site] = int(model.levels(site)[:, is_filled].max(initial=tops[site]))
        return tops

    def final(self, start: np.ndarray | None = None) -> np.ndarray:
        members = Ensemble((self.ends.model,))
        return self._replay.finals(self.ends, members, self._c_ops, self._pause, start=start)[0]

    def read_out(self, final: np.ndarray, phases: np.ndarray) -> Density:
        """In the basis of the target, and after the virtual Z rotations."""
        ends = self.ends
        return Density(ends.readout(final[None], phases[list(ends.free)])[0], ends.sites)

    def members_error(self, phases: np.ndarray, cores: int) -> float:
        """Of the worst member, or the weighted mean. Each has the losses of its own device."""
        ends = self.ends
        finals = self._replay.finals(ends, ends.members, self._c_ops, self._pause, cores=cores)
        objective = Objective(ends.cost, 0, 0, ends.readout, ends.options.shares(len(finals)))
        return objective(finals, phases[list(ends.free)]).error

    def figures(
        self, phases: np.ndarray, closed: float, final: np.ndarray | None = None
    ) -> Relaxed:
        """`closed` is the fidelity with no losses, and `final` the state if it is known."""
        replay = self._replay
        ends = self.ends
        model = self._replay.model
        if self.is_whole:
            final = self.final() if final is None else final
            state = self.read_out(final, phases)
            read = state.tensor
            inside = _inside(ends, read, self._tops) * np.prod(
                [*map(self._stays_inside, self._apart)]
            )
            is_state = abs(state.square.trace()) > 0.5  # and no deviation matrix
            leakage = max(1 - inside, 0.0) if is_state else np.nan
            return Relaxed(1 - ends.cost(read)[0], leakage, state)
        if isinstance(ends, CircuitEnds):
            return Relaxed(closed * np.exp(-sum(self._mean_losses())), np.nan, None, True)
        if self._is_circuit:
            circuit = Circuit(*self._played, replay.networks[0], self._c_ops, pause=self._pause)
            inside = circuit.density((), levels=1 + max(self._tops.values())).real.item()
            return Relaxed(
                circuit.overlap(replay.networks[1]).fidelity(phases), max(1 - inside, 0.0)
            )
        run = EvolutionCheck(replay).evolved(model, COARSE, self._c_ops, self._pause)
        kept = (run.state.density(site).diagonal()[: 1 + top] for site, top in self._tops.items())
        inside = np.prod([populations.sum().real for populations in kept])
        return Relaxed(closed * self._kept(run.losses), max(1 - float(inside), 0.0), None, True)

    def _mean_losses(self) -> list[float]:
        """Of a circuit, to first order. Over all its inputs, the qubits are always fully mixed."""
        model = self._replay.model
        duration = self._replay.seen.dt * self._replay.seen.num_tslots
        losses = []
        for terms in self._c_ops:
            sites = sorted(_terms.support(terms))
            jump = _terms.on_support(terms, model.dims, sites).tocsr()
            levels = np.ix_(*(range(1 if site in model.ancillas else 2) for site in sites))
            filled = np.ravel_multi_index(levels, [model.dims[site] for site in sites]).ravel()
            rate = (jump.conj().T @ jump).diagonal()[filled].real.mean()
            losses.append(duration * (rate - abs(jump.diagonal()[filled].mean()) ** 2))
        return losses

    def _kept(self, losses: np.ndarray) -> float:
        """From each jump's loss to first order, the share of the fidelity that is left.

        Sites whose levels tell each other's, as in GHZ, are one qubit. With a loss D to decay and
        P to dephasing, that keeps ``(1 + exp(-2 D) + 2 exp(-D - 2 P)) / 4``.
        """
        target = self._replay.networks[1]
        tied = [bond for bond in target.weights if _tell_each_other(target.purified(bond))]
        groups = components(self._replay.model.sites, tied)
        group_of = {site: index for index, group in enumerate(groups) for site in group}
        decay = np.zeros(len(groups))
        dephasing = np.zeros(len(groups))
        for terms, loss in zip(self._c_ops, losses):
            for site in _terms.support(terms):
                (dephasing if _terms.is_diagonal(terms) else decay)[group_of[site]] += loss
        return float(np.prod((1 + np.exp(-2 * decay) + 2 * np.exp(-decay - 2 * dephasing)) / 4))

    def each_loss(self, phases: np.ndarray, closed: float) -> list[float]:
        """What each collapse operator takes on its own."""
        replay = self._replay
        if isinstance(self.ends, CircuitEnds):
            return [-closed * np.expm1(-loss) for loss in self._mean_losses()]
        if not (self.is_whole or self._is_circuit):
            run = EvolutionCheck(replay).evolved(replay.model, COARSE, self._c_ops, self._pause)
            return [closed * (1 - self._kept(own)) for own in np.diag(run.losses)]

        def kept(c_ops: Sequence[Terms]) -> float:
            return Relaxation(replay, c_ops, self._pause).figures(phases, closed).fidelity

        return [closed - kept([jump]) for jump in self._c_ops]

    def _stays_inside(self, sites: Sites) -> float:
        """The same for a group of sites that take no part."""
        replay = self._replay
        model = self._replay.model
        if all(model.dims[site] == 2 for site in sites):
            return 1.0
        if model.dim(sites) > MAX_DIM:
            return np.nan
        start = Density.of(product_ket([self.ends.resting(site) for site in sites]), sites)
        ends = StateEnds(model, replace(replay.options, basis="bare"), start, start, True)
        return _inside(
            ends, replay.finals(ends, Ensemble((model,)), self._c_ops, self._pause)[0], self._tops
        )


def _tell_each_other(pair: np.ndarray) -> bool:
    """Does the level of either of two sites fix the other's?"""
    is_filled = (abs(pair) ** 2).sum(axis=2) > 1e-6
    return is_filled.sum(axis=0).max() == is_filled.sum(axis=1).max() == 1


def _populations(state: State | Density, site: int) -> np.ndarray:
    if isinstance(state, Density):
        return abs(state.of_sites((site,)).diagonal())
    return (abs(state.matrix((site,))) ** 2).sum(axis=1)


def _inside(ends: AnyEnds, density: np.ndarray, tops: dict[int, int]) -> float:
    """The probability that no site, or mode of one, is above its top level."""
    populations = density.reshape(ends.size, -1).diagonal().real.reshape(ends.shape)
    kept = (ends.model.levels(site).max(axis=0) <= tops[site] for site in ends.sites)
    return float(populations[np.ix_(*kept)].sum())
