"""Timing that the benchmarks share."""

import statistics
import time

import jax

KEY = jax.random.key(0)


def seconds(fn, *args):
    start = time.perf_counter()
    jax.block_until_ready(fn(*args))
    return time.perf_counter() - start


def samples(fn, *args, duration=0.4):
    """Times of repeated calls, at least three, over about `duration` seconds."""
    times = []
    while len(times) < 3 or sum(times) < duration:
        times.append(seconds(fn, *args))
    return times


def measure(fn, *args):
    """The median seconds of a call, and those that the first call spent compiling."""
    first = seconds(fn, *args)
    typical = statistics.median(samples(fn, *args, duration=1.0))
    return typical, max(first - typical, 0)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
