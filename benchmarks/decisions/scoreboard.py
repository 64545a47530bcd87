"""What `solve` achieves with no settings."""

from pathlib import Path
from typing import NamedTuple

import click
import jax
import numpy as np

import icvar_jax as icvar
from benchmarks.common.data import data_option, public_files
from benchmarks.common.playing import EPISODE_KEY, FIT_KEY, clocked
from benchmarks.common.problems import CONTROL, PROBLEMS, REQUIREMENTS, Problem
from benchmarks.common.tables import header, row
from benchmarks.common.timing import in_new_process, peak_megabytes
from icvar_jax.core.checks import check_choice
from icvar_jax.episodes.estimate import flat, mean_of, shown
from icvar_jax.io.describe import plain
from icvar_jax.io.runs import run_rows


class Board(NamedTuple):
    data: Path
    out: Path
    keys: list[int]

    @property
    def files(self):
        return public_files(self.data)


def problem_of(board, name):
    if name in PROBLEMS:
        return PROBLEMS[name]
    if name in CONTROL:
        return CONTROL[name]()[0]
    if name in REQUIREMENTS:
        return REQUIREMENTS[name][0]
    model = icvar.read_pomdp(board.files[name].path)
    return Problem(model, None, 1000, is_reward=True)


def measure(board, name, index):
    problem = problem_of(board, name)
    fit_key, key = (jax.random.fold_in(x, index) for x in (FIT_KEY, EPISODE_KEY))
    settings = {"num_steps": problem.num_steps, **REQUIREMENTS.get(name, (None, {}))[1]}
    _, limits, rule = CONTROL[name]() if name in CONTROL else (None, None, None)
    settings.setdefault("limits", limits)
    solution, seconds = clocked(icvar.solve, fit_key, problem.model, **settings)
    megabytes = peak_megabytes()
    solution.save(board.out / f"{name}-{index}.npz")
    count = problem.num_episodes
    episodes = solution.evaluate(key, count) if count else solution.episodes
    found = {"method": solution.method, "predicted": solution.predicted, "seconds": seconds}
    found["bounds"] = [x._asdict() for x in solution.certificate.values()]
    if rule is not None:
        sizes = {
            x: getattr(solution, x) for x in ("num_steps", "num_particles", "num_filter_particles")
        }
        found["rule"] = icvar.run_episodes(
            key, problem.model, rule, num_episodes=count, **sizes
        ).returns
    if name in REQUIREMENTS:
        found["cvar"] = episodes.summary()["cvar"][:3]
    return plain(found | {"megabytes": megabytes, "returns": episodes.returns})


def run_of(board, name, index):
    def compute(_):
        return in_new_process(measure, board, name, index)

    path = board.out / f"{name}-{index}.jsonl"
    return next(iter(run_rows(path, problem_of(board, name)._asdict(), 1, compute, progress=False)))


def report_by_key(board, name):
    sign = -1 if problem_of(board, name).is_reward else 1
    for index in board.keys:
        run = run_of(board, name, index)
        achieved = shown(flat({"mean": mean_of(sign * np.array(run["returns"]))}), "mean", "{:.3f}")
        bounds = ["{estimate:.4f}, at most {bound:.4f}".format(**x) for x in run["bounds"]]
        figure = "; ".join(bounds) or "CVaR {:.2f} [{:.2f}, {:.2f}]".format(*run["cvar"])
        sizes = len(run["returns"]), run["seconds"], run["megabytes"]
        row(name, achieved, figure, *map("{:,.0f}".format, sizes))


def report_beside_rule(board, name):
    runs = [run_of(board, name, index) for index in board.keys]
    sign = -1 if problem_of(board, name).is_reward else 1
    ours = sign * np.array([run["returns"] for run in runs])
    theirs = sign * np.array([run.get("rule", []) for run in runs])
    columns = [ours, theirs, ours - theirs] if theirs.size else [ours]
    figures = [shown(flat({"mean": mean_of(x.ravel())}), "mean", "{:.4g}") for x in columns]
    bounds = ", ".join("{bound:.2%}".format(**x) for run in runs for x in run["bounds"])
    by_key = ", ".join(map("{:.4g}".format, ours.mean(1)))
    peaks = (f"{max(run[x] for run in runs):,.0f}" for x in ("seconds", "megabytes"))
    row(name, *[*figures, "", ""][:3], by_key, bounds, *peaks)


def report(board, name):
    runs = [run_of(board, name, index) for index in board.keys]
    sign = -1 if problem_of(board, name).is_reward else 1
    returns = sign * np.array([run["returns"] for run in runs])
    form = "{:.3f}" if name in board.files else "{:,.0f}" if abs(returns.mean()) > 1e3 else "{:.2f}"
    predicted = form.format(sign * np.mean([run["predicted"] for run in runs]))
    achieved = shown(flat({"mean": mean_of(returns.ravel())}), "mean", form)
    peaks = (f"{max(run[x] for run in runs):,.0f}" for x in ("seconds", "megabytes"))
    if name in board.files:
        row(name, form.format(board.files[name].sarsop_reward), predicted, achieved, *peaks)
    else:
        methods = " or ".join(sorted({run["method"] for run in runs}))
        row(
            name, achieved, ", ".join(map(form.format, returns.mean(1))), predicted, methods, *peaks
        )


@click.command()
@click.argument("out", type=click.Path(file_okay=False, path_type=Path))
@click.argument("problems", nargs=-1)
@click.option("--keys", default="0", help="A list such as 0,1,2.")
@data_option
def scoreboard(out, problems, keys, data):
    """Solve PROBLEMS, or all, which takes up to an hour a key. It resumes from the folder OUT."""
    board = Board(data, out, [int(index) for index in keys.split(",")])
    for name in problems:
        check_choice("problem", name, [*PROBLEMS, *CONTROL, *REQUIREMENTS, *board.files])
    out.mkdir(exist_ok=True)
    for names, show, titles in (
        (PROBLEMS, report, ("problem", "achieved", "by key", "predicted", "it chose")),
        (CONTROL, report_beside_rule, ("problem", "achieved", "rule", "gap", "by key", "bound")),
        (REQUIREMENTS, report_by_key, ("problem", "achieved", "its figure", "episodes")),
        (board.files, report, ("file", "SARSOP", "predicted", "achieved")),
    ):
        header(*titles, "s", "MB")
        for name in names:
            if name in problems or not problems:
                show(board, name)
