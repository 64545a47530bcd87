"""Tables for the terminal and for Jupyter. Whatever a cell holds stays text."""

import html
import io
import itertools
from collections.abc import Iterable, Sequence
from typing import TextIO

_Cells = Sequence[object]
_MAX_ROWS = 30  # about a screen


class Table:
    """Rows under headers. If `count` says how many there are, only the first 30 are shown.

    A `lead` goes above it, and a `note` below.
    """

    def __init__(
        self,
        headers: _Cells,
        rows: Iterable[_Cells],
        count: int = 0,
        note: str = "",
        lead: str = "",
    ) -> None:
        self.headers = [_cell(header) for header in headers]
        shown = itertools.islice(rows, _MAX_ROWS if count else None)
        self.rows = [[_cell(value) for value in row] for row in shown]
        more = f"The first {_MAX_ROWS} of {count:,} rows. " if count > _MAX_ROWS else ""
        self.note = (more + note).strip()
        self.lead = lead

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        note = html.escape(self.note).replace("\n", "<br>")
        # The classes keep Jupyter from reading a name such as $a$ as mathematics.
        lead = f"<p><b>{html.escape(self.lead)}</b></p>" * bool(self.lead)
        return (
            f'{lead}<table class="tex2jax_ignore mathjax_ignore"><thead>{line("th", self.headers)}'
            f"</thead><tbody>{body}</tbody></table><p>{note}</p>"
        )

    def print(self) -> None:
        self._write(None)

    def text(self) -> str:
        self._write(file := io.StringIO())
        return "\n".join(line.rstrip() for line in file.getvalue().splitlines())

    def _write(self, file: TextIO | None) -> None:
        import rich.box
        import rich.console
        import rich.table
        from rich.text import Text

        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for k, header in enumerate(self.headers):
            numeric = any(row[k].lstrip("-")[:1].isdigit() for row in self.rows)
            table.add_column(Text(header), justify="right" if numeric else "left", overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        plain = None if file is None else False
        console = rich.console.Console(
            file=file, highlight=False, force_jupyter=plain, force_terminal=plain
        )
        if not console.is_terminal:
            console.width = 200
        if self.lead:
            console.print(Text(printable(self.lead)))
        console.print(table)
        if self.note:
            console.print(Text("\n".join(map(printable, self.note.split("\n")))))


def _cell(value: object) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_cell, value))}]"
    text = "-" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
    return printable(text)


def printable(text: str) -> str:
    """`text` with control characters escaped, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
