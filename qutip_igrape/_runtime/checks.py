"""Checks on plain arguments. Each returns the value in the form that the rest relies on."""

import difflib
import functools
import inspect
import math
import os
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")
_ASSUMED_MEMORY = 16 * 2**30


def integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, but got {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, but got {value}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


def reals(name: str, value: Any, *, finite: bool = True) -> np.ndarray:
    """A float array that is our own copy."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; make it rectangular.") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers only, but got {brief(value)}.")
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise ValueError(f"{name} holds NaN or infinity; give finite numbers.")
    return array.astype(float)


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def sites(name: str, value: Any, num_sites: int) -> tuple[int, ...]:
    """Distinct site numbers, in the order given."""
    listed = value if is_sequence(value) or isinstance(value, set | frozenset) else [value]
    found = tuple(integer(f"each site in {name}", site, 0) for site in listed)
    if not found or max(found) >= num_sites or len(set(found)) < len(found):
        raise ValueError(
            f"{name} must list distinct sites from 0 to {num_sites - 1}, but got {list(found)}."
        )
    return found


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} cannot be {value!r}. {_suggestion(str(value), allowed)}")
    return value


def _suggestion(word: str, allowed: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(allowed), 1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Choose from: {', '.join(allowed)}."


def spelling(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Answer a misspelt keyword with the nearest real one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for name in kwargs.keys() - known:
            raise TypeError(f"there is no option {name!r}. {_suggestion(name, known)}")
        return function(*args, **kwargs)

    return checked


def brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


@functools.cache
def memory_limit() -> int:
    """Half of the machine's, or the container's, memory."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        total = _ASSUMED_MEMORY
    quota = Path("/sys/fs/cgroup/memory.max")
    if quota.is_file() and quota.read_text().strip().isdigit():
        total = min(total, int(quota.read_text()))
    return total // 2


def fits(what: str, num_bytes: int, remedy: str) -> None:
    """Refuse a job before its memory is taken."""
    if num_bytes > memory_limit():
        power = math.log10(num_bytes) - 9
        size = f"{10**power:.3g}" if power < 6 else f"1e{power:.0f}"
        raise ValueError(
            f"{what} would need about {size} GB of memory, and the limit is "
            f"{memory_limit() / 1e9:.3g} GB, half of this machine's. {remedy}"
        )
