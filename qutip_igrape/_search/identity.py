"""Whether a checkpoint belongs to a problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._model.contraction import contract, tensors_of
from .._model.network import Network, State
from .._model.states import Ket, Train
from .._results import archive
from .._results.result import RECORDS
from .format1 import migrate
from .guess import Guess
from .problem import Problem


def identity_of(problem: Problem) -> tuple[str, tuple[float, ...]]:
    """A hash, but for the states: their last bits and their gauge differ from CPU to CPU."""
    states = problem.initial, problem.target
    return _hash(problem, ()), tuple(_signature(state, problem.model.dims) for state in states)


def belongs(problem: Problem, identity: Any, rounds: Sequence[Any]) -> bool:
    if not isinstance(identity, str):
        own, signatures = identity_of(problem)
        return own == identity[0] and np.allclose(signatures, identity[1], rtol=1e-8, atol=0)
    if identity == _hash(problem, (problem.initial, problem.target)):
        return True
    # Format 1 hashed the states' bits too. From another CPU, its rounds must speak for themselves.
    options = problem.options
    may_differ = isinstance(problem.target, Train) and not (
        options.bandwidth or options.max_magnitude
    )
    return may_differ and bool(rounds) and migrate(problem, rounds)[1]


def _hash(problem: Problem, states: tuple[State, ...]) -> str:
    options = replace(problem.options, seed=None)
    guess = problem.guess and replace(problem.guess, steps=())  # their wall times differ by run
    return archive.fingerprint((problem.model, *states, options, guess), RECORDS | {"Guess": Guess})


def _signature(state: State, dims: Sequence[int]) -> float:
    """The size of the overlap with a fixed state that is like no other."""

    def probe(size: int, site: int = 0) -> np.ndarray:
        count = np.sqrt(np.arange(size) + 2 + site / np.pi)
        return (1 + np.sin(7 * count) / 3) * np.exp(11j * count)

    if isinstance(state, Ket):
        return float(abs(state.tensor.ravel() @ probe(state.tensor.size)))
    factors = [probe(levels, site) for site, levels in enumerate(dims)]
    if isinstance(state, Network):
        bras = [(factor, (site,)) for site, factor in enumerate(factors)]
        return float(abs(contract([*bras, *tensors_of(state, range(len(dims)), "bond", False)])))
    carry, log_size = np.ones(1), 0.0
    for site, tensor in zip(state.order, state.tensors):
        carry = factors[site] @ np.tensordot(carry, tensor, 1)
        carry, log_size = carry / (size := np.linalg.norm(carry)), log_size + np.log(size)
    return float(log_size)
