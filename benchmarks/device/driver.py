"""Run each job on the device and on the CPU, in a process of its own, against one clock.

This process never starts JAX. So it holds none of the device's memory, and outlives any crash.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import click

from benchmarks.common.tables import header, row

# Each job's share of the time. What one leaves over goes to those after it.
SHARES = {"checks": 5, "horizon-3": 4, "horizon-2": 3, "batch": 2, "searches": 3, "fit": 4}
DEVICE_SHARE = 0.65  # of a job's time, since a GPU compiles more slowly than its host
TO_START = 60  # seconds for JAX to find the device
FORMAT = {"format": "icvar-device", "format_version": 1}
WORKER = [sys.executable, "-m", "benchmarks.device.jobs"]


def results_of(words, env, seconds):
    """The worker's results as they come, and then an error if it crashed or ran out of time."""
    with tempfile.TemporaryFile("w+") as log:
        where = {"cwd": Path(__file__).parents[2], "env": os.environ | env}
        worker = subprocess.Popen([*WORKER, *words], stdout=subprocess.PIPE, stderr=log, **where)
        alarm = threading.Timer(seconds, worker.kill)
        alarm.start()
        try:
            yield from (json.loads(x) for x in worker.stdout if x[:1] == b"{" and x[-2:] == b"}\n")
            worker.wait()
            was_late = alarm.finished.is_set()
        finally:
            alarm.cancel()
            worker.kill()
        log.seek(0)
        if worker.returncode:
            cause = f"It ran out of its {seconds:.0f} s." if was_late else log.read()[-2000:]
            yield {"name": words[0], "error": cause or f"It ended with {worker.returncode}."}


def verdict(result, on_device):
    """What is wrong with a result, by its exact answer and by the device's for the same work."""
    if "error" in result:
        return result["error"].strip().splitlines()[-1]
    others = {"the exact answer": result.get("exact"), "the device's": on_device.get("value")}
    for name, other in others.items():
        if other is not None and not abs(result["value"] - other) <= result["tolerance"]:
            return f"{result['value']:.6g} is not within {result['tolerance']:.2g} of {name}"
    return None


def shown(result, name, form):
    return "-" if result.get(name) is None else format(result[name], form)


COLUMNS = {
    "value": ("value", ".6g"),
    "exact": ("exact", ".6g"),
    "s": ("seconds", ".3g"),
    "ns a leaf": ("leaf_ns", ".3g"),
    "CPU's time over the device's": ("speedup", ".3g"),
    "compile, s": ("compile_seconds", ".1f"),
    "peak so far, MB": ("peak_megabytes", ",.0f"),
}


@click.command()
@click.argument("jobs", nargs=-1, type=click.Choice(list(SHARES)))
@click.option("--output", default="device.jsonl", show_default=True, help="Append results here.")
@click.option("--seconds", default=465.0, show_default=True, help="For all the jobs together.")
def device(jobs, output, seconds):
    """Check and time the library on this machine's GPU, beside its CPU."""
    end, jobs, failures = time.monotonic() + seconds, list(jobs or SHARES), 0

    def save(result):
        with open(output, "a") as file:
            print(json.dumps(FORMAT | result), file=file)

    machine = list(results_of(["machine"], {}, min(TO_START, seconds)))[-1]
    save(machine)
    if "error" in machine:
        raise click.ClickException(f"JAX did not start. {machine['error']}")
    print("{count} x {kind}, beside {cores} cores. JAX {jax}, {library}.".format(**machine))
    has_gpu = machine["platform"] != "cpu"
    if not has_gpu:
        print(
            "There is no GPU here. So the accelerator's programs run on the CPU, at small sizes, "
            "and no time below says anything about a GPU."
        )
    sides = {
        machine["kind"] if has_gpu else "CPU, as an accelerator": {"ICVAR_LAYOUT": "accelerator"},
        "CPU": {"ICVAR_LAYOUT": "auto", "JAX_PLATFORMS": "cpu"},
    }
    header("work", "on", *COLUMNS, "verdict")
    for k, job in enumerate(jobs):
        left = end - time.monotonic()
        job_end = time.monotonic() + left * SHARES[job] / sum(SHARES[x] for x in jobs[k:])
        on_device = {}
        for (side, env), share in zip(sides.items(), (DEVICE_SHARE, 1), strict=True):
            allowed = share * max(job_end - time.monotonic(), 0)
            for result in results_of([job, "full" if has_gpu else "small"], env, allowed):
                twin = on_device.get(result["name"], {}) if side == "CPU" else {}
                on_device.setdefault(result["name"], result)
                if "seconds" in result and "seconds" in twin:
                    result["speedup"] = result["seconds"] / twin["seconds"]
                fault = verdict(result, twin)
                failures += fault is not None
                save({"job": job, "on": side, **result, "fault": fault})
                cells = (shown(result, *column) for column in COLUMNS.values())
                row(result["name"], side, *cells, f"FAILED: {fault}" if fault else "ok")
    print(f"\n{failures} failed. The results are in {output}.")
    sys.exit(bool(failures))
