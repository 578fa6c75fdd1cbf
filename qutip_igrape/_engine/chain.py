"""A chain's evolution on a matrix product state, and the gradient of its overlap with an aim.

Strang's splitting: ``U = D(tau / 2) C_n D(tau) ... D(tau) C_1 D(tau / 2)``. Each C is the controls'
exact turn of every site. D is the drift, as one gate on each window of neighbouring sites. Its
sweeps alternate in direction, which makes two of them symmetric.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from . import chain_kernels as kernels
from .parallel import side_by_side


@dataclass(frozen=True, eq=False)
class Chain:
    """All sites are padded to one number of levels."""

    width: int  # of a window, in sites
    drift: np.ndarray  # [window, row, column], with one row if it is diagonal
    controls: np.ndarray  # [control, site, row, column]

    def gates(self, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """Of D(tau), for the chain as it is and for its mirror image."""
        if self.drift.shape[1] == 1:
            gates = np.exp(-1j * tau * self.drift)
        else:
            energies, vectors = np.linalg.eigh(self.drift)
            phases = np.exp(-1j * tau * energies)[:, None]
            gates = vectors * phases @ vectors.conj().swapaxes(1, 2)
        levels = self.controls.shape[-1]
        order = np.arange(levels**self.width).reshape([levels] * self.width).T.ravel()
        rows = order if gates.shape[1] > 1 else [0]
        return gates, np.ascontiguousarray(gates[::-1][:, rows][:, :, order])


def mirrored(tensors: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(tensors[::-1].swapaxes(1, 3))


def _averaging(taus: np.ndarray, steps: int) -> sparse.csr_array:
    """[step, segment]: the share of each of so many even steps that each segment fills."""
    ends = np.cumsum(taus) * (steps / taus.sum())
    edges = np.union1d(np.minimum(ends, steps), np.arange(steps + 1))
    middles = (edges[1:] + edges[:-1]) / 2
    segments = np.minimum(np.searchsorted(ends, middles), len(taus) - 1)
    places = np.minimum(middles.astype(int), steps - 1), segments
    return sparse.csr_array((np.diff(edges), places), (steps, len(taus)))


class ChainRun:
    """One pulse, on even steps that each have its mean amplitudes."""

    def __init__(
        self,
        chain: Chain,
        amps: np.ndarray,
        taus: np.ndarray,
        steps: int,
        pause: Callable[[], None],
    ) -> None:
        self._chain = chain
        self._pause = pause
        self._tau = taus.sum() / steps
        self._averaging = _averaging(taus, steps)
        fields = np.tensordot(self._averaging @ amps, chain.controls, 1)
        self._energies, self._vectors = np.linalg.eigh(fields)
        self.dropped = 0.0  # the Schmidt weight, over the last path forwards

    @cached_property
    def _turns(self) -> np.ndarray:
        phases = np.exp(-1j * self._tau * self._energies)[..., None, :]
        return self._vectors * phases @ self._vectors.conj().swapaxes(-1, -2)

    def path(self, start: np.ndarray, sign: int = 1) -> Iterator[np.ndarray]:
        """The state at the end of each C, in the order of travel; and then the final state.

        `start` is right-canonical. Backwards, each sweep undoes the one that went forwards.
        """
        chain = self._chain
        steps = len(self._turns)
        half = chain.gates(sign * self._tau / 2)
        whole = chain.gates(sign * self._tau)
        state = start.copy()
        is_mirrored = sign < 0 and steps % 2 == 0
        if is_mirrored:  # an idle sweep makes it canonical from the other side
            kernels.sweep(state, chain.gates(0.0)[0], chain.width)
            state = mirrored(state)
        dropped = 0.0
        for step in range(steps + 1):
            self._pause()
            gates = half if step in (0, steps) else whole
            dropped += kernels.sweep(state, gates[is_mirrored], chain.width)
            state = mirrored(state)
            is_mirrored = not is_mirrored
            before = state
            if step < steps:
                turns = (
                    self._turns[step] if sign > 0 else self._turns[-1 - step].conj().swapaxes(1, 2)
                )
                state = kernels.turn(
                    state, np.ascontiguousarray(turns[:: -1 if is_mirrored else 1])
                )
            shown = state if sign > 0 else before
            yield mirrored(shown) if is_mirrored else shown.copy()
        if sign > 0:
            self.dropped = dropped

    def final(self, start: np.ndarray) -> np.ndarray:
        for state in self.path(start):
            last = state
        return last

    def logarithmic_slopes(
        self, kets: list[np.ndarray], bras: list[np.ndarray], cores: int
    ) -> np.ndarray:
        """[segment, control]: ``d log <aim|U|start>``, from both paths in the order of time.

        ``dC C^+ = -1j * tau * mean_x(exp(-1j x h tau) dh exp(1j x h tau))``, for x from 0 to 1.
        """

        def relative(part: np.ndarray) -> list[np.ndarray]:
            pairs = (kernels.transitions(bras[step], kets[step]) for step in part)
            return [elements / (overlap or 1.0) for overlap, elements in pairs]

        parts = np.array_split(np.arange(len(self._turns)), cores)
        found = side_by_side([partial(relative, part) for part in parts], cores)
        elements = np.array([own for part in found for own in part])
        vectors = self._vectors
        angles = self._tau * (self._energies[..., :, None] - self._energies[..., None, :])
        means = np.exp(-0.5j * angles) * np.sinc(angles / (2 * np.pi))
        weights = means * (vectors.swapaxes(-1, -2) @ elements @ vectors.conj())
        by_field = vectors.conj() @ weights @ vectors.swapaxes(-1, -2)
        by_step = -1j * self._tau * np.tensordot(by_field, self._chain.controls, ((1, 2, 3),) * 2)
        return self._averaging.T @ by_step


class ChainPropagator:
    """To the search, the final state is a ket of two amplitudes: along the aim, and off it."""

    def __init__(
        self,
        chain: Chain,
        start: np.ndarray,
        aim: np.ndarray,
        steps: int,
        pause: Callable[[], None],
        cores: int,
    ) -> None:
        self._chain = chain
        self._start = start
        self._aim = aim
        self._steps = steps
        self._pause = pause
        self._cores = cores

    @property
    def dropped(self) -> float:
        return self._run.dropped

    def propagate(
        self, ket: np.ndarray, amps: np.ndarray, taus: np.ndarray, for_gradient: bool = False
    ) -> np.ndarray:
        run = ChainRun(self._chain, amps, taus, self._steps, self._pause)
        self._run = run
        self._paths: list[list[np.ndarray]] = []  # frees the last ones first
        if for_gradient:
            ways = [run.path(self._start), run.path(self._aim, -1)]
            self._paths = side_by_side([partial(list, way) for way in ways], self._cores)
        final = self._paths[0][-1] if for_gradient else run.final(self._start)
        self._overlap = kernels.transitions(self._aim, final)[0]
        return np.array([self._overlap, np.sqrt(max(1 - abs(self._overlap) ** 2, 0.0))])

    def gradient(self, costate: np.ndarray) -> np.ndarray:
        kets, bras = self._paths
        slopes = self._run.logarithmic_slopes(kets, bras[-2::-1], self._cores)
        return 2 * (np.conj(costate[0]) * self._overlap * slopes).real
