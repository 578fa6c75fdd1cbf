"""The examples in the README, the manual and the notebooks run, and their asserts hold."""

import re
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "\n".join(blocks)
    for page in (ROOT / "README.md", *sorted(ROOT.glob("doc/*.md")))
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(EXAMPLES[page], page, "exec"), names)
    plt.close("all")
    assert "result" not in names or names["result"].goal_achieved


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("doc/tutorials/*.ipynb")), ids=lambda path: path.stem
)
def test_notebook(path, tmp_path):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no clone")
def test_every_link_leads_to_a_tracked_file():
    listed = subprocess.run(
        ["git", "ls-files"], cwd=ROOT, capture_output=True, text=True, check=True
    )
    files = {ROOT / name for name in listed.stdout.splitlines()}
    tracked = files | {file.parent for file in files}
    for page in (ROOT / "README.md", *ROOT.glob("doc/*.md")):
        text = page.read_text("utf-8")
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text) + re.findall(
            r"{include} (.*)", text
        ):
            assert (page.parent / link).resolve() in tracked, f"{page.name}: {link}"
