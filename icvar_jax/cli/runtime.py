"""What surrounds every command: JAX's set-up, errors and output."""

import contextlib
import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

import icvar_jax as icvar
from icvar_jax.cli.options import Flags
from icvar_jax.io.display import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from icvar_jax.backend.cluster import Process
    from icvar_jax.episodes.certificate import Bound


class Mistake(click.ClickException):
    """A user's error: one message and status 2."""

    exit_code = 2


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        def note(message: object, *_: object, **__: object) -> None:
            click.echo(f"Note: {message}", err=True)

        try:
            with warnings.catch_warnings():
                warnings.showwarning = note
                return super().invoke(ctx)
        except (click.exceptions.Exit, BrokenPipeError):
            raise
        except (ValueError, TypeError, NotImplementedError, FloatingPointError, OSError) as error:
            if os.environ.get("ICVAR_TRACEBACK"):
                raise
            raise Mistake(str(error)) from None
        except KeyboardInterrupt:
            click.echo("Interrupted. Rows already in an output file are kept.", err=True)
            ctx.exit(130)


def start_jax() -> None:
    """Turn on the persistent compilation cache."""
    if os.environ.get("JAX_COMPILATION_CACHE_DIR") != "":
        with contextlib.suppress(ValueError):  # A home that is read-only costs only time.
            icvar.enable_compilation_cache()


def join_job(flags: Flags) -> "Process":
    """This process's place in the job that the flags describe. It takes a GPU of its own."""
    from icvar_jax.backend import cluster

    rank = flags["process_id"]
    count = flags["num_processes"]
    if (rank is None) != (count is None):
        raise Mistake("Give --num-processes and --process-id together.")
    if rank is None and not flags["distributed"]:
        return cluster.Process(0, 1)
    if rank is not None:
        process = cluster.this_process(rank, count)
        local_rank = rank
    elif launched := cluster.launched():
        process, local_rank = launched
    elif joined := cluster.join_cloud_job():
        return joined
    else:
        raise Mistake(
            "--distributed found neither SLURM nor Open MPI. Start the command with srun or "
            "mpirun, or give --num-processes and --process-id."
        )
    if process.num_processes > 1:
        cluster.take_gpu(local_rank)
    return process


def report(as_json: bool, result: Mapping[str, object], table: Table) -> None:
    from icvar_jax.io.describe import plain

    if as_json:
        click.echo(json.dumps(plain(result), allow_nan=False))
    else:
        table.print()


def check_new_file(path: str | None) -> None:
    """Before the work, so that none is lost and nothing is overwritten."""
    if path is not None and (Path(path).exists() or not Path(path).parent.is_dir()):
        raise Mistake(f"{path} exists, or its folder does not. Choose a new file.")


def summary_json(summary: Mapping[str, "icvar.Estimate"]) -> Flags:
    return {name: {"value": x.value, "low": x.low, "high": x.high} for name, x in summary.items()}


def certificate_json(bounds: Mapping[str, "Bound"]) -> Flags:
    return {name: x._asdict() | {"holds": x.holds} for name, x in bounds.items()}


def report_rows(as_json: bool, results: "icvar.Results", path: str | None, table: Table) -> None:
    """Rows that are in the file at `path` are not repeated, since there may be millions."""
    rows = {"output": path} if path else {"rows": list(results)}
    report(as_json, {"config": results.config, "num_rows": len(results), **rows}, table)


def figure_for(path: Path, size: tuple[float, float]) -> "Figure":
    """An empty figure. Whatever would keep it from being saved at `path` is raised now."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise Mistake("--plot needs Matplotlib. Install it, or the `plot` extra.") from None
    figure = Figure(size, layout="constrained")
    if not path.parent.is_dir() or path.suffix[1:] not in figure.canvas.get_supported_filetypes():
        raise Mistake(f"Cannot draw {path}. Name a .png, .svg or .pdf in a folder that exists.")
    return figure
