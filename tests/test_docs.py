"""Every fenced code block of the docs, and every notebook, runs."""

import re
import shlex
import shutil

import nbclient
import nbformat
import pytest
from click.testing import CliRunner

import icvar_envs
import icvar_jax as icvar
from benchmarks.__main__ import COMMANDS
from icvar_jax.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda x: int(x.name.partition("_")[0]))


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with_code():
    """Some run for long enough to repay optimised machine code."""
    for page in filter(blocks, PAGES):
        slow = page.stem in (
            "README",
            "environments",
            "limits",
            "solve",
            "agents",
            "methods",
            "concepts",
            "components",
        )
        yield pytest.param(page, id=page.name, marks=[pytest.mark.optimised] * slow)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(pages_with_code()))
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, number in ("PROCID", "0"), ("NTASKS", "1"), ("LOCALID", "0"):  # As from `srun`.
        monkeypatch.setenv(f"SLURM_{name}", number)
    shutil.copytree(ROOT / "docs/examples", tmp_path, dirs_exist_ok=True)
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
            continue
        for words in filter(None, (shlex.split(line, comments=True) for line in code.splitlines())):
            done = CliRunner().invoke(main, words[words.index("icvar") + 1 :])
            assert done.exit_code == 0, done.output


def test_the_example_files_are_those_in_the_docs():
    shown = [code for page in PAGES for _, code in blocks(page)]
    assert all(path.read_text() in shown for path in ROOT.glob("docs/examples/*.py"))


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'(?<!")\]\((?!http)([^)#]*)#?([^)]*)\)', page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_page_names_everything():
    text = (ROOT / "docs/api.md").read_text()
    assert [x for x in (*icvar.__all__, *icvar_envs.__all__) if f"`{x}`" not in text] == []


def test_the_docs_name_every_benchmark_and_no_other():
    text = " ".join(page.read_text() for page in PAGES)
    assert set(re.findall(r"python -m benchmarks ([a-z-]+)", text)) == set(COMMANDS)


def notebooks():
    """The later ones run for long enough to repay optimised machine code."""
    for k, path in enumerate(NOTEBOOKS):
        yield pytest.param(path, id=path.stem, marks=[pytest.mark.optimised] * (k >= 2))


@pytest.mark.slow
@pytest.mark.parametrize("path", list(notebooks()))
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    client = nbclient.NotebookClient(
        nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}
    )
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", ())]
    assert any("text/html" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_are_stored_with_small_outputs_of_one_clean_run(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert outputs and not [x for x in outputs if "ename" in x or x.get("name") == "stderr"]
    assert path.stat().st_size < 200_000
