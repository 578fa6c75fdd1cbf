"""The cost of a member together with its twin, which has more levels."""

from dataclasses import dataclass

import numpy as np

from .flow import inner

#: The cost of a turned bond levels off here, or it would wall off the way from a random start.
_MAX_BOND_COST = 1e-2


@dataclass(frozen=True)
class Twins:
    """A twin's final state is cut to the levels as given, so it lacks what stayed above them."""

    #: What a cost must gain for each unit of lost population, so that losing all of it costs 1.
    loss_weight: float
    #: Later steps go on from the member's own state, so its twin must end there too.
    must_agree: bool
    is_open: bool
    #: In a sweep, many windows may each turn the same bond of the state by the same small angle.
    #: Such angles add up before they are squared, so they count this many times over.
    bond_weight: float = 0.0
    #: ``(M^+ M)^(-1/2)`` for each member's state M [sites, bond], which no pulse changes.
    whitening: np.ndarray | None = None

    def judged(
        self, finals: np.ndarray, values: np.ndarray, costates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each member, the worst and the mean of its parts; and the co-states of that mean.

        The parts are the member's cost, the twin's, and perhaps ``1 - |<member|twin>|^2``.
        """
        count = len(finals) // 2
        members = finals[:count]
        twins = finals[count:]
        parts = [values[:count], values[count:]]
        costates = costates.astype(complex)
        if self.loss_weight:
            by_population = self._by_population(twins)
            population = inner(by_population, twins).real.ravel() * (2 if self.is_open else 1)
            parts[1] = parts[1] + self.loss_weight * (1 - population)
            costates[count:] -= self.loss_weight * by_population
        if self.must_agree:
            distances, by_member, by_twin = self._distances(members, twins)
            parts.append(distances)
            costates[:count] += by_member
            costates[count:] += by_twin
        table = np.array(parts)
        return table.max(axis=0), table.sum(axis=0) / len(parts), costates / len(parts)

    def _distances(
        self, members: np.ndarray, twins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With their derivatives by the member and by the twin."""
        overlaps = inner(members, twins)
        shared = abs(overlaps) ** 2
        by_member = -overlaps.conj() * twins
        by_twin = -overlaps * members
        if self.whitening is None:
            return (1 - shared).ravel(), by_member, by_twin
        inside, inside_by_member, inside_by_twin = self._inside(members, twins, self.whitening)
        turned = self.bond_weight * (inside.reshape(shared.shape) - shared)
        damping = _MAX_BOND_COST / (_MAX_BOND_COST + abs(turned))
        slope = self.bond_weight * damping**2
        by_member = by_member + slope * (by_member + inside_by_member)
        by_twin = by_twin + slope * (by_twin + inside_by_twin)
        return (1 - shared + damping * turned).ravel(), by_member, by_twin

    @staticmethod
    def _inside(
        members: np.ndarray, twins: np.ndarray, whitening: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each twin's weight on its member's Schmidt vectors, and the two derivatives of that."""
        shape = (len(members), -1, whitening.shape[-1])
        vectors = members.reshape(shape) @ whitening
        columns = twins.reshape(shape)
        amplitudes = vectors.conj().swapaxes(1, 2) @ columns
        by_member = columns @ amplitudes.conj().swapaxes(1, 2) @ whitening
        by_twin = vectors @ amplitudes
        weights = (abs(amplitudes) ** 2).sum(axis=(1, 2))
        return weights, by_member.reshape(members.shape), by_twin.reshape(twins.shape)

    def _by_population(self, twins: np.ndarray) -> np.ndarray:
        """The derivative of a twin's norm or trace by its conjugate."""
        if not self.is_open:
            return twins
        identity = np.eye(round(twins[0].size ** 0.5))
        return identity.reshape(1, *twins.shape[1:]) / 2
