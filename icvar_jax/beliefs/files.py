"""Stacks of beliefs in `.npz` files."""

import difflib
import warnings
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from icvar_jax.backend.arrays import named_leaves
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import as_stack, beliefs_from_arrays, require_each
from icvar_jax.core.types import FilePath, State
from icvar_jax.io.npz import read_npz, write_npz
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.model import TabularPOMDP


def save_beliefs(path: FilePath, beliefs: Belief | Sequence[Belief]) -> None:
    """Write particle or categorical `beliefs` to `path`, as an `.npz` file."""
    stack = as_stack(beliefs)
    if isinstance(stack, CategoricalBelief):
        write_npz(path, {"probs": stack.probs})
    elif isinstance(stack, ParticleBelief):
        weights = np.exp(np.asarray(stack.log_weights, float))
        write_npz(path, {"weights": weights, **named_leaves("states", stack.states)})
    else:
        raise TypeError(
            f"Only particle and categorical beliefs can be saved, not {type(stack).__name__}."
        )


def load_beliefs(path: FilePath, model: Model) -> Belief:
    """Read a stack of beliefs from the `.npz` file at `path`.

    It holds `probs` `[N, S]` for a tabular model. Or it holds `states` `[N, P, ...]`, or one
    array `states.NAME` for each field of the state, and optionally `weights` `[N, P]`. Without
    the first axis it gives a stack of one. Other arrays are passed over, with a warning.
    """
    example = jax.eval_shape(model.initial_state, jax.random.key(0))
    fields = list(named_leaves("states", example))
    arrays = read_npz(path, partial(_choose, path, fields, isinstance(model, TabularPOMDP)))
    try:
        for name, values in arrays.items():
            if values.dtype.kind not in "biuf" or values.ndim < 1 or values.size == 0:
                raise ValueError(f"{name} must be an array of numbers, and not empty.")
        if "probs" not in arrays:
            return _particles(arrays, model, example)
        stack = CategoricalBelief(np.atleast_2d(arrays["probs"]))
        native(CategoricalBelief(stack.probs[0])).check(model)
        return stack
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _choose(path: FilePath, fields: list[str], tabular: bool, names: list[str]) -> list[str]:
    """Those of a file's arrays that hold the beliefs."""
    missing = [name for name in fields if name not in names]
    if "probs" in names and tabular and not missing:
        raise ValueError("It has both `probs` and `states`. Keep the one that holds the beliefs.")
    known = ["probs"] if "probs" in names and tabular else [*fields, "weights"]
    others = [name for name in names if name not in known]
    if missing and "probs" not in known:
        unknown = f"Unknown array {', '.join(map(repr, others))}, and " if others else ""
        raise ValueError(
            f"{unknown}{missing[0]} is missing. This model's beliefs need "
            f"{'`probs`, or ' if tabular else ''}`{'`, `'.join(fields)}`."
        )
    # Passing over misspelt weights would change every belief.
    unused = set(known) - set(names)
    for name in others:
        if close := difflib.get_close_matches(name.lower(), unused):
            raise ValueError(f"Unknown array {name!r}. Did you mean {close[0]!r}? Rename it.")
    if others:
        warnings.warn(f"{path}: passing over {others}, which is no part of a belief.", stacklevel=4)
    return [name for name in names if name in known]


def _particles(arrays: dict[str, np.ndarray], model: Model, example: State) -> ParticleBelief:
    fields = named_leaves("states", example)
    leaves = []
    if all(arrays[name].ndim == like.ndim + 1 for name, like in fields.items()):
        arrays = {name: values[None] for name, values in arrays.items()}
    for name, like in fields.items():
        values = arrays[name]
        if values.ndim < 2 or values.shape[2:] != like.shape:
            expected = ["beliefs", "particles", *like.shape]
            raise ValueError(f"{name} has shape {values.shape}, but must be {expected}.")
        # Floats stay wide here, so that the belief can tell what narrowing them loses.
        with np.errstate(invalid="ignore", over="ignore"):
            leaves.append(values.astype(float if like.dtype.kind == "f" else like.dtype))
        kept = (leaves[-1] == values) | (like.dtype.kind == "f")
        require_each(kept, f"{name} holds a value that is not of type {like.dtype}")
    if isinstance(model, TabularPOMDP):
        count = len(model.initial)
        valid = (leaves[0] >= 0) & (leaves[0] < count)
        require_each(valid, f"states must be from 0 to {count - 1}")
    states = jax.tree.unflatten(jax.tree.structure(example), leaves)
    stack = beliefs_from_arrays(states, arrays.get("weights"))
    states = jax.tree.map(lambda x, like: x.astype(like.dtype), stack.states, example)
    return stack.replace(states=states)
