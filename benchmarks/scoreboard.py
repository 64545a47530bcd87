"""What `solve` achieves with no settings. It takes up to an hour a key, and resumes from OUT.

python benchmarks/scoreboard.py FOLDER OUT KEYS [PROBLEM ...]

FOLDER holds `pomdp-files/` and `reference/sarsop_values.jsonl`, as for the tests. The folder OUT
gets the rows and the solutions. KEYS is a list such as 0,1,2.
"""

import json
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from playing import EPISODE_KEY, FIT_KEY, clocked
from problems import PROBLEMS, REQUIREMENTS, Problem
from timing import header, row

import icvar_jax as icvar
from icvar_jax.io.describe import plain
from icvar_jax.io.runs import run_rows
from icvar_jax.playing.estimate import flat, mean_of, shown

FOLDER, OUT, NAMES = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[4:]
KEYS = [int(index) for index in sys.argv[3].split(",")]
LINES = (FOLDER / "reference/sarsop_values.jsonl").read_text().splitlines()
FILES = {Path(x["file"]).name: x for x in map(json.loads, LINES)}


def problem_of(name):
    if name in PROBLEMS:
        return PROBLEMS[name]
    if name in REQUIREMENTS:
        return REQUIREMENTS[name][0]
    return Problem(icvar.read_pomdp(FOLDER / FILES[name]["file"]), None, 1000, is_reward=True)


def measure(name, index):
    problem = problem_of(name)
    fit_key, key = (jax.random.fold_in(x, index) for x in (FIT_KEY, EPISODE_KEY))
    settings = {"num_steps": problem.num_steps, **REQUIREMENTS.get(name, (None, {}))[1]}
    solution, seconds = clocked(icvar.solve, fit_key, problem.model, **settings)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    solution.save(OUT / f"{name}-{index}.npz")
    count = problem.num_episodes
    episodes = solution.evaluate(key, count) if count else solution.episodes
    found = {"method": solution.method, "predicted": solution.predicted, "seconds": seconds}
    if name in REQUIREMENTS:
        found["bounds"] = [x._asdict() for x in solution.certificate.values()]
        found["cvar"] = episodes.summary()["cvar"][:3]
    return plain(found | {"megabytes": megabytes, "returns": episodes.returns})


def run_of(name, index):
    def compute(_):
        """In a new process, so that the time has all the compilation and the memory is its own."""
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(measure, name, index).result()

    path = OUT / f"{name}-{index}.jsonl"
    return next(iter(run_rows(path, problem_of(name)._asdict(), 1, compute, progress=False)))


def report_by_key(name):
    sign = -1 if problem_of(name).is_reward else 1
    for index in KEYS:
        run = run_of(name, index)
        achieved = shown(flat({"mean": mean_of(sign * np.array(run["returns"]))}), "mean", "{:.3f}")
        bounds = ["{estimate:.4f}, at most {bound:.4f}".format(**x) for x in run["bounds"]]
        figure = "; ".join(bounds) or "CVaR {:.2f} [{:.2f}, {:.2f}]".format(*run["cvar"])
        sizes = len(run["returns"]), run["seconds"], run["megabytes"]
        row(name, achieved, figure, *map("{:,.0f}".format, sizes))


def report(name):
    runs = [run_of(name, index) for index in KEYS]
    sign = -1 if problem_of(name).is_reward else 1
    returns = sign * np.array([run["returns"] for run in runs])
    form = "{:.3f}" if name in FILES else "{:,.0f}" if abs(returns.mean()) > 1e3 else "{:.2f}"
    predicted = form.format(sign * np.mean([run["predicted"] for run in runs]))
    achieved = shown(flat({"mean": mean_of(returns.ravel())}), "mean", form)
    peaks = (f"{max(run[x] for run in runs):,.0f}" for x in ("seconds", "megabytes"))
    if name in FILES:
        row(name, form.format(FILES[name]["reward_achieved"]), predicted, achieved, *peaks)
    else:
        methods = " or ".join(sorted({run["method"] for run in runs}))
        row(
            name, achieved, ", ".join(map(form.format, returns.mean(1))), predicted, methods, *peaks
        )


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    for names, show, titles in (
        (PROBLEMS, report, ("problem", "achieved", "by key", "predicted", "it chose")),
        (REQUIREMENTS, report_by_key, ("problem", "achieved", "its figure", "episodes")),
        (FILES, report, ("file", "SARSOP", "predicted", "achieved")),
    ):
        header(*titles, "s", "MB")
        for name in names:
            if name in NAMES or not NAMES:
                show(name)
