"""How often the intervals of an episode summary hold the true value."""

import functools
import warnings

import click
import jax
import jax.numpy as jnp
import numpy as np

import icvar_jax as icvar
from benchmarks.common.systems import by_thresholds
from benchmarks.common.tables import header, row
from icvar_envs import Fatigue, Plant
from icvar_jax.episodes.intervals import Extent, rate_of, return_limits, tail_of
from icvar_jax.risk.cvar import host_tail_mean

RUNS, COUNTS, rng = 400, (20, 200, 2000), np.random.default_rng(2026)


class Gamble(icvar.Model):
    """One step, which costs normal noise, and 100 more with some chance."""

    chance: float = 0.0
    noise: float = 1.0
    discount: float = 1.0
    actions = (0,)

    def initial_state(self, key):
        return False

    def step(self, key, state, action):
        luck, noise = jax.random.split(key)
        lost = jax.random.bernoulli(luck, self.chance)
        return True, 100 * lost + self.noise * jax.random.normal(noise)

    def observe(self, key, state, action):
        return 0

    def observation_log_prob(self, observation, state, action):
        return 0.0

    def is_terminal(self, state):
        return state


class Declared(Gamble):
    cost_range = (-7.0, 107.0)


class Lognormal(Gamble):
    def step(self, key, state, action):
        return True, jnp.exp(jax.random.normal(key))


MODELS = {
    "normal": Gamble(),
    "lognormal": Lognormal(),
    "a 1% loss": Gamble(0.01, 0.0),
    "a 1% loss in noise": Gamble(0.01),
    "the same, with a `cost_range`": Declared(0.01),
    "a 0.1% loss in noise": Gamble(0.001),
    "that too with a `cost_range`": Declared(0.001),
}
COUNTED = {
    "steps, which end with a chance of 0.2": lambda n: np.minimum(rng.geometric(0.2, n), 25),
    "depletions, 0.02 an episode": lambda n: rng.poisson(0.02, n),
}


def only_action(key, belief, step):
    return 0


def summaries(model, count):
    sizes = {"num_particles": 1, "num_filter_particles": 1, "chunk_size": count}
    keys = jax.random.split(jax.random.key(count), RUNS)
    runs = (
        icvar.run_episodes(x, model, only_action, num_episodes=count, progress=False, **sizes)
        for x in keys
    )
    return [episodes.summary() for episodes in runs]


def cell(estimates, truth):
    ends = np.array([x[1:3] for x in estimates])
    covered = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
    return f"{covered:.1%} ({np.median(np.diff(ends)):.2g})"


def report(name, statistic, draw, interval, truth):
    row(name, statistic, *(cell([interval(draw(n)) for _ in range(RUNS)], truth) for n in COUNTS))


def report_system(name, model, inspect, repair):
    """Its runs are drawn from many episodes of a threshold rule."""
    rule = jax.tree_util.Partial(by_thresholds, model, inspect, repair, 1)
    run = icvar.run_episodes(jax.random.key(0), model, rule, num_episodes=200_000, progress=False)
    many = run.expected_returns.astype(float)
    limits = Extent(return_limits(model, model.num_steps).whole)
    draw = functools.partial(rng.choice, many)
    report(name, "mean by beliefs", draw, lambda x: tail_of(x, 1, limits), many.mean())


@click.command()
def coverage():
    """The intervals of episodes whose returns have a known distribution."""
    warnings.simplefilter("ignore")  # An open end shows in the table.
    header("returns", "figure", *(f"{count:,} episodes" for count in COUNTS))
    keys = jax.random.split(jax.random.key(0), 10**7)
    for name, model in MODELS.items():
        many = np.asarray(jax.vmap(model.step, (0, None, None))(keys, False, 0)[1], float)
        found = [summaries(model, count) for count in COUNTS]
        for label, figure, alpha in ("mean", "mean", 1), ("CVaR 0.1", "cvar", 0.1):
            truth = host_tail_mean(many, alpha, np.full(len(many), 1 / len(many)))
            row(name, label, *(cell([x[figure] for x in runs], truth) for runs in found))
    for name, draw in COUNTED.items():
        report(name, "mean", draw, lambda x: tail_of(x, 1, Extent((0, 25))), draw(10**7).mean())
    for chance in 0.001, 0.01, 0.3:
        name = f"an event of {chance:.1%}"
        report(name, "rate", lambda n, p=chance: rng.random(n) < p, rate_of, chance)
    report_system("Plant(4)", Plant(4), 0.02, 0.1)
    report_system("Fatigue(3, 2)", Fatigue(3, 2), 0.003, 0.03)
    report_system("that, seldom repaired", Fatigue(3, 2), 0.03, 0.5)
