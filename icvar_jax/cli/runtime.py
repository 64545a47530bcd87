"""What surrounds every command: JAX's set-up, errors and output."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import click


class Mistake(click.ClickException):
    """A user's error: one message and status 2."""

    exit_code = 2


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        def note(message: Any, *_: Any, **__: Any) -> None:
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


def start_jax(
    distributed: bool = False,
    coordinator: str | None = None,
    num_processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Turn on the persistent compilation cache, and join other processes if asked to."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "icvar-jax")
        jax.config.update("jax_compilation_cache_dir", str(cache))
    explicit = [value is not None for value in (coordinator, num_processes, process_id)]
    if all(explicit):
        jax.distributed.initialize(
            coordinator, num_processes, process_id, cluster_detection_method="deactivate"
        )
    elif any(explicit):
        raise Mistake("Give --coordinator, --num-processes and --process-id together.")
    elif distributed:
        jax.distributed.initialize()


def report(as_json: bool, result: dict[str, Any], table: Any) -> None:
    from icvar_jax.io.describe import plain

    if as_json:
        click.echo(json.dumps(plain(result), allow_nan=False))
    else:
        table.print()
