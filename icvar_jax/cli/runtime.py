"""What surrounds every command: JAX's set-up, errors and output."""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.io.display import Table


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


def start_jax(distributed: bool = False, *address: Any) -> None:
    """Turn on the persistent compilation cache, and join any (coordinator, count, rank) given."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "icvar-jax")
        jax.config.update("jax_compilation_cache_dir", str(cache))
    explicit = [value is not None for value in address]
    if explicit and all(explicit):
        where, count, rank = address
        jax.distributed.initialize(where, count, rank, cluster_detection_method="deactivate")
    elif any(explicit):
        raise Mistake("Give --coordinator, --num-processes and --process-id together.")
    elif distributed:
        jax.distributed.initialize()


def report(as_json: bool, result: Mapping[str, object], table: Table) -> None:
    from icvar_jax.io.describe import plain

    if as_json:
        click.echo(json.dumps(plain(result), allow_nan=False))
    else:
        table.print()


def report_rows(as_json: bool, results: "icvar.Results", path: str | None, table: Table) -> None:
    """Rows that are in the file at `path` are not repeated, since there may be millions."""
    import jax

    if jax.process_index() == 0:
        rows = {"output": path} if path else {"rows": list(results)}
        report(as_json, {"config": results.config, "num_rows": len(results), **rows}, table)
