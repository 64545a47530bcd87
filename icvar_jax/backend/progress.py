"""The progress of everything that takes a while: a bar for a person, and plain lines for a log."""

import io
import sys

from tqdm import tqdm

from icvar_jax.core.types import Settings

LOG_SECONDS = 15.0  # between lines, so that an hour fills no more than a few screens


class _Lines(tqdm):  # type: ignore[type-arg]
    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg != "":  # That would clear a bar.
            print(self, file=sys.stderr, flush=True)
        return True


def _in_notebook() -> bool:
    """A kernel must be running, since other packages import Jupyter's modules too."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress_bar(total: int, unit: str, show: bool, done: int = 0, name: str = "") -> tqdm:
    """On standard error. In a pipe, work that takes less than `LOG_SECONDS` shows nothing."""
    notebook = _in_notebook()
    if not (notebook or sys.stderr.isatty()):
        form = f"{name}: " * bool(name) + "{n} of {total} {unit}s in {elapsed}{postfix}"
        pace: Settings = {"delay": LOG_SECONDS, "mininterval": LOG_SECONDS, "miniters": 1}
        pace |= {"bar_format": form, "leave": False, "file": io.StringIO()}
        return _Lines(total=total, initial=done, unit=unit, disable=not show, **pace)
    bar = tqdm(desc=name, total=total, initial=done, unit=unit, disable=not show, delay=0.5)
    # Jupyter cannot move the cursor up, so a bar within a bar would print a line at each update.
    if notebook and bar.pos:
        bar.close()
    return bar


def note(text: str, show: bool) -> None:
    """One line, on what has been done or comes next."""
    if show:
        tqdm.write(text, sys.stderr)
