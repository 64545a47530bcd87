"""The progress bar of everything that takes a while."""

import sys

from tqdm import tqdm


def progress_bar(total: int, unit: str, show: bool, done: int = 0) -> tqdm:
    """A bar on standard error in a terminal or Jupyter, and nothing in a pipe."""
    notebook = "ipykernel" in sys.modules
    visible = show and (notebook or sys.stderr.isatty())
    bar = tqdm(total=total, initial=done, unit=unit, disable=not visible, delay=0.5)
    # Jupyter cannot move the cursor up, so a bar within a bar would print a line at each update.
    if notebook and bar.pos:
        bar.close()
    return bar
