"""How much memory a job may take."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path

_ASSUMED_MEMORY = 16 * 2**30
_ALWAYS_FITS = 2**24


def cgroup_limit(root: Path = Path("/")) -> float:
    """The tightest limit on this process's control group or any above it, in version 1 or 2."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (own := Path(group.lstrip("/")), *own.parents):
                    with suppress(OSError, ValueError):  # there is none, or it says "max"
                        path = root / "sys/fs/cgroup" / controllers / folder / name
                        limits.append(int(path.read_text()))
    return min(limits)


@functools.cache
def _total() -> float:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        total = _ASSUMED_MEMORY
    return min(total, cgroup_limit())


def _address_space_left() -> float:
    try:
        import resource
    except ImportError:
        return math.inf
    allowed, _ = resource.getrlimit(resource.RLIMIT_AS)
    if allowed == resource.RLIM_INFINITY:
        return math.inf
    with suppress(OSError):
        allowed -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return max(allowed, 0)


def limit() -> float:
    return min(_total(), _address_space_left()) / 2


def fits(what: str, num_bytes: float, remedy: str) -> None:
    """Refuse a job before its memory is taken."""
    if num_bytes > _ALWAYS_FITS and num_bytes > limit():
        power = math.log10(num_bytes) - 9
        size = f"{10**power:.3g}" if power < 6 else f"1e{power:.0f}"
        raise ValueError(
            f"{what} would need about {size} GB of memory, and the limit is "
            f"{limit() / 1e9:.3g} GB, half of what this process may have. {remedy}"
        )
