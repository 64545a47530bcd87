"""Whether something that was stored was made for what the caller has now."""

import math
import os
import warnings
from collections.abc import Mapping

from icvar_jax.core.fingerprint import TYPE, UNKNOWN, fingerprint, watched_fingerprint
from icvar_jax.core.identity import Remark
from icvar_jax.core.types import Json, Settings
from icvar_jax.core.watch import Watch

_TRUST = "ICVAR_TRUST_CODE"
_HINT = f" (if you know that it does the same, set {_TRUST}=1)"


class Origin(Remark):
    """The identity of the model that a result was made for, taken when it was made."""

    def __init__(self, model: object, name: str = "model") -> None:
        self._name = name
        self.fingerprint, watch = watched_fingerprint({name: model})
        self._same: tuple[object, Watch] | None = model, watch  # so that a repeated check is quick

    def change(self, model: object, ignoring: str | None = None) -> str | None:
        """How `model`, as it is now, differs in more than the member `ignoring`, in words."""
        if self._same and model is self._same[0] and self._same[1].holds():
            return None
        now, watch = watched_fingerprint({self._name: model})
        if now == self.fingerprint:
            self._same = model, watch
        old = self.fingerprint
        return data_change(old, now) or _code_change(old, now, f"{self._name}.{ignoring}")

    def __getstate__(self) -> Settings:
        return {"fingerprint": self.fingerprint, "_name": self._name, "_same": None}


def change_between(made_for: Mapping[str, object], current: Mapping[str, object]) -> str | None:
    """The first difference between objects that are both at hand, in words."""
    old = fingerprint(made_for)
    new = fingerprint(current)
    return data_change(old, new) or _code_change(old, new)


def change_since(stored: Json, current: Json, descriptions: tuple[Json, Json]) -> str | None:
    """The same for two fingerprints. A file that has none is known by its description."""
    if stored is None:
        if current["functions"]:
            _cannot_check("The file is from a release that knew functions only by name")
        return description_change(*descriptions)
    change = data_change(stored, current)
    if change or stored["python"] == current["python"]:
        return change or _code_change(stored, current)
    if current["classes"] or current["functions"]:
        _cannot_check(f"The file is from Python {stored['python']}, which compiles differently")
    return None


def is_fingerprint(stored: Json) -> bool:
    parts = "data", "classes", "functions"
    return (
        isinstance(stored, dict)
        and "python" in stored
        and all(isinstance(stored.get(name), dict) for name in parts)
        and isinstance(stored.get("reads", {}), dict)
    )


def data_change(stored: Json, current: Json) -> str | None:
    return _difference(stored["data"], current["data"], "", TYPE, 0)


def description_change(stored: Json, current: Json) -> str | None:
    """Descriptions hold normalised tables, whose last bits depend on the order of additions."""
    return _difference(stored, current, "", "type", 1e-13)


def _code_change(stored: Json, current: Json, ignored: str | None = None) -> str | None:
    if os.environ.get(_TRUST) == "1":
        return None
    parts = ["classes", "functions", *["reads"] * ("reads" in stored)]  # Release 0.2 had no reads.
    old, new = ({k: v for part in parts for k, v in x[part].items()} for x in (stored, current))
    for path in {**old, **new}:
        if old.get(path) == new.get(path) or path == ignored:
            continue
        if UNKNOWN in f"{old.get(path)}{new.get(path)}":
            return f"{path} holds or uses an object that cannot be identified{_HINT}"
        return f"the code of {path}, or a value that it uses, has changed{_HINT}"
    return None


def _cannot_check(cause: str) -> None:
    if os.environ.get(_TRUST) != "1":
        warnings.warn(f"{cause}, so your code cannot be checked against it{_HINT}.", stacklevel=2)


def _difference(old: Json, new: Json, path: str, mark: str, tolerance: float) -> str | None:
    """`mark` is the key by which an object's fields are told from a user's own dict."""
    pairs = []
    if isinstance(old, dict) and isinstance(new, dict):
        # A setting that a later release added is None unless it is used.
        absent = None if mark in old or not path else "absent"
        pairs = [(k, old.get(k, absent), new.get(k, absent)) for k in {**old, **new}]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = list(zip(range(len(old)), old, new, strict=True))
    elif old != new and not _are_close(old, new, tolerance):
        name = path.strip(".").replace(TYPE, "type")
        return f"{name} was {str(old)[:120]} and is now {str(new)[:120]}"
    found = (_difference(x, y, f"{path}.{k}", mark, tolerance) for k, x, y in pairs)
    return next(filter(None, found), None)


def _are_close(old: Json, new: Json, tolerance: float) -> bool:
    numbers = isinstance(old, float) and isinstance(new, float)
    return numbers and math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance / 10)
