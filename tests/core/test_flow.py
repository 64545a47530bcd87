import jax
import jax.numpy as jnp
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, LightDark1D
from icvar_jax.core.flow import depends_on
from icvar_jax.methods.state.task import Task
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.risk.objectives import Iterated


class Drift(icvar.Model):
    """It takes a key, and uses it for its cost, its move or nothing."""

    noisy: str = ""
    discount: float = 0.9
    actions = (-1.0, 1.0)

    def initial_state(self, key):
        return jax.random.normal(key)

    def step(self, key, state, action):
        moved = state + action + (jax.random.normal(key) if self.noisy == "move" else 0)
        return moved, jnp.abs(moved) + (jax.random.normal(key) if self.noisy == "cost" else 0)


def test_a_result_depends_on_an_argument_through_any_chain_or_as_itself():
    assert depends_on(lambda x, y: (y, jnp.sin(x["b"] + y)), {"a": 1.0, "b": 2.0}, 3.0)
    assert depends_on(lambda x, y: x, 1.0, 2.0)
    assert not depends_on(lambda x, y: [jnp.sin(x), y + 1][1], 1.0, 2.0)


@pytest.mark.parametrize(
    ("model", "is_random"),
    [
        (Drift(), False),
        (Drift("move"), True),
        (Drift("cost"), True),
        (LightDark1D(), False),
        (LaserTag(), True),
    ],
)
def test_a_state_value_draws_little_only_where_a_step_has_no_chance_in_it(model, is_random):
    key = jax.random.key(0)
    task = Task(model, finite_actions(model), Iterated(1.0), None)
    seeds = Seed.from_key(key).spread(2).fork()
    assert task.is_random(seeds, initial_states(key, model, 2)) == is_random
