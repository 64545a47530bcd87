"""Answers that are known, on whichever device there is. `pytest -m device` runs these too.

Each gives a `value`, the `exact` one, and the `tolerance` between them.
"""

import jax
import jax.numpy as jnp
import numpy as np

import icvar_jax as icvar
from benchmarks.common.gaussian import Drift, do_nothing
from benchmarks.common.timing import KEY
from icvar_envs import Tiger

LEANING = icvar.CategoricalBelief([0.9, 0.1])


def sampled(values, exact, bias):
    """Four standard errors, and the share of the value that a tree of this size may be off by."""
    error = np.std(values) / np.sqrt(len(values))
    return {"value": np.mean(values), "exact": exact, "tolerance": 4 * error + bias * abs(exact)}


def on_tiger(planner, count, bias):
    exact = icvar.Exact(alpha=planner.alpha, horizon=planner.horizon).plan(KEY, Tiger(), LEANING)
    found = icvar.plan_batch(KEY, Tiger(), [LEANING] * count, planner, progress=False)
    return sampled(found.value, float(exact.value), bias)


def sparse_sampling():
    return on_tiger(icvar.SparseSampling(alpha=0.5, horizon=3, num_branches=128), 128, bias=0.03)


def search():
    return on_tiger(icvar.PFTDPW(alpha=0.5, horizon=2), 8, bias=0.05)


def particles():
    beliefs = icvar.initial_beliefs(KEY, Drift(), 64, 512)
    tree = {"alpha": 0.1, "horizon": 2, "num_branches": 512}
    values = icvar.evaluate_batch(KEY, Drift(), beliefs, do_nothing, **tree, progress=False)
    return sampled(values, Drift().true_value(0.1, 2, [0.0]), bias=0.01)


def bracket():
    planner = icvar.SparseSampling(alpha=0.1, horizon=2)
    found = icvar.bracket(
        KEY, Drift(), planner, policy=do_nothing, rtol=0.1, seconds=20, progress=False
    )
    half = min((found.high - found.low) / 2, 0.45)  # A wide one must not pass for right.
    return {"value": found.estimate, "exact": Drift().true_value(0.1, 2, [0.0]), "tolerance": half}


def long_cvar():
    values = np.random.default_rng(0).exponential(size=(4, 100_000))
    exact = np.sort(values)[:, -1000:].mean()
    return {"value": float(icvar.cvar(values, 0.01).mean()), "exact": exact, "tolerance": 1e-4}


class FarAway(icvar.Model):
    """Its state is so large that a product which keeps 10 bits loses its cost."""

    discount: float = 1.0
    actions = (0,)

    def initial_state(self, key):
        return jnp.full(32, 1000.25)

    def step(self, key, state, action):
        moved = jnp.roll(jnp.eye(32), 1, 0) @ state
        return moved, moved.mean() - 1000

    def observe(self, key, state, action):
        return 0

    def observation_log_prob(self, observation, state, action):
        return 0.0


def products():
    belief = icvar.ParticleBelief.initial(KEY, FarAway(), 64)
    value = icvar.SparseSampling(horizon=2).plan(KEY, FarAway(), belief).value
    return {"value": float(value), "exact": 0.5, "tolerance": 1e-2}


def point_based():
    value = icvar.solve_point_based(jax.random.key(0), Tiger(), progress=False)
    found = value(icvar.CategoricalBelief.initial(Tiger()))
    return {"value": float(found), "exact": -19.371, "tolerance": 0.03}


CHECKS = {
    "sparse sampling, Tiger": sparse_sampling,
    "policy evaluation, Drift": particles,
    "a bracket, Drift": bracket,
    "CVaR of 100,000": long_cvar,
    "a model's matrix products": products,
    "PFT-DPW, Tiger": search,
    "point-based value, Tiger": point_based,
}
