import jax
import jax.numpy as jnp

import icvar_jax as icvar


class Machine(icvar.Model):
    """A machine wears as it runs. Service it before it breaks, judging by a noisy gauge."""

    wear_rate: float = 0.2
    gauge_std: float = 0.2
    discount: float = 0.95

    actions = (0, 1)
    action_names = ("run", "service")
    cost_range = (-1.0, 20.0)

    def initial_state(self, key):
        return {"wear": jax.random.uniform(key, maxval=0.6), "broken": False}

    def step(self, key, state, action):
        worn = state["wear"] + self.wear_rate * jax.random.exponential(key)
        wear = jnp.where(action == 1, 0.0, worn)
        cost = jnp.where(wear > 1, 20.0, jnp.where(action == 1, 2.0, -1.0))
        return {"wear": wear, "broken": wear > 1}, cost

    def observe(self, key, state, action):
        return state["wear"] + self.gauge_std * jax.random.normal(key)

    def observation_log_prob(self, observation, state, action):
        return jax.scipy.stats.norm.logpdf(observation, state["wear"], self.gauge_std)

    def is_terminal(self, state):
        return state["broken"]
