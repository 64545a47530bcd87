"""Values in `.npz` files: a JSON header, stored under the name of its kind, and plain arrays."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.backend.arrays import named_leaves
from icvar_jax.core.fingerprint import fingerprint
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, FilePath, HostOrDevice, Json, PyTree, Settings
from icvar_jax.io.describe import describe
from icvar_jax.io.npz import read_npz, write_npz
from icvar_jax.io.sameness import change_since, is_fingerprint
from icvar_jax.models.dynamics import example_events
from icvar_jax.models.model import Model
from icvar_jax.models.prices import priced
from icvar_jax.risk.measures import Entropic, JointCVaR, Risk

_RISKS = {"JointCVaR": JointCVaR, "Entropic": Entropic}


class Format(NamedTuple):
    kind: str  # the class that reads it
    header: str  # the name of the array that holds its JSON
    version: int  # the newest


class Unsuitable(ValueError):
    """A file that is whole, but not for what the caller has."""


SOLUTION = Format("Solution", "solution", 3)
FORMATS = {SOLUTION.header: SOLUTION}  # by header. Each kind of `Value` adds its own.


def write_value(
    path: FilePath, form: Format, header: Json, arrays: Mapping[str, HostOrDevice]
) -> None:
    text = json.dumps(header | {"shapes": _shapes(arrays)})
    write_npz(path, {form.header: text, **arrays}, form.version)


def _shapes(arrays: Mapping[str, HostOrDevice]) -> dict[str, list[int]]:
    return {name: list(np.shape(x)) for name, x in arrays.items()}


def stored_format(path: FilePath) -> Format:
    newest = max(form.version for form in FORMATS.values())
    found = read_npz(path, lambda names: [name for name in names if name in FORMATS], newest)
    if len(found) != 1:
        raise ValueError(f"{path} is not a file that a value's `save` wrote.")
    return FORMATS[next(iter(found))]


def read_value(
    path: FilePath, form: Format, model: Model
) -> tuple[Settings, dict[str, np.ndarray]]:
    """The header and the arrays. A value of another kind, or for another model, is refused."""
    if (found := stored_format(path)) != form:
        raise ValueError(f"{path} holds a {found.kind}. Read it with {found.kind}.load.")
    arrays = read_npz(path, newest=form.version)
    with undamaged(path):
        header = json.loads(str(arrays.pop(form.header)))
        stored = header.get("fingerprint")
        described = {"model": header["model"]}
        require(stored is None or is_fingerprint(stored))
        require(header.get("shapes") in (None, _shapes(arrays)))  # Release 0.2 stored none.
        require(all(np.isfinite(x).all() for x in arrays.values()))
    current = {"model": model}
    refuse_change(change_since(stored, fingerprint(current), (described, describe(current))))
    return header, arrays


def refuse_change(change: str | None) -> None:
    if change:
        raise ValueError(f"The leaf value was made for another problem: {change}. Make a new one.")


@contextlib.contextmanager
def undamaged(path: FilePath) -> Iterator[None]:
    """Blame the file for whatever goes wrong in putting a value together from it."""
    try:
        with standard_promotion():
            yield
    except Unsuitable as error:
        raise ValueError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError):
        raise ValueError(f"The value in {path} is damaged. Make it again.") from None


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": x for name, x in arrays.items()}


def take_prefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Undo `prefixed`, and remove those arrays."""
    names = [name for name in arrays if name.startswith(f"{prefix}.")]
    return {name.removeprefix(f"{prefix}."): arrays.pop(name) for name in names}


def take_like(prefix: str, example: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
    """Undo `named_leaves` for a pytree like `example`, and remove those arrays."""
    leaves = [jax.device_put(arrays.pop(name)) for name in named_leaves(prefix, example)]
    return jax.tree.unflatten(jax.tree.structure(example), leaves)


def require(condition: object) -> None:
    if not condition:
        raise ValueError


def with_stored_prices(model: Model, header: Settings) -> Model:
    prices = dict(header.get("prices", {}))
    require(np.isfinite([*prices.values()]).all())
    require(not prices or prices.keys() <= example_events(model).keys())
    once = header.get("once", ())
    require(set(once) <= prices.keys())
    return priced(model, prices, once)


def stored_risk(header: Settings) -> Risk | None:
    stored = dict(header.get("risk") or {})
    return _RISKS[stored.pop("type")](**stored) if stored else None
