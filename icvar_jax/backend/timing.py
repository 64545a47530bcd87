"""Wall time of a call, with compilation counted apart."""

import threading
import time
from collections.abc import Callable

import jax

from icvar_jax.core.types import Result


class _Clock(threading.local):
    traces = 0
    compile_seconds = 0.0


_clock = _Clock()


def note_tracing() -> None:
    _clock.traces += 1


class dispatching:
    """Count a call that traces as compilation. Dispatch is asynchronous, so that omits the run."""

    def __enter__(self) -> None:
        self._before = _clock.traces, _clock.compile_seconds, time.perf_counter()

    def __exit__(self, *_: object) -> None:
        traces, seconds, start = self._before
        if _clock.traces > traces:
            _clock.compile_seconds = seconds + time.perf_counter() - start


def timed(fn: Callable[..., Result], *args: object) -> tuple[Result, float, float]:
    """`fn(*args)`, the seconds that it ran, and the seconds that it compiled."""
    before = _clock.compile_seconds
    start = time.perf_counter()
    result = jax.block_until_ready(fn(*args))
    compiling = _clock.compile_seconds - before
    return result, time.perf_counter() - start - compiling, compiling
