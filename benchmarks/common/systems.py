"""Systems of parts that nothing was tuned on, and the rule to beat."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import icvar_jax as icvar
from icvar_jax.models.components.model import carried_out

THRESHOLDS = np.append(np.geomspace(1e-4, 0.9, 14), 2)  # The last is never passed.


def wearing(*chances):
    """Each state but the last moves to the next with its own chance."""
    chances = np.append(chances, 0)
    return np.diag(1 - chances) + np.diag(chances[:-1], 1)


def station(pairs=8):
    """Pairs of pumps and a valve in series, with a crew that is dear to call and repairs two."""
    moves = wearing(0.06, 0.1, 0.2)
    pump = icvar.Part(
        {"wait": moves, "inspect": moves, "repair": [1, 0, 0, 0]},
        {"inspect": [[0.9, 0.1, 0], [0.6, 0.4, 0], [0.1, 0.8, 0.1], [0, 0, 1]]},
        {"inspect": 1, "repair": [15, 15, 15, 40]},
        name="pump",
    )
    moves = wearing(0.03, 0.15)
    valve = icvar.Part(
        {"wait": moves, "inspect": moves, "repair": [1, 0, 0]},
        {"wait": [[0.99, 0.01], [0.9, 0.1], [0.2, 0.8]], "inspect": np.eye(3)},
        {"inspect": 2, "repair": 25},
        name="valve",
    )
    lines = [icvar.Parallel([2 * i, 2 * i + 1]) for i in range(pairs)]
    return icvar.Components(
        [pump] * 2 * pairs + [valve],
        {"dry": icvar.Failure(icvar.Series([*lines, 2 * pairs]), 500)},
        visit_cost=20,
        capacity={"repair": 2},
        discount=0.97,
        num_steps=50,
    )


def wind_farm(count=30):
    """Turbines that lose output as they age, and share only a vessel that reaches six a month."""
    moves = [wearing(0.01 + 0.002 * age, 0.15) for age in range(25)]
    lost = np.array([0, 2, 20])
    turbine = icvar.Part(
        {"wait": moves, "inspect": moves, "repair": [1, 0, 0]},
        {"wait": [[0.97, 0.03, 0], [0.8, 0.2, 0], [0, 0, 1]], "inspect": np.eye(3)},
        {"wait": lost, "inspect": lost + 1, "repair": [12, 12, 60]},
        renews=["repair"],
        name="turbine",
    )
    turbines = [turbine.replace(age=i % 12) for i in range(count)]
    return icvar.Components(turbines, visit_cost=60, capacity=6, discount=0.99, num_steps=120)


def by_thresholds(model, inspect, repair, period, key, belief, step):
    """At every `period`th step, by each part's chance of having failed. The worst go first."""
    chances = belief.part_chances(model)
    action = jnp.where(chances > repair, 2, jnp.where(chances > inspect, 1, 0))
    order = jnp.argsort(-chances)
    action = action.at[order].set(carried_out(model, action[order]))
    return action * ((step + 1) % period == 0)


def best_rule(key, model, num_episodes=100):
    """The best thresholds of a grid, and with a charge for a visit the best period."""

    def cost(rule, count):
        with warnings.catch_warnings(action="ignore"):
            run = icvar.run_episodes(key, model, rule, num_episodes=count, progress=False)
        return run.expected_returns.mean()

    periods = (1, 2, 3, 5) if model.visit_cost else (1,)
    pairs = itertools.combinations_with_replacement(THRESHOLDS, 2)
    rules = [jax.tree_util.Partial(by_thresholds, model, *x, p) for x in pairs for p in periods]
    few = sorted(rules, key=lambda rule: cost(rule, num_episodes // 5))[:12]
    return min(few, key=lambda rule: cost(rule, 2 * num_episodes))
