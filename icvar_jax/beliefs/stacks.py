"""Many beliefs in one object, with a leading axis `[N]` on every array."""

from collections.abc import Sequence

import jax
import numpy as np

from icvar_jax.backend.arrays import named_leaves, num_bytes
from icvar_jax.backend.memory import check_memory
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.components import ComponentBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import check_sizes
from icvar_jax.core.frozen import adds_fields
from icvar_jax.core.types import Numeric, PRNGKey, State
from icvar_jax.models.components.model import Components
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import has_exact_belief

DEFAULT_PARTICLES = 128  # where no N_b says how many are worth having


def has_exact_filter(model: Model) -> bool:
    return has_exact_belief(model) or isinstance(model, Components)


def initial_belief(key: PRNGKey, model: Model, num_particles: int | None) -> Belief:
    """Particles, or the model's exact belief if it has one and no number of them is given."""
    if num_particles is None and has_exact_filter(model):
        kind = ComponentBelief if isinstance(model, Components) else CategoricalBelief
        return kind.initial(model)
    count = DEFAULT_PARTICLES if num_particles is None else num_particles
    return ParticleBelief.initial(key, model, count)


def initial_beliefs(
    key: PRNGKey, model: Model, num_beliefs: int, num_particles: int = DEFAULT_PARTICLES
) -> ParticleBelief:
    """A stack of `num_beliefs`, each of `num_particles` fresh draws of the initial state."""
    check_sizes(num_beliefs=num_beliefs, num_particles=num_particles)
    states = initial_states(key, model, num_beliefs * num_particles)
    shape = num_beliefs, num_particles
    return beliefs_from_arrays(jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), states))


def beliefs_from_arrays(states: State, weights: Numeric | None = None) -> ParticleBelief:
    """A stack of N beliefs from `states` `[N, P, ...]` and `weights` `[N, P]`, equal by default."""
    fields = {name: np.asarray(x) for name, x in named_leaves("states", states).items()}
    shape = np.shape(weights) if weights is not None else next(iter(fields.values())).shape[:2]
    if len(shape) != 2:
        raise ValueError(f"states and weights must start with [beliefs, particles], got {shape}.")
    for name, values in fields.items():
        if values.shape[:2] != shape:
            raise ValueError(f"{name} has shape {values.shape}, but must start with {shape}.")
        require_each(np.isfinite(values), f"{name} holds NaN or infinity. Give finite numbers")
    return ParticleBelief.from_states(states, np.ones(shape) if weights is None else weights)


def stack_beliefs(beliefs: Sequence[Belief]) -> Belief:
    """One stack, on the host, from a list of `beliefs` of the same type and shapes."""
    if not len(beliefs):
        raise ValueError("There are no beliefs. Give at least one.")
    expected = {name: np.shape(x) for name, x in named_leaves("", beliefs[0]).items()}
    for i, belief in enumerate(beliefs):
        if not isinstance(belief, Belief) or type(belief) is not type(beliefs[0]):
            raise ValueError(f"Belief {i} is a {type(belief).__name__}. Give Beliefs of one type.")
        shapes = {name: np.shape(x) for name, x in named_leaves("", belief).items()}
        for name in expected | shapes:
            ours = shapes.get(name, "missing")
            theirs = expected.get(name, "missing")
            if ours != theirs:
                raise ValueError(
                    f"Belief {i}: {name} is {ours}, but in belief 0 it is {theirs}. Give all "
                    "beliefs the same fields, and resample them to one number of particles."
                )
    check_memory(len(beliefs) * num_bytes(beliefs[0]), "The beliefs", "Split the list.")
    return jax.tree.map(lambda *leaves: np.stack(leaves), *beliefs)


def is_stack(beliefs: Belief | Sequence[Belief]) -> bool:
    """Whether these are many. One of a user's own type may be, if its arrays share an axis."""
    if not isinstance(beliefs, Belief):
        return True
    leaves = jax.tree.leaves(beliefs)
    least = 1 if adds_fields(beliefs) else 1 + native(beliefs).axis
    return all(np.ndim(x) >= least for x in leaves) and len(set(map(len, leaves))) <= 1


def as_stack(beliefs: Belief | Sequence[Belief]) -> Belief:
    stack = beliefs if isinstance(beliefs, Belief) else stack_beliefs(beliefs)
    if not is_stack(stack):
        raise ValueError("Expected many beliefs, got one. Pass a list, or use stack_beliefs.")
    return jax.tree.map(np.asarray, stack)


def require_each(valid: np.ndarray, fault: str) -> None:
    """Name the first belief that has an element of `valid` `[N, ...]` false."""
    if not valid.all():
        raise ValueError(f"Belief {np.argwhere(~valid)[0, 0]}: {fault}.")
