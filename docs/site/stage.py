"""Gather the site's pages in `build/docs`, since some come from elsewhere in the repository."""

import re
import shutil
from pathlib import Path

import nbconvert

import icvar_envs

ROOT = Path(__file__).parents[2]
STAGE = ROOT / "build/docs"
NAMES = re.compile(r"^\| (`[^|]*`) \|", re.M)  # The first cell of a row of the API's tables.
VALUE_MEMBERS = ["policy", "save", "load"]


def pages():
    """Each path with its Markdown, or with the bytes of a picture or a style."""
    yield "index.md", (ROOT / "README.md").read_text()
    yield "changelog.md", (ROOT / "CHANGELOG.md").read_text()
    yield "style.css", (ROOT / "docs/site/style.css").read_bytes()
    yield from ((f"images/{x.name}", x.read_bytes()) for x in ROOT.glob("docs/images/*"))
    for path in ROOT.glob("docs/*.md"):
        text = path.read_text()
        yield path.name, NAMES.sub(linked, text) if path.name == "api.md" else text
    yield from notebooks()
    yield from reference()


def notebooks():
    """Each as Markdown with its stored outputs, and its pictures."""
    exporter = nbconvert.MarkdownExporter()
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, found = exporter.from_filename(path, {"unique_key": path.stem})
        yield f"notebooks/{path.stem}.md", f"{text}\n\nTo run this, open `notebooks/{path.name}`.\n"
        yield from ((f"notebooks/{name}", data) for name, data in found["outputs"].items())


def reference():
    """A page of docstrings for each section of `api.md`."""
    for section in (ROOT / "docs/api.md").read_text().split("\n## ")[1:]:
        title = section.partition("\n")[0]
        names = re.findall(r"\w+", " ".join(NAMES.findall(section)))
        # The rest of a value's interface is for those who add a method.
        options = f"    options: {{members: {VALUE_MEMBERS}}}\n" * (title == "Values")
        entries = "".join(f"\n::: {full_name(name)}\n{options}" for name in names)
        yield f"api/{title.lower().replace(' ', '-')}.md", f"# {title}\n{entries}"


def full_name(name):
    return f"{'icvar_envs' if name in icvar_envs.__all__ else 'icvar_jax'}.{name}"


def linked(cell):
    return re.sub(r"`(\w+)`", lambda name: f"[{name[0]}][{full_name(name[1])}]", cell[0])


def relinked(markdown):
    """Links are written for the repository, where the docs are one folder among others."""
    markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?([\w/]+)\.ipynb\)", r"](\1.md)", markdown)
    return markdown.replace("](CHANGELOG.md)", "](changelog.md)")


if __name__ == "__main__":
    shutil.rmtree(STAGE, ignore_errors=True)
    navigation = (ROOT / "mkdocs.yml").read_text().split()
    for name, content in pages():
        if name.endswith(".md") and name not in navigation:
            raise SystemExit(f"No menu leads to {name}. Add it to `nav` in mkdocs.yml.")
        (STAGE / name).parent.mkdir(parents=True, exist_ok=True)
        (STAGE / name).write_bytes(
            relinked(content).encode() if isinstance(content, str) else content
        )
