"""Compiling kernels, with a cache that follows all their sources."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]
#: The last Numba whose cache is known to load without its compiler.
_LAST_CHECKED = (0, 68)

inline = numba.njit(inline="always")
#: For helpers that are called often: LLVM inlines them, which compiles faster than Numba would.
helper = numba.njit(forceinline=True, _nrt=False, error_model="numpy")


def _cached(function: Callable[..., Any], **options: object) -> Any:
    # Numba watches only a function's own file, but it names the cache after the function.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # no writable cache folder anywhere
        return numba.njit(nogil=True, **options)(function)


def _needs_the_compiler(*arguments: object) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but qutip_igrape's kernels use vector instructions and run only "
        "compiled. Unset that variable."
    )


def kernel(function: Callable[..., Any]) -> Any:
    if numba.config.DISABLE_JIT:
        return _needs_the_compiler
    compiled = _cached(function, _nrt=False, error_model="numpy")  # these never allocate
    # Numba sets up its whole compiler before it reads the cache, which no kernel here needs.
    has_cache = hasattr(getattr(compiled, "_cache", None), "_load_overload")
    if has_cache and numba.version_info.short <= _LAST_CHECKED:
        compiled._cache.load_overload = compiled._cache._load_overload
    return compiled


class _CompileNotice(event.Listener):
    """Says once why the first call is slow. Numba sends this event only on a cache miss."""

    shown = False

    def on_start(self, happened: event.Event) -> None:
        module = happened.data["dispatcher"].__module__ or ""  # code made by exec has none
        if not self.shown and module.startswith(__package__):
            self.shown = True
            print("qutip_igrape: compiling its kernels, a few seconds...", file=sys.stderr)

    def on_end(self, happened: event.Event) -> None:
        """Numba requires this method."""


event.register("numba:compile", _CompileNotice())
