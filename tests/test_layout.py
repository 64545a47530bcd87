"""The contributors' page is true of the code."""

import re

from tests.support import ROOT

PAGE = (ROOT / "docs/contributing.md").read_text()
SOURCE = ROOT / "icvar_jax"


def test_imports_run_down_the_table():
    order = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(re.findall(r"^\| (`.*?) \|", PAGE, re.M)))
    order.insert(order.index("planners") + 1, "baselines")
    files = [path for path in SOURCE.rglob("*.py") if path != SOURCE / "__init__.py"]
    for path in files:
        own = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        used = set(re.findall(r"from icvar_jax(?:\.| import )(\w+)", path.read_text()))
        assert used <= set(order[: order.index(own) + 1]), path
        assert not re.search(r"(from|import) icvar_envs", path.read_text()), path


def test_the_papers_algorithms_are_where_the_page_says():
    rows = re.findall(r"^\| [^`|]+ \| (`.*`) \| `(.*)` \|$", PAGE, re.M)
    assert len(rows) > 10
    for names, path in rows:
        assert all(
            f"def {name}(" in (SOURCE / path).read_text() for name in re.findall(r"(\w+)`", names)
        )


def test_one_file_imports_what_jax_may_change():
    found = [
        x
        for x in SOURCE.rglob("*.py")
        if re.search(r"jax\.(extend|experimental|_src)", x.read_text())
    ]
    assert found == [SOURCE / "backend/unstable.py"]
