"""The first release, from git, in a process of its own that takes turns with this one."""

import multiprocessing
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

COMMIT = "573260e"


def _load(folder: str) -> None:
    """A new process has imported today's package along with the main module."""
    for name in [name for name in sys.modules if name.startswith(("qutip_igrape", "benchmarks"))]:
        if name != __name__:
            del sys.modules[name]
    sys.path.insert(0, folder)
    assert import_module("qutip_igrape").__file__.startswith(folder)
    import_module("benchmarks.runs").warm_up()


@contextmanager
def released() -> Iterator[Callable[..., Any]]:
    """Gives ``call(function, *arguments)``, which runs a function of the benchmarks there."""
    archive = subprocess.check_output(
        ["git", "archive", COMMIT, "qutip_igrape"], cwd=Path(__file__).parents[1]
    )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, _load, (folder,)) as pool:
            yield lambda *call, **keywords: pool.submit(*call, **keywords).result()
