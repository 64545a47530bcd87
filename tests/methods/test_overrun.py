import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_jax.backend.sizes import sizes_for
from icvar_jax.methods.base import Tail
from icvar_jax.methods.state.method import StateMethod
from icvar_jax.methods.state.overrun import _ON_THE_MEAN, _Overrun
from icvar_jax.models.dynamics import advance, initial_states
from icvar_jax.models.noise import Seed
from tests.support import KEY, Walk, certain


class Behind(icvar.Model):
    """A coin costs 0 or 10. Then pay 3, or gamble on losing 10 one time in five."""

    discount: float = 1.0
    actions = (0, 1)

    def initial_state(self, key):
        return -jax.random.uniform(key)

    def step(self, key, state, action):
        luck = jax.random.uniform(key)
        first, second = 10.0 * (luck < 0.5), jnp.where(action, 10.0 * (luck < 0.2), 3)
        return first + 1, jnp.where(state < 0, first, second)


def test_its_costs_add_up_to_the_returns_excess_over_the_threshold():
    walk, count = Walk(), 500
    model = _Overrun(walk, walk.actions, 0.25, 3.0, 0.0, num_steps=4, discount=0.75)

    @jax.jit
    def returns(model, states):
        total = 0
        for step in range(6 if isinstance(model, _Overrun) else 4):
            seeds = Seed.from_key(KEY).child(step).spread(count).fork()
            states, costs = advance(model, seeds, states, jnp.full(1, (-1.0) ** step))
            total += model.discount**step * costs
        return total

    tallies = initial_states(KEY, model, count)
    own = np.asarray(returns(walk, tallies.state))
    assert 0.1 < np.mean(own > 3) < 0.9
    expected = np.maximum(own - 3, 0) / 0.25 + _ON_THE_MEAN * own
    assert returns(model, tallies) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_student_plays_safe_when_ahead_and_gambles_when_behind():
    """With a threshold of 5, the excess is 0 against 1 when ahead, and 8 against 7 when behind."""
    like = icvar.fit_state_value(KEY, Behind(), horizon=2, num_updates=600, progress=False)
    assert StateMethod().can_aim_at_tail(like)
    student = StateMethod().for_tail(KEY, like, Tail(0.5, 5.0, 1.5), sizes_for(0.2), False)
    for value, expected in (like, [1, 1]), (student, [0, 1]):
        assert [value.policy(KEY, certain(np.float32(x)), 1) for x in (1, 11)] == expected
