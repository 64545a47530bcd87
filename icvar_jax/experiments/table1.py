"""The protocol of the paper's Table 1."""

import itertools
import warnings
from collections.abc import Mapping

import jax
import numpy as np

from icvar_jax import baselines
from icvar_jax.backend.cluster import Process
from icvar_jax.backend.timing import timed
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import initial_beliefs
from icvar_jax.core.types import FilePath, PRNGKey, Row, Settings
from icvar_jax.episodes.estimate import flat, mean_of
from icvar_jax.episodes.run import Episodes, run_episodes
from icvar_jax.experiments.batch import evaluate_batch
from icvar_jax.io.describe import plain
from icvar_jax.io.journal import Results
from icvar_jax.io.runs import run_rows
from icvar_jax.models.model import Model
from icvar_jax.planners.search.icvar import PFTDPW, POMCPOW
from icvar_jax.planners.search.settings import Search

_PLANNERS: dict[str, type[Search]] = {
    "POMCPOW": baselines.POMCPOW,
    "ICVaR-POMCPOW": POMCPOW,
    "PFT-DPW": baselines.PFTDPW,
    "ICVaR-PFT-DPW": PFTDPW,
}
_PUBLISHED = {"lasertag": (15.06, 12.47, 26.04, 16.33), "lightdark": (25.73, 16.72, 37.68, 18.52)}
_STEPS = {"lasertag": 25, "lightdark": 20}
_ALPHA = 0.1  # the paper's
_PARTICLES = 20  # likewise
_EXPLORATIONS = (0.01, 0.1, 1.0, 10.0)  # to tune among; the last is the paper's


def reproduce(
    models: Mapping[str, Model],
    rules: tuple[str, ...],
    *,
    num_episodes: int,
    num_simulations: int,
    seconds: float | None,
    seed: int,
    path: FilePath | None,
    process: Process | None = None,
) -> Results:
    """One row for each domain, set of rules and planner.

    Under "paper" rules all four planners are the paper's. Under "default" rules the ICVaR planners
    have our defaults, and the baselines the exploration constant that does best on other episodes.
    """
    cells = list(itertools.product(models, rules, _PLANNERS))
    belief_key, value_key, episode_key, tuning_key = jax.random.split(jax.random.key(seed), 4)

    def measure(domain: str, rule: str, name: str) -> Row:
        model = models[domain]
        kind = _PLANNERS[name]
        averse = name.startswith("ICVaR")
        settings: Settings = {"alpha": _ALPHA} if averse else {}
        planner = kind.paper(domain) if rule == "paper" else kind(**settings)
        budget = num_simulations
        if seconds is not None:
            # Evaluation compiles the planner in, so the time becomes the count that it buys.
            belief = ParticleBelief.initial(belief_key, model, _PARTICLES)
            visits = planner.replace(seconds=seconds).plan(value_key, model, belief).visits
            budget = int(np.asarray(visits).sum())
        planner = planner.replace(num_simulations=budget)

        def play(key: PRNGKey, planner: Search, count: int) -> Episodes:
            return run_episodes(
                key,
                model,
                planner,
                num_episodes=count,
                num_steps=_STEPS[domain],
                num_particles=_PARTICLES,
            )

        if rule != "paper" and not averse:
            trials = [planner.replace(exploration=c) for c in _EXPLORATIONS]
            means = [play(tuning_key, p, max(num_episodes // 5, 2)).returns.mean() for p in trials]
            planner = trials[np.argmin(means)]
        beliefs = initial_beliefs(belief_key, model, num_episodes, _PARTICLES)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "alpha=.* is at most")  # The protocol fixes both.
            found = evaluate_batch(value_key, model, beliefs, planner, alpha=_ALPHA, num_branches=5)
        estimates = {"icvar": mean_of(found)}
        estimates |= play(episode_key, planner, num_episodes).summary(_ALPHA)
        row: Row = {"num_simulations": budget, "exploration": planner.exploration}
        row["published"] = _PUBLISHED[domain][list(_PLANNERS).index(name)]
        return row | flat(estimates)

    def compute(index: int) -> Row:
        row, running, compiling = timed(measure, *cells[index])
        cell = dict(zip(("domain", "rules", "planner"), cells[index], strict=True))
        return plain({**cell, **row, "seconds": running + compiling})

    limit = f"{num_simulations} simulations" if seconds is None else f"{seconds} seconds"
    config = {"cells": cells, "models": dict(models), "num_episodes": num_episodes}
    config |= {"budget": limit, "seed": seed}
    return run_rows(path, config, len(cells), compute, progress=True, process=process)
