"""The text of a `.pomdp` file, as words with line numbers."""

import contextlib
import json
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from icvar_jax.core.checks import check_range

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_KEYWORDS = {"discount", "values", "states", "actions", "observations", "start", "t", "o", "r"}


class Tokens:
    """A cursor over a file's words. Colons are words, and comments are dropped."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        self.words: list[str] = []
        self.lines: list[int] = []
        self.position = 0
        # Bytes that are not text become U+FFFD, which is harmless in a comment.
        text = data.decode(json.detect_encoding(data), errors="replace")
        # Not splitlines(), which also breaks at characters that a comment may hold.
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
            content = line.partition("#")[0].replace("\ufeff", "").replace("\x1a", "")
            if "\ufffd" in content or "\0" in content:
                raise self.error("This is not UTF-8 or UTF-16 text. Save it as UTF-8.", number)
            words = content.replace(":", " : ").split()
            self.words += map(sys.intern, words)  # Most words recur, so this saves memory.
            self.lines += [number] * len(words)

    @property
    def line(self) -> int:
        """The line of the next word, or of the last one."""
        return self.lines[min(self.position, len(self.lines) - 1)]

    def error(self, message: str, line: int | None = None) -> ValueError:
        """An error at `line`: the next word's by default, and none if it is 0."""
        line = self.line if line is None else line
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    @contextlib.contextmanager
    def blame(self, line: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self.error(str(error), line) from None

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
        first = self.peek().lower()
        second = self.peek(1).lower()
        if first == "start" and second in ("include", "exclude") and self.peek(2) == ":":
            return f"start {second}"
        return first if first in _KEYWORDS and second == ":" else None

    def rest(self) -> range:
        """Move to the next statement, and return the positions of the words passed."""
        start = self.position
        while self.peek() and self.peek(1) != ":" and not self.keyword():
            self.position += 1
        return range(start, self.position)

    def join_signs(self, positions: Sequence[int]) -> Sequence[int]:
        """The positions of numbers, once each sign that stood apart is part of the next word."""
        signs = {i for i in positions[:-1] if self.words[i] in ("+", "-")}
        for i in signs:
            self.words[i + 1] = self.words[i] + self.words[i + 1]
        return [i for i in positions if i not in signs] if signs else positions

    def numbers(self, positions: Sequence[int]) -> np.ndarray:
        for i in positions:
            if not is_number(self.words[i]):
                message = f"Expected a number such as 0.5 or 1e-3, got {self.words[i]!r}."
                raise self.error(message, self.lines[i])
        return np.array([float(self.words[i]) for i in positions])


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word)) and abs(float(word)) < np.inf


def discount_of(text: str) -> float:
    if not is_number(text):
        raise ValueError(f"The discount must be one number, such as 0.95, got {text!r}.")
    check_range("The discount", float(text), 0, 1)
    return float(text)
