"""Rewards on RockSample. It takes about 12 minutes, and resumes from ROWS.

python benchmarks/rocksample.py ROWS.jsonl
"""

import functools
import sys
from pathlib import Path

from playing import FIT_KEY, clocked, play
from timing import header, row

import icvar_jax as icvar
from icvar_envs import RockSample, TabularRockSample
from icvar_jax.io.describe import plain
from icvar_jax.io.runs import run_rows
from icvar_jax.playing.estimate import flat, mean_of, shown

STEPS = 135  # Under a thousandth of the weight lies beyond.


@functools.cache
def state_value(size):
    return clocked(icvar.fit_state_value, FIT_KEY, RockSample(*size))


@functools.cache
def solved(size):
    return clocked(icvar.solve_point_based, FIT_KEY, TabularRockSample(*size))


def east(size):
    return RockSample(*size), lambda key, belief, step: 2, 1, None


def searched(size):
    return RockSample(*size), icvar.PFTDPW(alpha=1), 20, None


def greedy(size):
    value, seconds = state_value(size)
    return value.model, value.policy, 100, seconds


def one_step(size, branches=16, particles=100):
    value, seconds = state_value(size)
    tree = {"horizon": 1, "num_branches": branches, "sampling": "shared", "leaf_value": value}
    return value.model, icvar.SparseSampling(alpha=1, **tree), particles, seconds


def corrected(size):
    start, first = state_value(size)
    sizes = {"horizon": 20, "num_branches": 8, "num_particles": 128, "num_beliefs": 1000}
    value, second = clocked(icvar.fit_value, FIT_KEY, start.model, alpha=1, start=start, **sizes)
    return value.model, value.policy, 256, first + second


def point_based(size):
    value, seconds = solved(size)
    return value.model, value.policy, None, seconds


larger = functools.partial(one_step, branches=64, particles=256)
ENTRIES = [
    ((7, 8), "head east", east, 2),
    ((7, 8), "PFT-DPW, no value", searched, 100),
    ((7, 8), "state value", greedy, 1000),
    ((7, 8), "the same, one step of tree", one_step, 4000),
    ((7, 8), "the same, one step of a larger tree", larger, 4000),
    ((7, 8), "the same, corrected by `fit_value`", corrected, 4000),
    ((7, 8), "point-based value", point_based, 200),
    ((11, 11), "state value, one step of a larger tree", larger, 1000),
]


def compute(index):
    size, _, make, count = ENTRIES[index]
    model, policy, particles, fit = make(size)
    sizes = {"num_particles": particles, "num_filter_particles": particles and 2048}
    episodes, milliseconds = play(model, policy, count, num_steps=STEPS, **sizes)
    found = {"fit": fit, "ms": milliseconds, **flat({"reward": mean_of(-episodes.returns)})}
    if make is point_based:
        found["value"] = -solved(size)[0](icvar.CategoricalBelief.initial(model))
    return plain(found)


config = {"rows": [f"{size} {name} {count}" for size, name, _, count in ENTRIES]}
results = run_rows(Path(sys.argv[1]), config, len(ENTRIES), compute, progress=True)
header("size, rocks", "policy", "reward", "episodes", "fit, s", "step, ms")
for (size, name, _, count), found in zip(ENTRIES, results, strict=True):
    name += f", which guarantees {found['value']:.2f}" if "value" in found else ""
    fit = f"{found['fit']:.0f}" if found["fit"] else ""
    row(size, name, shown(found, "reward", "{:.2f}"), f"{count:,}", fit, f"{found['ms']:.1f}")
