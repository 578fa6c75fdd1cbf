"""Twins from a system's own richer model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._model.ensemble import Trajectory
from .._model.terms import Terms
from .._replay.extended import taller_replay
from .._replay.replay import Replay
from .._targets.choice import AnyEnds


def richer_twins(
    replay: Replay, generators: Sequence[Sequence[int]], c_ops: Sequence[Terms] | None
) -> tuple[Trajectory, ...]:
    """For each member. `generators` are the controls, the couplers that are on, and the
    switched."""
    ends = replay.ends
    assert ends.given.richer is not None
    richer = taller_replay(replay, ends.given.richer.dims).ends
    losses = None if c_ops is None else richer.options.c_ops
    controls, on, switched = generators
    twins = richer.members.trajectories(richer.sites, richer.starts, controls, on, switched, losses)
    frame = None if ends.is_open else _frame(ends, richer)
    return tuple(replace(own, given_shape=ends.start.shape, frame=frame) for own in twins)


def _frame(ends: AnyEnds, richer: AnyEnds) -> np.ndarray | None:
    """It takes each dressed state of the richer model to that of the same name in the system."""
    if not (ends.dressings or richer.dressings):
        return None
    count = len(ends.sites)
    levels = np.indices(ends.shape[:count]).reshape(count, -1)
    lowest = np.ravel_multi_index(tuple(levels), richer.shape[:count])
    own, other = (
        sparse.csr_array(
            one.dressings[0] if one.dressings else sparse.identity(one.model.dim(one.sites))
        )
        for one in (ends, richer)
    )
    return (own @ other[:, lowest].conj().T).toarray()
