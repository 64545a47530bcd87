"""Models and helpers that several test files use."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner

import icvar_jax as icvar
from icvar_jax.cli import main
from icvar_jax.models.noise import Seed

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
# Third-party models and reference tables, which the repository does not carry.
DATA = Path(os.environ.get("ICVAR_TEST_DATA", ROOT.parent / "shared"))


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is absent; set ICVAR_TEST_DATA to a folder that has it")
    return DATA / name


def reference(name):
    return [json.loads(line) for line in data_file(f"reference/{name}").read_text().splitlines()]


def public_model(name):
    return icvar.read_pomdp(data_file(f"pomdp-files/{name}"))


def keys(count):
    return jax.random.split(KEY, count)


def standard_error(samples):
    return np.std(samples, 0, ddof=1) / np.sqrt(len(samples))


def exact(model, belief, **settings):
    return icvar.Exact(**settings).plan(KEY, model, belief)


def random_tabular(seed, states=3, actions=2, observations=2):
    rng = np.random.default_rng(seed)
    return icvar.TabularPOMDP(
        rng.dirichlet(np.ones(states), (actions, states)),
        rng.dirichlet(np.full(observations, 0.5), (actions, states)),
        rng.uniform(0, 10, (actions, states, states)),
        0.9,
        rng.dirichlet(np.ones(states)),
    )


def two_routes():
    """Safe costs 4. Risky is free, but one time in five leads to a seen state that costs 10.

    With discount 1, risky costs min(10, 2 / alpha), so the routes tie at alpha = 0.5.
    """
    moves = np.zeros((2, 4, 4))
    moves[:, 1:, 3] = 1
    moves[0, 0, 1], moves[1, 0, 1:3] = 1, (0.8, 0.2)
    costs = [[4, 0, 10, 0], [0, 0, 10, 0]]
    seen = [np.eye(4)] * 2
    return icvar.TabularPOMDP(moves, seen, costs, 1.0, [1, 0, 0, 0], action_names=("safe", "risky"))


def hidden_coin():
    """Guess a coin, to win or lose 10. Waiting is free, and a look costs 0.5."""
    moves = np.array([np.eye(3)[[2, 2, 2]]] * 2 + [np.eye(3)] * 2)
    seen = [np.eye(3)[[2, 2, 2]]] * 3 + [np.eye(3)]
    costs = [[-10, 10, 0], [10, -10, 0], [0, 0, 0], [0.5, 0.5, 0]]
    return icvar.TabularPOMDP(moves, seen, costs, 0.9, [0.5, 0.5, 0])


class Walk(icvar.Model):
    """A noisy walk with dict states and ordinary keys, which ends past `edge`."""

    std: float = 0.5
    edge: float = 2.0
    # Added to the cost of action 1, to the next state, and to the log density.
    cost_fault: float = 0.0
    state_fault: float = 0.0
    density_fault: float = 0.0
    discount: float = 0.9
    actions = (-1.0, 1.0)
    cost_range = (0.0, 20.0)

    def initial_state(self, key):
        return {"x": 0.5 * jax.random.normal(key)}

    def step(self, noise, state, action):
        x = state["x"] + action + self.std * jax.random.normal(noise)
        cost = jnp.abs(x - 0.5) + jnp.where(action > 0, 0 * self.cost_fault, 0)
        return {"x": x + 0 * self.state_fault}, cost

    def observe(self, noise, state, action):
        return state["x"] + jax.random.normal(noise)

    def observation_log_prob(self, observation, state, action):
        return jax.scipy.stats.norm.logpdf(observation, state["x"]) + 0 * self.density_fault

    def is_terminal(self, state):
        return jnp.abs(state["x"]) > self.edge


def no_tracing():
    """A context in which chex fails any plan, batch or search that JAX traces afresh."""
    chex.clear_trace_counter()
    return mock.patch.object(Seed, "from_key", chex.assert_max_traces(Seed.from_key, n=0))


# A test run that was started in the background would pass on "ignore SIGINT".
_MAIN = """
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
from icvar_jax.cli import main; main(prog_name="icvar")
"""
ICVAR = [sys.executable, "-c", _MAIN]


def run_python(code, **env):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def slow_cvar(values, alpha, weights=None):
    """The Rockafellar-Uryasev minimum, in float64."""
    values = np.asarray(values, float)
    weights = np.ones(len(values)) if weights is None else np.asarray(weights, float)
    return min(t + weights @ np.maximum(values - t, 0) / weights.sum() / alpha for t in values)


def slow_q(model, belief, action, steps, alpha, cost_alpha, choose):
    flows = belief[:, None] * model.transitions[action]
    cost = slow_cvar(model.costs[action].ravel(), cost_alpha, flows.ravel())
    if steps == 1:
        return cost
    joint = flows.sum(0) * model.observations[action].T
    rest = steps - 1, alpha, cost_alpha, choose
    values = [min(slow_q(model, b / b.sum(), a, *rest) for a in choose(b)) for b in joint]
    return cost + model.discount * slow_cvar(values, alpha, joint.sum(1))


def run_command(line):
    return CliRunner().invoke(main, shlex.split(line))


class Branches(Walk):
    def step(self, noise, state, action):
        return state, 1.0 if state["x"] > 0 else 0.0


class Crack(icvar.Model):
    """A crack grows by a random factor until the part fails. Inspect it, or repair it."""

    discount: float = 0.97
    actions, cost_range = (0, 1, 2), (0.0, 110.0)

    def initial_state(self, key):
        return 0.05 * jnp.exp(0.5 * jax.random.normal(key))

    def step(self, key, depth, action):
        fresh, growth = jax.random.split(key)
        depth = jnp.where(action == 2, self.initial_state(fresh), depth)
        depth = depth * jnp.exp(0.11 * jax.random.exponential(growth))
        return depth, jnp.array([0.0, 1.0, 10.0])[action] + 100.0 * (depth > 1)

    def observe(self, key, depth, action):
        return jnp.where(action == 1, depth + 0.05 * jax.random.normal(key), 0.0)

    def observation_log_prob(self, reading, depth, action):
        return jnp.where(action == 1, jax.scipy.stats.norm.logpdf(reading, depth, 0.05), 0.0)

    def is_terminal(self, depth):
        return depth > 1

    def events(self, depth, action, next_depth):
        return {"failure": next_depth > 1}


def certain(state):
    return icvar.ParticleBelief.from_states(jax.tree.map(lambda x: np.array([x]), state))


class Simulated(icvar.Model):
    """A tabular model behind a simulator's interface, so that nothing can read its tables."""

    moves: jax.Array
    sights: jax.Array
    costs: jax.Array
    start: jax.Array
    discount: float

    @classmethod
    def of(cls, table):
        count = len(table.initial)
        costs = np.broadcast_to(table.costs, (len(table.actions), count, count))
        parts = table.transitions, table.observations, costs, table.initial
        return cls(*(jnp.asarray(x, float) for x in parts), table.discount)

    @property
    def actions(self):
        return np.arange(len(self.moves))

    def initial_state(self, key):
        return drawn(key, self.start)

    def step(self, key, state, action):
        moved = drawn(key, self.moves[action, state])
        return moved, self.costs[action, state, moved]

    def observe(self, key, state, action):
        return drawn(key, self.sights[action, state])

    def observation_log_prob(self, observation, state, action):
        return jnp.log(self.sights[action, state, observation])


def drawn(key, chances):
    return (jnp.cumsum(chances)[:-1] <= jax.random.uniform(key)).sum()


def particles_for(probs, count=256):
    """Equally weighted particles in those proportions."""
    points = (jnp.arange(count) + 0.5) / count
    return icvar.ParticleBelief.from_states(
        jnp.searchsorted(jnp.cumsum(jnp.asarray(probs)), points)
    )


def untimed(rows):
    return sorted(
        ({k: v for k, v in row.items() if "seconds" not in k} for row in rows),
        key=lambda r: r["index"],
    )
