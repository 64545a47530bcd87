"""Every code block of the docs, and every notebook, runs."""

import re
import shlex
import shutil

import jax
import nbclient
import nbformat
import pytest
from click.testing import CliRunner

import icvar_jax as icvar
from icvar_jax.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)  # There is no cluster here.
    shutil.copy(ROOT / "docs/examples/machine.py", tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
            continue
        for words in filter(None, (shlex.split(line, comments=True) for line in code.splitlines())):
            done = CliRunner().invoke(main, words[words.index("icvar") + 1 :])
            assert done.exit_code == 0, done.output


def test_the_example_files_are_those_in_the_docs():
    shown = [code for _, code in blocks(ROOT / "docs/models.md")]
    assert all(path.read_text() in shown for path in ROOT.glob("docs/examples/*.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_page_names_everything():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in icvar.__all__ if f"`{name}`" not in text] == []


def notebooks():
    """The later ones run for long enough to repay optimised machine code."""
    for k, path in enumerate(sorted(ROOT.glob("notebooks/*.ipynb"))):
        yield pytest.param(path, id=path.stem, marks=[pytest.mark.optimised] * (k >= 2))


@pytest.mark.parametrize("path", list(notebooks()))
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    client = nbclient.NotebookClient(
        nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}
    )
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", ())]
    assert any("text/html" in output.get("data", ()) for output in outputs)
