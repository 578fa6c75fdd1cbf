"""The package as it is installed and imported."""

import ast
import graphlib
import importlib.util
import shutil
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
        tree = ast.parse(path.read_text("utf-8"))
        tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                base = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(base, ".".join(package))
                found.update([base] if node.module else [f"{base}.{a.name}" for a in node.names])
            elif isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
    return graph


LAYERS = """_version _runtime _engine _model _states _inputs _strategies _control _targets _replay
    _qtrl _results _problem _search _circuits
    _checkpoints _calibration targets devices io plotting _api qip"""


def layer(module):
    return LAYERS.split().index(module.split(".")[1]) if "." in module else 99


def test_imports_run_one_way():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    for module, used in graph.items():
        ours = [name for name in used if name.startswith("qutip_igrape.")]
        assert all(layer(name) <= layer(module) for name in ours), module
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
assert ig.optimize_state_igrape(ig.devices.transmon_chain(2, 2), ig.targets.ghz(2)).goal_achieved
"""
# Numba tests each cache folder by making a temporary file in it; permissions would not stop root.
READ_ONLY = "def refuse(*_, **__): raise PermissionError\ntempfile.TemporaryFile = refuse"


@pytest.mark.slow
def test_compiling_is_announced_cached_and_follows_every_source(tmp_path):
    shutil.copytree(
        PACKAGE, tmp_path / "qutip_igrape", ignore=shutil.ignore_patterns("__pycache__")
    )

    def announces(prelude=""):
        command = [sys.executable, "-c", BELL.format(prelude)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return "compiling" in done.stderr

    assert [announces(READ_ONLY), announces(), announces()] == [True, True, False]
    with (tmp_path / "qutip_igrape" / "_engine" / "simd.py").open("a") as source:
        source.write("# upgraded\n")
    assert announces()
