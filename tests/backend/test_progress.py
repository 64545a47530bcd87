import sys
from unittest.mock import Mock

import pytest

from icvar_jax.backend import progress
from icvar_jax.backend.progress import progress_bar


def nested_output(capsys):
    with progress_bar(2, "row", True) as outer, progress_bar(3, "episode", True) as inner:
        for bar in outer, inner:
            bar.update()
            bar.refresh()
    return capsys.readouterr().err


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_only_a_terminal_shows_a_bar_within_a_bar(place, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    shell = Mock(["kernel"] if place == "notebook" else [])
    monkeypatch.setitem(sys.modules, "IPython", Mock(get_ipython=lambda: shell))
    text = nested_output(capsys)
    assert "row" in text
    assert ("episode" in text) == ("\x1b[A" in text) == (place == "terminal")


@pytest.mark.parametrize(("seconds", "lines"), [(1000, 0), (0, 3)])
def test_a_log_gets_plain_lines_and_only_for_long_work(seconds, lines, capsys, monkeypatch):
    monkeypatch.setattr(progress, "LOG_SECONDS", seconds)
    monkeypatch.setitem(sys.modules, "ipykernel", Mock())  # Imported, but with no kernel running.
    with progress_bar(2, "row", True, name="sweep") as bar:
        bar.update()
        bar.update()
    found = [line.partition(" in ")[0] for line in capsys.readouterr().err.split("\n")[:-1]]
    assert found == [f"sweep: {k} of 2 rows" for k in range(lines)]
