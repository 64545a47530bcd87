"""How good the decisions are, by episodes. It takes about 20 minutes, and resumes from ROWS.

python benchmarks/scoreboard.py FOLDER ROWS.jsonl

FOLDER holds `pomdp-files/` and `reference/sarsop_values.jsonl`, as for the tests.
"""

import functools
import itertools
import json
import sys
from pathlib import Path

import jax.numpy as jnp
from playing import FIT_KEY, clocked, play
from problems import SCENARIO, Dam, Rover, dam_rule, rover_rule
from timing import header, row

import icvar_jax as icvar
from icvar_envs import LaserTag, LightDark
from icvar_jax.io.describe import plain
from icvar_jax.io.runs import run_rows
from icvar_jax.playing.estimate import flat, mean_of, shown

FOLDER, ROWS = map(Path, sys.argv[1:])
AVERSE = icvar.Entropic(0.03)
# The model, its episodes, their most steps, and the filter's particles.
PROBLEMS = {
    "scenario": (SCENARIO, 8000, 25, 1000),
    "LaserTag": (LaserTag(), 4000, 25, 5000),
    "LightDark": (LightDark(discount=0.95), 2000, 25, 1000),
    "Rover": (Rover(), 2000, 60, 300),
    "Dam": (Dam(), 2000, 60, 300),
}


@functools.cache
def state_value(problem, risk=None, horizon=None):
    return clocked(icvar.fit_state_value, FIT_KEY, PROBLEMS[problem][0], risk=risk, horizon=horizon)


def greedy(problem, **settings):
    value, seconds = state_value(problem, **settings)
    return value.policy, 100, seconds


def one_step(problem, particles=100, branches=16, tree_risk=None, **settings):
    value, seconds = state_value(problem, **settings)
    tree = {"horizon": 1, "num_branches": branches, "sampling": "shared", "leaf_value": value}
    risk = tree_risk or value.risk or icvar.Entropic(0)
    return icvar.SparseSampling(risk=risk, **tree), particles, seconds


def searched(problem):
    value, seconds = state_value(problem)
    tree = {"horizon": 1, "num_simulations": 128, "action_order": "random", "leaf_value": value}
    return icvar.PFTDPW(alpha=1, **tree), 50, seconds


def corrected(problem):
    start, first = state_value(problem)
    value, second = clocked(icvar.fit_value, FIT_KEY, start.model, alpha=1, horizon=8, start=start)
    return value.policy, 100, first + second


def given(policy, particles=100):
    return lambda problem: (policy, particles, None)


NO_VALUE = given(icvar.SparseSampling(alpha=1, num_branches=4, sampling="shared"))
# Rows marked True are compared, episode by episode, with the last greedy one before them.
ENTRIES = [
    ("scenario", "sparse sampling, no value", NO_VALUE, False),
    ("scenario", "state value", greedy, False),
    ("scenario", "the same, one step of tree", one_step, True),
    ("scenario", "the same, corrected by `fit_value`", corrected, True),
    ("scenario", "state value, `Entropic(0.03)`", functools.partial(greedy, risk=AVERSE), False),
    ("scenario", "the same, one step of tree", functools.partial(one_step, risk=AVERSE), True),
    ("LaserTag", "sparse sampling, no value", NO_VALUE, False),
    ("LaserTag", "state value", greedy, False),
    (
        "LaserTag",
        "the same, one step of tree",
        functools.partial(one_step, particles=1000, branches=64, tree_risk=icvar.JointCVaR(1)),
        True,
    ),
    ("LaserTag", "the same, corrected by `fit_value`", corrected, True),
    ("LaserTag", "state value, `horizon=25`", functools.partial(greedy, horizon=25), False),
    ("LightDark", "PFT-DPW, no value", given(icvar.PFTDPW(alpha=1), 20), False),
    ("LightDark", "state value", greedy, False),
    ("LightDark", "the same, one step of PFT-DPW", searched, True),
    ("Rover", "a written rule", given(rover_rule), False),
    ("Rover", "state value", greedy, False),
    ("Rover", "the same, one step of tree", one_step, True),
    ("Dam", "a tuned rule", given(functools.partial(dam_rule, jnp.array([2e3, 3e3, 6e3]))), False),
    ("Dam", "state value", greedy, False),
    ("Dam", "the same, one step of tree", one_step, True),
]
FILES = list(map(json.loads, (FOLDER / "reference/sarsop_values.jsonl").read_text().splitlines()))
SEARCHED = [x for x in FILES if "cheese" in x["file"] or "shuttle" in x["file"]]


@functools.cache
def played(index):
    problem, _, make, _ = ENTRIES[index]
    (model, count, steps, tracked), (policy, particles, fit) = PROBLEMS[problem], make(problem)
    sizes = {"num_steps": steps, "num_particles": particles, "num_filter_particles": tracked}
    return *play(model, policy, count, **sizes), fit


def model_row(index):
    (problem, name, _, compared), (episodes, milliseconds, fit) = ENTRIES[index], played(index)
    estimates = episodes.summary()
    if compared:
        first = max(i for i in range(index) if not ENTRIES[i][3])
        estimates["change"] = mean_of(episodes.returns - played(first)[0].returns)
    return {"problem": problem, "name": name, "fit": fit, "ms": milliseconds, **flat(estimates)}


def file_row(known, search):
    model = icvar.read_pomdp(FOLDER / known["file"])
    found = {"problem": known["file"].partition("/")[2], "sarsop": known["reward_achieved"]}
    if search:
        episodes, found["ms"] = play(model, icvar.PFTDPW(alpha=1), 2000, num_steps=90)
    else:
        value, found["fit"] = clocked(icvar.solve_point_based, FIT_KEY, model)
        found["value"] = -value(icvar.CategoricalBelief.initial(model))
        steps = round(7 / (1 - model.discount))  # Under a thousandth of the weight lies beyond.
        episodes, found["ms"] = play(model, value.policy, 4000, num_steps=steps)
    return found | flat({"reward": mean_of(-episodes.returns)})


JOBS = [functools.partial(model_row, index) for index in range(len(ENTRIES))]
JOBS += [functools.partial(file_row, known, search=False) for known in FILES]
JOBS += [functools.partial(file_row, known, search=True) for known in SEARCHED]
config = {"rows": [entry[:2] for entry in ENTRIES], "files": FILES}
results = run_rows(ROWS, config, len(JOBS), lambda index: plain(JOBS[index]()), progress=True)
rows = iter(sorted(results, key=lambda found: found["index"]))

header("problem", "policy", "mean", "CVaR 0.1", "events", "change", "fit, s", "step, ms")
for found in itertools.islice(rows, len(ENTRIES)):
    form = "{:,.0f}" if found["problem"] == "Dam" else "{:.1f}"
    names = {"LaserTag": ["success"], "Dam": ["flood"], "Rover": ["success"]}
    events = (f"{x} {found[x]:.1%}" for x in names.get(found["problem"], ["collision"]))
    change = shown(found, "change", form) if "change" in found else ""
    costs, fit = (shown(found, x, form) for x in ("mean", "cvar")), found["fit"]
    row(
        found["problem"],
        found["name"],
        *costs,
        *events,
        change,
        f"{fit:.0f}" if fit else "",
        f"{found['ms']:.1f}",
    )

header("file", "SARSOP", "point-based value", "its episodes", "solved in, s", "step, ms")
for found in itertools.islice(rows, len(FILES)):
    values = (f"{found[name]:.3f}" for name in ("sarsop", "value"))
    row(
        found["problem"],
        *values,
        shown(found, "reward", "{:.3f}"),
        f"{found['fit']:.0f}",
        f"{found['ms']:.2f}",
    )

header("file", "SARSOP", "`PFTDPW(alpha=1)`", "step, ms")
for found in rows:
    row(
        found["problem"],
        f"{found['sarsop']:.2f}",
        shown(found, "reward", "{:.2f}"),
        f"{found['ms']:.1f}",
    )
