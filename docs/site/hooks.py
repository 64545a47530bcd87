"""MkDocs hooks: the pages that come from elsewhere in the repository, and the mathematics."""

import html
import re
from pathlib import Path

import nbconvert
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import icvar_envs

ROOT = Path(__file__).parents[2]
NAMES = re.compile(r"^\| (`[^|]*`) \|", re.M)  # The first cell of a row of the API's tables.
VALUE_MEMBERS = ["policy", "save", "load"]


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text(),
        "changelog.md": (ROOT / "CHANGELOG.md").read_text(),
        **dict(notebooks()),
        **dict(reference()),
    }
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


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


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository, where the docs are one folder among others."""
    if page.file.src_uri == "api.md":
        markdown = NAMES.sub(lambda row: re.sub(r"`(\w+)`", linked, row[0]), markdown)
    markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?([\w/]+)\.ipynb\)", r"](\1.md)", markdown)
    return markdown.replace("](CHANGELOG.md)", "](changelog.md)")


def linked(name):
    return f"[{name[0]}][{full_name(name[1])}]"


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so formulas need no script."""

    def drawn(formula):
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', drawn, content)
