"""Measure the tables of the performance page. Leave the other cores idle."""

import argparse
import fnmatch
import platform
import time
from importlib.metadata import version
from importlib.util import find_spec

from llvmlite.binding import get_host_cpu_name

from . import (
    atoms,
    calibrated,
    compiling,
    drifting,
    engine,
    growth,
    learning,
    machines,
    open_systems,
    paper,
    peers,
    pulses,
    registers,
    rules,
    speed_limits,
    tunable,
)
from .runs import folder, in_new_process

_MODULES = (
    compiling,
    tunable,
    speed_limits,
    calibrated,
    drifting,
    learning,
    atoms,
    machines,
    open_systems,
    peers,
    pulses,
    registers,
    engine,
    growth,
    rules,
    paper,
)
TABLES = {table.__name__: table for module in _MODULES for table in module.TABLES}


def _lines(name: str, quick: bool) -> str:
    lines = []
    for row in TABLES[name](quick):
        lines.append(f"| {' | '.join(map(str, row))} |")
        print(lines[-1], flush=True)
        if len(lines) == 1:
            lines.append("|" + "---|" * len(row))
    return "\n".join(lines) + "\n"


def _is_installed(package: str) -> bool:
    return find_spec(package.replace("-", "_")) is not None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help=f"of {', '.join(TABLES)}")
    parser.add_argument("--quick", action="store_true", help="small rows, few seeds, into build/")
    arguments = parser.parse_args()
    names = [name for pattern in arguments.patterns for name in fnmatch.filter(TABLES, pattern)]
    if not names:
        parser.error("no table matches; see --help")

    figures = folder(arguments.quick)
    for name in dict.fromkeys(names):
        began = time.perf_counter()
        (figures / f"{name}.md").write_text(in_new_process(_lines, name, arguments.quick))
        print(f"{name}: {time.perf_counter() - began:.0f} s\n", flush=True)
    packages = ("numpy", "scipy", "numba", "qutip", "qutip-qtrl", "jax", "dynamiqs")
    versions = ", ".join(
        f"{package} {version(package)}" for package in packages if _is_installed(package)
    )
    software = f"Python {platform.python_version()}, {versions}, compiled for {get_host_cpu_name()}"
    (figures / "software.md").write_text(f"Software: {software}.\n")


if __name__ == "__main__":
    # Under its own name, so that a new process can import `_lines`.
    from benchmarks.__main__ import main as run

    run()
