"""Ways to make a value. Each folder has one kind of value, and the method that fits it."""

from icvar_jax.methods.actor.method import ActorMethod
from icvar_jax.methods.base import Method
from icvar_jax.methods.belief.method import BeliefMethod
from icvar_jax.methods.components.method import ComponentMethod
from icvar_jax.methods.point_based.method import PointBasedMethod
from icvar_jax.methods.state.method import StateMethod

# `solve` tries those that suit a problem: first the quick ones in this order, and then the slow.
METHODS: list[Method] = [
    PointBasedMethod(),
    StateMethod(),
    ActorMethod(),
    ComponentMethod(),
    BeliefMethod(),
]
