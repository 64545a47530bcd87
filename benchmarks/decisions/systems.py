"""What `solve` achieves on systems of parts, with no settings."""

import warnings
from functools import partial
from pathlib import Path

import click
import jax
import numpy as np

import icvar_jax as icvar
from benchmarks.common.data import data_option
from benchmarks.common.playing import EPISODE_KEY, FIT_KEY, clocked
from benchmarks.common.systems import best_rule, station, wind_farm
from benchmarks.common.tables import header, row
from benchmarks.common.timing import in_new_process, peak_megabytes
from icvar_envs import Fatigue, Plant
from icvar_jax.core.checks import check_choice
from icvar_jax.episodes.estimate import flat, mean_of, shown
from icvar_jax.io.describe import plain
from icvar_jax.io.runs import run_rows

FATIGUE = (3, 2), (5, 4), (10, 9), (50, 48), (100, 95), (1000, 995)
SYSTEMS = {
    **{f"Fatigue-{n}": partial(Fatigue, n, k) for n, k in FATIGUE},
    **{f"Plant-{n}": partial(Plant, n) for n in (4, 5, 10, 50)},
    "Plant-10-limited": partial(Plant, 10),
    "station": station,
    "wind-farm": wind_farm,
}
PART_STEPS = 3_000_000  # in the episodes of one key


def model_of(data, name, **changes):
    if name.startswith("Fatigue"):
        changes["tables"] = dict(np.load(data / "reference/fatigue.npz"))
    return SYSTEMS[name](**changes)


def measure(data, out, name, index):
    model = model_of(data, name)
    fit_key, key = (jax.random.fold_in(x, index) for x in (FIT_KEY, EPISODE_KEY))
    limits = {"down": 0.01} if name.endswith("limited") else None
    solution, seconds = clocked(icvar.solve, fit_key, model, limits=limits)
    found = {"seconds": seconds, "megabytes": peak_megabytes(), "predicted": solution.predicted}
    found["bounds"] = [x.bound for x in solution.certificate.values()]
    solution.save(out / f"{name}-{index}.npz")
    count = PART_STEPS // (len(model.part_names) * model.num_steps)
    play = partial(icvar.run_episodes, key, num_episodes=count, progress=False)
    found["returns"] = play(model, solution).expected_returns
    if name.startswith("Fatigue"):
        with warnings.catch_warnings(action="ignore"):  # of the other model
            true = model_of(data, name, true_failures=True)
            found["true"] = play(true, solution.value.policy).expected_returns
    elif not limits:
        found["rule"] = play(model, best_rule(fit_key, model)).expected_returns
    return plain(found)


@click.command()
@click.argument("out", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1)
@click.option("--keys", default="0", help="A list such as 0,1,2.")
@data_option
def systems(out, names, keys, data):
    """Solve the systems with these NAMES, or all. It resumes from the folder OUT."""
    for name in names:
        check_choice("system", name, SYSTEMS)
    out.mkdir(exist_ok=True)

    def run_of(name, index):
        def compute(_):
            return in_new_process(measure, data, out, name, index)

        path = out / f"{name}-{index}.jsonl"
        return next(
            iter(run_rows(path, {"model": model_of(data, name)}, 1, compute, progress=False))
        )

    def pooled(runs, field):
        costs = np.ravel([run.get(field, []) for run in runs])
        return shown(flat({"mean": mean_of(costs)}), "mean", "{:.2f}") if costs.size else ""

    header("system", "cost", "by key", "predicted", "true failures", "rule", "bound", "s", "MB")
    for name in names or SYSTEMS:
        runs = [run_of(name, int(index)) for index in keys.split(",")]
        row(
            name,
            pooled(runs, "returns"),
            ", ".join(f"{np.mean(run['returns']):.2f}" for run in runs),
            ", ".join(f"{run['predicted']:.2f}" for run in runs if run["predicted"]),
            pooled(runs, "true"),
            pooled(runs, "rule"),
            ", ".join(f"{x:.2%}" for run in runs for x in run["bounds"]),
            *(f"{max(run[x] for run in runs):,.0f}" for x in ("seconds", "megabytes")),
        )
