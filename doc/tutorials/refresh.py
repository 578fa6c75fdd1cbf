"""Run the notebooks and store their output, less the lines that name this machine's folders."""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for output in (output for output in cell.outputs if "text" in output):
                output.text = re.sub(r"(?m)^Installation path:.*\n", "", output.text)
    nbformat.write(notebook, path)
