"""A chain's evolution on a matrix product state, and the gradient of an overlap or an expectation.

Strang's splitting: ``U = C_n D ... D C_1 D C_0``. Each C turns every site exactly by its own terms
and the controls, and the first and the last are half as long as the others. D is a step of all the
couplings, as a matrix product operator. Every other D has its factors in reverse, which makes two
of them symmetric.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from . import chain_kernels as kernels
from . import mpo
from .packed import PackedState, packed_operators, scratch_for
from .parallel import side_by_side
from .table import aligned_zeros

#: Sites times bonds cubed, over the steps in one call of a kernel: a few hundredths of a second.
_WORK_PER_CALL = 5e6
_NO_PATH = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Chain:
    """On so many even steps. All sites are padded to one number of levels."""

    steps: int  # an even number
    couplings: tuple[mpo.Operator, mpo.Operator]  # the two forms of D
    kinds: np.ndarray  # [site]: sites of one kind have the same terms of their own
    fields: np.ndarray  # [kind, row, column]
    controls: np.ndarray  # [control, kind, row, column]

    @cached_property
    def forwards(self) -> tuple[np.ndarray, np.ndarray]:
        return packed_operators(self.couplings)

    @cached_property
    def backwards(self) -> tuple[np.ndarray, np.ndarray]:
        operators, links = self.forwards
        return np.ascontiguousarray(operators[::-1].conj().swapaxes(4, 5)), links[::-1].copy()


def _overlaps(taus: np.ndarray, edges: np.ndarray) -> sparse.csr_array:
    """[turn, segment]: the time that they share."""
    ends = np.minimum(np.cumsum(taus), edges[-1])
    cuts = np.union1d(ends, edges)
    middles = (cuts[1:] + cuts[:-1]) / 2
    segments = np.minimum(np.searchsorted(ends, middles), len(taus) - 1)
    turns = np.clip(np.searchsorted(edges, middles) - 1, 0, len(edges) - 2)
    return sparse.csr_array((np.diff(cuts), (turns, segments)), (len(edges) - 1, len(taus)))


class ChainRun:
    """One pulse. Each turn has its mean amplitudes."""

    def __init__(
        self, chain: Chain, amps: np.ndarray, taus: np.ndarray, pause: Callable[[], None]
    ) -> None:
        self._chain = chain
        self._pause = pause
        edges = np.clip((np.arange(chain.steps + 2) - 0.5) / chain.steps, 0, 1) * taus.sum()
        self._times = _overlaps(taus, edges)
        angles = np.tensordot(self._times @ amps, chain.controls, 1)
        angles += np.multiply.outer(np.diff(edges), chain.fields)
        self._angles, self._vectors = np.linalg.eigh(angles)
        phases = np.exp(-1j * self._angles)[..., None, :]
        self.turns = len(phases)
        self._turns = self._vectors * phases @ self._vectors.conj().swapaxes(-1, -2)

    def _parts(self, form: kernels.Form) -> list[tuple[int, int]]:
        count = self.turns
        per_call = math.ceil(_WORK_PER_CALL / (form.sites * form.bond**3))
        return list(pairwise([*range(0, count, per_call), count]))

    def states(
        self,
        start: PackedState,
        parts: Sequence[tuple[int, int]],
        is_forwards: bool = True,
        path: np.ndarray = _NO_PATH,
    ) -> Iterator[PackedState]:
        """One state, as it is after each of these stretches of turns."""
        chain = self._chain
        operators, links = chain.forwards if is_forwards else chain.backwards
        turns = self._turns if is_forwards else self._turns[::-1].conj().swapaxes(-1, -2)
        kinds = np.stack([chain.kinds, chain.kinds[::-1]])
        route = kernels.Route(np.ascontiguousarray(turns), kinds, operators, links, is_forwards)
        scratch = scratch_for(start.form, links.max())
        state = start.copy()
        for first, stop in parts:
            self._pause()
            now = (state.canonical, state.image, int(state.is_mirrored))
            kernels.travel(state.form, scratch, route, *now, path, first, stop)
            sweeps = min(stop, chain.steps) - min(first, chain.steps)
            state.is_mirrored ^= sweeps % 2 == 1
            yield state

    def final(
        self, start: PackedState, is_forwards: bool = True, path: np.ndarray = _NO_PATH
    ) -> PackedState:
        *_, last = self.states(start, self._parts(start.form), is_forwards, path)
        return last

    def logarithmic_slopes(
        self, form: kernels.Form, kets: np.ndarray, bras: np.ndarray, cores: int
    ) -> np.ndarray:
        """[segment, control]: ``d log <aim|U|start>``, from the paths of the two.

        ``dC C^+ = -1j * mean_x(exp(-1j x h) dh exp(1j x h))`` for ``C = exp(-1j h)``, and x from 0
        to 1.
        """
        elements = np.zeros_like(self._turns)

        def fill(first: int, stop: int) -> None:
            self._pause()
            work = aligned_zeros(2 * form.sites * form.tensor + form.matrix)
            kinds = self._chain.kinds
            kernels.all_transitions(form, kets, bras, kinds, work, elements, first, stop)

        side_by_side([partial(fill, *part) for part in self._parts(form)], cores)
        vectors = self._vectors
        gaps = self._angles[..., :, None] - self._angles[..., None, :]
        means = np.exp(-0.5j * gaps) * np.sinc(gaps / (2 * np.pi))
        weights = means * (vectors.swapaxes(-1, -2) @ elements @ vectors.conj())
        by_field = vectors.conj() @ weights @ vectors.swapaxes(-1, -2)
        by_turn = -1j * np.tensordot(by_field, self._chain.controls, ((1, 2, 3),) * 2)
        return self._times.T @ by_turn


@dataclass(frozen=True, eq=False)
class ChainObservable:
    """The error is ``<operator> + constant``, which lies between 0 and 1."""

    operator: mpo.Operator
    constant: float
    spread: float  # roughly its standard deviation, where its terms are independent


#: What a final state is judged by.
ChainAim = PackedState | ChainObservable


def error_of(aim: ChainAim, final: PackedState) -> float:
    if isinstance(aim, PackedState):
        return 1 - final.fidelity(aim)
    return mpo.expectation(aim.operator, final.tensors()) + aim.constant


class ChainPropagator:
    """To the search, the final state is the ket ``[sqrt(1 - error), sqrt(error)]``.

    For a target state that error is ``1 - fidelity**(1 / sites)``, since a long chain's fidelity
    can be far too small to take from 1.
    """

    #: How far the two bras of an observable lie from the final state.
    _NUDGE = 0.1

    def __init__(
        self, chain: Chain, start: PackedState, aim: ChainAim, pause: Callable[[], None], cores: int
    ) -> None:
        self._chain = chain
        self._start = start
        self._aim = aim
        self._pause = pause
        self._cores = cores

    @cached_property
    def _paths(self) -> list[np.ndarray]:
        """That of the state, and that of each bra."""
        size = (self._chain.steps + 1) * len(self._start.image)
        return [aligned_zeros(size) for _ in range(2 if isinstance(self._aim, PackedState) else 3)]

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, for_gradient: bool = False
    ) -> np.ndarray:
        self._run = run = ChainRun(self._chain, amps, taus, self._pause)
        calls = [
            partial(run.final, self._start, True, self._paths[0] if for_gradient else _NO_PATH)
        ]
        if for_gradient and isinstance(self._aim, PackedState):
            calls.append(partial(run.final, self._aim, False, self._paths[1]))
        self._final = side_by_side(calls, self._cores)[0]
        if isinstance(self._aim, PackedState):
            error = 1 - self._final.fidelity(self._aim) ** (1 / self._start.form.sites)
        else:
            error = error_of(self._aim, self._final)
        self._error = min(max(error, 0.0), 1 - 1e-15)
        return np.sqrt([1 - self._error + 0j, self._error])

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        kept = 1 - self._error
        if isinstance(self._aim, PackedState):
            by_error = -2 * kept * self._slopes(self._paths[1]).real / self._start.form.sites
        else:
            by_error = self._expectation_gradient(self._aim)
        return -costate[0].real * by_error / math.sqrt(kept)

    def _slopes(self, bras: np.ndarray) -> np.ndarray:
        return self._run.logarithmic_slopes(self._start.form, self._paths[0], bras, self._cores)

    def _expectation_gradient(self, aim: ChainObservable) -> np.ndarray:
        """The co-state ``(O - <O>)|psi>`` needs a larger bond than psi. But it is the difference of
        the two states ``(1 +- size * (O - <O>))|psi>``, which do not."""
        size = self._NUDGE / aim.spread
        mean = self._error - aim.constant

        def back(factor: float, path: np.ndarray) -> None:
            bra = self._final.times(mpo.plus_identity(aim.operator, factor, 1 - factor * mean))
            self._run.final(bra, False, path)

        _, up, down = self._paths
        side_by_side([partial(back, size, up), partial(back, -size, down)], self._cores)
        return (self._slopes(up) - self._slopes(down)).real / size
