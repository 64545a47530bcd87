"""The text of a `.pomdp` file, as words with line numbers."""

import re
from pathlib import Path

import numpy as np

from icvar_jax._text import encoding_of

_MAX_BYTES = 200 * 2**20
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_KEYWORDS = {"discount", "values", "states", "actions", "observations", "start", "t", "o", "r"}


class Tokens:
    """A cursor over a file's words. Colons are words, and comments are dropped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.words: list[str] = []
        self.lines: list[int] = []
        self.position = 0
        # Not splitlines(), which also breaks at characters that a comment may hold.
        for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(path)), 1):
            content = line.partition("#")[0].replace("\ufeff", "").replace("\x1a", "")
            if "\ufffd" in content or "\0" in content:
                raise self.error(
                    "This is not UTF-8 or UTF-16 text. Save the file as UTF-8.", number
                )
            words = content.replace(":", " : ").split()
            self.words += words
            self.lines += [number] * len(words)

    @property
    def line(self) -> int:
        """The line of the next word, or of the last one."""
        return self.lines[min(self.position, len(self.lines) - 1)]

    def error(self, message: str, line: int | None = None) -> ValueError:
        """An error at `line`: the next word's by default, and none if it is 0."""
        line = self.line if line is None else line
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def peek(self, ahead: int = 0) -> str:
        index = self.position + ahead
        return self.words[index] if index < len(self.words) else ""

    def accept(self, word: str) -> bool:
        """Move past the next word if it is `word`, in any case."""
        found = self.peek().lower() == word
        self.position += found
        return found

    def keyword(self) -> str | None:
        """The statement that starts here, such as "states" or "start include"."""
        first, second = self.peek().lower(), self.peek(1).lower()
        if first == "start" and second in ("include", "exclude") and self.peek(2) == ":":
            return f"start {second}"
        return first if first in _KEYWORDS and second == ":" else None

    def rest(self) -> range:
        """Move to the next statement, and return the positions of the words passed."""
        start = self.position
        while self.peek() and self.peek(1) != ":" and not self.keyword():
            self.position += 1
        return range(start, self.position)

    def numbers(self, positions: range) -> np.ndarray:
        for i in positions:
            if not is_number(self.words[i]):
                raise self.error(
                    f"Expected a number such as 0.5 or 1e-3, got {self.words[i]!r}.", self.lines[i]
                )
        return np.array(self.words[positions.start : positions.stop], dtype=float)


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word)) and abs(float(word)) < np.inf


def _decode(path: Path) -> str:
    """Bytes that are not text become U+FFFD, which is harmless in a comment."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over the limit of 200 MB. Write the problem as a Model.")
    data = path.read_bytes()
    return data.decode(encoding_of(data[:4]), errors="replace")
