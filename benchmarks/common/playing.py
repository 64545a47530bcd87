"""Timed episodes, for the benchmarks that judge decisions."""

import functools
import os
import time

import jax

import icvar_jax as icvar

FIT_KEY, EPISODE_KEY = jax.random.split(jax.random.key(2026))  # Nothing was tuned on these.


def clocked(fn, *args, **settings):
    start = time.perf_counter()
    return fn(*args, **settings), time.perf_counter() - start


def play(model, policy, num_episodes, **sizes):
    """The episodes, and the milliseconds of one core that a step took, with its filter."""
    run = functools.partial(icvar.run_episodes, EPISODE_KEY, model, policy, **sizes)
    run(num_episodes=1)
    episodes, seconds = clocked(run, num_episodes=num_episodes)
    return episodes, 1e3 * seconds * len(os.sched_getaffinity(0)) / episodes.lengths.sum()
