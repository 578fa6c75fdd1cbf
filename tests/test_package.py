"""The package as it is installed and imported."""

import ast
import graphlib
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import qutip
from packaging.version import Version

import qutip_igrape as ig

PACKAGE = Path(ig.__file__).parent


@pytest.mark.skipif(Version(qutip.__version__) < Version("5.1.1"), reason="it lists no plugins")
def test_qutip_lists_it(capsys):
    qutip.about()
    assert f"qutip-igrape: {ig.__version__}" in capsys.readouterr().out


def imports():
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        *package, name = path.relative_to(PACKAGE.parent).with_suffix("").parts
        found = graph[".".join(package if name == "__init__" else [*package, name])] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                base = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(base, ".".join(package))
                found.update([base] if node.module else [f"{base}.{a.name}" for a in node.names])
            elif isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
    return graph


def test_imports_run_one_way():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    for module, used in graph.items():
        if "._engine" in module:
            assert all("._engine" in name for name in used if name.startswith("qutip")), module
        if "._qtrl" not in module:
            assert {name for name in used if name.startswith("qutip_qtrl")} <= {
                "qutip_qtrl.optimresult"
            }


BELL = """
import tempfile
{}
import qutip_igrape as ig
assert ig.optimize_state_igrape(ig.devices.transmon_chain(2), ig.targets.ghz(2)).goal_achieved
"""
# Numba tests each cache folder by making a temporary file in it; permissions would not stop root.
READ_ONLY = "def refuse(*_, **__): raise PermissionError\ntempfile.TemporaryFile = refuse"


def test_compiling_is_announced_cached_and_needs_no_writable_folder(tmp_path):
    def announces(prelude):
        command, env = (
            [sys.executable, "-c", BELL.format(prelude)],
            {"NUMBA_CACHE_DIR": str(tmp_path)},
        )
        done = subprocess.run(
            command, env=os.environ | env, capture_output=True, text=True, check=True
        )
        return "compiling" in done.stderr

    assert [announces(prelude) for prelude in (READ_ONLY, "", "")] == [True, True, False]
