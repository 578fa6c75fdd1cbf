"""The guide: a local cost with a slope everywhere, for targets that a random start never meets.

Shell k of a site holds the states that k applications of its controls first reach from home; the
drift steps in where they run out. The guide is the mean shell number. On a qubit, that is the
probability of being away from home.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg

from .._engine.costs import SiteSum
from .._model.model import Block

_WEIGHT = 4
#: Smaller blocks have no plateau to be guided off.
_MIN_SITES = 3
_MIN_LEVELS = 5
_MAX_LEVELS = 1024


def guide_for(block: Block, home: Mapping[int, np.ndarray], ket: np.ndarray) -> SiteSum | None:
    """For a `ket` whose sites, numbered as in the block, are to reach `home`."""
    levels = max(map(len, home.values()), default=0)
    if (len(home) < _MIN_SITES and levels < _MIN_LEVELS) or levels > _MAX_LEVELS:
        return None
    diagonal = np.zeros([1] * ket.ndim)
    others = {}
    for site, state in home.items():
        if len(state) == 2:
            counter = np.eye(2) - np.outer(state, state.conj())
        else:
            drives = [terms[site,].toarray() for terms in block.controls if (site,) in terms]
            drift = [block.drift[site,].toarray()] if (site,) in block.drift else []
            counter = shell_number(state, drives, drift)
        if abs(counter - np.diag(counter.diagonal())).max() < 1e-12:
            shape = [-1 if axis == site else 1 for axis in range(ket.ndim)]
            diagonal = diagonal + counter.diagonal().real.reshape(shape)
        else:
            others[site] = counter
    scale = _WEIGHT / max(len(home), SiteSum(diagonal, others)(ket)[0])
    return SiteSum(scale * diagonal, {site: scale * counter for site, counter in others.items()})


def shell_number(
    home: np.ndarray, drives: Sequence[np.ndarray], drift: Sequence[np.ndarray]
) -> np.ndarray:
    drives, drift = ([op / np.linalg.norm(op, 2) for op in ops] for ops in (drives, drift))
    reached = shell = home[:, None]
    counter = np.zeros((len(home),) * 2, complex)
    while reached.shape[1] < len(home):
        counter += np.eye(len(home)) - reached @ reached.conj().T
        shell = _beyond(reached, [op @ shell for op in drives])
        if not shell.size:
            shell = _beyond(reached, [op @ reached for op in drift])
        if not shell.size:
            break
        reached = np.hstack([reached, shell])
    return counter


def _beyond(reached: np.ndarray, images: list[np.ndarray]) -> np.ndarray:
    """An orthonormal basis of what the images add to the span of `reached`."""
    new = np.hstack([0 * reached[:, :1], *images])
    for _ in range(2):  # once more, against rounding
        new = new - reached @ (reached.conj().T @ new)
    left, values, _ = scipy.linalg.svd(new, full_matrices=False)
    return left[:, values > 1e-7]
