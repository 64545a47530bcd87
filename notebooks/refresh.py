"""Run notebooks, and store their outputs in them, without progress or times.

python notebooks/refresh.py notebooks/*.ipynb
"""

import re
import sys
import tempfile

import nbclient
import nbformat

PROGRESS = re.compile(r".*%\|.*\|.*\n?|.*: a mean of \S+ in [\d,]+ episodes\n?")


def tidied(outputs):
    """Whatever else went to standard error stays, since it may be a warning."""
    for output in outputs:
        if output.get("name") == "stderr":
            output.text = PROGRESS.sub("", output.text).strip()
        if "text/html" in output.get("data", ()):
            output.data.pop("text/plain", None)  # It can list every number of a batch.
        if output.get("text") != "":
            yield output


for path in sys.argv[1:]:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        where = {"metadata": {"path": folder}}
        settings = {"record_timing": False, "coalesce_streams": True}
        nbclient.NotebookClient(notebook, resources=where, **settings).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(tidied(cell.outputs))
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)
