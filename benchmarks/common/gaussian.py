"""Gaussian models whose Iterated CVaR is known without sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import icvar_jax as icvar
from docs.examples import kalman


class Drift(kalman.Drift):
    """The docs' drifting point. A step costs its squared distance from 0."""

    def true_value(self, alpha, horizon, actions=None, mean=1.0, variance=1.0):
        """By Kalman's recursion, and dynamic programming on a fine grid of the belief's mean."""
        steps = []
        for _ in range(horizon):
            predicted = variance + self.drift_variance
            variance = predicted * self.sensor_variance / (predicted + self.sensor_variance)
            steps.append((predicted, np.sqrt(predicted - variance)))
        means, draws = np.linspace(-12, 12, 1201), np.linspace(-7, 7, 2801)
        chances = stats.norm.pdf(draws) / stats.norm.pdf(draws).sum()
        values = np.zeros_like(means)
        for predicted, surprise in reversed(steps):
            later = np.interp(means[:, None] + surprise * draws, means, values)
            order = np.argsort(-later)
            shares = np.diff(np.minimum(chances[order].cumsum(1) / alpha, 1), prepend=0)
            tail = (shares * np.take_along_axis(later, order, 1)).sum(1)
            moved = means + np.array(actions or self.actions)[:, None]
            values = (moved**2 + predicted + self.discount * np.interp(moved, means, tail)).min(0)
        return float(np.interp(mean, means, values))


class Slope(icvar.Model):
    """A step costs the position that it ends at. The second action is steadier, for a fee."""

    fee: float = 0.35
    sensor_variance: float = 0.25
    discount: float = 0.9
    actions = (0, 1)

    def initial_state(self, key):
        return 2.0 + 0.5 * jax.random.normal(key)

    def step(self, key, x, action):
        x = x + jnp.where(action == 1, 0.6, 1.0) * jax.random.normal(key)
        return x, x + self.fee * action

    def observe(self, key, x, action):
        return x + self.sensor_variance**0.5 * jax.random.normal(key)

    def observation_log_prob(self, observation, x, action):
        return norm.logpdf(observation, x, self.sensor_variance**0.5)

    def true_value(self, alpha, horizon):
        """In closed form: a value is linear in the belief's mean, whose next value is normal."""
        tail = stats.norm.pdf(stats.norm.ppf(alpha)) / alpha

        def slope(steps):
            return sum(self.discount**k for k in range(steps))

        def rest(variance, steps):
            def q_value(action):
                predicted = variance + (1.0, 0.36)[action]
                after = predicted * self.sensor_variance / (predicted + self.sensor_variance)
                risk = slope(steps - 1) * tail * np.sqrt(predicted - after)
                return self.fee * action + self.discount * (risk + rest(after, steps - 1))

            return min(map(q_value, self.actions)) if steps else 0.0

        return 2.0 * slope(horizon) + rest(0.25, horizon)


def do_nothing(key, belief, step):
    return 0.0
