"""All that a plan takes from outside the library, as a text by which to find its stored trace."""

import json

import chex
import jax
from jax import export

from icvar_jax.backend.cache import abstract
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.core.frozen import Frozen, overrides
from icvar_jax.core.modules import in_library
from icvar_jax.models.allowed import forbids, restricts
from icvar_jax.models.dynamics import advance, log_likelihood, perceive, random_action
from icvar_jax.models.model import Model, action_names
from icvar_jax.models.noise import Seed
from icvar_jax.planners.decision import Decision

export.register_pytree_node_serialization(
    Decision,
    serialized_name="icvar_jax.Decision",
    serialize_auxdata=lambda fixed: json.dumps(fixed).encode(),
    deserialize_auxdata=lambda text: tuple(x and tuple(x) for x in json.loads(text)),
)


def outside_code(planner: Frozen, seed: Seed, model: Model, belief: Belief) -> str | None:
    """The model's functions as a program, with every constant that they read.

    None if the planner or the belief may hold a user's code too.
    """
    if not (_is_ours(type(belief)) and _all_ours(jax.tree.structure(planner))):
        return None
    if getattr(planner, "_devices", ()):  # A stored trace is for one.
        return None
    # A new function each time, since JAX's memory of an earlier trace may predate a global's value.
    program = (
        jax.jit(lambda *given: _each_function(*given))
        .lower(*abstract((seed, model, belief)))
        .as_text()
    )
    defined = sorted(overrides(model, *dir(model)))
    return None if "callback" in program else f"{program} {defined} {action_names(model)}"


def _each_function(seed: Seed, model: Model, belief: Belief) -> object:
    native(belief).check(model)
    state = native(belief).states(seed)
    action = random_action(model, seed)
    moved, cost = advance(model, seed, state, action)
    percept = perceive(model, seed, moved, action)
    found = moved, cost, percept, log_likelihood(model, percept, state, action)
    barred = forbids(model, state, action) if restricts(model) else None
    return found, action, barred, model.discount, getattr(model, "cost_range", None)


def _all_ours(structure: chex.PyTreeDef) -> bool:
    node = structure.node_data()
    return node is None or (_is_ours(node[0]) and all(map(_all_ours, structure.children())))


def _is_ours(kind: type) -> bool:
    return in_library(kind.__module__) or kind.__module__ == "builtins"
