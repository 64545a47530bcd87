"""XML as a small tree that knows its lines. Entities and external references are refused."""

import codecs
import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from icvar_jax.backend.memory import check_memory

MAX_DEPTH, MAX_ELEMENTS = 100, 5_000_000
_ELEMENT_BYTES = 400  # about what one takes in memory
_SPACE = re.compile(r"\s*")
_DECLARED = re.compile(rb"""<\?xml[^>]{0,200}encoding\s*=\s*["']([^"'>]{1,40})["']""")


class Element:
    __slots__ = ("attributes", "children", "line", "path", "tag", "text")

    def __init__(self, path: Path, line: int, tag: str, attributes: dict[str, str]) -> None:
        self.path = path
        self.line = line
        self.tag = tag
        self.attributes = attributes
        self.children: list[Element] = []
        self.text = ""

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.line}, <{self.tag}>: {message}")

    @contextlib.contextmanager
    def blame(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self.error(str(error)) from None

    def check_children(self, *tags: str) -> None:
        """A misspelt element would otherwise be passed over, and change the model unseen."""
        for child in self.children:
            if child.tag not in tags:
                known = ", ".join(f"<{tag}>" for tag in tags) or "only text"
                raise child.error(f"This does not belong in <{self.tag}>, which takes {known}.")

    def all(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def optional(self, *tags: str) -> "Element | None":
        found = self.all(*tags)
        if len(found) > 1:
            raise found[1].error(f"<{self.tag}> has one already, at line {found[0].line}.")
        return found[0] if found else None

    def one(self, *tags: str) -> "Element":
        if (found := self.optional(*tags)) is None:
            raise self.error(f"It needs a {' or a '.join(f'<{tag}>' for tag in tags)}.")
        return found

    def words(self) -> list[str]:
        self.check_children()
        if len(self.text) > 2**20:
            check_memory(50 * len(self.text), f"Line {self.line} of {self.path}", "Split it.")
        return self.text.split()


def is_xml(data: bytes) -> bool:
    start = data[:4096].decode(json.detect_encoding(data), errors="replace")
    return start.lstrip().lstrip("\ufeff").lstrip().startswith("<")


def parse(path: Path, data: bytes) -> Element:
    """The root. Names are taken as they are written, so a faulty `xmlns:=` does no harm."""
    whole = _decoded(path, data).lstrip("\ufeff").rstrip("\x1a")
    text = whole[_opening(whole) :]
    skipped = whole.count("\n", 0, len(whole) - len(text))
    parser = expat.ParserCreate("utf-8")
    count = 0
    stack: list[tuple[Element, list[str]]] = [(Element(path, 0, "", {}), [])]

    def here(tag: str, attributes: dict[str, str]) -> Element:
        return Element(path, parser.CurrentLineNumber + skipped, tag, attributes)

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        element = here(tag, attributes)
        count = count + 1
        if len(stack) > MAX_DEPTH:
            raise element.error(f"Elements are nested over {MAX_DEPTH} deep, which is the limit.")
        if count > MAX_ELEMENTS:
            raise element.error(f"The file has over {MAX_ELEMENTS:,} elements, which is the limit.")
        if not count % 2**16:
            check_memory(count * _ELEMENT_BYTES, f"The elements of {path}", "Use fewer entries.")
        stack[-1][0].children.append(element)
        stack.append((element, []))

    def end(_: str) -> None:
        element, parts = stack.pop()
        element.text = "".join(parts).strip()

    def doctype(_: str, system: str | None, public: str | None, has_body: int) -> None:
        if system or public or has_body:
            message = "Entities and external references are not supported. Remove this line."
            raise here("!DOCTYPE", {}).error(message)

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = lambda part: stack[-1][1].append(part)
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        inside = f", in <{stack[-1][0].tag}>" if len(stack) > 1 else ""
        raise ValueError(
            f"{path}, line {error.lineno + skipped}{inside}: This is not well-formed XML "
            f"({expat.ErrorString(error.code)}). Mend it there, or export the file again."
        ) from None
    return stack[0][0].children[0]


def _opening(text: str) -> int:
    """Where XML starts. It allows nothing before its declaration, but people leave a note there."""
    start = _SPACE.match(text).end()  # type: ignore[union-attr]
    while text.startswith("<!--", start) and (end := text.find("-->", start)) > 0:
        start = _SPACE.match(text, end + 3).end()  # type: ignore[union-attr]
    return start


def _decoded(path: Path, data: bytes) -> str:
    """By the declared encoding, unless the first bytes show that an editor has changed it."""
    encoding: str = json.detect_encoding(data)
    if declared := _DECLARED.match(data, _opening(data[: 2**16].decode("latin-1"))):
        encoding = declared[1].decode("latin-1")
    try:
        if declared and codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
            encoding = "utf-8"  # The declaration could not have been read in those.
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fix = 'Save it as UTF-8, or declare its encoding, such as encoding="ISO-8859-1".'
        raise ValueError(f"{path}, line {line}: This is not {encoding} text. {fix}") from None
    except (LookupError, ValueError):
        message = f"The encoding {encoding!r} is unknown. Save the file as UTF-8, and declare that."
        raise ValueError(f"{path}, line 1: {message}") from None
