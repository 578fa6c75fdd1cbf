"""Checks on plain arguments. Each returns the value in the form that the rest relies on."""

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import accumulate
from numbers import Integral, Real
from operator import mul
from typing import Any, ParamSpec, TypeGuard, TypeVar

import numpy as np
import qutip
from scipy import sparse

_P = ParamSpec("_P")
_R = TypeVar("_R")


def integer(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    return int(value)


def positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, but got {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, but got {value}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


def reals(name: str, value: Any, *, finite: bool = True) -> np.ndarray:
    """A float array that is our own copy."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; make it rectangular.") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers only, but got {brief(value)}.")
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise ValueError(f"{name} holds NaN or infinity; give finite numbers.")
    return array.astype(float)


def finite(name: str, array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; check the numbers it came from.")
    return array


def is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def edges(name: str, value: object, may_skip: bool = False) -> tuple[list[tuple[int, int]], int]:
    """Distinct pairs, each with its lower site first; and the number of sites.

    A site with no edge must be meant: as one of a graph's nodes, or because the caller `may_skip`.
    """
    nodes = getattr(value, "nodes", ())
    value = getattr(value, "edges", value)  # as a graph of NetworkX has
    listed = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
    if not listed or not all(is_sequence(pair) and len(pair) == 2 for pair in listed):
        raise TypeError(
            f"{name} must list pairs of sites, such as [(0, 1)], but got {brief(value)}."
        )
    pairs = [sorted(integer(f"each site in {name}", s, 0) for s in pair) for pair in listed]
    for a, b in pairs:
        if a == b:
            raise ValueError(f"{name} joins site {a} to itself; leave that pair out.")
    if (count := max(b for _, b in pairs) + 1) > 100 * len(pairs) + 1000:
        raise ValueError(f"{name} names site {count - 1}, but few others. Number them from 0.")
    count = max([count, *(integer(f"each node of {name}", node, 0) + 1 for node in nodes)])
    if not may_skip and (unnamed := sorted(set(range(count)).difference(nodes, *pairs))):
        raise ValueError(
            f"{name} leaves sites {brief(unnamed)} with no edge. Number the sites from 0 with no "
            "gaps; if those sites are there, give a NetworkX graph that has them as nodes."
        )
    return list(dict.fromkeys((a, b) for a, b in pairs)), count


def is_sites(value: object) -> bool:
    return all(isinstance(site, Integral) for site in (value if is_sequence(value) else [value]))


def names(name: str, value: object, count: int) -> tuple[str, ...]:
    """One distinct piece of text for each of `count` things, or none at all."""
    if value is None:
        return ()
    if not is_sequence(value) or len(value) != count or len(set(map(str, value))) < count:
        raise ValueError(f"{name} must list {count} distinct names, but got {brief(value)}.")
    return tuple(text(f"each of {name}", entry) for entry in value)


def text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.isprintable():
        raise TypeError(f"{name} must be one line of text, but got {brief(value)}.")
    return str(value)


def sites(name: str, value: object, num_sites: int) -> tuple[int, ...]:
    """Distinct site numbers, in the order given."""
    listed = value if is_sequence(value) or isinstance(value, set | frozenset) else [value]
    found = tuple(integer(f"each site in {name}", site, 0) for site in listed)
    if not found or max(found) >= num_sites or len(set(found)) < len(found):
        raise ValueError(
            f"{name} must list distinct sites from 0 to {num_sites - 1}, but got {list(found)}."
        )
    return found


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} cannot be {value!r}. {suggestion(str(value), allowed)}")
    return value


def suggestion(word: str, allowed: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(allowed), 1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Choose from: {', '.join(allowed)}."


def spelling(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Answer a misspelt keyword with the nearest real one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for name in kwargs.keys() - known:
            raise TypeError(f"there is no option {name!r}. {suggestion(name, known)}")
        return function(*args, **kwargs)

    return checked


def brief(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def dims_fit(qobj: qutip.Qobj, dims: Sequence[int]) -> bool:
    """Are a Qobj's factors these sites, or parts of them? A single factor fits any."""
    given = site_dims(qobj)
    edges = set(accumulate(given, mul))
    return math.prod(given) == math.prod(dims) and (
        len(given) == 1 or edges >= set(accumulate(dims, mul))
    )


def site_dims(qobj: qutip.Qobj) -> list[int]:
    """A space with restricted excitations is no product of its modes, so it is one site."""
    return qobj.dims[0] if math.prod(qobj.dims[0]) == qobj.shape[0] else [qobj.shape[0]]
