"""Problems of continuous control, and short rules to beat."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.linalg import solve_discrete_are

import icvar_jax as icvar
from icvar_envs import from_gymnax


def mean_of(belief):
    return jax.tree.map(lambda x: belief.weights @ x.astype(float), belief.states)


def dock(key, belief, step):
    """A tuned PD controller."""
    x, y, vx, vy = mean_of(belief)
    return jnp.clip(jnp.stack([-0.45 * (x + 0.1) - 2.3 * vx, -0.675 * y - 2.3 * vy]), -1, 1)


class Regulator(icvar.Model):
    """Two coupled masses, one of them unstable, with noisy readings of their positions."""

    discount: float = 0.95
    actions = icvar.Box([-8, -8], [8, 8])
    cost_range = (0.0, 1e4)
    moves = np.array([[1, 0.2, 0, 0], [0.2, 1, 0.1, 0], [0, 0, 1, 0.2], [0.1, 0, -0.2, 0.95]])
    pushes = np.array([[0, 0], [0.2, 0], [0, 0], [0.05, 0.2]])
    effort, drift, sensor = 0.3, 0.1, 0.2

    def initial_state(self, key):
        return jax.random.normal(key, (4,)) / 2

    def step(self, key, x, u):
        moved = self.moves @ x + self.pushes @ u + self.drift * jax.random.normal(key, (4,))
        return moved, x @ x + self.effort * u @ u

    def observe(self, key, x, u):
        return x[::2] + self.sensor * jax.random.normal(key, (2,))

    def observation_log_prob(self, observation, x, u):
        return norm.logpdf(observation, x[::2], self.sensor).sum()

    def gain(self):
        """By Riccati's equation."""
        a, b = (self.discount**0.5 * x for x in (self.moves, self.pushes))
        p = solve_discrete_are(a, b, np.eye(4), self.effort * np.eye(2))
        return np.linalg.solve(self.effort * np.eye(2) + b.T @ p @ b, b.T @ p @ a)

    def optimum(self, num_steps):
        """The mean cost of that gain with Kalman's filter."""
        a, b, gain, seen = self.moves, self.pushes, self.gain(), np.eye(4)[::2]
        error, estimate, total = np.eye(4) / 4, np.zeros((4, 4)), 0.0
        for step in range(num_steps):
            cost = np.trace(error + estimate) + self.effort * np.trace(gain @ estimate @ gain.T)
            total += self.discount**step * cost
            prior = a @ error @ a.T + self.drift**2 * np.eye(4)
            spread = seen @ prior @ seen.T + self.sensor**2 * np.eye(2)
            learned = prior @ seen.T @ np.linalg.solve(spread, seen @ prior)
            error = prior - learned
            estimate = (a - b @ gain) @ estimate @ (a - b @ gain).T + learned
        return total


REGULATOR_GAIN = Regulator().gain()


def regulate(key, belief, step):
    return jnp.clip(-REGULATOR_GAIN @ mean_of(belief), -8, 8)


class Lamp(icvar.Model):
    """Be at the origin after 20 steps. One can see only near a lit wall at x = 6."""

    discount: float = 1.0
    actions = icvar.Box([-1, -1], [1, 1])
    cost_range = (0.0, 1e4)

    def initial_state(self, key):
        return {"place": 1.0 + 1.5 * jax.random.normal(key, (2,)), "time": 0}

    def step(self, key, state, u):
        place = state["place"] + u + 0.02 * jax.random.normal(key, (2,))
        cost = 0.3 * u @ u + jnp.where(state["time"] == 19, 10 * place @ place, 0)
        return {"place": place, "time": state["time"] + 1}, cost

    def noise(self, state):
        return 0.1 + (6 - state["place"][0]) ** 2

    def observe(self, key, state, u):
        return state["place"] + self.noise(state) * jax.random.normal(key, (2,))

    def observation_log_prob(self, observation, state, u):
        return norm.logpdf(observation, state["place"], self.noise(state)).sum()


def go_by_the_lamp(key, belief, step):
    place = mean_of(belief)["place"]
    to_light = jnp.stack([(5.7 - place[0]) / jnp.maximum(8 - step, 1), -place[1] / (20 - step)])
    return jnp.clip(jnp.where(step < 9, to_light, -place / (20 - step)), -1, 1)


def go_round(key, belief, step):
    """Pass below LightDark's obstacles, and then make for its goal."""
    x, y, _ = mean_of(belief)
    way = jnp.where(x < 4.6, jnp.array([5.3, 2.9]), jnp.array([10.0, 4.7])) - jnp.stack([x, y])
    return way / jnp.linalg.norm(way)


def swing_up(key, belief, step):
    """Pump energy into the pendulum, and catch it with a PD controller."""
    cos, sin, speed = mean_of(belief).signal
    lacking = 15 * (1 - cos) - speed**2 / 2
    pump = lacking * jnp.where(speed > 0, 1, -1)
    return jnp.clip(jnp.where(cos > 0.85, -10 * jnp.arctan2(sin, cos) - 2 * speed, pump), -2, 2)[
        None
    ]


def pendulum():
    import gymnax

    return from_gymnax(*gymnax.make("Pendulum-v1"), observation_std=0.1)


class Infusion(icvar.Model):
    """Hold a drug's effect at a target, in a patient who clears it at an unknown rate."""

    discount: float = 0.98
    actions = icvar.Box(0, 400)  # mg an hour
    cost_range = (0.0, 1e3)
    volume, lag, target = 40_000.0, 0.3, 2e-3  # mL; of the gap, an hour; mg a mL

    def initial_state(self, key):
        return {
            "blood": 0.0,
            "effect": 0.0,
            "clearance": 0.2 * jnp.exp(0.5 * jax.random.normal(key)),
        }

    def step(self, key, state, dose):
        given = dose / self.volume * jnp.exp(0.1 * jax.random.normal(key))
        blood = state["blood"] * jnp.exp(-state["clearance"]) + given
        effect = state["effect"] + self.lag * (blood - state["effect"])
        gap = effect / self.target - 1
        return state | {"blood": blood, "effect": effect}, jnp.where(gap > 0, 5, 1) * gap**2

    def observe(self, key, state, dose):
        return state["effect"] + 3e-4 * jax.random.normal(key)

    def observation_log_prob(self, observation, state, dose):
        return norm.logpdf(observation, state["effect"], 3e-4)


def titrate(key, belief, step):
    """Aim the blood a little past the target while the effect lags."""
    mean, model = mean_of(belief), Infusion
    wanted = 0.95 * model.target + (0.95 * model.target - mean["effect"])
    return jnp.clip(model.volume * (wanted - mean["blood"] * jnp.exp(-mean["clearance"])), 0, 400)


class Ferry(icvar.Model):
    """Cross a river of 1,000 m, in an unknown current, to a quay of 60 m. Fixes are rough."""

    discount: float = 0.99
    actions = {"rudder": icvar.Box(-0.3, 0.3), "fast": icvar.Choices(2)}  # noqa: RUF012
    cost_range = (0.0, 1e5)

    def initial_state(self, key):
        along, current = jax.random.normal(key, (2,))
        return {"place": jnp.stack([0, 100 * along]), "heading": 0.0, "current": 10 + 8 * current}

    def step(self, key, state, action):
        heading = state["heading"] + action["rudder"] + 0.03 * jax.random.normal(key)
        way = (30 + 30 * action["fast"]) * jnp.stack([jnp.cos(heading), jnp.sin(heading)])
        place = state["place"] + way + jnp.stack([0, state["current"]])
        missed = (place[0] > 1000) & (jnp.abs(place[1]) > 30)
        return state | {"place": place, "heading": heading}, 100.0 + 150 * action[
            "fast"
        ] + 1e4 * missed

    def observe(self, key, state, action):
        return state["place"] + 25 * jax.random.normal(key, (2,))

    def observation_log_prob(self, observation, state, action):
        return norm.logpdf(observation, state["place"], 25).sum()

    def is_terminal(self, state):
        return state["place"][0] > 1000


def crab(key, belief, step):
    """Head for the quay, and into the current. Go fast only if that is strong."""
    mean = mean_of(belief)
    fast = mean["current"] > 17
    bearing = jnp.arctan2(-mean["place"][1], jnp.maximum(1000 - mean["place"][0], 60))
    drift = jnp.arcsin(jnp.clip(mean["current"] * jnp.cos(bearing) / (30 + 30 * fast), -0.9, 0.9))
    return {"rudder": jnp.clip(bearing - drift - mean["heading"], -0.3, 0.3), "fast": fast}
