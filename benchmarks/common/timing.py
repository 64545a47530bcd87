"""Measuring time and memory."""

import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import jax

import icvar_jax as icvar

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


def in_turns(*calls, turns=5):
    """Each call's median seconds. Turns let a busy spell slow them all; the first one compiles."""
    times = [[seconds(*call) for call in calls] for _ in range(turns + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def plan(planner, model, particles=20):
    """A call that plans from the initial belief."""
    return planner.plan, KEY, model, icvar.ParticleBelief.initial(KEY, model, particles)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def in_new_process(fn, *args):
    """So that its time has all the compilation, and its memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()
