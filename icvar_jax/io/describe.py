"""Plain descriptions of models, planners and results, to store as JSON for people to read.

Files from before there were fingerprints are compared by these, so their form must not change.
"""

import hashlib
import math
from functools import singledispatch
from typing import Any

import jax
import numpy as np

from icvar_jax.core.fingerprint import stored_name
from icvar_jax.core.frozen import Frozen, arguments
from icvar_jax.core.types import Json, Settings

_MAX_LISTED = 64  # numbers. More are hashed. Stored files depend on this number.


@singledispatch
def parameters(value: Frozen) -> Settings:
    """What determines `value`: its constructor's arguments, unless its class registers others."""
    return arguments(value)


def _as_dict(value: Any) -> Any:
    return value._asdict() if isinstance(value, tuple) and hasattr(value, "_asdict") else value


def plain(value: object) -> Json:
    """`value` in JSON's types. Infinity and NaN, which JSON lacks, become None."""
    if isinstance(value, Frozen):
        return repr(value)
    value = _as_dict(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def describe(value: object) -> Json:
    """The type and parameters of `value`. A long array gives its hash, and a function its name."""
    if type(value) is float and math.isfinite(value):  # An axis of a sweep may hold thousands.
        return value
    if isinstance(value, Frozen):
        return {"type": stored_name(type(value)), **describe(parameters(value))}
    if isinstance(value, jax.tree_util.Partial):
        return describe([value.func, value.args, value.keywords])
    if callable(value):
        return getattr(value, "__qualname__", type(value).__qualname__)
    value = _as_dict(value)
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
