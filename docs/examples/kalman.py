import jax
import jax.numpy as jnp

import icvar_jax as icvar


class Drift(icvar.Model):
    """Steer a drifting point to 0. A step costs its squared distance from there."""

    drift_variance: float = 0.1
    sensor_variance: float = 0.5
    discount: float = 0.9

    actions = (-1.0, 0.0, 1.0)
    cost_range = (0.0, 100.0)

    def initial_state(self, key):
        return 1.0 + jax.random.normal(key)

    def step(self, key, x, action):
        x = x + action + self.drift_variance**0.5 * jax.random.normal(key)
        return x, x**2

    def observe(self, key, x, action):
        return x + self.sensor_variance**0.5 * jax.random.normal(key)

    def observation_log_prob(self, observation, x, action):
        return jax.scipy.stats.norm.logpdf(observation, x, self.sensor_variance**0.5)


class Kalman(icvar.Belief):
    mean: float
    variance: float

    def sample_successor(self, key, model, action, cost_alpha=1.0):
        mean, variance = self.mean + action, self.variance + model.drift_variance
        spread = variance + model.sensor_variance
        surprise = jnp.sqrt(spread) * jax.random.normal(key)
        gain = variance / spread
        # The mean cost is known in closed form. This belief has no formula for its CVaR.
        cost = jnp.where(cost_alpha == 1, mean**2 + variance, jnp.nan)
        return Kalman(mean + gain * surprise, (1 - gain) * variance), cost
