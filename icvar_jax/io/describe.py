"""Plain descriptions of models, planners and results, to store as JSON and to compare."""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from icvar_jax.core.frozen import Frozen
from icvar_jax.models.tabular.model import TabularPOMDP
from icvar_jax.models.tabular.outcomes import MAX_ENTRIES, unpack

_MAX_LISTED = 64


def plain(value: Any) -> Any:
    """`value` in JSON's types. Infinity and NaN, which JSON lacks, become None."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def describe(value: Any) -> Any:
    """The type and parameters of `value`. A long array gives its hash, and a function its name."""
    if isinstance(value, Frozen):
        fields = {field.name: getattr(value, field.name) for field in value._fields()}
        if isinstance(value, TabularPOMDP):
            fields |= _tables(value)
        kind = type(value)
        prefix = "baselines." if kind.__module__ == "icvar_jax.planners.search.baselines" else ""
        return {"type": prefix + kind.__name__, **describe(fields)}
    if isinstance(value, jax.tree_util.Partial):
        return describe([value.func, value.args, value.keywords])
    if callable(value):
        return getattr(value, "__qualname__", type(value).__qualname__)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, range):
        return repr(value)
    if isinstance(value, jax.Array | np.ndarray) and value.size > _MAX_LISTED:
        # Single precision, so that the last bit of a normalisation does not change the hash.
        digest = hashlib.sha256((np.asarray(value, "<f4") + 0).tobytes()).hexdigest()[:24]
        return f"{list(value.shape)} sha256:{digest}"
    value = plain(value)
    return value if isinstance(value, str | int | float | list | None) else repr(value)


def _tables(model: TabularPOMDP) -> dict[str, Any]:
    """Dense tables, which stored files compare by, unless they are too large or say too little."""
    entries, (num_actions, num_states, _) = unpack(model._outcomes), model.observations.shape
    if num_actions * num_states**2 > MAX_ENTRIES:
        return {"outcomes": entries}
    random_costs = ((np.diff(entries.rows) == 0) & (np.diff(entries.targets) == 0)).any()
    tables = {"transitions": model.transitions, "costs": model.costs}
    return tables | ({"outcomes": entries} if random_costs else {})


def difference(stored: Any, current: Any, path: str = "") -> str | None:
    """The first thing that a stored description says and the current one does not, in words.

    Only what was stored is compared, so that a setting added later leaves old files valid.
    """
    if isinstance(stored, dict) and isinstance(current, dict):
        found = (difference(v, current.get(k), f"{path}.{k}") for k, v in stored.items())
        return next(filter(None, found), None)
    if stored == current or _close(stored, current):
        return None
    return f"{path.strip('.')} was {str(stored)[:120]} and is now {str(current)[:120]}"


def _close(stored: Any, current: Any) -> bool:
    """Whether two tables differ by no more than the order of a normalisation's additions."""
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(_close, stored, current))
    numbers = isinstance(stored, float) and isinstance(current, float)
    return (
        math.isclose(stored, current, rel_tol=1e-13, abs_tol=1e-14)
        if numbers
        else stored == current
    )
