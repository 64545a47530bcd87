import sys

import pytest

from icvar_jax.backend.progress import progress_bar


def nested_output(capsys):
    with progress_bar(2, "row", True) as outer, progress_bar(3, "episode", True) as inner:
        for bar in outer, inner:
            bar.update()
            bar.refresh()
    return capsys.readouterr().err


@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe"])
def test_only_a_terminal_shows_a_bar_within_a_bar(place, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    text = nested_output(capsys)
    assert ("row" in text) == (place != "pipe")
    assert ("episode" in text) == ("\x1b[A" in text) == (place == "terminal")
